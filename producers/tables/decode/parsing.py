"""From lines of text to rows: by the compiled scanner where the lines are many and plain, and else cell by cell."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from producers.tables.decode import calendar, dates
from producers.tables.decode.chunks import after_lines, last_lines, line_count, lines_of
from producers.tables.decode.dialect import ONE_COLUMN, SPACES, Record, kind_of, records
from producers.tables.decode.heading import Heading
from producers.tables.decode.numerals import SWITCH_STATES, Notation
from producers.tables.source import Fault, Kind, Rows, Selection, quoted

DATES = (Kind.DATE, Kind.CLOCK)
FOOTER_LINES = 24  # totals and closing remarks are looked for in this many last lines
_SCANNED = (",", ";", "\t", "|", SPACES, ONE_COLUMN)  # the delimiters that are no part of a number or a date
_TOTAL = re.compile(
    r"(?:(?:grand|sub) ?)?(?:totals?|sum|summe|gesamt|somme|totale|suma|mean|average|avg|mittelwert|median|count"
    r"|min(?:imum)?|max(?:imum)?|std(?: ?dev)?|合计|总计|合計|итого)\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Parser:
    """How the lines of one table are read."""

    place: str  # a line's number goes after this: 'pump.csv, line'
    encoding: str
    delimiter: str
    heading: Heading
    notations: Sequence[Notation]
    blank_is_missing: bool  # in a table of one column, a blank line is an empty cell
    words: frozenset[str]  # those that stand for no value in this table, in lower case
    spelled: Mapping[int, Mapping[str, float]]  # by the column, the words that stand for numbers there

    def parse(self, data: bytes, first_line: int, selection: Selection, compiled: bool, last: bool) -> Rows:
        """The data rows in these whole records, of which the first is in line `first_line`, counted from 0.

        `compiled` allows the scanner, which changes nothing but the speed. `last` says that the file ends here.
        """
        data, first_line = after_lines(data, self.heading.start - first_line), max(first_line, self.heading.start)
        rows = self._scanned(data, selection) if compiled else None
        if rows is None:
            rows = self._by_cell(data, first_line, selection)
        if last:
            self._mark_footer(rows, self._records(last_lines(data, FOOTER_LINES), selection)[-FOOTER_LINES // 2 :])
        return rows

    def reader(self, column: int, switch: bool = False) -> Callable[[str], Any]:
        """A function from a cell to a number, or to three readings of a date, which raises `ValueError` if it cannot.

        With `switch`, on and off are numbers whatever else the column holds.
        """
        dated = self.heading.kinds[column] in DATES
        plain: Callable[[str], Any] = dates.readings if dated else self.notations[column].read
        known: dict[str, Any] = {} if dated else dict(SWITCH_STATES if switch else self.spelled.get(column, {}))
        known |= dict.fromkeys(self.words, (math.nan,) * 3 if dated else math.nan)
        if not known:
            return plain
        return lambda cell: known[word] if (word := cell.casefold()) in known else plain(cell)

    def _scanned(self, data: bytes, selection: Selection) -> Rows | None:
        """None if some line or cell is out of the ordinary."""
        from producers.tables.decode import scanner

        channels, kinds = selection.channels.tolist(), self.heading.kinds
        read = [*channels, *selection.time]
        labelled = [column for column in (selection.episode, selection.tag) if column is not None]
        if len({*read, *labelled}) < len(read) + len(labelled) or self.delimiter not in _SCANNED:
            return None
        modes, slots = np.zeros((2, len(kinds)), dtype=np.int64)
        marks = {".": scanner.POINT, ",": scanner.COMMA, ".,": scanner.POINT | scanner.COMMA}
        modes[read] = [scanner.ISO_DATE if kinds[at] in DATES else marks[self.notations[at].decimal] for at in read]
        modes[labelled], slots[read] = scanner.LABEL, np.arange(len(read))
        data = data if data.endswith(b"\n") else data + b"\n"
        out = np.full((line_count(data), len(read)), np.nan)
        odd = np.empty((len(out) * (len(read) + len(labelled)), 4), dtype=np.int64)
        layout = ord(self.delimiter), modes, slots, self.heading.least, self.blank_is_missing
        count, odd_cells = scanner.scan(
            np.frombuffer(data + b"\n" * scanner.PADDING, dtype=np.uint8), *layout, out, odd
        )
        if count < 0:
            return None
        out, odd = out[:count], odd[:odd_cells]
        others = {at: np.repeat(out[:, [slots[at]]], 3 if kinds[at] in DATES else 1, axis=1) for at in selection.time}
        others |= {at: np.full(count, "", dtype=object) for at in labelled}
        odd = odd[np.argsort(odd[:, 1], kind="stable")]
        for cells in np.split(odd, np.flatnonzero(np.diff(odd[:, 1])) + 1) if odd_cells else ():
            column = int(cells[0, 1])
            reader = str if column in labelled else self.reader(column, selection.tag is not None)
            try:
                found = self._read_cells(data, cells[:, 2:].tolist(), reader)
            except ValueError:
                return None
            target = others[column] if column in others else out[:, slots[column]]
            target[cells[:, 0]] = np.array(found, dtype=target.dtype).reshape(-1, *target.shape[1:])
        return _rows(selection, out[:, : len(channels)], others, {})

    def _read_cells(self, data: bytes, extents: list[list[int]], reader: Callable[[str], Any]) -> list[Any]:
        @lru_cache(maxsize=1024)
        def read(cell: bytes) -> Any:
            return reader(cell.decode(self.encoding, "backslashreplace").replace("\ufeff", "").strip())

        return [read(data[start:end]) for start, end in extents]

    def _records(self, data: bytes, selection: Selection) -> list[Record]:
        """One for each data row."""
        # A row of bare separators lacks all its values. Where there are stamps, they tell whether that is a gap.
        return [
            record
            for record in records(lines_of(data, self.encoding), self.delimiter)
            if not record.comment and (record.width or self.blank_is_missing or (record.cells and not selection.time))
        ]

    def _by_cell(self, data: bytes, first_line: int, selection: Selection) -> Rows:
        heading, found, width = self.heading, self._records(data, selection), len(self.heading.kinds)
        faults: dict[int, Fault] = {}

        def blame(row: int, detail: str) -> None:
            faults.setdefault(row, Fault("bad", f"{self.place} {first_line + found[row].line + 1}{detail}"))

        for row, record in enumerate(found):
            if record.cells in heading.above:  # files were joined here
                faults[row] = Fault("header")
            elif len(record.cells) > width and record.width > width:
                blame(row, f": there are {record.width} cells, where the table has {width} columns")
        table = [record.cells[:width] + [""] * (width - len(record.cells)) for record in found]
        columns = list(zip(*table, strict=True)) if table else [()] * width
        cut_short = [0 < len(record.cells) < heading.least for record in found]  # its cells may be in wrong columns

        def read(column: int) -> Array:
            dated, reader = heading.kinds[column] in DATES, self.reader(column, selection.tag is not None)
            results: list[Any] = []
            if not dated and "." in self.notations[column].decimal and "_" not in "".join(columns[column]):
                with suppress(ValueError):  # most columns hold nothing but plain numbers
                    results = list(map(float, columns[column]))
            for row, cell in enumerate(() if results else columns[column]):
                try:
                    results.append(reader(cell))
                except ValueError as error:
                    name = quoted(heading.names[column]) if heading.names[column] else column
                    blame(row, f", column {name}: {quoted(cell)} {error}")
                    results.append((math.nan,) * 3 if dated else math.nan)
            numbers = np.array(results, dtype=np.float64).reshape(len(found), 3 if dated else 1)
            numbers[cut_short] = np.nan
            return numbers

        others: dict[int, Any] = {column: read(column) for column in selection.time}
        values = np.hstack([np.empty((len(found), 0)), *map(read, selection.channels)])
        for column in {selection.episode, selection.tag} - {None, *others}:
            assert column is not None
            others[column] = np.array(columns[column], dtype=object)
        return _rows(selection, values, others, faults)

    def _mark_footer(self, rows: Rows, last: Sequence[Record]) -> None:
        """Mark the rows at the very end that start with a word where data belongs, such as a row of totals."""
        footer: dict[int, Fault] = {}
        for row, record in zip(range(len(rows) - 1, -1, -1), reversed(last), strict=False):
            label = next(filter(_TOTAL.fullmatch, record.cells), None) or next(filter(None, record.cells), "")
            if kind_of(label) is Kind.EMPTY:
                continue
            remark = label[0].isalpha() or record.width == 1 < self.heading.least
            first = label == next(filter(None, record.cells))
            total = _TOTAL.fullmatch(label) and np.isnan(rows.stamps[row]).all() and (first or row in rows.faults)
            in_numbers = self.heading.kinds[record.cells.index(label) :][:1] != [Kind.TEXT]
            if kind_of(label) is not Kind.TEXT or not (total or (remark and in_numbers and row in rows.faults)):
                rows.faults.update(footer)
                return
            footer[row] = Fault("footer", label)


def _rows(selection: Selection, values: Array, others: Mapping[int, Any], faults: dict[int, Fault]) -> Rows:
    """`others` holds the columns that are not channels, by their position."""
    count = len(values)
    stamps = calendar.stamps(selection.parts, [others[column] for column in selection.time], count)
    episodes, tags = (np.zeros(count) if at is None else others[at] for at in (selection.episode, selection.tag))
    return Rows(values, stamps, episodes[:, 0] if episodes.ndim > 1 else episodes, tags, faults)


@dataclass(frozen=True)
class Extent:
    """Where in a file some bytes are."""

    path: Path
    offset: int
    length: int

    def load(self) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            data = file.read(self.length)
        if len(data) < self.length:
            raise InputError(f"{self.path} has become shorter while it was being read")
        return data


@dataclass(frozen=True)
class TextPart:
    """Whole records of a table, with the arguments that `Parser.parse` takes."""

    parser: Parser
    selection: Selection
    first_line: int
    content: bytes | Extent
    compiled: bool
    last: bool

    def read(self) -> Rows:
        return self.parser.parse(self._data(), self.first_line, self.selection, self.compiled, self.last)

    def tail(self, count: int) -> Rows:
        data = self._data()
        end = last_lines(data, count + FOOTER_LINES)
        first_line = self.first_line + line_count(data) - line_count(end)
        rows = self.parser.parse(end, first_line, self.selection, self.compiled, self.last)
        return (rows if len(rows) >= count or len(end) == len(data) else self.read()).tail(count)

    def _data(self) -> bytes:
        return self.content if isinstance(self.content, bytes) else self.content.load()
