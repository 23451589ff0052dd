"""The numbers that instruments and loggers write in place of a reading."""

from koopstream.ingest.screening.jitable import jitable

NO_CODE = 0
POSSIBLE = 1  # also an ordinary value of many quantities, or the limit of a converter
LIKELY = 2  # a code wherever it is out of place
CERTAIN = 3  # a code even on a channel that has shown nothing else

_LIMITS = (32767.0, 32768.0, 65535.0, 2147483647.0, 2147483648.0, 4294967295.0, 1e20, 1e30)
# An overload and a missing value in SCPI, netCDF's fill value, and the largest number in single precision.
_OVERLOADS = (9.9e37, 9.91e37, 9.96921e36, 3.402823e38)
_NINES = (1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9)  # a code of nines is just below one of these


@jitable
def may_be_code(value: float) -> bool:
    """A quick test that every code passes, and few other readings."""
    size = abs(value)
    return size >= 99 and (size >= 32767 or size < 100 or 999 <= size < 1e3 or 9999 <= size < 1e4)


@jitable
def code_rank(value: float) -> int:
    """How surely `value` is a code. Those of nines are such as 99, 999.9 and -9999, and the -999.25 of well logs."""
    size = abs(value)
    if not may_be_code(value):
        return NO_CODE
    for power in _NINES:
        short = power - size
        if short == 1 or abs(short - 0.1) < 1e-3 or abs(short - 0.01) < 1e-3 or value == -999.25:
            return POSSIBLE if size < 100 else LIKELY if 0 < value < 1e3 else CERTAIN
    for overload in _OVERLOADS:
        if abs(size - overload) < 1e-6 * overload:
            return CERTAIN
    for limit in _LIMITS:
        if size == limit:
            return POSSIBLE
    return NO_CODE
