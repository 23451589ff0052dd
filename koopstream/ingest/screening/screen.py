"""One source's screen: the rows that wait for a verdict, and the history that verdicts rest on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.screening.angles import DEGREES, RADIANS
from koopstream.ingest.screening.channel_table import AGE, PERIOD, TURNS, new_table
from koopstream.ingest.screening.examination import AHEAD, OPENING, Examiner
from koopstream.ingest.screening.kernel import scan
from koopstream.ingest.screening.verdict import WAIT
from koopstream.learning.arrays import Array
from koopstream.learning.layout import Layout

NO_READINGS = np.empty((0, 3))
_LONGEST_HISTORY, _SHORTEST_HISTORY = 256, 32  # rows; both are powers of two
_HISTORY_VALUES = 1 << 20  # a wide field has a shorter history
_examiner = Examiner()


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
        self._table = new_table(channels, layout.inputs, layout.angles, len(self._history))
        self._held: Block | None = None

    @property
    def held(self) -> int:
        return 0 if self._held is None else len(self._held)

    @property
    def reach(self) -> int:
        """The rows of an opening, then of a whole history, and of the look ahead."""
        return 1 if self._exact else 2 * OPENING + len(self._history) + AHEAD

    def feed(self, block: Block, final: bool) -> Screened:
        """The rows that have a verdict now. With `final`, that is all of them."""
        if self._held is not None:
            block = Block.joined([self._held, block])
        values, starts = _for_kernel(block.values, np.float64), _for_kernel(block.starts, np.bool_)
        cleaned = np.empty(values.shape)
        history, table = self._history, self._table
        done = channel = bad = incomplete = 0
        new_angles = False
        while True:
            found = scan(values, done, channel, self._exact, history, self._newest, table, cleaned)
            self._newest = (self._newest + found[0] - done) % len(history)
            done, channel, bad, incomplete = found[0], found[1], bad + found[2], incomplete + found[3]
            new_angles |= found[4]
            if done == len(values):
                break
            period, following = table[channel, PERIOD], values[done : done + AHEAD]
            more_to_come, scratch = not final and len(following) < AHEAD, np.empty((3, len(history) + AHEAD))
            verdict = _examiner(following, starts[done:], more_to_come, history, self._newest, table, channel, scratch)
            new_angles |= bool(table[channel, PERIOD] != period)
            if verdict == WAIT:
                break
            cleaned[done, channel] = verdict
            channel += 1
        rows, self._held = Block(cleaned, starts, block.times), None
        if done < len(values):
            rows, self._held = rows[:done], Block.joined([block[done:]])
        if not bad:
            return Screened(rows, NO_READINGS, incomplete, new_angles)
        where = np.nonzero(np.isnan(rows.values) & np.isfinite(values[:done]))
        return Screened(rows, np.column_stack([*where, values[where]]), incomplete, new_angles)

    def periods(self) -> dict[int, float]:
        """The period of each channel that is an angle."""
        periods = self._table[:, PERIOD]
        return {int(at): float(periods[at]) for at in np.flatnonzero(periods)}

    def unwrapping(self) -> Array:
        """For each channel, what is being added to its readings: whole turns for an angle, and else zero."""
        return self._table[:, TURNS] * self._table[:, PERIOD]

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
    age = table[:, AGE]
    periods = np.isin(table[:, PERIOD], (0, RADIANS, DEGREES)).all()
    return bool(periods and (age >= 0).all() and ((age == 0) | np.isfinite(history).any(axis=0)).all())


def _for_kernel(array: Any, dtype: type) -> Any:
    """Each layout of an array would have the kernel compiled again, and a read-only one counts as another."""
    return np.array(array, dtype=dtype, order="C", copy=None if array.flags.writeable else True)
