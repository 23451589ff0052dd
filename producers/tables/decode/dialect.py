"""How lines of text divide into cells, and what kind of thing a cell holds."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

from producers.tables.decode import dates
from producers.tables.decode.numerals import is_missing, is_number
from producers.tables.source import Kind

SPACES = " "  # as a delimiter: any run of white space
ONE_COLUMN = "\x1f"  # a delimiter that no file has
LONGEST_CELL = 50  # lines: a quote that stays open for longer is a stray one
VALUES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)

COMMENT = re.compile(r"#(?![A-Z/\d#]+[!?]?(?:[,;\t|]|$))|```|%|//")  # but #N/A is a cell
_Line = TypeVar("_Line")
# A quoted cell, a time of day together with its offset from UTC and the zone's name, or any other run of characters.
_WORDS = re.compile(r'"([^"]*)"|(\S*\d:\d\d(?:\.\d+)? (?:\+[01]|-0)\d:?(?:00|30|45)(?: [A-Z]{3,5})?(?!\S)|\S+)')
_QUOTED = re.compile(r'"(?<![^,;\t| \n]")[^"]{0,2000}"')
_ONE_NUMBER = re.compile(r" *[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)? *")
_NOT_TWO_NUMBERS = re.compile(r",0\d|-0,|^[^,]*$")


class Record(NamedTuple):
    line: int  # counted from 0, among the lines given
    cells: list[str]  # stripped; none for a blank line
    comment: bool = False

    @property
    def width(self) -> int:
        """The number of cells, less the empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1]:
            width -= 1
        return width


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.EMPTY
    return Kind.NUMBER if is_number(cell) else dates.kind_of(cell)


def records(lines: Sequence[str], delimiter: str) -> Iterator[Record]:
    """The records in these lines: one a line, unless a quoted cell holds a line break."""
    at = 0
    while at < len(lines):
        line, taken = lines[at], 1
        comment = COMMENT.match(line) is not None
        if comment:
            cells = _split(line.lstrip("#%/ "), delimiter)
        elif line.count('"') % 2 and (spread := _spread_record(lines[at : at + LONGEST_CELL], delimiter)):
            cells, taken = spread
        else:
            cells = _split(line, delimiter)
        yield Record(at, cells, comment)
        at += taken


def past_preamble(lines: list[_Line]) -> list[_Line]:
    """The last of the first lines, which are the likeliest to be data."""
    return lines[len(lines) - max(len(lines) // 4, min(5, (len(lines) + 1) // 2)) :]


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that leaves the least text which is neither number nor date."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0])):
        return declared[1]
    lines = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), "\n".join(lines)).split("\n")
    filled = [line for line in lines if line.strip(' \t,;|"') and not COMMENT.match(line)]
    later = past_preamble(filled)
    sample = later[:: max(1, len(later) // 20, sum(map(len, later)) // 50_000)]

    def leftover(delimiter: str) -> float:
        rows = [_split(line, delimiter) for line in sample]
        if delimiter != ONE_COLUMN and 2 * sum(len(cells) > 1 for cells in rows) <= len(rows):
            return float("inf")
        cells = [cell for row in rows for cell in row]
        text = sum(len("".join(cell.split())) for cell in cells if kind_of(cell) is Kind.TEXT)
        return text + (0.5 if delimiter == "," and _one_column(filled, sample) else 0)

    def sets_values_apart(delimiter: str) -> bool:
        rows = [_split(_QUOTED.sub("1", line), delimiter) for line in sample]
        return 2 * sum(len(cells) > 1 and any(kind_of(cell) in VALUES for cell in cells) for cells in rows) > len(rows)

    best = min(("\t", ";", ",", "|", ONE_COLUMN, SPACES), key=leftover)
    # Commas and spaces are common within text, and would cut numbers out of it. The other delimiters are not.
    if not leftover(best):
        return best
    # Spaces would also cut up a date of an unknown form. A header with a name for each cell shows that commas divide.
    widths = {len(_split(line, ",")) for line in sample}
    headers = (_split(line, ",") for line in filled[:LONGEST_CELL])
    named = any({len(cells)} == widths and all(kind_of(cell) is Kind.TEXT for cell in cells) for cells in headers)
    return next(filter(sets_values_apart, "\t;|," if named and best == SPACES else "\t;|"), best)


def _one_column(lines: Sequence[str], sample: Sequence[str]) -> bool:
    """Whether lines such as 1,5 hold one number each, and not two."""
    if not all(_ONE_NUMBER.fullmatch(line) or is_missing(line.strip()) for line in sample):
        return False
    top = lines[: len(lines) // 2 + 1]
    heading = [line for line in top if not all(kind_of(cell.strip()) is not Kind.TEXT for cell in line.split(","))]
    return "," not in heading[-1] if heading else any(map(_NOT_TWO_NUMBERS.search, sample))


def _split(line: str, delimiter: str) -> list[str]:
    if not line.strip(" \x00\x1a" if delimiter == "\t" else " \t\x00\x1a"):
        return []
    if delimiter == SPACES:
        return [inside or bare for inside, bare in _WORDS.findall(line)]
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell too long to be anything but a fault, which the caller will find
            return cells
    return [cell.strip() for cell in cells]


def _spread_record(lines: Sequence[str], delimiter: str) -> tuple[list[str], int] | None:
    """The cells of a well-formed record that starts in the first line, and how many lines it takes."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return [" ".join(cell.split()) for cell in next(reader)], reader.line_num
    except csv.Error:
        return None
