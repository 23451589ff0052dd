"""Stamps from the columns that hold them, be that one column or one for each part of a date."""

from collections.abc import Sequence

import numpy as np

from koopstream.learning.arrays import Array
from producers.tables.decode.dates import full_year

NUMBER = "number"  # a count of some unit of time
DATE, CLOCK = "date", "clock"  # these two have been read into seconds already
PACKED = "packed"  # the digits of a date as one number: 199001, 19900131, and so on down to the second
# The seconds in one, and the largest value that is allowed. Some loggers count the hours from 1 to 24.
_SPANS = {"hour": (3600.0, 24), "minute": (60.0, 60), "second": (1.0, 61), "millisecond": (1e-3, 1000)}


def stamps(parts: Sequence[str], columns: Sequence[Array], count: int) -> Array:
    """The stamps of `count` rows, as `Rows` holds them. Each column is (count, 1), or (count, 3) if it holds dates.

    Besides the names above, a part is "year", "quarter", "month", "day", "day of year", "hour", "minute", "second",
    "millisecond", "hhmm" or "hhmmss". A date that does not exist is NaN.
    """
    if not parts:
        return np.empty((count, 0))
    if NUMBER in parts:
        return columns[0]
    with np.errstate(invalid="ignore", over="ignore"):
        return np.zeros((count, 3)) + _seconds(dict(zip(parts, columns, strict=True)))


def _seconds(fields: dict[str, Array]) -> Array:
    if PACKED in fields:
        packed = fields.pop(PACKED)
        months = np.round(100 * packed)  # some write 1990.01
        packed = np.where((packed < 3000) & (np.abs(100 * packed - months) < 1e-6), months, packed)
        for digits, lacking in ((6, 1), (8, 0), (10, 0), (12, 0)):  # fill up to yyyymmddhhmmss
            packed = np.where(
                (packed >= 10.0 ** (digits - 1)) & (packed < 10.0**digits), 100 * packed + lacking, packed
            )
        year = np.where((packed >= 1.7e13) & (packed < 2.2e13), packed // 1e10, np.nan)
        day = _midnight(year, packed // 1e8 % 100, packed // 1e6 % 100)
        fields[DATE] = day + _seconds({"hhmmss": packed % 1e6})
    if "hhmm" in fields:
        fields["hhmmss"] = 100 * fields.pop("hhmm")
    if "hhmmss" in fields:
        packed = fields.pop("hhmmss")
        minute, second = (np.where(part < 60, part, np.nan) for part in (packed // 100 % 100, packed % 100))
        fields |= {"hour": packed // 1e4, "minute": minute, "second": second}
    if "quarter" in fields:
        fields["month"] = 3 * fields["quarter"] - 2
    if "year" in fields:
        year, one = full_year(fields["year"]), np.ones(1)
        fields[DATE] = _midnight(year, fields.get("month", one), fields.get("day", one))
    if "day of year" in fields:
        day = fields["day of year"]
        fields[DATE] = fields[DATE] + np.where((day >= 1) & (day < 367), 86400 * (day - 1), np.nan)
    total = fields.get(DATE, np.zeros(1)) + fields.get(CLOCK, 0.0)
    for part, (seconds, most) in _SPANS.items():
        if part in fields:
            total = total + np.where((fields[part] >= 0) & (fields[part] <= most), seconds * fields[part], np.nan)
    return total


def _midnight(year: Array, month: Array, day: Array) -> Array:
    valid = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12) & (year % 1 + month % 1 + day % 1 == 0)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    first, following = (each.astype("datetime64[D]").astype(np.float64) for each in (months, months + 1))
    return np.where(valid & (day >= 1) & (first + day <= following), 86400 * (first + day - 1), np.nan)
