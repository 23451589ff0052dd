"""Sensors that start late, die or stick."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.block import Block

Condition = Literal["back", "late", "dead", "stuck"]
_CONDITIONS: tuple[Condition, ...] = ("back", "late", "dead", "stuck")  # in the order of the kernel's codes


class SensorEvent(NamedTuple):
    row: int  # in the block that was given: the row at which the condition became certain
    channel: int
    condition: Condition


class SensorWatch:
    """Names the channels that give no readings, or always the same one. It changes no row, and holds none back.

    A channel is "late" if it has had no reading yet, "dead" if its readings have stopped, and "stuck" if it used to
    vary and now repeats one value. Each of those is followed by "back" once it ends. `inputs` are never stuck.
    """

    def __init__(self, channels: int | Sequence[str], inputs: Sequence[int] = ()) -> None:
        from koopstream.ingest import sensor_kernel

        self._watch, self._condition = sensor_kernel.watch, sensor_kernel.CONDITION
        self._table = sensor_kernel.new_table(channels if isinstance(channels, int) else len(channels), inputs)

    def update(self, block: Block) -> list[SensorEvent]:
        """The changes of condition in these rows, in order."""
        values, events, row = np.ascontiguousarray(block.values, dtype=np.float64), [], 0
        while row < len(values):
            before = self._table[:, self._condition].copy()
            row = self._watch(values, row, self._table)
            if row < len(values):
                now = self._table[:, self._condition]
                events += [SensorEvent(row, int(at), _CONDITIONS[int(now[at])]) for at in np.flatnonzero(now != before)]
            row += 1
        return events

    def state(self) -> dict[str, Any]:
        return {"table": self._table.copy()}

    def restore(self, state: Mapping[str, Any]) -> None:
        table = np.array(state["table"], dtype=np.float64, order="C")
        if table.shape != self._table.shape or not np.isin(table[:, self._condition], range(len(_CONDITIONS))).all():
            raise InputError("the stored state of the sensors does not suit these channels")
        self._table = table
