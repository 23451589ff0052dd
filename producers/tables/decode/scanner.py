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
def _number(data: Bytes, at: int, end: int, marks: int) -> float:
    """The number in data[at:end], or NaN if it is not a plain one."""
    negative = data[at] == _MINUS
    if negative or data[at] == _PLUS:
        at += 1
    digits, significant, first, mark = np.uint64(0), 0, at, -1
    while at < end:
        code = data[at]
        if _ZERO <= code < _ZERO + 10:
            digits = digits * np.uint64(10) + np.uint64(code - _ZERO)
            significant += significant > 0 or code != _ZERO
        elif mark < 0 and ((code == _POINT and marks & POINT) or (code == _COMMA and marks & COMMA)):
            mark = at
        else:
            break
        at += 1
    if at == first or mark == at - 1 or significant > 19:
        return math.nan
    power = mark + 1 - at if mark >= 0 else 0
    if at < end:
        signed = data[at + 1] == _MINUS or data[at + 1] == _PLUS
        length = end - at - 1 - signed
        exponent = _integer(data, end - length, length, end) if 0 < length < 5 else -1
        if data[at] | _CASE != _LOWER_E or exponent < 0:
            return math.nan
        power += -exponent if data[at + 1] == _MINUS else exponent
    value = _scaled(digits, power)
    return -value if negative else value


@inlined
def _integer(data: Bytes, at: int, length: int, end: int) -> int:
    """The value of `length` digits, or -1 if there are not that many before `end`."""
    value = 0
    for position in range(at, at + length):
        if position >= end or not _ZERO <= data[position] < _ZERO + 10:
            return -1
        value = 10 * value + data[position] - _ZERO
    return value


@inlined
def _iso_date(data: Bytes, at: int, end: int) -> float:
    """The seconds since 1970 of an ISO 8601 stamp, summed as `dates.readings` sums them, or NaN for any other form."""
    year, month, day = _integer(data, at, 4, end), _integer(data, at + 5, 2, end), _integer(data, at + 8, 2, end)
    if year < 1000 or not 1 <= month <= 12 or day < 1 or data[at + 4] != _MINUS or data[at + 7] != _MINUS:
        return math.nan
    leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    if day > _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1] + (leap and month == 2):
        return math.nan
    past = year - 1
    days = 365 * past + past // 4 - past // 100 + past // 400 + _DAYS_BEFORE[month - 1] + (leap and month > 2) + day
    midnight, at = 86400.0 * (days - 719_163), at + 10
    if at == end:
        return float(midnight)
    hour, minute = _integer(data, at + 1, 2, end), _integer(data, at + 4, 2, end)
    if hour < 0 or not 0 <= minute < 60 or (data[at] != _UPPER_T and data[at] != _SPACE) or data[at + 3] != _COLON:
        return math.nan
    whole, fraction, at = 3600 * hour + 60 * minute, 0.0, at + 6
    if data[at] == _COLON and 0 <= _integer(data, at + 1, 2, end) < 60:
        whole, at = whole + _integer(data, at + 1, 2, end), at + 3
        length = 0
        while data[at] == _POINT and length < 12 and _integer(data, at + 1 + length, 1, end) >= 0:
            length += 1
        if length:
            fraction, at = _integer(data, at + 1, length, end) / _EXACT_TENS[length], at + 1 + length
    if end - at == 6 and (data[at] == _PLUS or data[at] == _MINUS) and data[at + 3] == _COLON:
        hour, minute = _integer(data, at + 1, 2, end), _integer(data, at + 4, 2, end)
        if hour < 0 or minute < 0:
            return math.nan
        whole -= (3600 * hour + 60 * minute) * (1 if data[at] == _PLUS else -1)
    elif at != end and (end - at != 1 or data[at] != _UPPER_Z):
        return math.nan
    return float(midnight + (whole + fraction))


@inlined
def _is_blank(code: int, delimiter: int) -> bool:
    return code == _SPACE or (code == _TAB and delimiter != _TAB)


@inlined
def _ends_line(code: int) -> bool:
    return (code == _FEED) | (code == _RETURN)


@inlined
def _spells_nan(data: Bytes, at: int, end: int) -> bool:
    return bool(
        end - at == 3 and data[at] | _CASE == data[at + 2] | _CASE == _LOWER_N and data[at + 1] | _CASE == _LOWER_A
    )


@inlined
def _cell(data: Bytes, at: int, delimiter: int) -> tuple[int, int, int]:
    """The start and end of the cell's text, and where its delimiter or line end is: -1 if its quotes are not plain."""
    while _is_blank(data[at], delimiter):
        at += 1
    quoted = data[at] == _QUOTE
    if quoted and at and data[at - 1] == _TAB and delimiter != _TAB:
        return 0, 0, -1
    start = at = at + quoted
    stop = _QUOTE if quoted else delimiter
    while data[at] != stop and (
        data[at] > _QUOTE or not (data[at] == _QUOTE or _ends_line(data[at]) or (data[at] == _TAB and stop == _SPACE))
    ):
        at += 1
    end = at
    if (data[at] == _QUOTE) != quoted:
        return 0, 0, -1
    at += quoted
    if not (data[at] == delimiter or _ends_line(data[at]) or (delimiter == _SPACE and data[at] == _TAB)):
        return 0, 0, -1
    while end > start and _is_blank(data[end - 1], delimiter):
        end -= 1
    return start, end, at


@compiled
def scan(
    data: Bytes, delimiter: int, modes: Integers, slots: Integers, least: int, blanks: bool, out: Array, odd: Integers
) -> tuple[int, int]:
    """Read lines, the last of which must end in a line feed. A space as the delimiter stands for any run of blanks.

    Column c is read by `modes[c]` into `out[:, slots[c]]`, which must hold NaN. A line needs `least` cells, and an
    empty line is a row only if `blanks` is set. Each cell that is left to the caller gets a row of `odd`: its row,
    column, start and end. The result is the number of rows and of odd cells, or (-1, 0) if some line is not plain.
    """
    at = row = odd_cells = 0
    while at < len(data):
        if data[at] in _COMMENT_MARKS:
            return -1, 0
        if _ends_line(data[at]):
            row += blanks
        else:
            column, filled = 0, False
            while True:
                start, end, at = _cell(data, at, delimiter)
                if at < 0 or row >= len(out) or (end > start and column >= len(modes)):
                    return -1, 0
                filled |= end > start
                if end > start and modes[column] != SKIP:
                    mode, value = modes[column], math.nan
                    if mode == ISO_DATE:
                        value = _iso_date(data, start, end)
                    elif mode != LABEL:
                        value = _number(data, start, end, mode)
                    if not math.isnan(value):
                        out[row, slots[column]] = value
                    elif mode == LABEL or not _spells_nan(data, start, end):
                        odd[odd_cells, 0], odd[odd_cells, 1] = row, column
                        odd[odd_cells, 2], odd[odd_cells, 3] = start, end
                        odd_cells += 1
                column += 1
                while delimiter == _SPACE and _is_blank(data[at], delimiter):
                    at += 1
                if _ends_line(data[at]):
                    break
                at += delimiter != _SPACE
            if column < least or not filled:
                return -1, 0
            row += 1
        while data[at] == _RETURN:
            at += 1
        at += data[at] == _FEED
    return row, odd_cells
