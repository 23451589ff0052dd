"""From lines of text to rows: in bulk where the lines are plain, else cell by cell. Both ways give the same rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from producers.tables import dates
from producers.tables.chunks import lines_of
from producers.tables.dialect import SPACES, Record, records
from producers.tables.heading import Heading
from producers.tables.numerals import Notation
from producers.tables.source import Kind, Rows, Selection, quoted

_SWAP_MARKS = str.maketrans(",.", ".,")
DATES = (Kind.DATE, Kind.CLOCK)


@dataclass(frozen=True)
class Parser:
    place: str  # a line's number goes after this: 'pump.csv, line'
    encoding: str
    delimiter: str
    heading: Heading
    notations: Sequence[Notation]
    blank_is_missing: bool  # in a table of one column, a blank line is an empty cell

    def parse(self, data: bytes, first_line: int, selection: Selection) -> Rows:
        """The data rows in these whole records, of which the first is in line `first_line`, counted from 0."""
        skipped = max(0, self.heading.start - first_line)
        lines = lines_of(data, self.encoding)[skipped:]
        try:
            return self._in_bulk(lines, selection)
        except ValueError:
            return self._by_cell(lines, first_line + skipped, selection)

    def _in_bulk(self, lines: list[str], selection: Selection) -> Rows:
        """A ValueError if anything at all is out of the ordinary."""
        if not self.blank_is_missing:
            lines = list(filter(None, lines))
        self._check_plain(lines)
        kinds, delimiter = self.heading.kinds, None if self.delimiter == SPACES else self.delimiter

        def load(text: list[str], columns: Any, dtype: type) -> Any:
            return np.loadtxt(text, dtype, None, delimiter, usecols=columns, ndmin=2, quotechar='"')

        def cells(column: int) -> list[str]:
            return [cell.strip() for cell in load(lines, [column], object)[:, 0]]

        numeric = [*selection.channels.tolist(), *(column for column in selection.time if kinds[column] not in DATES)]
        pointed = lines
        if not all("." in self.notations[column].decimal for column in numeric):
            if not all("," in self.notations[column].decimal for column in numeric) or delimiter == ",":
                raise ValueError
            pointed = "\n".join(lines).translate(_SWAP_MARKS).split("\n")
        try:
            numbers = load(pointed, numeric, float)
        except ValueError:
            numbers = load(_with_holes_spelled(pointed, self.delimiter), numeric, float)
        if len(numbers) != len(lines):
            raise ValueError
        values, stamps = np.hsplit(numbers, [len(selection.channels)])
        if selection.time and not stamps.size:
            stamps = np.sum([dates.column_readings(cells(column)) for column in selection.time], axis=0)
        return Rows(
            values, stamps, _labels(len(lines), None if selection.episode is None else cells(selection.episode))
        )

    def _check_plain(self, lines: list[str]) -> None:
        """numpy does not count the cells that it is not asked for, and a shifted row must not pass."""
        delimiter, text = self.delimiter, "\n".join(lines) + "\n"
        if delimiter == SPACES:
            widths = {len(line.split()) for line in lines}
        else:
            widths = {count + 1 for count in set(map(str.count, lines, repeat(delimiter)))}
        if len(widths) != 1 or min(widths) < self.heading.least or not text.strip():
            raise ValueError
        extra = min(widths) - len(self.heading.kinds)
        if extra > 0 and (delimiter == SPACES or text.count(delimiter * extra + "\n") != len(lines)):
            raise ValueError
        if any(mark in text and (text.startswith(mark) or "\n" + mark in text) for mark in "#`%/"):
            raise ValueError
        if f'{delimiter} "' in text:
            raise ValueError

    def _by_cell(self, lines: list[str], first_line: int, selection: Selection) -> Rows:
        heading, timed = self.heading, bool(selection.time)
        # A row of bare separators lacks all its values. Where there are stamps, they tell whether that is a gap.
        found = [
            record
            for record in records(lines, self.delimiter)
            if not record.comment and (record.width or self.blank_is_missing or (record.cells and not timed))
        ]
        faults: dict[int, str] = {}

        def blame(row: int, detail: str) -> None:
            faults.setdefault(row, f"{self.place} {first_line + found[row].line + 1}{detail}")

        width = len(heading.kinds)
        table = [self._cells(record, row, blame) for row, record in enumerate(found)]
        columns = list(zip(*table, strict=True)) if table else [()] * width

        def read(column: int) -> Array:
            dated = heading.kinds[column] in DATES
            reader: Callable[[str], Any] = dates.readings if dated else self.notations[column].read
            results = []
            for row, cell in enumerate(columns[column]):
                try:
                    results.append(reader(cell))
                except ValueError as error:
                    name = quoted(heading.names[column]) if heading.names[column] else column
                    blame(row, f", column {name}: {quoted(cell)} {error}")
                    results.append((math.nan,) * 3 if dated else math.nan)
            return np.array(results, dtype=np.float64).reshape(len(found), 3 if dated else 1)

        stamps = np.sum([read(column) for column in selection.time], axis=0) if timed else np.empty((len(found), 0))
        values = np.hstack([read(column) for column in selection.channels])
        values[[len(record.cells) < heading.least for record in found]] = np.nan
        labels = None if selection.episode is None else columns[selection.episode]
        return Rows(values, stamps, _labels(len(found), labels), faults)

    def _cells(self, record: Record, row: int, blame: Callable[[int, str], None]) -> list[str]:
        """One cell for each column."""
        cells, width = record.cells, len(self.heading.kinds)
        if cells in self.heading.above:
            cells = []  # the header again, where files were joined: a row without values keeps them apart
        elif len(cells) > width and record.width > width:
            blame(row, f": there are {record.width} cells, where the table has {width} columns")
        return cells[:width] + [""] * (width - len(cells))


def _with_holes_spelled(lines: list[str], delimiter: str) -> list[str]:
    """With nan in each empty cell, for numpy."""
    if delimiter == SPACES or not all(line.strip(delimiter) for line in lines):
        raise ValueError
    text = "\n" + "\n".join(lines) + "\n"
    for left, right in (("\n", delimiter), (delimiter, "\n"), (delimiter, delimiter), (delimiter, delimiter)):
        text = text.replace(left + right, f"{left}nan{right}")
    return text[1:-1].split("\n")


def _labels(count: int, cells: Sequence[str] | None) -> Any:
    return np.zeros(count) if cells is None else np.array(cells, dtype=object)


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
    parser: Parser
    selection: Selection
    first_line: int
    content: bytes | Extent

    def read(self) -> Rows:
        data = self.content if isinstance(self.content, bytes) else self.content.load()
        return self.parser.parse(data, self.first_line, self.selection)
