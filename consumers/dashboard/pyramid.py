"""A time series in bounded memory, kept at several resolutions as a round-robin database keeps it."""

from collections.abc import Callable

import numpy as np

from koopstream.learning.arrays import Array

FACTOR = 4  # rows of one level that are merged into a row of the next
MOST_LEVELS = 8
MOST_ROWS = 512  # of one level
_FEWEST_ROWS = 16  # with less room than this for each level, the coarsest levels are given up


class Pyramid:
    """Level 0 holds the newest rows as they came, and each further level reaches `FACTOR` times as far back.

    A row has `width` numbers, of which the first is its time. `merge` takes an array of shape (groups, FACTOR, width)
    and returns one row for each group. The levels together never take more than `budget` bytes.
    """

    def __init__(self, width: int, merge: Callable[[Array], Array], budget: int) -> None:
        self.width, self._merge = width, merge
        self._levels: list[Array] = []
        self._unmerged: list[int] = []  # how many of each level's newest rows the next level lacks
        self.limit(budget)

    @property
    def nbytes(self) -> int:
        return sum(level.nbytes for level in self._levels)

    @property
    def start(self) -> float | None:
        """The time of the oldest row, or None if there are no rows."""
        return min((float(level[0, 0]) for level in self._levels if len(level)), default=None)

    @property
    def newest(self) -> Array:
        """The rows of level 0."""
        return self._levels[0] if self._levels else np.empty((0, self.width))

    def limit(self, budget: int) -> None:
        """Take at most `budget` bytes from now on."""
        self._room = budget // (8 * self.width)
        self._most_levels = min(MOST_LEVELS, self._room // _FEWEST_ROWS)
        del self._levels[self._most_levels :], self._unmerged[self._most_levels :]
        self._trim()

    def extend(self, rows: Array) -> None:
        """Add rows that are no earlier than those before."""
        for index in range(self._most_levels):
            if not len(rows):
                break
            if index == len(self._levels):
                self._levels.append(rows[:0])
                self._unmerged.append(0)
            level = self._levels[index] = np.concatenate([self._levels[index], rows])
            waiting = self._unmerged[index] + len(rows)
            groups, self._unmerged[index] = divmod(waiting, FACTOR)
            ready = level[len(level) - waiting :][: groups * FACTOR]
            rows = self._merge(ready.reshape(groups, FACTOR, self.width)) if groups else ready
        self._trim()

    def rewind(self, time: float) -> None:
        """Forget the rows from `time` on."""
        for index, level in enumerate(self._levels):
            self._levels[index] = level[level[:, 0] < time]
            self._unmerged[index] = max(0, self._unmerged[index] - len(level) + len(self._levels[index]))

    def since(self, time: float) -> Array:
        """The rows from `time` on, from the finest level that reaches so far back, and then the rows that it lacks."""
        start = self.start
        if start is None:
            return self.newest
        index = next(index for index, rows in enumerate(self._levels) if len(rows) and rows[0, 0] <= max(time, start))
        tails = [rows[len(rows) - count :] for rows, count in zip(self._levels[:index], self._unmerged, strict=False)]
        rows = np.concatenate([self._levels[index], *reversed(tails)])
        return rows[max(0, int(np.searchsorted(rows[:, 0], time, side="right")) - 1) :]

    def _trim(self) -> None:
        most = min(MOST_ROWS, self._room // max(1, len(self._levels)))
        self._levels = [level if len(level) <= most else level[-most:].copy() for level in self._levels]
