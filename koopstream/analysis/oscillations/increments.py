"""Rows become increments: each channel's change from one row to the next, with what is missing filled in.

Differencing has a finite response, so it moves no pole. It removes offsets, turns a trend or a meter's total into a
constant, and turns a random walk into white noise. A missing value is held at the one before it, so that a channel
that is dead, late, stuck or constant has increments of zero, and the other channels go on.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.ingest.block import Block
from koopstream.learning.arrays import LARGEST, Array, Mask

LONGEST_BRIDGE = 64  # rows: a longer gap in the times is a break in every octave


def dropped_rows(block: Block, previous_time: float, dt: float | None) -> NDArray[np.int64]:
    """How many rows were lost before each row, where its time shows that a break is only a short gap."""
    if dt is None or not block.starts.any():
        return np.zeros(len(block), dtype=np.int64)
    with np.errstate(invalid="ignore", over="ignore"):
        lost = np.rint(np.diff(block.times, prepend=previous_time) / dt) - 1
    return np.where(block.starts & (lost >= 1) & (lost <= LONGEST_BRIDGE), lost, 0).astype(np.int64)


class Increments:
    """Differences the rows, and keeps the statistics of each channel that the reports need."""

    _ARRAYS = ("last", "last_step", "origin", "readings", "total", "squares", "unchanged", "hold", "resolution")

    def __init__(self, outputs: Mask) -> None:
        channels = len(outputs)
        self._outputs = outputs
        self._outage = math.inf  # for how many rows every output has been missing
        self.last = np.full(channels, np.nan)
        self.last_step = np.zeros(channels)
        self.origin = np.full(channels, np.nan)  # the first reading, about which the sums are taken
        self.readings, self.total, self.squares = np.zeros((3, channels))
        self.unchanged = np.full(channels, np.inf)  # rows since the value last changed
        self.hold = np.full(channels, np.inf)  # the fewest rows that a value has ever lasted
        self.resolution = np.full(channels, np.inf)  # the smallest change that an increment has ever made

    @property
    def mean(self) -> Array:
        mean: Array = np.nan_to_num(self.origin) + self.total / np.maximum(self.readings, 1)
        return mean

    @property
    def spread(self) -> Array:
        """Each channel's standard deviation so far."""
        count = np.maximum(self.readings, 1)
        spread: Array = np.sqrt(np.maximum(self.squares / count - (self.total / count) ** 2, 0))
        return spread

    def take(self, values: Array, starts: Mask) -> tuple[Array, Array]:
        """The rows' increments, and for each the length of the outage that it belongs to, which is inf at a break."""
        present = np.abs(values) <= LARGEST
        rows = np.vstack([self.last, values])
        if present.all() and not self._outage and not np.isnan(self.last).any():
            outages = np.zeros(len(values))
            steps = rows[1:] - rows[:-1]
            centred = values - self.origin
            self.readings += len(values)
        else:
            newest = np.maximum.accumulate(present * np.arange(1, len(rows))[:, None], axis=0)
            rows[1:] = np.take_along_axis(rows, newest, axis=0)
            steps = np.nan_to_num(rows[1:] - rows[:-1], copy=False)
            outages = self._outages(present[:, self._outputs].any(axis=1))
            first = rows[1 + present.argmax(axis=0), np.arange(len(self.last))]
            self.origin = np.where(np.isnan(self.origin), first, self.origin)
            centred = np.where(present, rows[1:] - self.origin, 0.0)
            self.readings += present.sum(axis=0)
        steps[starts], outages[starts] = 0.0, np.inf
        self.last = rows[-1].copy()
        self.total += np.einsum("ij->j", centred)
        self.squares += np.einsum("ij,ij->j", centred, centred)
        self._note_granularity(steps)
        return steps, outages

    def _outages(self, heard: Mask) -> Array:
        """The row that ends an outage belongs to it, because its increment makes up for all that was missed."""
        index = np.arange(len(heard))
        silent = index - np.maximum.accumulate(np.where(heard, index, -1 - self._outage))
        outages: Array = np.maximum(silent, np.concatenate([[self._outage], silent[:-1]]))
        self._outage = float(silent[-1])
        return outages

    def _note_granularity(self, steps: Array) -> None:
        bends = np.abs(np.diff(steps, axis=0, prepend=self.last_step[None]))
        bends[bends <= 1e-9 * np.abs(steps)] = np.inf
        self.resolution = np.minimum(self.resolution, bends.min(axis=0))
        self.last_step = steps[-1].copy()
        slow = np.flatnonzero(self.hold > 1)
        if len(slow):
            index, changed = np.arange(len(steps))[:, None], steps[:, slow] != 0
            before = -1 - self.unchanged[slow]
            latest = np.maximum.accumulate(np.vstack([before, np.where(changed, index, before)]), axis=0)
            self.hold[slow] = np.minimum(self.hold[slow], np.where(changed, index - latest[:-1], np.inf).min(axis=0))
            self.unchanged[slow] = np.where(self.hold[slow] > 1, len(steps) - 1 - latest[-1], 0)

    def state(self) -> dict[str, Any]:
        return {"outage": self._outage} | {name: getattr(self, name).copy() for name in self._ARRAYS}

    def restore(self, state: dict[str, Any]) -> None:
        self._outage = state["outage"]
        for name in self._ARRAYS:
            setattr(self, name, np.array(state[name], dtype=np.float64))
