"""Which rows are samples, and which of them follow each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array, Mask
from producers.tables.clock.clock import LOOK_BACK, Clock, run_lengths
from producers.tables.source import Rows, joined
from producers.tables.tally import Tally

ECHO = 0.25  # of dt: the same values again within this time are one row, logged twice
_LOOK_BACK_VALUES = 1 << 16  # so a very wide table looks back over fewer rows


def lead_rows(clock: Clock, channels: int) -> int:
    """How many rows before a piece of a table decide how it is read."""
    return 2 * max(1, min(LOOK_BACK, _LOOK_BACK_VALUES // channels)) + 2 if clock.readings else 1


def same_rows(one: Array, other: Array) -> Mask:
    """Whether the rows are equal, each to its counterpart, with NaN equal to NaN."""
    return np.asarray(((one == other) | (np.isnan(one) & np.isnan(other))).all(axis=1))


class Continuity:
    """Turns consecutive rows into blocks. It drops rows that were logged twice, are faulty or have no stamp.

    To begin within a table, give the `lead_rows` rows before that place as `lead`. The blocks are then those that a
    reading from the start would give, except that the times of a table without stamps are NaN.
    """

    def __init__(self, clock: Clock, tally: Tally, lead: Rows | None = None) -> None:
        self._clock, self._tally, self._lead = clock, tally, lead
        self._seen = 0.0 if lead is None else np.nan
        self._reading = 0  # of the clock's possible readings, the one that gives the times

    def feed(self, new: Rows) -> Block:
        clock, first = self._clock, len(self._lead or ())
        rows = joined([self._lead, new]) if self._lead else new
        reach = lead_rows(clock, rows.values.shape[1])
        self._lead = rows.tail(reach)
        sound = rows.sound()
        if clock.readings:
            readings = clock.seconds(rows.stamps)
            seconds = self._seconds(readings)
            void = ~sound | np.isnan(seconds)
            doubled = self._doubled(rows, seconds, ~void, reach // 2 - 1)
            times = seconds - clock.origin[self._reading]
        else:
            void, doubled = ~sound, np.zeros(len(rows), dtype=bool)
            times = (self._seen - first + np.arange(len(rows))) * (clock.dt or 1.0)
        self._seen += len(new)
        kept = np.flatnonzero(~void & ~doubled)
        # These have an entry for each kept row but the first, on its step from the kept row before.
        fresh = kept[1:] >= first
        unbroken = (np.diff(np.cumsum(void)[kept]) == 0) & (np.diff(kept) <= reach)
        same = _same_labels(rows.episodes[kept[1:]], rows.episodes[kept[:-1]])
        follows = unbroken & same
        if clock.readings:
            follows &= self._links(seconds[kept], readings[kept], follows & fresh)
        self._count(new, int(np.sum((void & sound)[first:])), int(doubled[first:].sum()))
        self._tally.events["new_episodes"] += int(np.sum(fresh & unbroken & ~same))
        starts = np.concatenate([[True], ~follows])[: len(kept)][kept >= first]
        given = slice(first, None) if len(starts) == len(new) else kept[kept >= first]
        return Block(np.ascontiguousarray(rows.values[given]), starts, times[given])

    def _seconds(self, readings: Array) -> Array:
        """By the likeliest reading of the dates. In a pipe, only a later change of day may show that it was wrong."""
        if readings.shape[1] > 1:
            regular = self._clock.regular(np.diff(readings, axis=0))
            better = regular[regular.any(axis=1) & ~regular[:, self._reading]]
            valid = ~np.isnan(readings)
            if len(better):
                self._reading = int(better[0].argmax())
            elif valid.sum(axis=0).max() > valid[:, self._reading].sum():
                self._reading = int(valid.sum(axis=0).argmax())
        return readings[:, self._reading]

    def _doubled(self, rows: Rows, seconds: Array, stamped: Mask, reach: int) -> Mask:
        """Whether each row has the stamp and the values of one of the `reach` rows before it."""
        clock, doubled = self._clock, np.zeros(len(rows), dtype=bool)
        at = np.flatnonzero(stamped)
        seconds = seconds[at]
        steps = np.diff(seconds, prepend=np.nan)
        echoes = np.flatnonzero((steps > 0) & (steps <= (0.0 if clock.grouped else ECHO * (clock.dt or 0.0))))
        if not (len(echoes) or (steps <= 0).any()):
            return doubled
        # A step back to the very start begins another run, which may well start from the same state.
        run = np.cumsum((steps < 0) & (seconds <= clock.origin[self._reading]))
        order = np.lexsort((seconds, run))
        before, after = order[:-1], order[1:]
        alike = (seconds[before] == seconds[after]) & (run[before] == run[after]) & (at[after] - at[before] <= reach)
        # Under coarse stamps, equal rows are samples of a signal that stands still.
        stood = run_lengths(steps == 0).astype(np.intp)
        arrival = np.where(stood < reach, steps[np.arange(len(steps)) - stood], np.nan)
        coarse = clock.grouped | np.where(stood < reach, clock.is_tick(arrival, seconds), clock.is_round(seconds))
        alike &= ~(coarse & (stood > 0))[after]
        before, after = at[np.concatenate([before[alike], echoes - 1])], at[np.concatenate([after[alike], echoes])]
        equal = same_rows(rows.values[before], rows.values[after])
        doubled[after[equal & _same_labels(rows.episodes[before], rows.episodes[after])]] = True
        return doubled

    def _links(self, seconds: Array, readings: Array, counts: Mask) -> Mask:
        """Whether each row but the first is one step after the row before. The steps marked by `counts` are counted."""
        clock, events, steps = self._clock, self._tally.events, np.diff(seconds)
        linked = clock.links(seconds)
        if readings.shape[1] > 1:
            linked |= clock.regular(np.diff(readings, axis=0)).any(axis=1)
        odd, dt = steps[counts & ~linked], clock.dt or (clock.steps[0] + clock.steps[1]) / 2
        events["steps_back"] += int(np.sum(odd < 0))
        events["short_steps"] += int(np.sum((odd >= 0) & (odd < dt)))
        events["gaps"] += int(np.sum(odd >= dt))
        if clock.dt and not clock.workdays:
            events["retimed_rows"] += int(np.sum(counts & linked & (np.abs(steps - dt) >= 0.5 * dt)))
        return linked

    def _count(self, rows: Rows, unstamped: int, doubled: int) -> None:
        self._tally.add_faults(rows)
        self._tally.events.update(rows=len(rows) - len(rows.faults), incomplete_rows=unstamped, duplicate_rows=doubled)


def _same_labels(one: NDArray[Any], other: NDArray[Any]) -> Mask:
    return np.asarray((one == other) | ((one != one) & (other != other)), dtype=bool)
