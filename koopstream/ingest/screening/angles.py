"""Angles that wrap: in degrees or radians, and either centred on zero or starting from it."""

import math

from koopstream.ingest.screening.jitable import jitable
from koopstream.learning.arrays import Array

DEGREES, RADIANS = 360.0, 2 * math.pi
_ROUNDING = 1.001  # a rounded angle may lie just outside its range
_LARGEST_SURPRISE = 1 / 12  # of a turn: how far a step across the seam may be from the expected one
_FEWEST = 6  # readings from which an angle can be recognised


@jitable
def is_angle(value: float, period: float) -> bool:
    """Whether an angle with this period can have this value."""
    return abs(value) <= _ROUNDING * period


@jitable
def nearest(value: float, reference: float, period: float) -> float:
    """`value`, moved by whole turns to lie nearest to `reference`. It stays as it is if it cannot be such an angle."""
    if period and is_angle(value, period) and abs(value - reference) > period / 2:
        return value - period * math.floor((value - reference) / period + 0.5)
    return value


@jitable
def period_of_jump(before: float, after: float) -> float:
    """The period of the angle that could have wrapped between two readings, or 0."""
    jump, size = abs(after - before), max(abs(before), abs(after))
    if jump > DEGREES / 2 and is_angle(size, DEGREES):
        return DEGREES
    return RADIANS if jump > RADIANS / 2 and is_angle(size, RADIANS) else 0.0


@jitable
def wraps_at(values: Array, at: int, period: float) -> bool:
    """Whether the jump to `values[at]` is an ordinary step of an angle across the end of its range.

    All the values must lie in one range of a turn, and the jump less a turn must be like the other steps.
    """
    low, high, whole, zeros, mean = math.inf, -math.inf, True, 0, 0.0
    for index in range(len(values)):
        value = values[index]
        low, high, whole, zeros = min(low, value), max(high, value), whole and value % 1 == 0, zeros + (value == 0)
        mean += _step(values, index, period) / (len(values) - 1) if index else 0.0
    in_range = is_angle(2 * max(-low, high), period) or (low >= 0 and is_angle(high, period))
    rests_at_zero = zeros > 1 + len(values) // 8  # as a power or a count does, which may jump by anything
    if not in_range or rests_at_zero or len(values) < _FEWEST or (whole and period == RADIANS):
        return False
    # The mean deviation of the steps, with the larger ones cut down again and again, so that a few cannot inflate it.
    deviation = largest = period
    for _ in range(4):
        cap, deviation, largest = 4 * deviation, 0.0, 0.0
        for index in range(1, len(values)):
            surprise = abs(_step(values, index, period) - mean)
            deviation, largest = deviation + min(cap, surprise) / (len(values) - 1), max(largest, surprise)
    if deviation > period / 16 or largest > period / 4:
        return False
    crossing = _step(values, at, period)
    surprise = min(abs(crossing - mean), abs(crossing - _step(values, at - 1 if at > 1 else at + 1, period)))
    rounding = 1.0 if whole else 1e-4 * period
    if values[at] == 0 or values[at - 1] == 0:  # more often, something is switched on or off
        return surprise <= 2 * rounding
    return surprise <= min(max((4 if whole else 5) * deviation, rounding), _LARGEST_SURPRISE * period)


@jitable
def _step(values: Array, at: int, period: float) -> float:
    """The shortest way round from the value before to `values[at]`."""
    return float(nearest(values[at], values[at - 1], period) - values[at - 1])
