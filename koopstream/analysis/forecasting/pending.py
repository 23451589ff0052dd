"""Forecasts from when they are made until their truth is in."""

from typing import Any

import numpy as np

from koopstream.analysis.forecasting.stored import Stored, like
from koopstream.analysis.history import Numbers
from koopstream.errors import InputError

# What is known of a channel at an origin: its last reading, the least value that may be forecast, the bounds beyond
# which a member has run away, and its variance.
HELD, FLOOR, LOWEST, HIGHEST, VARIANCE, KEPT = range(6)

_ARRAYS = ("origins", "ends", "spacings", "context", "members", "awake", "values", "widths", "by_step", "by_channel")


class Pending(Stored):
    """A ring of slots, each for one forecast. `slots` lists those in use, oldest first."""

    def __init__(self, capacity: int, members: int, horizon: int, outputs: int) -> None:
        self.slots: Numbers = np.empty(0, dtype=np.int64)
        self.origins = np.zeros(capacity, dtype=np.int64)  # the number of the last row that the forecast knew
        self.ends = np.zeros(capacity, dtype=np.int64)  # the last row that it is scored on
        self.spacings = np.ones(capacity, dtype=np.int64)  # how many origins it stands for
        self.context = np.zeros((capacity, 6, outputs))
        self.members = np.zeros((capacity, members, horizon, outputs))  # K's comes first; NaN is no forecast
        self.awake = np.zeros((capacity, members, outputs), dtype=bool)  # whether that forecast may have weight
        self.values = np.zeros((capacity, horizon, outputs))
        self.widths = np.zeros((capacity, horizon, outputs))  # half of each interval
        self.by_step = np.zeros((capacity, 7, horizon))  # sums so far, which `scorecard` describes
        self.by_channel = np.zeros((capacity, 3, outputs))

    @staticmethod
    def slot_bytes(members: int, horizon: int, outputs: int) -> int:
        return 8 * ((members + 2) * horizon * outputs + 9 * outputs + 7 * horizon)

    @property
    def capacity(self) -> int:
        return len(self.origins)

    def open(self, origins: Numbers, spacing: int) -> Numbers:
        """Take the next free slots for forecasts from these origins."""
        slots = (np.arange(len(origins)) + (self.slots[-1] + 1 if len(self.slots) else 0)) % self.capacity
        self.origins[slots], self.ends[slots], self.spacings[slots] = origins, origins + self.values.shape[1], spacing
        self.by_step[slots] = self.by_channel[slots] = 0.0
        self.slots = np.concatenate([self.slots, slots])
        return slots

    def cut(self, starts: Numbers) -> None:
        """Score no forecast beyond its episode. `starts` are the numbers of the rows that start one."""
        following = np.append(starts, np.iinfo(np.int64).max)[starts.searchsorted(self.origins[self.slots], "right")]
        self.ends[self.slots] = np.minimum(self.ends[self.slots], following - 1)

    def close(self, count: int) -> Numbers:
        """Free and return the slots that need no row beyond the first `count`."""
        done = self.ends[self.slots].searchsorted(count)
        closed, self.slots = self.slots[:done], self.slots[done:]
        return closed

    def resize(self, capacity: int) -> None:
        """If fewer slots are left than are in use, the oldest forecasts go unscored."""
        kept = self.slots[-capacity:]
        self._place({name: getattr(self, name)[kept] for name in _ARRAYS}, len(kept), capacity)

    def state(self) -> dict[str, Any]:
        return {"capacity": self.capacity, **{name: getattr(self, name)[self.slots] for name in _ARRAYS}}

    def restore(self, state: dict[str, Any]) -> None:
        count = len(state["origins"])
        arrays = {name: like(getattr(self, name), state[name], count) for name in _ARRAYS}
        if (arrays["ends"] - arrays["origins"] > self.values.shape[1]).any():
            raise InputError("a saved forecast ends beyond the horizon")
        self._place(arrays, count, int(state["capacity"]))

    def _place(self, arrays: dict[str, Any], count: int, capacity: int) -> None:
        self.slots = np.arange(count)
        for name, rows in arrays.items():
            setattr(self, name, np.zeros((capacity, *rows.shape[1:]), dtype=rows.dtype))
            getattr(self, name)[:count] = rows
