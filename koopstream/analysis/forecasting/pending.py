"""Forecasts from when they are made until their truth is in."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from koopstream.analysis.forecasting.stored import Stored, like
from koopstream.analysis.history import Numbers
from koopstream.errors import InputError
from koopstream.learning.arrays import Array, Mask

# What is known of a channel at an origin: its last reading, the least value that may be forecast, the bounds beyond
# which a member has run away, its variance, the chance that its episode lasts one more row, and the share of the
# members' move that the blend kept.
HELD, FLOOR, LOWEST, HIGHEST, VARIANCE, SURVIVAL, KEPT = range(7)

_WHOLE = ("origins", "ends", "spacings", "diverged", "context", "awake", "by_channel")
# Of these, a state holds only the steps that are still to come, or for the sums only those that have passed.
_AHEAD, _BEHIND = ("members", "values", "widths"), ("by_step",)


class Pending(Stored):
    """A ring of slots, each for one forecast. `slots` lists those in use, oldest first."""

    def __init__(self, capacity: int, members: int, horizon: int, outputs: int) -> None:
        self.slots: Numbers = np.empty(0, dtype=np.int64)
        self.count = 0  # of the rows that the forecasts have been compared with
        self.origins = np.zeros(capacity, dtype=np.int64)  # the number of the last row that the forecast knew
        self.ends = np.zeros(capacity, dtype=np.int64)  # the last row that it is scored on
        self.spacings = np.ones(capacity, dtype=np.int64)  # how many origins it stands for
        self.diverged = np.zeros(capacity, dtype=bool)  # whether K's forecast did
        self.context = np.zeros((capacity, 7, outputs))
        self.members = np.zeros((capacity, members, horizon, outputs))  # K's comes first; NaN is no forecast
        self.awake = np.zeros((capacity, members, outputs), dtype=bool)  # whether that forecast may have weight
        self.values = np.zeros((capacity, horizon, outputs))
        self.widths = np.zeros((capacity, horizon, outputs))  # half of each interval
        self.by_step = np.zeros((capacity, horizon, 7))  # sums so far, which `scorecard` describes
        self.by_channel = np.zeros((capacity, 3, outputs))

    @staticmethod
    def slot_bytes(members: int, horizon: int, outputs: int) -> int:
        return 8 * ((members + 2) * horizon * outputs + 10 * outputs + 7 * horizon)

    @property
    def capacity(self) -> int:
        return len(self.origins)

    def open(self, origins: Numbers, spacing: int, own: Array, diverged: Mask) -> Numbers:
        """Take the next free slots for forecasts from these origins, of which `own` are K's."""
        slots = (np.arange(len(origins)) + (self.slots[-1] + 1 if len(self.slots) else 0)) % self.capacity
        self.origins[slots], self.ends[slots], self.spacings[slots] = origins, origins + self.values.shape[1], spacing
        self.by_step[slots] = self.by_channel[slots] = 0.0
        self.members[slots, 0], self.diverged[slots] = own, diverged
        if diverged.any():
            self.members[slots[diverged], 0] = np.nan
        self.slots = np.concatenate([self.slots, slots])
        return slots

    def cut(self, starts: Numbers) -> None:
        """Score no forecast beyond its episode. `starts` are the numbers of the rows that start one."""
        following = np.append(starts, np.iinfo(np.int64).max)[starts.searchsorted(self.origins[self.slots], "right")]
        self.ends[self.slots] = np.minimum(self.ends[self.slots], following - 1)

    def close(self, count: int) -> Numbers:
        """Free and return the slots that need no row beyond the first `count`."""
        done = self.ends[self.slots].searchsorted(count)
        closed, self.slots, self.count = self.slots[:done], self.slots[done:], count
        return closed

    def resize(self, capacity: int) -> None:
        """If fewer slots are left than are in use, the oldest forecasts go unscored."""
        kept = self.slots[-capacity:]
        for name in _WHOLE + _AHEAD + _BEHIND:
            old = getattr(self, name)
            setattr(self, name, np.zeros((capacity, *old.shape[1:]), dtype=old.dtype))
            getattr(self, name)[: len(kept)] = old[kept]
        self.slots = np.arange(len(kept))

    def state(self) -> dict[str, Any]:
        whole = {name: getattr(self, name)[self.slots] for name in _WHOLE}
        steps = {name: array[places] for name, array, places in self._steps_in_use()}
        return {"capacity": self.capacity, "count": self.count, **whole, **steps}

    def restore(self, state: dict[str, Any]) -> None:
        self.slots, self.count = np.empty(0, dtype=np.int64), int(state["count"])
        self.resize(int(state["capacity"]))
        self.slots = np.arange(len(state["origins"]))
        for name in _WHOLE:
            getattr(self, name)[self.slots] = like(getattr(self, name), state[name], len(self.slots))
        if (self.ends - self.origins > self.values.shape[1]).any():
            raise InputError("a saved forecast ends beyond the horizon")
        for name, array, places in self._steps_in_use():
            array[places] = state[name]

    def _steps_in_use(self) -> Iterator[tuple[str, Array, tuple[Numbers, Numbers]]]:
        """Each array that has steps, with its slots and its steps as the first axes, and the places that matter."""
        passed = np.arange(self.values.shape[1]) < (self.count - 1 - self.origins[self.slots])[:, None]
        for name in _AHEAD + _BEHIND:
            array, (positions, steps) = getattr(self, name), np.nonzero(passed if name in _BEHIND else ~passed)
            yield name, array.swapaxes(1, 2) if name == "members" else array, (self.slots[positions], steps)
