"""Grids of cells, as text for the one reader that knows about headers and dates: a worksheet, a transposed table."""

import datetime
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import zip_longest
from pathlib import Path
from typing import Any

from koopstream.errors import InputError, require
from producers.tables.decode.chunks import Chunk, lines_of
from producers.tables.decode.dialect import find_delimiter, records
from producers.tables.decode.encoding import narrow_encoding, narrowed
from producers.tables.source import listed, quoted, reading


def choose_sheet(path: Path, given: str | None) -> str:
    """The sheet that the user named, or the only one with a table in it."""
    with _workbook(path) as book:
        sheets = {
            sheet.title: sum(map(any, sheet.iter_rows(max_row=50, values_only=True))) for sheet in book.worksheets
        }
    filled = [title for title, rows in sheets.items() if rows > 2] or list(sheets)[:1]
    if given is None and len(filled) != 1:
        raise InputError(f"{path} has several sheets: {listed(filled, 20)}. Choose one with --variable NAME")
    if given is not None and given not in sheets:
        raise InputError(f"{path} has no sheet {quoted(given)}; it has {listed(list(sheets), 20)}")
    return str(filled[0] if given is None else given)


def from_sheet(path: Path, title: str, size: int) -> Iterator[Chunk]:
    with _workbook(path) as book:
        sheet = book[title]
        count = sheet.max_row or 0
        sheet.reset_dimensions()  # some programs declare them wrongly
        yield from _as_text(([_spelled(cell) for cell in row] for row in sheet.values), count, size)


def transposed(chunks: Iterator[Chunk], size: int, encoding: str | None) -> Iterator[Chunk]:
    """The table with its rows as columns. That takes all of it into memory."""
    data = b"".join(data for data, _ in narrowed(chunks, encoding))
    lines = lines_of(data, narrow_encoding(data[: 1 << 20], encoding))
    delimiter = find_delimiter(lines)
    rows = [record for record in records(lines, delimiter) if not record.comment]
    longest = max((row.width for row in rows), default=0)
    preamble = next((at for at, row in enumerate(rows) if 2 * row.width > longest), 0)
    columns = zip_longest(*(row.cells[:longest] for row in rows[preamble:] if row.width), fillvalue="")
    return _as_text(columns, longest, size, ";" if delimiter == ";" else "\t")


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = require("openpyxl", "xlsx", "Reading a spreadsheet")
    with (
        path.open("rb") as file,
        reading(path, ".xlsx"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        yield book


def _spelled(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        seconds, fraction = divmod(value // datetime.timedelta(microseconds=1), 1_000_000)
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}.{fraction:06}"
    if isinstance(value, float):
        text = repr(value)
        return text + "0" if text[-4:-3] == "." else text  # 1.234 could be taken for thousands; 1.2340 cannot
    return "" if value is None else " ".join(str(value).split())


def _as_text(rows: Iterable[Sequence[str]], count: int, size: int, delimiter: str = "\t") -> Iterator[Chunk]:
    text, width = bytearray(), 0
    for done, row in enumerate(rows):
        width = max(width, len(row))
        cells = ['"' + cell.replace('"', '""') + '"' if '"' in cell or delimiter in cell else cell for cell in row]
        text += (delimiter.join(cells + [""] * (width - len(row))) + "\n").encode()
        if len(text) >= size:
            yield bytes(text), min(1.0, done / max(1, count))
            text.clear()
    yield bytes(text), 1.0
