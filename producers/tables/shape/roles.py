"""Which column is what: the channels, the time stamps, the episodes, the sensors' names, and those to leave out."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from koopstream.errors import InputError
from producers.tables import names
from producers.tables.clean import Codes
from producers.tables.clock.clock import within_range
from producers.tables.decode import calendar
from producers.tables.options import TableOptions
from producers.tables.shape import date_parts, time_column
from producers.tables.shape.tags import MOST_TAGS, Census, takes_turns
from producers.tables.source import Columns, Kind, RowStream, Selection, counted, listed, quoted

_MOST_SEARCHED = 1000  # among more columns than this, some smooth one would pass for a clock by chance
_SPARSE = 0.02  # a column that would leave under this share of the pairs is no channel

# Reads some columns of all the selected rows, ahead of the real reading. A pipe has none.
Scan = Callable[[Selection], RowStream]


class Roles:
    """The user's choices and, for the rest, what the rows suggest. `label` starts each error.

    `selection` is what to read. For a file in long format, `census` holds its sensors, and `sensors_asked` those that
    the user chose. `left_out` has the names of the other columns, by the reason.
    """

    def __init__(self, label: str, columns: Columns, options: TableOptions, scan: Scan | None) -> None:
        columns = replace(columns, head=within_range(columns.head))
        self._label, self._columns, self._options, self._scan = label, columns, options, scan
        self.names = names.distinct(columns.names)
        self.left_out: dict[str, list[str]] = defaultdict(list)
        self.census: Census | None = None
        self._searched = range(len(self.names) if len(self.names) <= _MOST_SEARCHED else 1)
        found = [names.find(column, self.names) for column in options.columns or ()]
        self._asked = [] if None in found or options.long else [at for at in found if at is not None]
        self.sensors_asked = None if self._asked else options.columns
        named = [self.position(column) for column in options.long or ()]
        episode = self._episode(options.episode_column)
        free = [at for at in self._searched if at != episode and at not in named]
        self._reasons: dict[int, str] = {}  # why each column that is no channel is not
        stamping, self.counts_rows = self._stamping(free)
        self._taken = {*stamping.values(), *([] if episode is None else [episode])}
        self.codes = self._codes()
        self._head = self.codes.cleaned(columns.head)
        self._judge_columns(stamping)
        timed = Selection(np.empty(0, dtype=np.intp), tuple(stamping.values()), tuple(stamping), episode)
        self.selection = self._long(timed, stamping, named) or replace(timed, channels=np.array(self._channels(timed)))
        used = {*self._taken, *self.selection.channels.tolist(), self.selection.tag}
        for at, reason in sorted(self._reasons.items()) if not self._asked else ():
            if at not in used and (columns.names[at] or columns.kinds[at] is not Kind.EMPTY):
                self.left_out[reason].append(self.names[at])
        if not len(self.selection.channels):
            reasons = "".join(f"; {listed(found)}: {why}" for why, found in self.left_out.items())
            raise InputError(f"{label} has no column of numbers to learn from{reasons}")

    def position(self, column: str | int) -> int:
        """The position of a column that is given by its name or its position."""
        position = names.find(column, self.names)
        if position is None:
            offer = listed(self.names, 40)
            raise InputError(f"{self._label} has no column {quoted(str(column))}; its columns are {offer}")
        return position

    def doubts(self) -> list[str]:
        """Warnings about a table that seems to have no stamps."""
        if self.selection.time or len(self.names) > _MOST_SEARCHED:
            return []
        columns = self._columns
        found = [
            f"{quoted(name)} holds neither numbers nor dates of a known form, so gaps in time cannot be seen"
            for name, kind in zip(self.names, columns.kinds, strict=True)
            if kind is Kind.TEXT and (names.means_time(name) or names.may_mean_date_part(name, calendar.PACKED))
        ]
        for at in () if self._asked else self.selection.channels:
            if time_column.steady_step(time_column.first_values(columns, at)):
                return [*found, f"{quoted(self.names[at])} rises steadily: if it is the time, give --time-column"]
        return found

    def _episode(self, given: str | None) -> int | None:
        if given is not None:
            return self.position(given)
        named = (at for at in self._searched if names.means_episode(self.names[at]) and at not in self._asked)
        return next(named, None)

    def _stamping(self, free: Sequence[int]) -> tuple[date_parts.Stamping, bool]:
        """The columns of the stamps, and whether they are only row numbers, which show gaps too."""
        columns, given = self._columns, self._options.time_column
        counters = [at for at in free if at not in self._asked and time_column.counts_rows(columns, at)]
        self._reasons |= dict.fromkeys(counters, "row numbers")
        if given is None:
            single = time_column.likeliest(columns, [at for at in free if at not in counters], self._asked)
        else:
            several = "," in given and names.find(given, self.names) is None
            listing = [self.position(name.strip()) for name in given.split(",")] if several else [self.position(given)]
            for at in listing:
                if columns.kinds[at] in (Kind.TEXT, Kind.EMPTY):
                    raise InputError(
                        f"{self._label}: the column {quoted(self.names[at])} holds neither numbers nor dates"
                    )
            if several and all(columns.kinds[at] is Kind.NUMBER for at in listing):
                return dict(zip(date_parts.IN_ORDER, listing, strict=False)), False
            single, free = listing[0], listing if several else sorted({*free, *listing})
        parts = [at for at in free if at == single or at not in self._asked or columns.kinds[at] is not Kind.NUMBER]
        stamping = date_parts.find_stamping(columns, parts, single, insist=given is not None)
        if single is not None:
            self._reasons[single] = "dates or times"
        if not stamping and counters:
            return {calendar.NUMBER: counters[0]}, True
        return stamping, False

    def _codes(self) -> Codes:
        head = self._columns.head
        if self._options.missing is not None:
            return Codes.given(self._options.missing_codes, head.shape[1])
        return Codes.evident(np.where(np.isin(np.arange(head.shape[1]), list(self._taken)), np.nan, head))

    def _judge_columns(self, stamping: date_parts.Stamping) -> None:
        """Give the reason for each column that cannot be a channel, whatever its later rows hold."""
        columns = self._columns
        for at, kind in enumerate(columns.kinds):
            if kind is Kind.TEXT:
                self._reasons[at] = "not numeric"
            elif kind in (Kind.DATE, Kind.CLOCK) or (at in self._searched and self._is_another_clock(at, stamping)):
                self._reasons[at] = "dates or times"
            elif at and not columns.names[at] and self._is_beside_settings(at):
                self._reasons[at] = "an instrument's settings"
            elif at == 0 and self._labels_rows():
                self._reasons[at] = "row numbers"
            elif at in self._searched and self._is_quality_flag(at, "year" in stamping):
                self._reasons[at] = "a quality flag, by the look of it (--columns keeps it)"

    def _is_another_clock(self, at: int, stamping: date_parts.Stamping) -> bool:
        """Whether it repeats the stamps, or is named for the time and runs like it, as each channel's own may."""
        if names.means_time(self.names[at]):
            return True
        if calendar.NUMBER not in stamping or at in self._taken or self.counts_rows:
            return False
        name, head = self._columns.names[at], self._columns.head
        if not name:
            return np.array_equal(head[:, at], head[:, stamping[calendar.NUMBER]], equal_nan=True)
        return names.may_mean_time(name) and name != "T" and bool(time_column.steady_step(head[:, at]))

    def _is_beside_settings(self, at: int) -> bool:
        """Whether it and the column of text to its left are filled only in the first of the rows."""
        keys = self._columns.labels.get(at - 1, ())
        end = max((row for row, key in enumerate(keys) if key), default=len(keys)) + 1
        return end < len(keys) and not np.isfinite(self._columns.head[end:, at]).any()

    def _labels_rows(self) -> bool:
        """Whether the first column is the nameless index that R and pandas write, of which some rows were dropped."""
        values, written = time_column.first_values(self._columns, 0), self._columns.names
        return (
            not written[0] and any(written) and len(values) > 2 and not np.any(values % 1) and min(np.diff(values)) > 0
        )

    def _is_quality_flag(self, at: int, station_record: bool) -> bool:
        """Whether it has a few small whole numbers, and is named so or ends a nameless record of dates and values."""
        name, last = self._columns.names[at], at == len(self.names) - 1
        if not (names.means_quality(name) or (station_record and not name and last and at - 1 not in self._taken)):
            return False
        levels, counts = np.unique(time_column.first_values(self._columns, at), return_counts=True)
        small = 0 < len(levels) <= 10 and bool(np.all((levels % 1 == 0) & (levels >= 0) & (levels < 256)))
        return small and bool(name or (counts.max() > 0.8 * counts.sum() and levels.max() < 10))

    def _long(self, timed: Selection, stamping: date_parts.Stamping, named: Sequence[int]) -> Selection | None:
        """What to read if the table is in long format."""
        if named:
            if not stamping:
                raise InputError(f"{self._label}: --long needs time stamps; name their column with --time-column")
            if len(set(named) - self._taken) < len(named):
                raise InputError("--long needs columns of their own for the names and for the values")
            self._check(named[1:])
            return self._counted(replace(timed, channels=np.array(named[1:]), tag=named[0]))
        if not stamping or self.counts_rows:
            return None
        columns, stamps = self._columns, date_parts.stamps_of(self._columns, stamping)
        numeric = [at for at in self._searched if columns.kinds[at] is Kind.NUMBER and at not in self._reasons]
        free = [at for at in self._searched if at not in self._taken and at not in self._asked]
        possible = [at for at in free if columns.kinds[at] is Kind.TEXT or names.may_mean_sensor(self.names[at])]
        for tag in sorted(possible, key=lambda at: not names.means_sensor(self.names[at])):
            values = [at for at in self._asked or numeric if at != tag and at not in self._taken]
            values = [at for at in values if names.means_value(self.names[at])][:1] or values
            if not values:
                continue
            selection = replace(timed, channels=np.array(values), tag=tag)
            if takes_turns(columns, tag, stamps, self._head[:, values[0]]):
                return self._counted(selection)
            # A file that is sorted by sensor shows only one in its first rows, and one of many sensors no second turn.
            labels = columns.kinds[tag] is Kind.TEXT or (
                names.means_value(self.names[values[0]]) and not np.any(columns.head[:, tag] % 1 > 0)
            )
            if self._scan and len(values) == 1 and labels and names.means_sensor(self.names[tag]):
                census = Census.of(rows for rows, _ in self._scan(selection))
                if census.concurrent:
                    self.census = census
                    return selection
        return None

    def _counted(self, selection: Selection) -> Selection:
        if self._scan:
            self.census = Census.of(rows for rows, _ in self._scan(selection))
            if len(self.census.spans) > MOST_TAGS:
                raise InputError(
                    f"{self._label} names over {MOST_TAGS:,} sensors: give --long the column of their names"
                )
        return selection

    def _channels(self, timed: Selection) -> list[int]:
        if self._options.columns:
            chosen = [at for at in map(self.position, self._options.columns) if at not in self._taken]
            self._check(chosen)
            return chosen
        open_ = [at for at in range(len(self.names)) if at not in self._taken and at not in self._reasons]
        finite = np.isfinite(self._head)[:, open_]
        # A column with next to no pairs of values would cost every pair, unless its gaps are bridged.
        counts = finite.sum(axis=0) - 1 if self._options.resample else (finite[1:] & finite[:-1]).sum(axis=0)
        least = 1 if self._options.resample else _SPARSE * counts.max(initial=0)
        sparse = [open_[at] for at in np.flatnonzero((counts < least) | ~finite.any(axis=0))]
        late = self._filled_later(sparse, timed) if sparse and self._scan else set()
        where = "" if self._scan else f" in the first {counted(len(self._head), 'row')} (--columns keeps it)"
        for at in set(sparse) - late:
            filled = np.flatnonzero(np.isfinite(self._head[:, at]))
            if len(filled) and filled[-1] < _SPARSE * len(self._head):
                self._reasons[at] = "filled only in the first few rows, as settings are"
            elif len(filled):
                self._reasons[at] = f"mostly empty{where or ' (--resample keeps a slow channel)'}"
            else:
                self._reasons[at] = f"empty{where}" if np.isnan(self.codes.found[at]) else f"nothing but a code{where}"
        return [at for at in open_ if at not in self._reasons]

    def _filled_later(self, sparse: list[int], timed: Selection) -> set[int]:
        """Those of these columns that have enough values further down, as a sensor has that starts late."""
        assert self._scan is not None
        positions, seen = np.array(sparse), 0
        counts, last = np.zeros(len(sparse)), np.zeros((1, len(sparse)), dtype=bool)
        for rows, done in self._scan(replace(timed, channels=positions)):
            finite = np.concatenate([last, np.isfinite(self.codes.of(positions).cleaned(rows.values))])
            counts += (finite[1:] if self._options.resample else finite[1:] & finite[:-1]).sum(axis=0)
            seen, last = seen + len(rows), finite[-1:]
            if counts.min() >= 3 and counts.min() * done >= 2 * _SPARSE * seen:
                break
        return set(positions[counts >= (3 if self._options.resample else max(3, _SPARSE * seen))].tolist())

    def _check(self, chosen: Sequence[int]) -> None:
        if len(set(chosen)) < len(chosen):
            raise InputError("--columns names a column twice")
        for at in chosen:
            if self._columns.kinds[at] in (Kind.DATE, Kind.CLOCK):
                raise InputError(f"{self._label}: the column {quoted(self.names[at])} holds dates, so it is no channel")
