"""The one road from rows to pairs: gaps in time, then bad readings and angles, then spans."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.counts import Counts
from koopstream.ingest.gaps import GapFinder, Timed
from koopstream.ingest.pairing import Pairing
from koopstream.ingest.screening.screen import NO_READINGS, Screen
from koopstream.learning.arrays import LARGEST, Array, Mask
from koopstream.learning.layout import Layout


@dataclass(eq=False, slots=True)
class Batch:
    """What some rows give to K and to the analysis."""

    spans: Array  # (n, delays + 1, channels), for `Stream.learn`; none has a missing value or crosses a start
    rows: Block  # every row in order, with NaN for what is missing or was set aside, and with angles unwrapped
    set_aside: Array  # (k, 3): for each bad reading its row in `rows`, its channel and its value
    after_incomplete: bool = False  # the row before these had a missing value

    def complete_rows(self) -> Block:
        """The rows without a missing value. One that comes after a row that is left out starts an episode."""
        complete = _complete(self.rows.values)
        starts = self.rows.starts | _after_incomplete(complete, self.after_incomplete)
        return Block(self.rows.values, starts, self.rows.times)[complete]


@dataclass
class _OwnClock:
    dt: float | None = None


class Ingest:
    """Turns one source's rows into spans for K and clean rows for the analysis. How they are cut does not matter.

    The layout's settings give `delays`, `keep_outliers`, `raw` and `angles`. `clock` matters only for stamped rows: it
    is any object with a `dt`, such as the `Stream`, and is given the dt that the stamps show if it has none.
    """

    def __init__(self, layout: Layout, clock: Timed | None = None) -> None:
        self.layout, self.counts = layout, Counts()
        self.clock: Timed = _OwnClock() if clock is None else clock
        self._channels = len(layout.channels)
        self._gaps: GapFinder | None = None
        self._pairing = Pairing(layout.settings.delays, self._channels)
        self._no_rows = Block.of(np.empty((0, self._channels)))
        self._interrupted = True
        self._after_incomplete = False
        self._screen, self._exact = Screen(layout), layout.settings.keep_outliers or layout.settings.raw
        self.counts.angles = self._screen.periods()

    @property
    def held(self) -> int:
        """How many of the rows that were fed have not come out yet."""
        return self.held_for_dt + self._screen.held

    @property
    def held_for_dt(self) -> int:
        """How many of the held rows wait for their stamps to show dt."""
        return 0 if self._gaps is None else len(self._gaps.held)

    @property
    def reach(self) -> int:
        """After so many rows, the state has nearly always ceased to depend on the rows before them."""
        return self._screen.reach + self.layout.settings.delays

    def feed(self, block: Block, stamped: bool = False) -> Batch:
        """Take the next rows. A suspect reading and the rows after it may be held back, to come out of a later call.

        NaN and infinity are missing values. If `stamped`, a row also starts an episode where its time is not one dt
        after the last. Otherwise its time only labels it. The batch may share memory with the block.
        """
        if self._interrupted and len(block):
            starts = block.starts.copy()
            starts[0], self._interrupted = True, False
            block = Block(block.values, starts, block.times)
        if stamped:
            self._gaps = self._gaps or GapFinder(self._channels, self.clock)
            block = self._gaps.mark(block)
        elif self._gaps is not None and len(self._gaps.held):
            block = Block.joined([self._gaps.release(), block])
        return self._screened(block, final=False)

    def interrupt(self) -> None:
        """The next row does not follow the last."""
        self._interrupted = True

    def flush(self) -> Batch:
        """Judge the held rows on what is known now, as the source has ended or paused. More rows may still follow."""
        return self._screened(self._no_rows if self._gaps is None else self._gaps.release(), final=True)

    def feed_pairs(self, pairs: Array, with_rows: bool = True) -> Batch:
        """Take finite pairs, (m, 2, channels), exactly as they are. Call `flush` first if any rows are held.

        Without `with_rows`, which saves time, the batch has no rows.
        """
        if self._interrupted:
            self._pairing.interrupt()
        self._interrupted = self._after_incomplete = False
        rows = Block.of(*self._pairing.unchain(pairs)) if with_rows else self._no_rows
        return Batch(self._pairing.from_pairs(pairs), rows, NO_READINGS)

    def unwrapping(self) -> Array:
        """For each channel, the whole turns that were added to its newest reading, in its own unit."""
        return np.zeros(self._channels) if self._screen is None else self._screen.unwrapping()

    def warnings(self) -> list[str]:
        """What is wrong with the latest time stamps."""
        return [] if self._gaps is None else self._gaps.warnings()

    def _screened(self, block: Block, final: bool) -> Batch:
        rows, set_aside, incomplete, new_angles = self._screen.feed(block, final)
        counts, after_incomplete, values = self.counts, self._after_incomplete, rows.values
        if len(set_aside):
            counts.note_set_aside(set_aside, rows.times)
        if new_angles:
            counts.angles = self._screen.periods()
        counts.rows += len(values)
        counts.incomplete += incomplete
        if not (incomplete or len(set_aside) or after_incomplete or (self._exact and _has_huge(values))):
            return Batch(self._pairing.from_samples(values, rows.starts), rows, set_aside)
        complete = _complete(values)
        starts = rows.starts | _after_incomplete(complete, after_incomplete)
        spans = self._pairing.from_samples(values[complete], starts[complete])
        if self._exact:  # K refuses and counts what is too large, and the analysis must not get it
            values[np.abs(values) > LARGEST] = np.nan
        if len(values):
            self._after_incomplete = bool(np.isnan(values[-1]).any())
            if not complete[-1]:
                self._pairing.interrupt()
        return Batch(spans, rows, set_aside, after_incomplete)

    def state(self) -> dict[str, Any]:
        """All that is needed to go on exactly, with the rows that are held. The clock's dt is not part of it."""
        return {
            "tail": self._pairing.tail,
            "interrupted": self._interrupted,
            "after_incomplete": self._after_incomplete,
            "screen": self._screen.state(),
            "counts": self.counts.state(),
            "stamps": None if self._gaps is None else self._gaps.state(),
        }

    def is_in_state(self, state: Mapping[str, Any]) -> bool:
        """Whether it would treat all further rows as an `Ingest` with this `state` would. The counts may differ."""
        return _equal({**self.state(), "counts": None}, {**state, "counts": None})

    def restore(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state`, on an object that was built with the same layout."""
        self._restore_tail(state["tail"])
        self._interrupted, self._after_incomplete = bool(state["interrupted"]), bool(state["after_incomplete"])
        self._screen.restore(state["screen"])
        self.counts.restore(state["counts"])
        self._gaps = None
        if state["stamps"] is not None:
            self._gaps = GapFinder(self._channels, self.clock)
            self._gaps.restore(state["stamps"])

    def restore_format_1(self, tail: Array, held: Array, last_time: float | None) -> None:
        """Go on from what a checkpoint of format 1 has: the last samples, and the stamped rows that wait for dt."""
        self._restore_tail(tail)
        self._interrupted = False if len(held) else not len(tail)
        if len(held) or last_time is not None:
            self._gaps = GapFinder(self._channels, self.clock)
            last = [] if last_time is None else [last_time]
            self._gaps.restore({"held": held, "last": last, "recent": [], "next_estimate": None})

    def _restore_tail(self, tail: Array) -> None:
        if tail.shape[1:] != (self._channels,) or len(tail) > self.layout.settings.delays:
            raise InputError(f"the stored samples have the shape {tail.shape}, which does not suit the stream")
        self._pairing.tail = np.array(tail, dtype=np.float64)


def _complete(values: Array) -> Mask:
    return ~np.asarray(np.isnan(values).any(axis=1))


def _after_incomplete(complete: Mask, first: bool) -> Mask:
    """For each row, whether the one before it is incomplete. `first` is the answer for the first row."""
    return np.concatenate([[first], ~complete])[: len(complete)]


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return isinstance(second, dict) and all(_equal(value, second[name]) for name, value in first.items())
    return np.array_equal(first, second, equal_nan=True) if isinstance(first, np.ndarray) else bool(first == second)


def _has_huge(values: Array) -> bool:
    return not np.vdot(values, values) <= LARGEST * LARGEST
