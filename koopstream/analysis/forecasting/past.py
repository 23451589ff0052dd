"""The recent rows as the autoregressions see them, with short runs of missing values filled in."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.analysis.forecasting.kernels import kernel
from koopstream.analysis.forecasting.stored import Stored, like
from koopstream.learning.arrays import Array, Mask

Ages = NDArray[np.int32]

_BRIDGED = 24  # the most missing values in a row that are filled in; after more, the channel starts afresh
_OLDEST = 1 << 30
_SPARE_ROWS = 128
_ARRAYS = ("levels", "ages", "measured")


class Past(Stored):
    """Arrays of (channels, rows), whose first column is the row numbered `first`.

    Each channel has episodes of its own, so that a dead sensor does not stop the others. `ages` counts the rows since
    the channel's episode began, and is -1 while it has none. `measured` is false where `levels` was filled in.
    """

    STORED = ("first", "count", "_silent")

    def __init__(self, channels: int) -> None:
        # A row before the first stands for "nothing yet", so that every row has one before it.
        self.first, self.count = -1, 0
        self.levels: Array = np.full((channels, 1), np.nan)
        self.ages: Ages = np.full((channels, 1), -1, dtype=np.int32)
        self.measured: Mask = np.zeros((channels, 1), dtype=bool)
        self._needed = -1
        self._silent = np.zeros(channels, dtype=np.int64)

    def extend(self, values: Array, starts: Mask, filler: Array) -> None:
        """Add rows. `filler` is (channels, lags), and predicts a channel's next change from its last changes."""
        if self.count + len(values) - self.first > self.levels.shape[1]:
            kept = slice(self._needed - self.first, self.count - self.first)
            room = len(values) + max(_SPARE_ROWS, (self.count - self._needed) // 2)
            for name in _ARRAYS:
                old = getattr(self, name)
                setattr(self, name, np.concatenate([old[:, kept], np.empty((len(old), room), old.dtype)], axis=1))
            self.first = self._needed
        _append(self.levels, self.ages, self.measured, self._silent, self.count - self.first, values, starts, filler)
        self.count += len(values)

    def release(self, row: int) -> None:
        """Allow the rows before this one to be dropped."""
        self._needed = max(self._needed, row)

    def changes(self, channels: NDArray[np.int64], start: int) -> Array:
        """(channels, rows): the change into each row from `start` on, which is zero where an episode starts."""
        held = slice(max(start, 0) - self.first, self.count - self.first)
        steps = np.diff(self.levels[channels, held.start - 1 : held.stop])
        changes = np.zeros((len(channels), self.count - start))
        changes[:, max(-start, 0) :] = np.where(self.ages[channels, held] > 0, steps, 0.0)
        return changes

    def state(self) -> dict[str, Any]:
        kept = slice(self._needed - self.first, self.count - self.first)
        arrays = {name: getattr(self, name)[:, kept].copy() for name in _ARRAYS}
        return {**super().state(), **arrays, "first": self._needed}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._needed = self.first
        for name in _ARRAYS:
            setattr(self, name, like(getattr(self, name).T, state[name].T, self.count - self.first).T.copy())


@kernel
def _append(
    levels: Array,
    ages: Ages,
    measured: Mask,
    silent: NDArray[np.int64],
    column: int,
    values: Array,
    starts: Mask,
    filler: Array,
) -> None:
    for channel in range(len(levels)):
        level, age, quiet = levels[channel, column - 1], ages[channel, column - 1], silent[channel]
        for row in range(len(values)):
            value, at = values[row, channel], column + row
            quiet = quiet + 1 if math.isnan(value) else 0
            if starts[row] or quiet > _BRIDGED:
                age = -1
            if not quiet:
                level, age = value, min(age + 1, _OLDEST)
            elif age >= 0:
                predicted = largest = 0.0
                for lag in range(min(age, filler.shape[1])):
                    change = levels[channel, at - 1 - lag] - levels[channel, at - 2 - lag]
                    predicted += filler[channel, lag] * change
                    largest = max(largest, abs(change))
                level, age = level + min(max(predicted, -largest), largest), min(age + 1, _OLDEST)
            levels[channel, at], ages[channel, at], measured[channel, at] = level, age, not quiet
        silent[channel] = quiet
