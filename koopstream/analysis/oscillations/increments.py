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
    """Differences the rows."""

    def __init__(self, outputs: Mask) -> None:
        self._outputs = outputs
        self._outage = math.inf  # for how many rows every output has been missing
        self._last = np.full(len(outputs), np.nan)

    def take(self, values: Array, starts: Mask) -> tuple[Array, Array]:
        """The rows' increments, and for each the length of the outage that it belongs to, which is inf at a break."""
        present = np.abs(values) <= LARGEST
        rows = np.concatenate([self._last[None], values])
        if present.all() and not self._outage and not np.isnan(self._last).any():
            steps, outages = rows[1:] - rows[:-1], np.zeros(len(values))
        else:
            newest = np.maximum.accumulate(present * np.arange(1, len(rows))[:, None], axis=0)
            rows[1:] = np.take_along_axis(rows, newest, axis=0)
            steps = np.nan_to_num(rows[1:] - rows[:-1], copy=False)
            outages = self._outages(np.asarray(present[:, self._outputs].any(axis=1)))
        steps[starts], outages[starts] = 0.0, np.inf
        self._last = rows[-1].copy()
        return steps, outages

    def _outages(self, heard: Mask) -> Array:
        """The row that ends an outage belongs to it, because its increment makes up for all that was missed."""
        index = np.arange(len(heard))
        silent = index - np.maximum.accumulate(np.where(heard, index, -1 - self._outage))
        outages: Array = np.maximum(silent, np.concatenate([[self._outage], silent[:-1]]))
        self._outage = float(silent[-1])
        return outages

    def state(self) -> dict[str, Any]:
        return {"outage": self._outage, "last": self._last}

    def restore(self, state: dict[str, Any]) -> None:
        self._outage, self._last = state["outage"], state["last"]
