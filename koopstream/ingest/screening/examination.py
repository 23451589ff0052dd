"""The full examination of a reading that has failed the quick test.

Its verdict depends on the last rows that were let through, on the next `AHEAD` rows, and on the channel's row of the
table. It never depends on where the rows were cut.
"""

import math
from typing import Any

import numpy as np

from koopstream.ingest.screening.angles import DEGREES, RADIANS, is_angle, nearest, period_of_jump, wraps_at
from koopstream.ingest.screening.channel_table import (
    AGE,
    BAD_RUN,
    CLEARED,
    IS_INPUT,
    IS_NAMED_ANGLE,
    PERIOD,
    TURNS,
    YOUNG,
)
from koopstream.ingest.screening.codes import CERTAIN, code_rank
from koopstream.ingest.screening.habits import habits_of
from koopstream.ingest.screening.jitable import jitable
from koopstream.ingest.screening.verdict import BAD, CODE, CONFIRMING, GOOD, LONGEST_GLITCH, WAIT, is_answered, judge
from koopstream.learning.arrays import LARGEST, Array, Mask
from koopstream.learning.compiling import compiled

AHEAD = 40  # rows, with the suspect's own
OPENING = 24  # rows of a channel with no history, which are judged against each other
_CORE = 8.0  # typical deviations from the median within which the readings of an opening are good
_WORTH_COMPILING = 1000  # verdicts in one process; the interpreter takes up to a millisecond for each


class Examiner:
    """Calls `examine`, and compiles it only once it is needed often. That spares most first runs several seconds."""

    def __init__(self) -> None:
        self._verdicts, self._compiled = 0, compiled(examine, allocates=False)

    def __call__(self, *arguments: Any) -> int:
        if self._verdicts >= _WORTH_COMPILING:
            return self._compiled(*arguments)
        with np.errstate(all="ignore"):
            verdict = examine(*arguments)
        self._verdicts += verdict != WAIT
        return verdict


def examine(
    following: Array,
    starts: Mask,
    more_to_come: bool,
    history: Array,
    newest: int,
    table: Array,
    at: int,
    scratch: Array,
) -> int:
    """The verdict on channel `at` of the first of the rows `following`. It may find that the channel is an angle.

    `history` is a ring of the rows before, whose length is a power of two, and `newest` the position of its last.
    `scratch` has three rows, each as long as the history and `AHEAD` together.
    """
    raw, age = following[0, at], int(table[at, AGE])
    young = age < YOUNG
    if not age and code_rank(raw) == CERTAIN:
        return CODE
    if young and more_to_come and len(following) < OPENING - age:
        return WAIT

    # The readings of the history, and then this one or, in an opening, all of its own.
    context, known = scratch[0], 0
    for back in range((age if young else len(history)) - 1, -1, -1):
        context[known] = history[(newest - back) & (len(history) - 1), at]
        known += not math.isnan(context[known])
    size, period = known, table[at, PERIOD]
    for row in range(min(len(following), OPENING - age if young else 1)):
        context[size] = following[row, at]
        size += abs(context[size]) <= LARGEST and not (young and code_rank(context[size]))
    crossing = _first_wrap(context[:size], max(1, known), period)
    if crossing and not starts[crossing - known]:
        period = table[at, PERIOD] = period_of_jump(context[crossing - 1], context[crossing])
        table[at, TURNS] = 0
    elif young and table[at, IS_NAMED_ANGLE] and period == RADIANS and _mostly_outside(context[:size], RADIANS):
        period = table[at, PERIOD] = DEGREES
    if not size:  # the channel has given nothing but codes
        return CODE if abs(raw) > 1000 and not table[at, IS_INPUT] else GOOD
    period *= is_angle(raw, period)  # what cannot be an angle is judged against the readings as they came
    for index in range(1, size if period else 0):
        context[index] = nearest(context[index], context[index - 1], period)

    past = context[:known]
    if young:
        core = _core(context[:size], known, scratch[1], scratch[2])
        if core == size and size - known == _count_finite(following[: OPENING - age, at]):
            table[at, CLEARED] = min(len(following), OPENING - age)
            return GOOD
        past = scratch[1, :core]
    ahead, count = scratch[2], 0
    for value in following[:, at]:
        if abs(value) <= LARGEST:
            ahead[count], count = nearest(value, past[-1], period), count + 1
    earlier, is_input = int(table[at, BAD_RUN]), table[at, IS_INPUT] != 0
    verdict, run = judge(habits_of(past), ahead[:count], raw, earlier, is_input, more_to_come)
    if verdict != BAD or earlier:
        return verdict
    if more_to_come and len(following) < run + CONFIRMING:
        return WAIT
    return GOOD if is_answered(history, newest, following[: run + CONFIRMING], at) else BAD


@jitable
def _first_wrap(values: Array, first: int, known_period: float) -> int:
    """The first position from `first` on at which the values show a longer period than the known one, or 0."""
    for index in range(first, len(values)):
        period = period_of_jump(values[index - 1], values[index])
        if period > known_period and wraps_at(values, index, period):
            return index
    return 0


@jitable
def _mostly_outside(values: Array, period: float) -> bool:
    outside = 0
    for value in values:
        outside += not is_angle(value, period)
    return 4 * outside > len(values)


@jitable
def _count_finite(values: Array) -> int:
    count = 0
    for value in values:
        count += math.isfinite(value)
    return count


@jitable
def _core(values: Array, known: int, core: Array, work: Array) -> int:
    """Write the readings of an opening that agree with most others to `core`, and return their number.

    The first `known` values have been let through already. They come last, to stand for the channel's latest.
    """
    work = work[: len(values)]
    for index in range(len(values)):
        _insert(work, index, values[index])
    median = work[len(values) // 2]
    for index in range(len(values)):
        _insert(work, index, abs(values[index] - median))
    typical, resting = work[3 * len(values) // 5], 0
    for deviation in work:
        resting += deviation == 0
    if not typical and len(values) - resting > LONGEST_GLITCH:  # a switch, or solar power that begins at night
        typical = work[resting + (len(values) - resting - 1) // 4]
    reach, count = _CORE * typical, 0
    for index in range(known, known + len(values)):
        value = values[index % len(values)]
        if index >= len(values) or abs(value - median) <= reach:
            core[count], count = value, count + 1
    return count


@jitable
def _insert(ordered: Array, count: int, value: float) -> None:
    """One step of an insertion sort: put `value` among the first `count`."""
    while count and ordered[count - 1] > value:
        ordered[count] = ordered[count - 1]
        count -= 1
    ordered[count] = value
