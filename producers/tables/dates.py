"""Dates and times of day, in seconds.

01/02/03 does not say which part is the day, and a file may go on for hours before it shows. So a date has three
*readings*, day, month or year first, with NaN for those that are impossible; the clock keeps the ones that make sense.
Stamps without an offset are taken as UTC, so that the result does not depend on where the file is read.
"""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from producers.tables.numerals import is_missing
from producers.tables.source import Kind

Readings = tuple[float, float, float]

_CLOCK = re.compile(
    r"(?<![\d:])(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-6]\d))?(?:[.,:](?P<fraction>\d+))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:Z|UTC|GMT|(?-i:[A-Z]{1,3}T))?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?", re.ASCII)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})")
_NAMED = re.compile(r"(?=.*[A-Za-z]{3})(?=\D*\d+\D+\d+\D*$)[\w ,./-]{8,40}")  # a month's name and two numbers
_MONTH = re.compile(r"(\d{4})-(\d\d)")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:[T_ -]?([0-2]\d[0-5]\d(?:[0-5]\d(?:\.\d+)?)?)Z?)?")
_DURATION = re.compile(r"(\d+) days?")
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


def column_readings(cells: Sequence[str]) -> Array:
    """`readings` of many cells, (m, 3), and fast where they are in ISO form."""
    if all(map(_ISO.fullmatch, cells)):
        microseconds = np.array(cells, dtype="datetime64[us]").astype(np.int64)
        whole, fraction = np.divmod(microseconds, 1_000_000)
        days, seconds = np.divmod(whole, 86400)  # summed as in `readings`, to round alike
        return np.repeat((86400.0 * days + (seconds + fraction / 1e6))[:, None], 3, axis=1)
    return np.array([readings(cell) for cell in cells]).reshape(-1, 3)


def _seconds(clock: re.Match[str]) -> float:
    first, second, third, fraction, half, sign, hours, minutes = clock.groups()
    if third is None and fraction:  # 59:30.5, as spreadsheets shorten it
        whole = 60 * int(first) + int(second)
    else:
        hour = int(first) % 12 + 12 * (half in "pP") if half else int(first)
        whole = 3600 * hour + 60 * int(second) + int(third or 0)
    if sign:
        whole -= int(sign + "1") * (3600 * int(hours) + 60 * int(minutes or 0))
    return whole + float(f"0.{fraction or 0}")


@lru_cache(maxsize=256)
def _midnight(day: str) -> Readings:
    if numeric := _NUMERIC.fullmatch(day):
        a, _, b, c = numeric.groups()
        orders = [(a, b, c)] * 3 if len(a) > 2 else [(c, b, a), (c, a, b), (a, b, c)]
        if numeric[2] == "." and len(a) <= 2:  # nobody writes the month first with points
            orders[1] = orders[0]
        found = [_day(*order) for order in orders]
    elif month := _MONTH.fullmatch(day):
        found = [_day(month[1], month[2], "1")] * 3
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
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return (date(century + int(year), int(month), int(day)) - _EPOCH).total_seconds()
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
    return (one.date() - _EPOCH).total_seconds() if one == other else math.nan
