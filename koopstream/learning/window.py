"""Ridge regression over exactly the last N pairs."""

import math

import numpy as np

from koopstream.learning.arrays import Array, rows_in_range
from koopstream.learning.factor import QRFactor


class WindowedRidge:
    """Keeps the pairs, and solves when asked.

    Nothing is ever subtracted, so a spike leaves no trace once it is out of the window. Whole blocks of pairs are
    reduced once and remembered, which makes a solve cost about √N rather than N.
    """

    def __init__(self, features: int, targets: int, delta: float, length: int) -> None:
        self.delta, self.pairs = delta, 0
        self._features, self._targets, self._length = features, targets, length
        self._ring = np.empty((0, features + targets))  # grows to `length` rows as pairs come
        self._block = max(2 * features, math.isqrt(length * features))
        self._reduced: dict[int, QRFactor] = {}

    def add(self, features: Array, targets: Array) -> bool:
        """Learn a pair a row. False, with nothing learned, if any value is out of range."""
        if not rows_in_range(features, targets).all():
            return False
        self.restore(np.hstack([features[-self._length :], targets[-self._length :]]), self.pairs + len(features))
        return True

    def restore(self, rows: Array, pairs: int) -> None:
        """Put `rows` in as the last of `pairs` pairs."""
        if len(self._ring) < min(pairs, self._length):
            self._ring = np.pad(self._ring, ((0, min(2 * pairs, self._length) - len(self._ring)), (0, 0)))
        self._ring[np.arange(pairs - len(rows), pairs) % self._length] = rows
        self.pairs = pairs

    def rows(self) -> Array:
        """The window, oldest first: features and then targets."""
        return self._between(max(0, self.pairs - self._length), self.pairs)

    def solution(self) -> tuple[Array, Array]:
        """R and W."""
        oldest = max(0, self.pairs - self._length)
        whole = range(-(-oldest // self._block) * self._block, self.pairs - self._block + 1, self._block)
        self._reduced = {start: self._reduced.get(start) or self._reduce(start) for start in whole}
        parts = [np.hstack([part.factor, part.projected]) for part in self._reduced.values()]
        edges = [(oldest, whole[0]), (whole[-1] + self._block, self.pairs)] if whole else [(oldest, self.pairs)]
        result = self._with_prior(np.vstack(parts + [self._between(*edge) for edge in edges]), self.delta)
        return result.factor, result.weights()

    def _between(self, start: int, stop: int) -> Array:
        return self._ring[np.arange(start, stop) % self._length]

    def _reduce(self, start: int) -> QRFactor:
        return self._with_prior(self._between(start, start + self._block), 0.0)

    def _with_prior(self, rows: Array, delta: float) -> QRFactor:
        prior = QRFactor.prior(self._features, self._targets, delta)
        return prior.plus(rows[:, : self._features], rows[:, self._features :])
