"""A field with too many channels to remember is folded into fewer columns by a count sketch.

Each channel is scaled, given a random sign and added to one column. A linear map moves no pole. Shapes are carried
back to the channels by regressing each channel on the columns.
"""

from typing import Any

import numpy as np

from koopstream.learning.arrays import Array, Complex

WIDEST = 256  # up to this many channels are kept as they are
_BATCH = 16  # rows are sketched this many at a time, so that the result does not depend on how they arrive
_NUMBERS = 2_400_000  # the size of the regression, which sets the number of columns
_RESCALE = 4.0  # a channel keeps its scale until its increments are this many times larger than that


class Sketch:
    def __init__(self, channels: int) -> None:
        self.columns = int(np.clip(_NUMBERS // channels, 16, WIDEST))
        # The legacy generator's stream is frozen, so a saved state means the same under any later numpy.
        random = np.random.RandomState(0)
        self._column = random.permutation(channels) % self.columns
        self._sign = random.choice([-1.0, 1.0], channels)
        self._waiting = np.zeros((_BATCH, channels))
        self._held = 0
        self._scale = np.zeros(channels)
        self._cross = np.zeros((self.columns, channels))
        self._gram = np.zeros((self.columns, self.columns))
        self._sums = np.zeros((3, self.columns))  # of each column's levels and of their squares, and the newest level
        self._rows = 0

    def take(self, steps: Array) -> Array:
        """The sketch of every batch that these increments complete. The rest wait for the next call."""
        done = [np.empty((0, self.columns))]
        while len(steps):
            part, steps = steps[: _BATCH - self._held], steps[_BATCH - self._held :]
            self._waiting[self._held : self._held + len(part)] = part
            self._held = (self._held + len(part)) % _BATCH
            if not self._held:
                done.append(self._sketch(self._waiting))
        return np.concatenate(done)

    def _sketch(self, batch: Array) -> Array:
        size = np.sqrt(np.einsum("ij,ij->j", batch, batch) / _BATCH)
        self._scale = np.where(size > _RESCALE * self._scale, size, self._scale)
        weights = self._sign / np.where(self._scale > 0, self._scale, np.inf)
        sketched = np.array([np.bincount(self._column, row * weights, self.columns) for row in batch], np.float64)
        centred = sketched - sketched.mean(axis=0)
        for first in range(0, self.columns, 8):  # a few at a time, so that no second copy of the regression is made
            self._cross[first : first + 8] += centred[:, first : first + 8].T @ batch
        self._gram += centred.T @ centred
        levels = self._sums[2] + np.cumsum(sketched, axis=0)
        self._sums = np.array([self._sums[0] + levels.sum(axis=0), self._sums[1] + (levels**2).sum(axis=0), levels[-1]])
        self._rows += _BATCH
        return sketched

    def weights(self) -> Array:
        """One over the standard deviation of each column's sum of increments."""
        variance = self._sums[1] / max(self._rows, 1) - (self._sums[0] / max(self._rows, 1)) ** 2
        weights: Array = 1 / np.sqrt(np.where(variance > 0, variance, np.inf))
        return weights

    def expand(self, shape: Complex) -> Complex:
        """A shape over the columns, as a shape over the channels."""
        ridge = 1e-9 * np.trace(self._gram) * np.eye(self.columns)
        weights = np.linalg.solve(self._gram + ridge, shape)
        expanded: Complex = weights.real @ self._cross + 1j * (weights.imag @ self._cross)
        return expanded

    def state(self) -> dict[str, Any]:
        return {
            "waiting": self._waiting[: self._held].copy(),
            "scale": self._scale,
            "cross": self._cross.copy(),
            "gram": self._gram.copy(),
            "sums": self._sums,
            "rows": self._rows,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._held = len(state["waiting"])
        self._waiting[: self._held] = state["waiting"]
        self._scale, self._sums, self._rows = state["scale"], state["sums"], state["rows"]
        self._cross, self._gram = np.array(state["cross"]), np.array(state["gram"])
