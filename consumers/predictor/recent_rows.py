"""A stream's latest rows, from which reports and the excerpts round alarms are cut."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from consumers.predictor.description import Description
from consumers.report import MOST_CHANNELS, SetAside, evenly
from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array

ROWS_BEFORE, ROWS_AFTER = 2000, 1000  # an alarm, in its excerpt
_MOST_INPUTS = 20
_MOST_VALUES = 300_000
_MOST_SET_ASIDE = 200


class RecentRows:
    """Keeps the outputs that a report has room for, and then some inputs, as its columns.

    Rows are numbered as the analysis numbers them. `extend` drops nothing, so that an excerpt can be cut from a block
    of any length before `trim` is called.
    """

    def __init__(self, description: Description) -> None:
        outputs, inputs = description.outputs, description.inputs[:_MOST_INPUTS]
        self.kept_outputs = evenly(len(outputs), MOST_CHANNELS)  # their positions among the outputs
        self.positions = [*(outputs[index] for index in self.kept_outputs), *inputs]  # among all channels
        self.capacity = min(ROWS_BEFORE + ROWS_AFTER, _MOST_VALUES // len(self.positions))
        self.end = 0  # the number of the next row
        self._channels = description.channels
        self._rows = _empty(0, len(self.positions))  # it has spare room at its end
        self._filled = 0
        self._set_aside: Array = np.empty((0, 3))  # a row's number, a channel's position, and the reading

    @property
    def begin(self) -> int:
        """The number of the oldest row that is kept."""
        return self.end - self._filled

    def extend(self, block: Block, set_aside: Array) -> None:
        """`set_aside` counts its rows from the start of `block`."""
        filled = self._filled + len(block)
        if filled > len(self._rows):
            self._move(0, filled + filled // 4)
        _put(self._rows, self._filled, Block(block.values[:, self.positions], block.starts, block.times))
        if len(set_aside):
            kept = set_aside[np.isin(set_aside[:, 1], self.positions)] + (self.end, 0, 0)
            self._set_aside = np.concatenate([self._set_aside, kept])[-_MOST_SET_ASIDE:]
        self._filled, self.end = filled, self.end + len(block)

    def trim(self) -> None:
        """Drop the oldest rows beyond `capacity`, though not each time, as that takes a copy."""
        if self._filled > self.capacity + self.capacity // 8:
            self._move(self._filled - self.capacity, self.capacity + self.capacity // 4)

    def between(self, start: int, stop: int) -> Block:
        """A view of the rows with these numbers, which must lie from `begin` to `end`."""
        return self._rows[start - self.begin : stop - self.begin]

    def set_aside_between(self, start: int, stop: int, positions: Sequence[int]) -> tuple[SetAside, ...]:
        """The bad readings of these channels, with their rows counted from `start`."""
        return tuple(
            SetAside(int(row) - start, self._channels[int(position)], value)
            for row, position, value in self._set_aside.tolist()
            if start <= row < stop and position in positions
        )

    def state(self) -> dict[str, Any]:
        rows = self.between(self.begin, self.end)
        return {"end": self.end, "set_aside": self._set_aside, **vars(rows)}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._rows = Block(state["values"], state["starts"], state["times"])
        self._filled, self.end, self._set_aside = len(self._rows), int(state["end"]), state["set_aside"]

    def _move(self, first: int, room: int) -> None:
        kept = self._rows[first : self._filled]
        self._rows, self._filled = _empty(room, len(self.positions)), len(kept)
        _put(self._rows, 0, kept)


def breaks_in(rows: Block) -> tuple[int, ...]:
    """The rows that do not follow the row before: the newest thousand, which is all that a body may list."""
    return tuple((np.flatnonzero(rows.starts[1:]) + 1).tolist()[-1000:])


def _empty(rows: int, width: int) -> Block:
    return Block(np.empty((rows, width)), np.empty(rows, dtype=bool), np.empty(rows))


def _put(target: Block, start: int, rows: Block) -> None:
    place = slice(start, start + len(rows))
    target.values[place], target.starts[place], target.times[place] = rows.values, rows.starts, rows.times
