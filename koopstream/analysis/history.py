"""The latest samples of a stream, and where their episodes start."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.learning.arrays import Array, Mask

Numbers = NDArray[np.int64]


class History:
    """Samples are numbered from 0 in the order of their arrival, and keep their numbers when older ones are dropped."""

    def __init__(self, channels: int, count: int = 0) -> None:
        self.count = count
        self.values = np.empty((0, channels))
        self._episodes: Numbers = np.empty(0, dtype=np.int64)  # for each sample, the number of its episode's first

    @property
    def first(self) -> int:
        return self.count - len(self.values)

    def extend(self, values: Array, starts: Mask) -> None:
        current = self._episodes[-1] if len(self.values) else self.count
        episodes = np.maximum.accumulate(np.where(starts, self.count + np.arange(len(values)), current))
        self.values = np.concatenate([self.values, values])
        self._episodes = np.concatenate([self._episodes, episodes])
        self.count += len(values)

    def trim(self, rows: int) -> None:
        if len(self.values) > rows:
            # A view keeps all of its base alive, which matters only after a large block.
            copy = len(self.values) > rows + rows // 4
            self.values = np.array(self.values[-rows:], copy=copy)
            self._episodes = np.array(self._episodes[-rows:], copy=copy)

    def ends(self, length: int, since: int) -> Numbers:
        """The samples from `since` on that end an unbroken run of `length` held samples."""
        numbers = np.arange(max(since, self.first + length - 1), self.count)
        return numbers[numbers - self._episodes[numbers - self.first] >= length - 1]

    def unbroken(self, ends: Numbers, length: int) -> Mask:
        """Whether each of these held samples ends an unbroken run of `length` held samples."""
        return np.asarray(ends - np.maximum(self._episodes[ends - self.first], self.first) >= length - 1)

    def runs(self, ends: Numbers, length: int) -> Array:
        """(m, length, channels): the samples up to each of `ends`, oldest first."""
        return self.values.take(ends[:, None] + np.arange(1 - length - self.first, 1 - self.first), axis=0)

    def following(self, numbers: Numbers) -> Numbers:
        """How many later samples the episode of each of these has so far."""
        episodes = self._episodes[numbers - self.first]
        return np.asarray(self.first + np.searchsorted(self._episodes, episodes, side="right") - 1 - numbers)

    def state(self) -> dict[str, Any]:
        return {"count": self.count, "values": self.values.copy(), "episodes": self._episodes.copy()}

    def restore(self, state: dict[str, Any]) -> None:
        self.count, self._episodes = int(state["count"]), np.array(state["episodes"], dtype=np.int64)
        self.values = np.array(state["values"], dtype=np.float64).reshape(len(self._episodes), self.values.shape[1])
