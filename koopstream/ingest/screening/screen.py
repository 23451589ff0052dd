"""One source's screen: the rows that wait for a verdict, and the history that verdicts rest on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.screening import kernel
from koopstream.ingest.screening.angles import DEGREES, RADIANS
from koopstream.learning.arrays import Array
from koopstream.learning.layout import Layout

NO_READINGS = np.empty((0, 3))
_LONGEST_HISTORY, _SHORTEST_HISTORY = 256, 32  # rows; both are powers of two
_HISTORY_VALUES = 1 << 20  # a wide field has a shorter history


def history_rows(channels: int) -> int:
    """How many rows before a reading bear on its verdict."""
    fitting = 1 << max(1, _HISTORY_VALUES // channels).bit_length() - 1
    return min(_LONGEST_HISTORY, max(_SHORTEST_HISTORY, fitting))


class Screened(NamedTuple):
    rows: Block  # with NaN for what is missing or was set aside, and with angles unwrapped
    set_aside: Array  # (k, 3): for each bad reading its row in `rows`, its channel and its value
    incomplete: int  # rows that came with a missing value
    new_angles: bool


class Screen:
    """Sets bad readings aside, and unwraps angles. With `keep_outliers` or `raw`, it only unwraps the named ones."""

    def __init__(self, layout: Layout) -> None:
        channels = len(layout.channels)
        self._exact = layout.settings.keep_outliers or layout.settings.raw
        self._history = np.full((1 if self._exact else history_rows(channels), channels), np.nan)
        self._newest = len(self._history) - 1
        self._table = np.zeros((channels, kernel.COLUMNS))
        self._table[:, [kernel.LAST, kernel.RUNNING_CODE]] = np.nan
        self._table[:, kernel.SILENT] = len(self._history)
        self._table[layout.inputs, kernel.IS_INPUT] = 1
        self._table[layout.angles, kernel.IS_NAMED_ANGLE] = 1
        self._table[layout.angles, kernel.PERIOD] = RADIANS
        self._held: Block | None = None

    @property
    def held(self) -> int:
        return 0 if self._held is None else len(self._held)

    @property
    def reach(self) -> int:
        """The rows of an opening, then of a whole history, and of the look ahead."""
        return 1 if self._exact else 2 * kernel.OPENING + len(self._history) + kernel.AHEAD

    def feed(self, block: Block, final: bool) -> Screened:
        """The rows that have a verdict now. With `final`, that is all of them."""
        if self._held is not None:
            block = Block.joined([self._held, block])
        values, starts = _for_kernel(block.values, np.float64), _for_kernel(block.starts, np.bool_)
        cleaned = np.empty(values.shape)
        done, bad, incomplete, new_angles = kernel.screen_rows(
            values, starts, final, self._exact, self._history, self._newest, self._table, cleaned
        )
        self._newest = (self._newest + done) % len(self._history)
        rows, self._held = Block(cleaned, starts, block.times), None
        if done < len(values):
            rows, self._held = rows[:done], Block.joined([block[done:]])
        if not bad:
            return Screened(rows, NO_READINGS, incomplete, new_angles)
        where = np.nonzero(np.isnan(rows.values) & np.isfinite(values[:done]))
        return Screened(rows, np.column_stack([*where, values[where]]), incomplete, new_angles)

    def periods(self) -> dict[int, float]:
        """The period of each channel that is an angle."""
        periods = self._table[:, kernel.PERIOD]
        return {int(at): float(periods[at]) for at in np.flatnonzero(periods)}

    def state(self) -> dict[str, Any]:
        history = np.roll(self._history, -1 - self._newest, axis=0)
        unused = int(np.isnan(history).all(axis=1).cumprod().sum())
        held = np.empty((0, 2 + history.shape[1])) if self._held is None else self._held.table()
        return {"history": history[unused:], "table": self._table.copy(), "held": held}

    def restore(self, state: Mapping[str, Any]) -> None:
        history, table = state["history"], np.array(state["table"], dtype=np.float64, order="C")
        rows, channels = self._history.shape
        if history.shape[1:] != (channels,) or len(history) > rows or table.shape != self._table.shape:
            raise InputError("the stored history of the readings does not suit the stream's channels")
        if not _is_consistent(table, history):
            raise InputError("the stored history of the readings is damaged")
        self._history[:] = np.nan
        self._history[rows - len(history) :], self._newest, self._table = history, rows - 1, table
        held = Block.from_table(state["held"], channels)
        self._held = held if len(held) else None


def _is_consistent(table: Array, history: Array) -> bool:
    """The kernel checks no bounds, so it must not be told of a history that is not there."""
    age = table[:, kernel.AGE]
    periods = np.isin(table[:, kernel.PERIOD], (0, RADIANS, DEGREES)).all()
    return bool(periods and (age >= 0).all() and ((age == 0) | np.isfinite(history).any(axis=0)).all())


def _for_kernel(array: Any, dtype: type) -> Any:
    """Each layout of an array would have the kernel compiled again, and a read-only one counts as another."""
    return np.array(array, dtype=dtype, order="C", copy=None if array.flags.writeable else True)
