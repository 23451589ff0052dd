"""Between the user's units and the coordinates that a model works in."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from koopstream.learning.arrays import Array, Mask, frozen
from koopstream.learning.layout import Layout
from koopstream.learning.triangles import linalg

_PIECE = 1 << 19  # values whose statistics are taken at once
_NORMAL_90 = 1.6448536269514722  # 90% of a normal variable lies within so many standard deviations


@dataclass(frozen=True, eq=False)
class Scaling:
    """(x − centre) / scale for each channel and then, under `rank`, a projection of the outputs on a basis."""

    centre: Array
    scale: Array
    flat: Mask  # channels that have never varied: they scale to exactly zero, so their scale can still be chosen
    basis: Array | None = None  # outputs × rank, with orthogonal columns whose mean square is 1

    @classmethod
    def identity(cls, channels: int) -> Scaling:
        return cls(frozen(np.zeros(channels)), frozen(np.ones(channels)), np.zeros(channels, dtype=bool))

    @classmethod
    def from_samples(cls, samples: Array, layout: Layout) -> Scaling:
        """The scaling that suits these samples, a row each. They are overwritten, as a wide field's are large."""
        scaling = cls.identity(samples.shape[1]) if layout.settings.raw else cls._robust(samples)
        if not layout.settings.rank:
            return scaling
        samples -= scaling.centre
        samples /= scaling.scale
        scaled = samples[:, layout.outputs] if layout.inputs else samples
        if not layout.settings.raw:
            # A field's medians are not in the span of its snapshots and would cost a basis vector. Its mean is.
            shift = np.zeros(samples.shape[1])
            shift[layout.outputs] = scaled.mean(axis=0)
            scaled -= shift[layout.outputs]
            scaling = replace(scaling, centre=frozen(scaling.centre + shift * scaling.scale))
        basis = _leading_directions(scaled, layout.settings.rank) * np.sqrt(len(layout.outputs))
        return replace(scaling, basis=frozen(basis))

    @classmethod
    def _robust(cls, samples: Array) -> Scaling:
        centre, scale, smallest = np.empty((3, samples.shape[1]))
        width = max(1, _PIECE // len(samples))
        for some in (slice(start, start + width) for start in range(0, samples.shape[1], width)):
            centre[some] = np.median(samples[:, some], axis=0)
            deviations = np.abs(samples[:, some] - centre[some])
            scale[some] = np.quantile(deviations, 0.9, axis=0, method="lower") / _NORMAL_90
            smallest[some] = np.where(deviations > 0, deviations, np.inf).min(axis=0)
        # A channel that seldom moves, such as a switch, goes by its smallest move: its largest may be a spike.
        flat = np.isinf(smallest)
        scale = np.where(flat, 1.0, _above_rounding(np.where(scale > 0, scale, smallest), centre))
        return cls(frozen(centre), frozen(scale), flat)

    def apply(self, samples: Array) -> Array:
        scaled = samples - self.centre
        scaled /= self.scale
        return scaled

    def with_flat_channels_scaled(self, samples: Array) -> Scaling:
        """With a scale for each flat channel that varies in `samples` (rows, in order): the size of its first move."""
        channels = np.flatnonzero(self.flat)
        moves = np.abs(samples[:, channels] - self.centre[channels])
        first = moves[(moves > 0).argmax(axis=0), np.arange(len(channels))]
        channels, first = channels[first > 0], first[first > 0]
        if not len(channels):
            return self
        level = np.abs(self.centre[channels])
        scale, flat = self.scale.copy(), self.flat.copy()
        scale[channels] = _above_rounding(np.where(level > 0, np.minimum(first, level), first), level)
        flat[channels] = False
        return replace(self, scale=frozen(scale), flat=flat)


def _above_rounding(scale: Array, centre: Array) -> Array:
    """A constant that flickers in its last digit must not be blown up into a signal."""
    return np.maximum(scale, np.maximum(1e-12 * np.abs(centre), 1e-200))


def _leading_directions(rows: Array, rank: int) -> Array:
    """The first right singular vectors as columns, with zero columns where the rows span fewer."""
    # QR in place and then an SVD of the small triangle need no second copy of a wide field's rows.
    vectors, triangle = linalg().qr(rows.T, mode="economic", overwrite_a=True, check_finite=False)
    directions, values, _ = linalg().svd(triangle, full_matrices=False, check_finite=False)
    kept = min(rank, int((values > 1e-13 * values[0]).sum()))
    basis = np.zeros((rows.shape[1], rank))
    basis[:, :kept] = vectors @ directions[:, :kept]
    largest = basis[np.abs(basis).argmax(axis=0), np.arange(rank)]
    return np.asarray(basis * np.where(largest < 0, -1.0, 1.0))
