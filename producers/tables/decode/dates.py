"""Dates and times of day, in seconds.

01/02/03 does not say which part is the day, and a file may go on for hours before it shows. So a date has three
*readings*, day, month or year first, with NaN for those that are impossible; the clock keeps the ones that make sense.
Stamps without an offset are taken as UTC, so that the result does not depend on where the file is read.
"""

import math
import re
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import Any

from koopstream.errors import InputError
from producers.tables.decode.numerals import is_missing
from producers.tables.source import Kind

Readings = tuple[float, float, float]

_CLOCK = re.compile(
    r"(?<![\d:])(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-6]\d))?(?:[.,:](?P<fraction>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>Z|UTC|GMT|(?-i:[A-Z]{1,4}T|MES?Z))?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?"
    r"(?: ?(?:(?-i:[A-Z][A-Za-z]{1,4})\b(?!/)|[-+]\d{2,4}\b|[A-Z]+/[\w/+-]+))?(?: m=[-+][\d.]+)?)?"  # its name again
    r"(?: ?(?:\[[\w/+-]+\]|\([A-Z][\w ]*\)))?",
    re.IGNORECASE,
)
# Hours from UTC. Names that several zones share, such as CST and IST, are left out.
_ZONES = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
}
_ZONES |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "JST": 9, "AEST": 10, "AEDT": 11}
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})")
_NAMED = re.compile(r"(?=.*[A-Za-z]{3})(?=\D*\d+\D+\d+\D*$)[\w ,./-]{8,40}")  # a month's name and two numbers
_MONTH = re.compile(r"(?P<year>\d{4})(?:[-/]|-?M)(?P<month>\d\d?)|(?P<month_first>\d\d?)[-/](?P<year_last>\d{4})")
_NAMED_MONTH = re.compile(r"[A-Za-z]{3,9}\.?[ -]\d{4}|\d{4}[ -][A-Za-z]{3,9}|[A-Za-z]{3}-\d\d")
_QUARTER = re.compile(r"(?=.*(?P<year>\d{4}))(?:\d{4}[ -]?)?Q(?P<quarter>[1-4])(?:[ -]\d{4})?")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:[T_ -]?([0-2]\d[0-5]\d(?:[0-5]\d(?:\.\d+)?)?)Z?)?")
_DURATION = re.compile(r"(\d+) days?")
_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {form: float(at) for at, name in enumerate(_MONTH_NAMES.split(), 1) for form in (name, name[:3], name[:4])}
_EPOCH = date(1970, 1, 1)


def kind_of(cell: str) -> Kind:
    """DATE, CLOCK or TEXT, for a stripped cell."""
    try:
        readings(cell)
    except ValueError:
        return Kind.TEXT
    return Kind.CLOCK if _CLOCK.fullmatch(cell) else Kind.DATE


def readings(cell: str) -> Readings:
    """Seconds since 1970, or since midnight. The ValueError completes a sentence about the cell."""
    cell = " ".join(cell.split())
    if clock := _CLOCK.search(cell):
        day = f"{cell[: clock.start()].removesuffix('T')} {cell[clock.end() :]}".strip(" ,_-")
        seconds = _seconds(clock)
        first, second, third = _midnight(day) if day else (0.0, 0.0, 0.0)
        return first + seconds, second + seconds, third + seconds
    if is_missing(cell):
        return math.nan, math.nan, math.nan
    if compact := _COMPACT.fullmatch(cell):
        try:
            seconds = datetime.fromisoformat(f"{compact[1]}T{compact[2] or '00'}").replace(tzinfo=UTC).timestamp()
        except ValueError:
            raise InputError("is not a date") from None
        return seconds, seconds, seconds
    return _midnight(cell)


def utc_offset(cell: str) -> float | None:
    """The offset from UTC in seconds, if the stamp gives one."""
    clock = _CLOCK.search(" ".join(cell.split()))
    return _offset(clock) if clock else None


def shows_order(cell: str) -> bool:
    """Whether the form of a date says which part is the day, as 2024-01-02 and 2 Jan 2024 do."""
    numeric = _NUMERIC.search(cell)
    if numeric:
        return len(numeric[1]) == 4
    return bool(re.search(r"\d{4}", _CLOCK.sub("", cell)) or _NAMED_MONTH.fullmatch(cell))


def full_year(year: Any) -> Any:
    """The year, or array of years, with POSIX's rule for two digits: 69 to 99 are 19xx, and 00 to 68 are 20xx."""
    return year + (year < 100) * (1900 + 100 * (year < 69))


def _offset(clock: re.Match[str]) -> int | None:
    if clock["sign"]:
        return int(clock["sign"] + "1") * (3600 * int(clock["hours"]) + 60 * int(clock["minutes"] or 0))
    hours = _ZONES.get(clock["zone"].upper()) if clock["zone"] else None
    return None if hours is None else 3600 * hours


def _seconds(clock: re.Match[str]) -> float:
    first, second, third, fraction, half = clock.groups()[:5]
    if third is None and fraction:  # 59:30.5, as spreadsheets shorten it
        whole = 60 * int(first) + int(second)
    else:
        hour = int(first) % 12 + 12 * (half in "pP") if half else int(first)
        whole = 3600 * hour + 60 * int(second) + int(third or 0)
    return whole - (_offset(clock) or 0) + float(f"0.{fraction or 0}")


@lru_cache(maxsize=256)
def _midnight(day: str) -> Readings:
    if numeric := _NUMERIC.fullmatch(day):
        a, _, b, c = numeric.groups()
        orders = [(a, b, c)] * 3 if len(a) > 2 else [(c, b, a), (c, a, b), (a, b, c)]
        if numeric[2] == "." and len(a) <= 2:  # nobody writes the month first with points
            orders[1] = orders[0]
        found = [_day(*order) for order in orders]
    elif month := _MONTH.fullmatch(day):
        found = [_day(month["year"] or month["year_last"], month["month"] or month["month_first"], "1")] * 3
    elif quarter := _QUARTER.fullmatch(day):
        found = [_day(quarter["year"], str(3 * int(quarter["quarter"]) - 2), "1")] * 3
    elif _NAMED_MONTH.fullmatch(day):
        name, year = sorted(re.split(r"\.?[ -]", day), key=str.isdecimal)
        found = [_day(year, str(int(MONTHS.get(name.casefold(), 0))), "1")] * 3
    elif duration := _DURATION.fullmatch(day):
        found = [86400.0 * int(duration[1])] * 3
    else:
        found = [_named_day(day, year_first) for year_first in (False, False, True)]
    if all(map(math.isnan, found)):
        raise InputError("is not a date")
    return found[0], found[1], found[2]


def _day(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4):
        return math.nan
    try:
        return (
            date(full_year(int(year)) if len(year) == 2 else int(year), int(month), int(day)) - _EPOCH
        ).total_seconds()
    except ValueError:
        return math.nan


def _named_day(day: str, year_first: bool) -> float:
    if not (_NAMED.fullmatch(day) or (len(day) == 8 and day.isdecimal())):
        return math.nan
    from dateutil.parser import parse

    try:
        # What the text leaves out is taken from the default, so two defaults expose an incomplete date.
        one, other = (
            parse(day, default=default, yearfirst=year_first, ignoretz=True)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 8))
        )
    except (ValueError, OverflowError):
        return math.nan
    if one != other:
        return math.nan
    # dateutil puts a year of two digits within fifty years of today, which would change from one year to the next.
    return _day(str(one.year) if str(one.year) in day else f"{one.year % 100:02}", str(one.month), str(one.day))
