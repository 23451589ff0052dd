"""Where the data starts in a text table, and what the lines above it say."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from koopstream.errors import InputError
from producers.tables.decode import settings
from producers.tables.decode.dialect import SPACES, VALUES, Record, kind_of, past_preamble
from producers.tables.decode.numerals import Notation, is_excuse, is_number
from producers.tables.names import may_count_rows, may_mean_time, means_time
from producers.tables.source import Kind

_RUN = 3  # this many sound rows together show that the data has begun
_SETTINGS_ROWS = 50  # settings beside the data stand within this many first rows
_RULER = re.compile(r"[-=:+|]*(?:----|===)[-=:+|]*")
_DIGITS = re.compile(r"(?<![^\W\d])\d")  # other than in a name such as x1
_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:m|g|s|A|V|W|Wh|VA|(?i:var|hz|pa|bar|ohm)|N|Nm|J|K|L|l|Ω|T|S|F|H|mol|rad)|°\s?[CF]?|℃|%|C"
    r"|(?i:deg\s?[cf]?|degrees?|celsius|kelvin|secs?|seconds?|min|minutes?|h|hrs?|hours?|days?|rpm|psi[ag]?|pp[mb]|db"
    r"|p\.?u\.?|a\.?u\.?|kv|kw|mw|volts?|amps?|watts?|met(?:er|re)s?|ft|in|lbf?|gpm|mph|Nm3|mmHg|knots|counts?|units?|utc|ts|rn|sequence))"
    r"(?:\^?-?[23²³]|\^?-1)?"
)
_UNIT = re.compile(
    rf"[\[(].*[\])]|-|(?:1/)?{_SYMBOL}(?:[/*· ]{_SYMBOL})*|(?i:[ymdhs]{{2,4}}(?:[-/:. ][ymdhs]{{2,4}})+)"
)


@dataclass(frozen=True)
class Heading:
    start: int  # the line of the first data row, from 0
    kinds: list[Kind]
    least: int  # a row with fewer cells has lost some, so its others may be in the wrong columns
    above: list[list[str]]  # the cells of the lines that head the table
    names: list[str]
    units: list[str] | None = None
    dt: float | None = None


def find_heading(records: Sequence[Record], delimiter: str) -> Heading | None:
    """None if the records hold no data row. A ValueError starts with the number of the line at fault."""
    records = [record for record in records if not _RULER.fullmatch("".join(record.cells))]
    rows = [record for record in records if record.width and not record.comment]
    valued = [row for row in rows if any(kind_of(cell) in VALUES for cell in row.cells)]
    if not valued:
        return None
    later = past_preamble(valued)
    usual = Counter(len(row.cells) for row in reversed(later)).most_common(1)[0][0]
    least = min(usual, Counter(row.width for row in later).most_common(1)[0][0])
    width = max(row.width for row in later if len(row.cells) == usual)
    kinds = _kinds(later, width)
    first = _first_data_row(rows, kinds, least)
    if first is None:
        return None
    above = [record for record in records if record.line < first.line]
    body = [row for row in rows if row.line >= first.line]
    heading = Heading(first.line, kinds, least, [row.cells for row in above[-30:] if row.width], [""] * width)
    heading = _named(heading, [_without_settings(record, width, usual) for record in above], delimiter, body)
    width = max([len(heading.names), *(row.width for row in body if len(row.cells) == usual)])
    heading = replace(heading, kinds=_kinds(body, width), names=_padded(heading.names, width))
    return _with_settings(heading, above, body)


def _kinds(rows: Sequence[Record], width: int) -> list[Kind]:
    """What most cells of each column hold."""
    kinds = []
    for cells in zip(*(_padded(row.cells, width) for row in rows), strict=True):
        filled = [cell for cell in cells if cell]
        counts = Counter(map(kind_of, filled[:: max(1, len(filled) // 100)]))
        if set(counts) == {Kind.EMPTY}:
            counts = Counter(map(kind_of, filled))
        del counts[Kind.EMPTY]
        kinds.append(max((*VALUES, Kind.TEXT), key=counts.__getitem__) if counts else Kind.EMPTY)
    return kinds


def _first_data_row(rows: Sequence[Record], kinds: Sequence[Kind], least: int) -> Record | None:
    def tally(row: Record) -> tuple[int, int]:
        """How many cells hold the kind of value that their column does, and how many hold something else."""
        pairs = [(kind_of(cell), kind) for cell, kind in zip(row.cells, kinds, strict=False) if kind is not Kind.TEXT]
        filled = [found is kind for found, kind in pairs if found is not Kind.EMPTY and kind is not Kind.EMPTY]
        # An instrument may write its settings beside whole rows of data, in columns that are empty further down.
        beside = sum(found is not Kind.EMPTY and kind is Kind.EMPTY for found, kind in pairs)
        return sum(filled), len(filled) - sum(filled) + (0 if filled and all(filled) else beside)

    def valid(row: Record) -> bool:
        right, wrong = tally(row)
        return len(row.cells) >= least and right > 0 and not wrong

    def words(row: Record) -> bool:
        right, wrong = tally(row)
        return (wrong > 0 or (row is rows[0] and any(map(is_excuse, row.cells)))) and not right

    runs = (at for length in (_RUN, 1) for at in range(len(rows)) if all(map(valid, rows[at : at + length])))
    first = next(runs, None)
    if first is None:
        return None
    top = first
    while top and (not words(rows[top - 1]) or (top > 1 and rows[top - 1].width < least and valid(rows[top - 2]))):
        top -= 1
    # What lies between a header and the sound rows is data, however faulty: it must not pass for a preamble.
    if not top or not (rows[top - 1].width >= least or _is_units(rows[top - 1])):
        top = next(at for at in range(top, first + 1) if valid(rows[at]) or _is_spoilt(rows[at], kinds, least))
    return rows[top + 1] if _is_numbered_header(rows[top:]) else rows[top]


def _is_spoilt(row: Record, kinds: Sequence[Kind], least: int) -> bool:
    """Whether it is a data row with holes or mistyped numbers, and not a header such as time,400,410."""
    cells = (cell for cell, kind in zip(row.cells, kinds, strict=False) if kind is not Kind.TEXT)
    return len(row.cells) >= least and all(kind_of(cell) is Kind.EMPTY or _DIGITS.search(cell) for cell in cells)


def _is_numbered_header(rows: Sequence[Record]) -> bool:
    """0,1,2 above fractions is what pandas writes for columns without names."""
    names = rows[0].cells[not rows[0].cells[0] :]
    if len(rows) < 2 or len(names) < 2 or names != [str(position) for position in range(len(names))]:
        return False
    return all(is_number(cell) and not cell.lstrip("-").isdecimal() for cell in rows[1].cells[-len(names) :])


def _is_units(row: Record) -> bool:
    filled = [cell for cell in row.cells if cell]
    return 2 * sum(_UNIT.fullmatch(cell) is not None for cell in filled) > len(filled)


def _may_be_units(row: Record, above: Record) -> bool:
    """For units that we do not know: whether the row above makes the better names."""
    if _repeats(above) or any(map(means_time, row.cells)):
        return False
    some = row.width > 2 and any(len(cell) > 1 and _UNIT.fullmatch(cell) for cell in row.cells)
    return some or _repeats(row) or (_names_time(above.cells) and not _names_time(row.cells) and row.width > 2)


def _names_time(cells: Sequence[str]) -> bool:
    return any(means_time(cell) or may_mean_time(cell) for cell in cells)


def _named(heading: Heading, above: Sequence[Record], delimiter: str, body: Sequence[Record]) -> Heading:
    """With the names and the units from the lines that stand right above the data."""
    block: list[Record] = []  # from the bottom up
    if len(above) > 1 and above[-2].width >= heading.least > len(above[-1].cells) and _is_units(above[-1]):
        above = [*above[:-1], above[-1]._replace(cells=_padded(above[-1].cells, heading.least))]
    for record in reversed(above):
        if not record.width and not block:
            continue
        row = _aligned(record, heading, delimiter, body)
        if row is not None:
            block.append(row)
        elif block or not record.comment:
            if not block and delimiter != SPACES:
                _check_title(record, heading)
            break
    if not block:
        return heading
    stacked = [(units, names) for units, names in pairwise(block[:3]) if names.width >= heading.least]
    for units, names in [pair for pair in stacked if _is_units(pair[0])] or stacked[:1]:
        if _is_units(units) or _may_be_units(units, names):
            stripped = [re.sub(r"^[\[(](.*)[\])]$", r"\1", cell).removeprefix("-") for cell in units.cells]
            return replace(heading, names=names.cells[: names.width], units=stripped)
    cells = block[0].cells[: block[0].width]
    if len(block) > 1 and _repeats(block[0]):  # x, y, x, y under the names of their groups
        groups = _padded(block[1].cells, len(cells))
        for at in range(1, len(groups)):
            groups[at] = groups[at] or groups[at - 1]
        cells = [f"{group} {name}".strip() for group, name in zip(groups, cells, strict=True)]
    return replace(heading, names=cells)


def _aligned(record: Record, heading: Heading, delimiter: str, body: Sequence[Record]) -> Record | None:
    """The record with a cell above each column, or None if it is no row of the table's header."""
    width, cells = len(heading.kinds), record.cells
    if delimiter == SPACES:
        cells = re.findall(r"[^\n]+(?:\n[\[(][^\])]*[\])])?", "\n".join(cells)) if len(cells) > width else cells
        cells = [cell.replace("\n", " ") for cell in cells]  # "flow (l/s)" is one name
    if len(cells) == width - 1 and heading.kinds[:2] == [Kind.DATE, Kind.CLOCK]:
        cells = [cells[0], "", *cells[1:]]
    elif len(cells) == width - 1 > 0 and _has_row_names(cells, heading.kinds, body):
        cells = ["", *cells]  # R writes no name above its row names
    row = record._replace(cells=cells)
    exact = record.comment or delimiter == SPACES or width == 1
    if not row.width or len(cells) < heading.least or (exact and row.width != width):
        return None
    title = row.width == 1 < sum(kind in VALUES for kind in heading.kinds) and not _is_units(row)
    return None if title or cells[0].startswith(("sep=", "`")) else row


