"""A table in text: understood from its first lines, then read in chunks."""

import math
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from koopstream.errors import InputError
from producers.tables import dates
from producers.tables.chunks import Chunk, line_count, lines_of, narrow_encoding, narrowed, whole_records
from producers.tables.dialect import ONE_COLUMN, SPACES, VALUES, Record, find_delimiter, records
from producers.tables.heading import Heading, find_heading
from producers.tables.names import means_time
from producers.tables.numerals import Notation, is_number, notations
from producers.tables.parsing import DATES, Extent, Parser, TextPart
from producers.tables.source import HEAD_ROWS, Columns, Kind, Part, Selection, counted, few_rows

_HEAD_BYTES = 4 << 20
_PATIENCE = 1.0  # seconds that a slow pipe is watched, for a good dt, before its rows are handed on
_FEWEST_ROWS, _FEWEST_UNNAMED = 3, 8  # to understand a pipe; a time column without a name must prove itself
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", SPACES: "spaces"}
_COMPACT_DATE = re.compile(r"\d{8}|\d{12}|\d{14}")

# Given a size in bytes, the table's bytes from the start, in chunks of about that size.
Opener = Callable[[int], Iterator[Chunk]]


class TextSource:
    """`file` is where exactly the opener's bytes are stored, if anywhere. `line` is the format's word for a line."""

    def __init__(
        self, name: str, opener: Opener, *, file: Path | None = None, live: bool = False, line: str = "line"
    ) -> None:
        self.live, self._name, self._opener, self._file, self._line = live, name, opener, file, line
        self.notes: list[str] = []
        chunks = self._records(1 << 16)
        self._head = self._gather(chunks)
        self._rest = chunks if live else iter(())
        understood = self._understand(self._head)
        if understood is None:
            raise InputError(f"{name} {'has no rows of numbers' if self._head.strip() else 'is empty'}")
        self._parser, body = understood
        self.columns = self._profile(body)
        self._describe(body)

    def parts(self, selection: Selection, size: int) -> Iterator[tuple[Part, float]]:
        line = offset = 0
        for data, done in chain([(self._head, 0.0)], self._rest) if self.live else self._records(size):
            if data:
                content = data if self._file is None else Extent(self._file, offset, len(data))
                yield TextPart(self._parser, selection, line, content), done
                line, offset = line + line_count(data), offset + len(data)

    def _records(self, size: int) -> Iterator[Chunk]:
        return whole_records(narrowed(self._opener(size)), self._name)

    def _gather(self, chunks: Iterator[Chunk]) -> bytes:
        """Enough of the first lines to understand the table, or all that a slow pipe can be asked to give."""
        head, lines, tried, deadline = bytearray(), 0, 0, math.inf
        for data, _ in chunks:
            head += data
            lines += line_count(data)
            if lines >= HEAD_ROWS or (len(head) >= _HEAD_BYTES and lines >= 2 * _FEWEST_UNNAMED):
                break
            if self.live and head:
                deadline = min(deadline, time.monotonic() + _PATIENCE)
                if lines > tried and time.monotonic() > deadline:
                    tried = lines
                    if self._suffices(bytes(head)):
                        break
        return bytes(head)

    def _suffices(self, head: bytes) -> bool:
        try:
            understood = self._understand(head)
        except ValueError:  # a preamble is no table yet
            return False
        if understood is None:
            return False
        parser, body = understood
        return len(body) >= (_FEWEST_ROWS if any(parser.heading.names) else _FEWEST_UNNAMED)

    def _understand(self, head: bytes) -> tuple[Parser, list[Record]] | None:
        if sum(head.count(code, 0, 4096) for code in range(9)) > 0.1 * min(len(head), 4096):
            raise InputError(f"{self._name} is not a table in text, .npy, .npz, .mat or .xlsx form")
        encoding, place = narrow_encoding(head), f"{self._name}, {self._line}"
        lines = lines_of(head, encoding)[:HEAD_ROWS]
        delimiter = find_delimiter(lines)
        found = list(records(lines, delimiter))
        try:
            heading = find_heading(found, delimiter)
        except ValueError as error:
            raise InputError(f"{place} {error}") from None
        if heading is None:
            return None
        found = [record for record in found if record.line >= heading.start and not record.comment]
        body = [record for record in found if record.width]
        columns = [_column(body, position) for position in range(len(heading.kinds))]
        heading = _with_compact_dates(heading, columns)
        numeric = (cells if kind is Kind.NUMBER else () for cells, kind in zip(columns, heading.kinds, strict=True))
        double_spaced = len(found) >= 2 * len(body) - 1
        blank_is_missing = len(heading.kinds) == 1 and not double_spaced
        return Parser(place, encoding, delimiter, heading, notations(numeric, delimiter), blank_is_missing), body

    def _profile(self, body: list[Record]) -> Columns:
        heading = self._parser.heading
        head = np.full((len(body), len(heading.kinds)), np.nan)
        for position, (kind, notation) in enumerate(zip(heading.kinds, self._parser.notations, strict=True)):
            if kind in VALUES:
                head[:, position] = [_glance(cell, kind, notation) for cell in _column(body, position)]
        return Columns(heading.names, heading.kinds, head, heading.units, heading.dt)

    def _describe(self, body: list[Record]) -> None:
        parser, heading = self._parser, self._parser.heading
        if parser.encoding != "utf-8":
            self.notes.append(f"not UTF-8, so names are read as {parser.encoding}")
        if parser.delimiter not in (",", ONE_COLUMN) and self._line == "line":
            self.notes.append(f"separated by {_SEPARATORS.get(parser.delimiter, repr(parser.delimiter))}")
        numeric = [at for at, kind in enumerate(heading.kinds) if kind is Kind.NUMBER]
        written = [(parser.notations[at], "".join(_column(body[:100], at))) for at in numeric]
        if any("," in notation.decimal and "," in text for notation, text in written):
            self.notes.append("decimal commas")
        for mark in sorted({each.thousands for each, text in written if each.thousands and each.thousands in text}):
            self.notes.append(f'"{mark}" between thousands')
        if len(body) < len(numeric) and len(self._head) < _HEAD_BYTES and not self.live:
            self.notes.append(few_rows(len(body)))
        if not any(heading.names):
            self.notes.append("no header")
        if heading.start > any(heading.names):
            self.notes.append(f"{counted(heading.start, self._line)} before the data")


def _column(body: list[Record], position: int) -> list[str]:
    return [record.cells[position] if position < len(record.cells) else "" for record in body]


def _glance(cell: str, kind: Kind, notation: Notation) -> float:
    """A cell's value, to judge its column by. A faulty one is reported later, if it is ever needed."""
    try:
        if kind in DATES:
            return next((reading for reading in dates.readings(cell) if not math.isnan(reading)), math.nan)
        return notation.read(cell)
    except ValueError:
        return Notation(".,").read(cell) if is_number(cell) else math.nan


def _with_compact_dates(heading: Heading, columns: list[list[str]]) -> Heading:
    """20240131 is a date if its column's name says so."""

    def dated(name: str, cells: list[str]) -> bool:
        filled = filter(None, cells)
        return means_time(name) and all(_COMPACT_DATE.fullmatch(c) and dates.kind_of(c) is Kind.DATE for c in filled)

    described = zip(heading.names, heading.kinds, columns, strict=True)
    kinds = [Kind.DATE if kind is Kind.NUMBER and dated(name, cells) else kind for name, kind, cells in described]
    return replace(heading, kinds=kinds)
