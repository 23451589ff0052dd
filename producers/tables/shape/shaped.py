"""A source's selected rows as samples: one row for each, oldest first, with the clock that their stamps keep."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from producers.tables.clean import Codes
from producers.tables.clock.clock import Clock
from producers.tables.clock.fitting import fit_clock, row_clock
from producers.tables.clock.stamps import read_stamps, runs_backwards, settled
from producers.tables.decode.chunks import Stopped
from producers.tables.options import TableOptions
from producers.tables.shape.long_format import Pivot
from producers.tables.shape.order import reversed_rows
from producers.tables.shape.roles import Roles
from producers.tables.shape.tags import Census
from producers.tables.source import HEAD_ROWS, Rows, RowStream, Selection, Source, counted, peek, quoted
from producers.tables.tally import Tally

_FEWEST_STAMPS = 12  # distinct ones, to fit a clock to
_MOST_VALUES = 1 << 19  # in the first rows that it is fitted to


class Shaped:
    """Reads as much of the source as it takes to know the `channels`, the `clock` and the `codes`.

    `rows` then gives every selected sample, in pieces from about `size` bytes of the source, and `head` is a copy of
    the first ones. `resample` is the step to resample them to, if any. Lines that never become samples are counted in
    `tally`. An `endless` source is a file that is followed.
    """

    def __init__(
        self,
        label: str,
        source: Source,
        options: TableOptions,
        stop: threading.Event,
        tally: Tally,
        size: int,
        *,
        endless: bool,
    ) -> None:
        self._label, self._source, self._stop, self._size = label, source, stop, size
        self._slice = options.rows or slice(None)
        self._range: tuple[int, int] | None = None
        self.roles = roles = Roles(label, source.columns, options, None if source.live else self._selected)
        selection, columns = roles.selection, source.columns
        self.channels = tuple(roles.names[at] for at in selection.channels)
        self.codes, self.resample = roles.codes.of(selection.channels), options.resample
        self.pivot: Pivot | None = None
        self.range, self.rows = self._row_range(selection), self._selected(selection)
        wanted = min(HEAD_ROWS, len(columns.head)) if selection.time or options.resample else 1
        self.head = self._peek(wanted)
        if selection.time and not source.live and len(np.unique(self.head.stamps[:, 0])) < _FEWEST_STAMPS:
            wanted = max(wanted, _MOST_VALUES // (len(self.channels) + 8))  # they are coarse, or shared by many sensors
            self.head = self._peek(wanted)
        self.reversed = bool(selection.time) and runs_backwards(self.head.stamps[self.head.sound()])
        if self.reversed and endless:
            raise InputError(f"{label} has its newest row first, so it cannot be followed")
        if not selection.time or roles.counts_rows:
            self._turn_round(wanted)
            dt = options.dt or columns.dt
            self.clock = row_clock(self.head, dt) if selection.time else Clock(dt)
            return
        with self._about_the_stamps():
            stamps = self.head.stamps[self.head.sound()][:: -1 if self.reversed else 1]
            clock = read_stamps(stamps, columns, selection, options.dt)
        if len(clock.readings) > 1 and not source.live:
            clock = settled(clock, self._samples_of_stamps())
        self._turn_round(wanted)
        if selection.tag is not None:
            self._widen(clock, options, tally)
        with self._about_the_stamps():
            self.clock = fit_clock(clock, self.head, self.resample)
        if not self.clock.readings:
            self.clock = replace(self.clock, dt=options.dt or columns.dt)

    @property
    def as_stored(self) -> bool:
        """Whether the samples are the source's own rows, so that its parts can be read in any order."""
        whole = self.range == (0, sys.maxsize)
        return whole and not (self._source.live or self.reversed or self.pivot or self.resample)

    @property
    def intervals(self) -> Array:
        """Each channel's usual interval in seconds where more than the first rows show it, and else 0."""
        return self.pivot.intervals if self.pivot else np.zeros(len(self.channels))

    def _turn_round(self, wanted: int) -> None:
        if self.reversed:
            self.rows = reversed_rows(self.rows)
            self.head = self._peek(wanted)

    def _widen(self, clock: Clock, options: TableOptions, tally: Tally) -> None:
        live, roles = self._source.live, self.roles
        census = roles.census or Census.of([self.head])
        readings = self.rows if live or options.skip_bad_lines else without_bad_lines(self.rows)
        self.pivot = pivot = Pivot(
            self._label,
            readings,
            census,
            clock,
            self.channels,
            roles.sensors_asked,
            tally,
            live=live,
            resampled=options.resample is not None,
        )
        self.channels, self.rows, self.resample = pivot.channels, pivot.rows, options.resample or pivot.step
        most = max(count for count, _, _ in census.spans.values())
        self.head = self._peek(max(2, most - 1) if live else max(8, min(HEAD_ROWS, _MOST_VALUES // len(self.channels))))
        named = options.missing is not None
        self.codes = (
            Codes.given(options.missing_codes, len(self.channels)) if named else Codes.evident(self.head.values)
        )

    def _peek(self, count: int) -> Rows:
        head, self.rows = peek(self.rows, count)
        if head is None:
            raise Stopped if self._stop.is_set() else InputError(f"{self._label}: --rows selects no rows")
        return head

    def _row_range(self, selection: Selection) -> tuple[int, int]:
        """The first selected row and the one after the last. What counts as a row depends on the selection's stamps."""
        if self._range is None:
            count = sys.maxsize
            if min(self._slice.start or 0, self._slice.stop or 0) < 0:
                if self._source.live:
                    raise InputError(f"--rows cannot count back from the end of {self._label}")
                count = sum(len(part.read()) for part, _ in self._source.parts(selection, self._size))
            self._range = self._slice.indices(count)[:2]
        return self._range

    def _selected(self, selection: Selection) -> RowStream:
        (start, stop), seen = self._row_range(selection), 0
        with suppress(Stopped):
            for part, done in self._source.parts(selection, self._size):
                if self._stop.is_set() and not self._source.live:  # a pipe ends by itself, after what it has given
                    return
                rows = part.read()
                wanted = rows[max(0, start - seen) : max(0, stop - seen)]
                seen += len(rows)
                if len(wanted):
                    yield wanted, max(done, min(1.0, seen / stop))
                if seen >= stop:
                    return
            if seen <= start:
                raise InputError(f"{self._label} has {counted(seen, 'data row')}, so --rows selects none")

    def _samples_of_stamps(self) -> Iterator[Array]:
        """The first stamps, and the last few of each part."""
        yield self.head.stamps
        stamps = replace(self.roles.selection, channels=np.empty(0, dtype=np.intp))
        for part, _ in self._source.parts(stamps, self._size):
            yield part.tail(8).stamps

    @contextmanager
    def _about_the_stamps(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            name = quoted(self.roles.names[self.roles.selection.time[0]])
            raise InputError(f"{self._label}: the stamps in {name} {error}") from None


def without_bad_lines(stream: RowStream) -> RowStream:
    """The rows up to the first bad line, and then its error."""
    for rows, done in stream:
        bad = rows.first_bad()
        if bad != 0:
            yield rows if bad is None else rows[:bad], done
        if bad is not None:
            raise InputError(rows.faults[bad].message)