def _has_row_names(names: Sequence[str], kinds: Sequence[Kind], body: Sequence[Record]) -> bool:
    """Whether a header that is one name short lacks its first name, rather than its last."""

    def rises(column: int) -> bool:
        cells = [row.cells[column] for row in body[:20] if row.width > column and is_number(row.cells[column])]
        return len(cells) > 2 and all(a < b for a, b in pairwise(map(Notation(".,").read, cells)))

    firsts = [row.cells[0] for row in body[:20]]
    if len(names) == 1 and (firsts[:3] != ["1", "2", "3"] or " " in names[0]):
        return False  # it is a title
    if kinds[0] is not Kind.TEXT and not (all(map(str.isdecimal, firsts)) and rises(0)):
        return False
    if _names_time(names[:1]) or may_count_rows(names[0]):
        return kinds[1] in (Kind.DATE, Kind.CLOCK) or rises(1)
    return True


def _without_settings(record: Record, width: int, usual: int) -> Record:
    """A line above the data, less the settings that an oscilloscope writes to the right of the columns' names."""
    beyond = [cell for cell in record.cells[width:] if cell]
    if len(beyond) > (usual > width) and (any(map(settings.is_setting, beyond)) or all(map(is_number, beyond))):
        return record._replace(cells=record.cells[:width] + [""] * (usual - width))
    return record


