"""Recursive ridge regression a block at a time, for as long as that is as accurate as going pair by pair."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from koopstream.learning.arrays import LARGEST_WEIGHT, Array
from koopstream.learning.factor import GramUpdate, QRFactor
from koopstream.learning.triangles import linalg

_LEAST_PIVOT = 1e-5  # as a share of its column. Below it, features are so dependent that rotations keep more digits
_MOST_REFILL = 1e-6  # the regularisation that forgetting gives back in one stretch, as a share of what φ holds
_MOST_DECAY = 8.0  # the factor by which the past may fade in one stretch
_LEAST_STRETCH = 256  # pairs; a shorter stretch would not repay the solves at its end


def worthwhile(pairs: int, features: int) -> bool:
    """Whether such a block is quicker whole than pair by pair, even if K is then read."""
    return pairs >= min(256, max(64, features // 2)) and pairs * features**2 >= 1 << 16


def piece_rows(features: int) -> int:
    """How many pairs of a long block to work on at once, so that they stay in the cache."""
    return max(256, (1 << 15) // features)


def bounded(weights: Array) -> Array:
    """As in the kernel, a row that rounding errors have driven beyond every possible solution starts again."""
    if not -LARGEST_WEIGHT <= weights.min() <= weights.max() <= LARGEST_WEIGHT:
        weights[~(np.abs(weights).max(axis=1) <= LARGEST_WEIGHT)] = 0.0
    return weights


class BlockRidge:
    """Sums pairs in a `GramUpdate`, and starts a new one whenever that is full. The pairs in one are a *stretch*.

    Where a stretch ends depends on the pairs alone, and never on when the solution is read. Under forgetting, later
    pairs of a stretch weigh more, and the fading and the refill of δ are applied at its end.
    """

    def __init__(self, update: GramUpdate, delta: float, forgetting: float, pairs: int, summed: int = 0) -> None:
        self.update, self.pairs, self.summed = update, pairs, summed  # `summed` of the `pairs` are in this stretch
        self._delta, self._forgetting = delta, forgetting
        self._room = _room(update.factor, delta, forgetting)

    @classmethod
    def start(cls, factor: Array, weights: Array, delta: float, forgetting: float, pairs: int) -> BlockRidge | None:
        """Go on from R and W. None where blocks would be less accurate than single pairs."""
        if not _room(factor, delta, forgetting):
            return None
        problem = QRFactor.of(factor, weights)
        return cls(GramUpdate(problem.factor, problem.projected), delta, forgetting, pairs)

    def add(self, features: Array, targets: Array) -> int:
        """Learn pairs from the first row on, for as long as blocks are safe, and return how many were learned."""
        done, piece = 0, piece_rows(features.shape[1])
        while done < len(features) and self._room:
            left = len(features) - done
            count = min(left if left < 2 * piece else piece, max(0, self._room - self.summed))
            rows = features[done : done + count], targets[done : done + count]
            if count and self.update.add(*rows, self._scales(count)):
                self.summed += count
            elif self.summed:
                self._begin_stretch(self._problem())
                continue
            elif self._forgetting < 1:
                break
            else:  # these pairs are unlike those before
                after = self._problem().plus_by_reflections(*rows)
                if not _well_conditioned(after.factor):
                    break
                self._begin_stretch(after)
            done += count
            self.pairs += count
        return done

    def solution(self) -> tuple[Array, Array]:
        """R and W. Taking them changes nothing."""
        problem = self.update.result() if self.summed else self._problem()
        return self._faded(problem.factor), bounded(problem.weights())

    def _scales(self, count: int) -> Array | None:
        if self._forgetting == 1:
            return None
        return _growing(self._forgetting, count) * math.pow(self._forgetting, -self.summed / 2)

    def _problem(self) -> QRFactor:
        if not self.summed:
            return QRFactor(self.update.factor, self.update.projected)
        return self.update.result() if self._forgetting == 1 else QRFactor.of(*self.solution())

    def _begin_stretch(self, problem: QRFactor) -> None:
        self.update, self.summed = GramUpdate(problem.factor, problem.projected), 0
        self._room = _room(self.update.factor, self._delta, self._forgetting)

    def _faded(self, factor: Array) -> Array:
        """R after the stretch's forgetting, with all the regularisation that the kernel would have given back."""
        size, forgetting = len(factor), self._forgetting
        if forgetting == 1 or not self.summed:
            return factor
        # A memory long enough for blocks refills one coordinate at each pair, so each gets a geometric series.
        rate, newest = math.log(forgetting), (self.pairs - 1 - np.arange(size)) % size
        turns = (self.summed - newest + size - 1) // size
        series = np.exp(rate * newest) * np.expm1(rate * size * turns) / math.expm1(rate * size)
        refill = np.abs(series) * ((1 - forgetting) * self._delta * size)
        faded = factor * forgetting ** (self.summed / 2)
        faded = linalg().lapack.dtpqrt(size, min(16, size), faded, np.diag(np.sqrt(refill)))[0]
        return np.asarray(faded * np.sign(faded.diagonal())[:, None])


@lru_cache(maxsize=8)
def _growing(forgetting: float, count: int) -> Array:
    """The square roots of the weights of a stretch's first pairs."""
    return np.asarray(forgetting ** (-0.5 * np.arange(1, count + 1)))


def _well_conditioned(factor: Array) -> bool:
    return bool((factor.diagonal() > _LEAST_PIVOT * np.sqrt(np.einsum("ij,ij->j", factor, factor))).all())


def _room(factor: Array, delta: float, forgetting: float) -> int:
    """The most pairs that a stretch may hold if it starts from this factor; 0 if they must go one by one.

    The kernel's refill of δ draws K towards its value at each pair, and a stretch knows only the value at its end. So a
    stretch under forgetting is kept so short that its refill is negligible beside the data, in every coordinate.
    """
    least = max(_LEAST_STRETCH, len(factor))
    if forgetting**least * _MOST_DECAY < 1 or not _well_conditioned(factor):
        return 0
    if forgetting == 1:
        return 1 << 62
    inverse, _ = linalg().lapack.dtrtri(factor.T, lower=True)
    with np.errstate(all="ignore"):
        growth = np.minimum(_MOST_REFILL / (delta * np.einsum("ij,ij->j", inverse, inverse).max()), _MOST_DECAY - 1)
    room = min(math.log1p(growth) / -math.log(forgetting), 1 << 16)
    return int(room) if room >= least else 0
