"""The second moments of delayed samples, which are all that the estimator needs to know about the data.

A window is 2·delays + 2 consecutive samples of a few components, oldest first. Its moments are exact sums over the
windows that hold no break. They are not taken to be Toeplitz, so a ring-down or a pure sine is fitted exactly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from koopstream.analysis.oscillations.octaves import LOWEST, NYQUIST, Stretch
from koopstream.learning.arrays import Array, Mask

_INPUT_COMPONENTS = 4
_WINDOWS_PER_REGRESSOR = 10
_FEWEST_DELAYS, _MOST_DELAYS = 3, 32


@dataclass(frozen=True, eq=False)
class Embedding:
    """How samples become windows."""

    basis: Array | None  # (columns, components), or None if the columns serve as they are
    centre: Array  # (columns,)
    outputs: int  # how many of the components are outputs; the inputs follow
    delays: int

    @property
    def span(self) -> int:
        return 2 * self.delays + 2

    @property
    def components(self) -> int:
        return len(self.centre) if self.basis is None else self.basis.shape[1]


@dataclass(frozen=True, eq=False)
class Moments:
    embedding: Embedding
    weight: float  # the sum of the windows' weights
    squared_weight: float
    total: Array  # (span · components,)
    gram: Array  # (span · components, span · components)
    cross: Array  # (output columns, span · components + 1): each output at the first future sample, with a window and 1
    energy: Array  # (3, components): sums of the past's energy, of the future's, and of their product

    @property
    def windows(self) -> float:
        """The number of equally weighted windows that would tell as much."""
        return self.weight**2 / self.squared_weight if self.weight else 0.0

    def plus(self, newer: "Moments", keep: float = 1.0) -> "Moments":
        """These moments with their weights multiplied by `keep`, and newer ones of the same embedding."""
        return Moments(
            self.embedding,
            keep * self.weight + newer.weight,
            keep**2 * self.squared_weight + newer.squared_weight,
            keep * self.total + newer.total,
            keep * self.gram + newer.gram,
            keep * self.cross + newer.cross,
            keep * self.energy + newer.energy,
        )

    def state(self) -> dict[str, Any]:
        basis = self.embedding.basis
        return {
            "basis": None if basis is None else basis.copy(),
            "centre": self.embedding.centre.copy(),
            "outputs": self.embedding.outputs,
            "delays": self.embedding.delays,
            "weight": self.weight,
            "squared_weight": self.squared_weight,
            "total": self.total.copy(),
            "gram": self.gram[np.triu_indices(len(self.gram))],
            "cross": self.cross.copy(),
            "energy": self.energy.copy(),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Moments":
        gram = np.zeros((len(state["total"]),) * 2)
        upper = np.triu_indices(len(gram))
        gram[upper] = gram.T[upper] = state["gram"]
        embedding = Embedding(state["basis"], state["centre"], state["outputs"], state["delays"])
        weights = state["weight"], state["squared_weight"]
        return cls(embedding, *weights, state["total"], gram, state["cross"], state["energy"])


def whole_windows(valid: Mask, span: int) -> Mask:
    """For each place where a window could begin, whether all of its samples are valid."""
    invalid = np.concatenate([[0], np.cumsum(~valid)])
    whole: Mask = invalid[span:] == invalid[:-span]
    return whole


def _usable_delays(valid: Mask, most: int, width: int) -> int:
    """The most delays that leave enough windows, and that do not lose most of them to breaks. 0 if there are none."""
    edges = np.flatnonzero(np.diff(valid, prepend=False, append=False))
    runs = edges[1::2] - edges[::2]
    delays = np.arange(_FEWEST_DELAYS, most + 1)
    windows = np.maximum(runs[:, None] - (2 * delays + 1), 0).sum(axis=0)
    usable = delays[
        (windows >= 0.6 * windows[0]) & (windows >= delays * np.maximum(_WINDOWS_PER_REGRESSOR * width, 1.5 * delays))
    ]
    if len(usable):
        return int(usable[-1])
    return _FEWEST_DELAYS if windows[0] >= 4 * _FEWEST_DELAYS * width else 0


def choose_embedding(
    stretch: Stretch, size: tuple[int, int, int], focus: tuple[float, float] = (LOWEST / 2, NYQUIST)
) -> Embedding | None:
    """An embedding with about this many past values, as far as the stretch can support it. None if it is too short.

    If there are more outputs than `components`, it keeps the directions that stand out in the band `focus`.
    """
    components, regressors, least_delays = size
    samples, columns = int(stretch.valid.sum()), stretch.values.shape[1]
    inputs = min(columns - stretch.outputs, _INPUT_COMPONENTS)
    outputs = max(1, min(stretch.outputs, components, samples // (8 * _WINDOWS_PER_REGRESSOR) - 2 * inputs))
    most = min(max(regressors // outputs, least_delays), _MOST_DELAYS)
    delays = _usable_delays(stretch.valid, most, outputs + 2 * inputs)
    if not delays:
        return None
    centre = stretch.values.sum(axis=0) / samples
    if outputs + inputs == columns:
        return Embedding(None, centre, outputs, delays)
    centred = (stretch.values - centre) * stretch.valid[:, None]
    centred[:, np.abs(centred).max(axis=0) <= 1e-9 * np.abs(centre)] = 0
    basis = np.zeros((columns, outputs + inputs))
    basis[: stretch.outputs, :outputs] = principal_directions(centred[:, : stretch.outputs], outputs, focus)
    if inputs:
        basis[stretch.outputs :, outputs:] = principal_directions(centred[:, stretch.outputs :], inputs, focus)
    return Embedding(basis, centre, outputs, delays)


def principal_directions(centred: Array, count: int, focus: tuple[float, float]) -> Array:
    """Principal components within a band, with each column measured against its own noise floor.

    Scaled by its variance, one oscillating channel among hundreds would look like all the others.
    """
    spectrum = np.fft.rfft(centred, axis=0)[1:]
    power = spectrum.real**2 + spectrum.imag**2
    lower_half = power[: len(power) // 2]  # the upper half is often empty, behind an anti-aliasing filter
    floor = np.partition(lower_half, len(lower_half) // 2, axis=0)[len(lower_half) // 2] + 1e-3 * power.mean(axis=0)
    scale = 1 / np.sqrt(np.where(floor > 0, floor, np.inf))
    inside = spectrum[int(focus[0] * len(centred)) : int(focus[1] * len(centred)) + 1] * scale
    rows = np.concatenate([inside.real, inside.imag])
    if len(rows) < rows.shape[1] and len(rows) >= count:
        strengths, mixes = np.linalg.eigh(rows @ rows.T)
        directions = rows.T @ mixes[:, -count:] / np.sqrt(np.maximum(strengths[-count:], 1e-300))
    else:
        strengths, directions = np.linalg.eigh(rows.T @ rows)
    kept: Array = directions[:, -count:] * (strengths[-count:] > 1e-10 * strengths[-1])
    return scale[:, None] * kept[:, ::-1]


def moments_of(stretch: Stretch, embedding: Embedding) -> Moments:
    """The moments of all whole windows in the stretch, which must be at least one window long."""
    span, delays, width = embedding.span, embedding.delays, embedding.components
    centred = stretch.values - embedding.centre
    series = centred if embedding.basis is None else centred @ embedding.basis
    whole = whole_windows(stretch.valid, span)
    count = len(whole)
    windows = as_strided(series, (count, span * width), series.strides, writeable=False)
    leading = np.column_stack([series[:count], np.ones(count)])
    if embedding.basis is not None:
        leading = np.column_stack([leading, centred[delays + 1 :][:count, : stretch.outputs]])
    leading *= whole[:, None]
    products = leading.T @ np.ascontiguousarray(windows)
    gram, total = _gram(products[:width], series, whole), products[width]
    if embedding.basis is None:
        cross = np.empty((0, len(total) + 1))  # the outputs' own rows of the Gram matrix serve
    else:
        cross = np.column_stack([products[width + 1 :], leading[:, width + 1 :].sum(axis=0)])
    running = np.concatenate([np.zeros((1, width)), np.cumsum(series**2, axis=0)])
    halves = running[delays:] - running[:-delays]
    past, future = halves[:count], halves[delays + 1 :][:count]
    with np.errstate(over="ignore", invalid="ignore"):  # the estimator ignores fourth powers that have overflowed
        energy = np.array([whole @ past, whole @ future, whole @ (past * future)])
    weight = float(whole.sum())
    return Moments(embedding, weight, weight, total, gram, cross, energy)


def _gram(first_rows: Array, series: Array, whole: Mask) -> Array:
    """The windows' Gram matrix from its first block row.

    Moving one block down a diagonal shifts every window by one sample, which changes the sum only at the two ends of
    each run of windows. So the cost for each sample grows with the number of delays, and not with its square.
    """
    width, size = first_rows.shape
    change = np.diff(whole.astype(np.float64), prepend=0.0, append=0.0)
    places = np.flatnonzero(change)
    ends = series.ravel()[places[:, None] * width + np.arange(size - width)]
    gram = np.empty((size, size))
    gram[:width], gram[width:, :width] = first_rows, first_rows[:, width:].T
    gram[width:, width:] = (ends.T * -change[places]) @ ends
    for row in range(width, size, width):
        gram[row : row + width, width:] += gram[row - width : row, :-width]
    symmetric: Array = (gram + gram.T) / 2
    return symmetric