def _check_title(record: Record, heading: Heading) -> None:
    """Names above only some of the columns mean that the rows are not divided as their writer meant."""
    names = record.cells[: record.width]
    if 1 < len(names) < heading.least and all(kind_of(name) is Kind.TEXT for name in names):
        raise InputError(
            f"{record.line + 1}: the header has {len(names)} names, but the rows have {heading.least} cells; name "
            "every column or, if the commas are decimal, separate the cells with semicolons"
        )


def _repeats(row: Record) -> bool:
    filled = [cell for cell in row.cells if cell]
    return len(set(filled)) < len(filled) or row.width > len(filled) + 1


def _with_settings(heading: Heading, above: Sequence[Record], body: Sequence[Record]) -> Heading:
    """With the interval that the file declares above or beside its data, and the units of a LabVIEW file."""
    units = next((["", *row.cells[1:]] for row in above if row.width > 1 and row.cells[0] == "Y_Unit_Label"), None)
    units = units or heading.units
    # A column that is filled only at its top may hold settings. Any other holds data, whatever its name is.
    top = min(_SETTINGS_ROWS, (len(body) + 1) // 2)
    spare = {at for at in range(min(len(heading.kinds), 100)) if not any(any(r.cells[at : at + 1]) for r in body[top:])}
    beside = [[cell if at in spare else "" for at, cell in enumerate(row.cells[:100])] for row in body[:top]]
    dt = settings.declared_interval([row.cells[:100] for row in above if row.width] + beside)
    return replace(heading, dt=dt, units=units and _padded(units, len(heading.names)))


def _padded(cells: list[str], width: int) -> list[str]:
    return cells[:width] + [""] * (width - len(cells))
