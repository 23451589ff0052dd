"""A compiled reader for plain lines of text. What is not plain it leaves to `parsing.py`, which defines the result.

Numbers are correctly rounded. Short ones take one exact multiplication or division (Clinger's fast path). The others
take one wide multiplication by a power of ten (the Eisel-Lemire method), which gives up when it is too near to a tie.
"""

import math

import numpy as np
from numpy.typing import NDArray

from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled, inlined

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

# How a column is read. POINT and COMMA, which may be combined, are the marks that are decimal in a column of numbers.
SKIP, POINT, COMMA, ISO_DATE, LABEL = 0, 1, 2, 4, 8
PADDING = 32  # bytes after the last line, so that a look ahead for a date stays within the data

_TAB, _FEED, _RETURN, _SPACE, _QUOTE, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _COLON = b'\t\n\r "+,-.0:'
_COMMENT_MARKS = tuple(b"#%/`")
_LOWER_A, _LOWER_E, _LOWER_N, _UPPER_T, _UPPER_Z = b"aenTZ"
_CASE = 32  # the bit that makes an ASCII letter lower case
_REACH = 280  # beyond this power of ten, a result might not be a normal float
_EXACT_TENS = np.array([float(10**power) for power in range(23)])
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def _wide_tens() -> tuple[NDArray[np.uint64], Integers]:
    """For each power of ten, its first 64 bits, rounded down, and the power of two that they are multiplied by."""
    scaled = [(10 ** max(power, 0) << 1100) // 10 ** max(-power, 0) for power in range(-_REACH, _REACH + 1)]
    shifts = [value.bit_length() - 64 for value in scaled]
    leading = [value >> shift for value, shift in zip(scaled, shifts, strict=True)]
    return np.array(leading, dtype=np.uint64), np.array(shifts, dtype=np.int64) - 1100


_WIDE_TENS, _WIDE_EXPONENTS = _wide_tens()


@inlined
def _scaled(digits: np.uint64, power: int) -> float:
    """The float nearest to digits × 10^power, or NaN if that cannot be told here."""
    if digits < np.uint64(1 << 53) and abs(power) <= 22:
        return float(float(digits) / _EXACT_TENS[-power] if power < 0 else float(digits) * _EXACT_TENS[power])
    if digits == np.uint64(0) or abs(power) > _REACH:
        return math.nan
    exponent = _WIDE_EXPONENTS[power + _REACH] + 64
    for shift in (32, 16, 8, 4, 2, 1):
        if digits >> np.uint64(64 - shift) == np.uint64(0):
            digits, exponent = digits << np.uint64(shift), exponent - shift
    ten, half, low = _WIDE_TENS[power + _REACH], np.uint64(32), np.uint64(0xFFFFFFFF)
    cross = (digits >> half) * (ten & low) + ((digits & low) * (ten & low) >> half)
    carry = ((digits & low) * (ten >> half) + (cross & low)) >> half
    product = (digits >> half) * (ten >> half) + (cross >> half) + carry  # the true one is less than 2 above this
    spare = 10 + np.int64(product >> np.uint64(63))
    rest, tie = np.int64(product & np.uint64((1 << spare) - 1)), 1 << (spare - 1)
    if tie - 1 <= rest <= tie:
        return math.nan
    return math.ldexp(float(np.int64(product >> np.uint64(spare)) + (rest > tie)), exponent + spare)


@inlined
def _byte(data: Bytes, at: int) -> int:
    """An unsigned index spares numba its test for one that counts from the end."""
    return int(np.int64(data[np.uint64(at)]))


@inlined
def _digits(data: Bytes, at: int, value: np.uint64) -> tuple[np.uint64, int]:
    """`value` with the digits at `at` appended, and where they end. It wraps round beyond 19 digits."""
    while _ZERO <= _byte(data, at) < _ZERO + 10:
        value = value * np.uint64(10) + np.uint64(_byte(data, at) - _ZERO)
        at += 1
    return value, at


@inlined
def _number(data: Bytes, start: int, marks: int) -> tuple[float, int]:
    """The plain number at `start`, or NaN if there is none, and where it ends."""
    sign = _byte(data, start)
    first = start + ((sign == _MINUS) | (sign == _PLUS))
    digits, at = _digits(data, first, np.uint64(0))
    count, power, code = at - first, 0, _byte(data, at)
    if (code == _POINT and marks & POINT) or (code == _COMMA and marks & COMMA):
        digits, end = _digits(data, at + 1, digits)
        count, power, at = (count + end - at - 1) * (end > at + 1), at + 1 - end, end
    while count > 19 and (_byte(data, first) == _ZERO or _byte(data, first) == _POINT):
        count, first = count - (_byte(data, first) == _ZERO), first + 1
    if _byte(data, at) | _CASE == _LOWER_E:
        code = _byte(data, at + 1)
        first = at + 1 + ((code == _MINUS) | (code == _PLUS))
        exponent, at = _digits(data, first, np.uint64(0))
        count *= 0 < at - first < 5
        power += -int(np.int64(exponent)) if code == _MINUS else int(np.int64(exponent))
    if not 0 < count <= 19:
        return math.nan, start
    return _scaled(digits, power) * (-1.0 if sign == _MINUS else 1.0), at


@inlined
def _pair(data: Bytes, at: int) -> int:
    """The value of two digits, or a negative number if they are not both digits."""
    tens, ones = _byte(data, at) - _ZERO, _byte(data, at + 1) - _ZERO
    return 10 * tens + ones if (np.uint64(tens) < np.uint64(10)) & (np.uint64(ones) < np.uint64(10)) else -10_000


@inlined
def _iso_date(data: Bytes, start: int, spaced: bool) -> tuple[float, int]:
    """The seconds since 1970 of the ISO 8601 stamp at `start`, or NaN if there is none, and where it ends.

    They are summed as `dates.readings` sums them. A space may stand before the time of day only if `spaced` is set.
    """
    year = 100 * _pair(data, start) + _pair(data, start + 2)
    month, day = _pair(data, start + 5), _pair(data, start + 8)
    if year < 1000 or not 1 <= month <= 12 or _byte(data, start + 4) != _MINUS or _byte(data, start + 7) != _MINUS:
        return math.nan, start
    leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    if not 1 <= day <= _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + (leap & (month == 2)):
        return math.nan, start
    past = year - 1
    days = 365 * past + past // 4 - past // 100 + past // 400 + _DAYS_BEFORE[month - 1] + (leap & (month > 2)) + day
    midnight, at = 86400.0 * float(days - 719_163), start + 10
    hour, minute, code = _pair(data, at + 1), _pair(data, at + 4), _byte(data, at)
    if not (code == _UPPER_T or (spaced and code == _SPACE)) or _byte(data, at + 3) != _COLON:
        return midnight, at
    if hour < 0 or not 0 <= minute < 60:
        return math.nan, start
    whole, fraction, at = 3600 * hour + 60 * minute, 0.0, at + 6
    second = _pair(data, at + 1)
    if _byte(data, at) == _COLON and 0 <= second < 60:
        whole, at = whole + second, at + 3
        if _byte(data, at) == _POINT:
            digits, end = _digits(data, at + 1, np.uint64(0))
            if 0 < end - at - 1 < 16:
                fraction, at = float(digits) / _EXACT_TENS[end - at - 1], end
    hour, minute, code = _pair(data, at + 1), _pair(data, at + 4), _byte(data, at)
    if ((code == _PLUS) | (code == _MINUS)) and _byte(data, at + 3) == _COLON and hour >= 0 and minute >= 0:
        whole, at = whole - (3600 * hour + 60 * minute) * (1 if code == _PLUS else -1), at + 6
    return midnight + (whole + fraction), at + (code == _UPPER_Z)


@inlined
def _is_blank(code: int, delimiter: int) -> bool:
    return (code == _SPACE) | ((code == _TAB) & (delimiter != _TAB))


@inlined
def _ends_line(code: int) -> bool:
    return (code == _FEED) | (code == _RETURN)


@inlined
def _ends_cell(code: int, delimiter: int) -> bool:
    return (code == delimiter) | _ends_line(code) | ((code == _TAB) & (delimiter == _SPACE))


@inlined
def _cell_end(data: Bytes, at: int, delimiter: int, quoted: bool) -> tuple[int, int]:
    """Where the text of a cell ends, and where its delimiter or line end is: -1 if its quotes are not plain."""
    first = at
    while _byte(data, at) != _QUOTE and not _ends_cell(_byte(data, at), _FEED if quoted else delimiter):
        at += 1
    end = at
    if (_byte(data, at) == _QUOTE) != quoted or not _ends_cell(_byte(data, at + quoted), delimiter):
        return end, -1
    while end > first and _is_blank(_byte(data, end - 1), delimiter):
        end -= 1
    return end, at + quoted


@inlined
def _spells_nan(data: Bytes, at: int) -> bool:
    return (
        _byte(data, at) | _CASE == _byte(data, at + 2) | _CASE == _LOWER_N and _byte(data, at + 1) | _CASE == _LOWER_A
    )


@compiled
def scan(
    data: Bytes, delimiter: int, modes: Integers, slots: Integers, least: int, blanks: bool, out: Array, odd: Integers
) -> tuple[int, int]:
    """Read whole lines, which `PADDING` line feeds must follow. A space as the delimiter means any run of blanks.

    Column c is read by `modes[c]` into `out[:, slots[c]]`, which must hold NaN. A line needs `least` cells, and an
    empty line is a row only if `blanks` is set. Each cell that is left to the caller gets a row of `odd`: its row,
    column, start and end. The result is the number of rows and of odd cells, or (-1, 0) if some line is not plain.
    """
    at = row = odd_cells = 0
    while at < len(data) - PADDING:
        if _byte(data, at) in _COMMENT_MARKS:
            return -1, 0
        column, filled = 0, False
        while column or not _ends_line(_byte(data, at)):
            tabbed = False
            while _is_blank(_byte(data, at), delimiter):
                tabbed, at = tabbed | (_byte(data, at) == _TAB), at + 1
            quoted = _byte(data, at) == _QUOTE
            start = end = at = at + quoted
            mode, value = modes[column] if column < len(modes) else SKIP, math.nan
            if mode == ISO_DATE:
                value, end = _iso_date(data, start, quoted or delimiter != _SPACE)
            elif mode & (POINT | COMMA):
                value, end = _number(data, start, mode if quoted or delimiter != _COMMA else mode & POINT)
            at = read = end
            if quoted or not _ends_cell(_byte(data, at), delimiter):
                end, at = _cell_end(data, at, delimiter, quoted)
            if at < 0 or row >= len(out) or (quoted and tabbed) or (end > start and column >= len(modes)):
                return -1, 0
            if end == read and not math.isnan(value):
                out[row, slots[column]] = value
            elif end > start and mode != SKIP and (mode == LABEL or end - start != 3 or not _spells_nan(data, start)):
                odd[odd_cells, 0], odd[odd_cells, 1], odd[odd_cells, 2], odd[odd_cells, 3] = row, column, start, end
                odd_cells += 1
            column, filled = column + 1, filled | (end > start)
            while delimiter == _SPACE and _is_blank(_byte(data, at), delimiter):
                at += 1
            if _ends_line(_byte(data, at)):
                break
            at += delimiter != _SPACE
        if column and (column < least or not filled):
            return -1, 0
        row += column > 0 or blanks
        while _byte(data, at) == _RETURN:
            at += 1
        at += _byte(data, at) == _FEED
    return row, odd_cells
