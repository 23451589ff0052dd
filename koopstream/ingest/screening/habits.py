"""What a channel's recent readings say about its next one."""

import math
from typing import NamedTuple

from koopstream.ingest.screening.jitable import jitable
from koopstream.learning.arrays import Array

FAR = 1.5  # spreads beyond the recent range from which a reading is far: about 10 σ from the mean of normal noise
ABSURD = 100.0  # spreads from which a reading is far on any channel but a spiky count
_ABSURD_COUNT = 300.0
_LARGEST_BURST = 1000.0  # a count may always rise by so much
_FAR_FROM_ZERO = 1e12  # on a channel that shows nothing but zeros, and so no scale, only an overload is far
_STEPS_TO_A_SPREAD = 10.0
_NORMAL_TAIL = 4.0  # the extremes of some hundred normal readings lie within so many mean deviations of their mean
_FEW, _MANY = 8, 64  # readings that tell nothing of the spread, and that tell it well


class Habits(NamedTuple):
    last: float
    low: float  # the recent range, without its one most extreme reading at either end, but always with `last`
    high: float
    step: float  # the third largest step, as one spike that was let through makes two
    spread: float  # the range's width or, if that is less, ten such steps: a trend must not hide a glitch
    drift: float  # how far a smooth channel now moves in a row; 0 for a noisy one
    tail: float  # how far the range reaches from the mean, in mean absolute deviations
    readings: int
    moves: int  # steps that are not zero
    lively: bool  # it moves often, unlike a switch, a set point or a channel at rest
    whole: bool  # every reading is a whole number
    has_zeros: bool  # two or more, as one may be a drop-out that was let through


@jitable
def habits_of(past: Array) -> Habits:
    """From one or more readings, oldest first."""
    count, last = len(past), past[-1]
    lowest = low = math.inf
    highest = high = -math.inf
    first = second = step = total = deviation = recent = 0.0
    moves, zeros, whole = 0, 0, True
    for index in range(count):
        value = past[index]
        low, lowest = min(low, max(lowest, value)), min(lowest, value)
        high, highest = max(high, min(highest, value)), max(highest, value)
        size = abs(value - past[max(0, index - 1)])
        step, second, first = max(step, min(second, size)), max(second, min(first, size)), max(first, size)
        recent = max(recent, size) if index >= count - _FEW else 0.0
        total, moves = total + value, moves + (size > 0)
        whole, zeros = whole and value % 1 == 0, zeros + (value == 0)
    low, high = (lowest, highest) if count < _MANY else (min(low, last), max(high, last))
    mean = total / count
    for value in past:
        deviation += abs(value - mean) / count
    spread = min(high - low, _STEPS_TO_A_SPREAD * step) if step else high - low
    drift = min(recent, step) if spread >= 3 * step else 0.0
    tail = max(high - mean, mean - low) / deviation if deviation else 0.0
    lively = count >= _FEW and moves >= max(4, count // 8)
    return Habits(last, low, high, step, spread, drift, tail, count, moves, lively, whole, zeros > 1)


@jitable
def excess(habits: Habits, value: float) -> float:
    """How far `value` lies outside the recent range. It is negative inside."""
    return max(value - habits.high, habits.low - value)


@jitable
def level(habits: Habits) -> float:
    return max(abs(habits.low), abs(habits.high))


@jitable
def is_count(habits: Habits) -> bool:
    """Whether the channel is like a count or a rainfall: it keeps near a floor at zero, and bursts are its nature."""
    width = habits.high - habits.low
    skewed = habits.tail > _NORMAL_TAIL and habits.low <= 0.02 * width
    return habits.low >= 0 and (habits.has_zeros or skewed or (habits.whole and habits.low <= 2 * width))


@jitable
def far_from(habits: Habits, value: float, is_input: bool) -> float:
    """The excess from which a reading on the side of `value` is far."""
    spread = habits.spread or level(habits)
    if not spread:
        return _FAR_FROM_ZERO
    if value > habits.high and is_count(habits):
        ranges = min(_ABSURD_COUNT, max(20.0, 3 * habits.tail**2)) if habits.lively and not is_input else _ABSURD_COUNT
        return max(ranges * (habits.high - habits.low or spread), _LARGEST_BURST if habits.whole else 0.0)
    if is_input or not habits.lively:
        return ABSURD * spread
    heavy_tails = max(1.0, habits.tail / _NORMAL_TAIL) ** 2
    return min(ABSURD, FAR * heavy_tails * (1 if habits.readings >= _MANY else 2)) * spread
