"""A table in text: understood from its first lines, then read in chunks."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from koopstream.errors import InputError
from producers.tables.decode import dates
from producers.tables.decode.chunks import Chunk, Stopped, line_count, lines_of, whole_records
from producers.tables.decode.dialect import ONE_COLUMN, SPACES, VALUES, Record, find_delimiter, kind_of, records
from producers.tables.decode.encoding import narrow_encoding, narrowed
from producers.tables.decode.heading import Heading, find_heading
from producers.tables.decode.numerals import (
    SWITCH_STATES,
    Notation,
    is_missing,
    is_number,
    is_switch,
    is_word,
    notations,
)
from producers.tables.decode.parsing import DATES, FOOTER_LINES, Extent, Parser, TextPart
from producers.tables.names import may_mean_date_part, means_sensor
from producers.tables.options import TableOptions
from producers.tables.source import HEAD_ROWS, Columns, Kind, Part, Selection, counted, few_rows, listed, quoted

COMPILED_FROM = 500_000  # bytes of a table: for fewer, loading the compiled scanner takes longer than it saves
_HEAD_BYTES = 4 << 20
_PATIENCE = 1.0  # seconds that a slow pipe is watched, for a good dt, before its rows are handed on
_FEWEST_ROWS, _FEWEST_UNNAMED = 3, 8  # to understand a pipe; a time column without a name must prove itself
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", SPACES: "spaces"}
_RECURRING = 3  # a word among numbers in this many of the first rows is no slip, but stands for no value

# Given a size in bytes, the table's bytes from the start, in chunks of about that size.
Opener = Callable[[int], Iterator[Chunk]]


class TextSource:
    """`file` is where exactly the opener's bytes are stored, if anywhere. `line` is the format's word for a line."""

    def __init__(
        self,
        name: str,
        opener: Opener,
        options: TableOptions,
        *,
        file: Path | None = None,
        live: bool = False,
        line: str = "line",
    ) -> None:
        self.live, self._name, self._opener, self._file, self._line = live, name, opener, file, line
        self._encoding, self._words = options.encoding, options.missing_words
        self._tag_column = options.long[0] if options.long else None
        self.notes: list[str] = []
        self.doubts: list[str] = []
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
        chunks = chain([(self._head, 0.0)], self._rest) if self.live else self._records(size)
        for data, done, lines, last in _marking_the_last(chunks, 0 if self.live else FOOTER_LINES):
            content = data if self._file is None else Extent(self._file, offset, len(data))
            compiled = offset + len(data) >= COMPILED_FROM
            yield TextPart(self._parser, selection, line, content, compiled, last), done
            line, offset = line + lines, offset + len(data)

    def _records(self, size: int) -> Iterator[Chunk]:
        return whole_records(narrowed(self._opener(size), self._encoding), self._name)

    def _gather(self, chunks: Iterator[Chunk]) -> bytes:
        """Enough of the first lines to understand the table, or all that a slow pipe can be asked to give."""
        head, lines, tried, deadline = bytearray(), 0, 0, math.inf
        try:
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
        except Stopped:
            if not self._suffices(bytes(head)):
                raise
        return bytes(head)

    def _suffices(self, head: bytes) -> bool:
        try:
            understood = self._understand(head)
        except ValueError:  # a preamble is no table yet
            return False
        if understood is None:
            return False
        parser, body = understood
        # In long format, each sensor must have had its turn a few times.
        names, columns = parser.heading.names, _columns(body, len(parser.heading.names))
        for at, (name, cells) in enumerate(zip(names, columns, strict=True)):
            tags = self._tag_column in (name, str(at)) or (means_sensor(name) and parser.heading.kinds[at] is Kind.TEXT)
            if tags and max(Counter(cells).values(), default=0) <= _FEWEST_ROWS:
                return False
        return len(body) >= (_FEWEST_ROWS if any(parser.heading.names) else _FEWEST_UNNAMED)

    def _understand(self, head: bytes) -> tuple[Parser, list[Record]] | None:
        if sum(head.count(code, 0, 4096) for code in range(9)) > 0.1 * min(len(head), 4096):
            raise InputError(f"{self._name} is not a table in text, nor in any of the binary formats that are read")
        encoding, place = narrow_encoding(head, self._encoding), f"{self._name}, {self._line}"
        lines = lines_of(head, encoding)[:HEAD_ROWS]
        delimiter = find_delimiter(lines)
        found, words = list(records(lines, delimiter)), self._words
        heading = _heading(found, delimiter, words, place)
        if heading and (recurring := _recurring_words(_body(found, heading, words))):
            words |= recurring
            heading = _heading(found, delimiter, words, place)
        if heading is None:
            return None
        body = _body(found, heading, words)
        columns = _columns(body, len(heading.kinds))
        spelled = {at: known for at, cells in enumerate(columns) if (known := _vocabulary(heading, at, cells))}
        kinds = [Kind.NUMBER if at in spelled and kind is Kind.TEXT else kind for at, kind in enumerate(heading.kinds)]
        numeric = (cells if kind is Kind.NUMBER else () for cells, kind in zip(columns, kinds, strict=True))
        double_spaced = sum(not record.comment for record in found if record.line >= heading.start) >= 2 * len(body) - 1
        blank_is_missing = len(kinds) == 1 and not double_spaced
        heading, notation = replace(heading, kinds=kinds), notations(numeric, delimiter)
        return Parser(place, encoding, delimiter, heading, notation, blank_is_missing, words, spelled), body

    def _profile(self, body: list[Record]) -> Columns:
        heading = self._parser.heading
        head = np.full((len(body), len(heading.kinds)), np.nan)
        labels, offsets, unordered = {}, {}, set()
        for at, (kind, cells) in enumerate(zip(heading.kinds, _columns(body, len(heading.kinds)), strict=True)):
            if kind in VALUES:
                reader = self._parser.reader(at)
                head[:, at] = [_glance(cell, reader, kind in DATES) for cell in cells]
            elif kind is Kind.TEXT:
                labels[at] = cells
            if kind in DATES:
                first = cells[int(np.isfinite(head[:, at]).argmax())]
                if (offset := dates.utc_offset(first)) is not None:
                    offsets[at] = offset
                if kind is Kind.DATE and not dates.shows_order(first):
                    unordered.add(at)
        units, dt = heading.units, heading.dt
        return Columns(heading.names, heading.kinds, head, units, dt, labels, offsets, frozenset(unordered))

    def _describe(self, body: list[Record]) -> None:
        parser, heading = self._parser, self._parser.heading
        if parser.encoding != "utf-8" and self._encoding is None:
            self.notes.append(f"not UTF-8, so names are read as {parser.encoding} (--encoding names another)")
        if self._encoding is not None and any("\\x" in name for name in heading.names):
            raise InputError(f"the header of {self._name} is not in {self._encoding}: give another --encoding")
        if guessed := sorted(parser.words - self._words):
            self.doubts.append(f"{listed([quoted(word) for word in guessed])} among numbers is taken for no value")
        if parser.delimiter not in (",", ONE_COLUMN) and self._line == "line":
            self.notes.append(f"separated by {_SEPARATORS.get(parser.delimiter, repr(parser.delimiter))}")
        numeric = [at for at, kind in enumerate(heading.kinds) if kind is Kind.NUMBER]
        columns = _columns(body[:100], len(heading.kinds))
        written = [(parser.notations[at], "".join(columns[at])) for at in numeric]
        if switches := [heading.names[at] or f"x{at}" for at in numeric if is_switch(columns[at])]:
            self.notes.append(f"on or true is 1, and off or false is 0, in {listed(switches)}")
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


def _marking_the_last(chunks: Iterable[Chunk], least: int) -> Iterator[tuple[bytes, float, int, bool]]:
    """Each chunk with its number of lines, and whether it is the last. That one is given at least `least` lines."""
    held: deque[tuple[bytes, float, int]] = deque()
    lines = 0
    for data, done in chunks:
        if data:
            held.append((data, done, line_count(data)))
            lines += held[-1][2]
        while held and lines - held[0][2] >= least:
            lines -= held[0][2]
            yield *held.popleft(), False
    if held:
        yield b"".join(data for data, _, _ in held), 1.0, lines, True


def _heading(found: list[Record], delimiter: str, words: frozenset[str], place: str) -> Heading | None:
    try:
        return find_heading(_without(words, found), delimiter)
    except ValueError as error:
        raise InputError(f"{place} {error}") from None


def _body(found: list[Record], heading: Heading, words: frozenset[str]) -> list[Record]:
    return _without(words, [row for row in found if row.line >= heading.start and row.width and not row.comment])


def _without(words: frozenset[str], rows: list[Record]) -> list[Record]:
    """The rows with NaN in place of these words."""
    if not words:
        return rows
    return [row._replace(cells=["NaN" if cell.casefold() in words else cell for cell in row.cells]) for row in rows]


def _vocabulary(heading: Heading, at: int, cells: Sequence[str]) -> Mapping[str, float] | None:
    """The words that stand for numbers in a column. A stray "off" among real numbers is not taken for 0."""
    kind = heading.kinds[at]
    if kind is Kind.TEXT and may_mean_date_part(heading.names[at], "month"):
        return dates.MONTHS if all(cell.casefold() in dates.MONTHS for cell in cells if cell) else None
    binary = kind is Kind.NUMBER and all(cell in ("0", "1") or is_missing(cell) or is_switch([cell]) for cell in cells)
    return SWITCH_STATES if binary or kind is Kind.EMPTY or (kind is Kind.TEXT and is_switch(cells)) else None


def _recurring_words(body: list[Record]) -> frozenset[str]:
    """The words that stand again and again in a column of numbers, in rows that are otherwise sound."""
    found = set()
    for cells in _columns(body, 0):
        odd = [(cell, row) for cell, row in zip(cells, body, strict=True) if cell and not cell[-1].isdigit()]
        if len(odd) < _RECURRING or len(set(filter(is_number, cells))) < max(_RECURRING, min(20, len(cells) / 10)):
            continue
        words = (cell for cell, row in odd if is_word(cell) and any(kind_of(other) in VALUES for other in row.cells))
        counts = Counter(word.casefold() for word in words if kind_of(word) is Kind.TEXT)
        found |= {word for word, count in counts.items() if count >= _RECURRING}
    return frozenset(found - SWITCH_STATES.keys())


def _columns(body: list[Record], width: int) -> list[Sequence[str]]:
    """The cells by column: of exactly `width` columns, or of all if that is 0."""
    columns: list[Sequence[str]] = list(zip_longest(*(record.cells for record in body), fillvalue=""))
    return (columns + [("",) * len(body)] * (width - len(columns)))[: width or None]


def _glance(cell: str, reader: Callable[[str], Any], dated: bool) -> float:
    """A cell's value, to judge its column by. A faulty one is reported later, if it is ever needed."""
    try:
        value = reader(cell)
        return float(next((reading for reading in value if not math.isnan(reading)), math.nan) if dated else value)
    except ValueError:
        return Notation(".,").read(cell) if is_number(cell) else math.nan
