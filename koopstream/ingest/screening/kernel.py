"""The loop over rows. Nearly every reading passes a quick test here, and only the rest are judged in full.

A verdict depends on the last rows that were let through, on the next `AHEAD` rows, and on a few numbers for each
channel, which are one row of a table. It never depends on where the rows were cut.
"""

import math

import numpy as np

from koopstream.ingest.screening.angles import DEGREES, RADIANS, is_angle, nearest, period_of_jump, wraps_at
from koopstream.ingest.screening.codes import CERTAIN, code_rank, may_be_code
from koopstream.ingest.screening.habits import habits_of
from koopstream.ingest.screening.verdict import BAD, CODE, CONFIRMING, GOOD, LONGEST_GLITCH, WAIT, is_answered, judge
from koopstream.learning.arrays import LARGEST, Array, Mask
from koopstream.learning.compiling import compiled, inlined

AHEAD = 40  # rows, with the suspect's own
OPENING = 24  # rows of a channel with no history, which are judged against each other
_YOUNG = 16  # rows after which it has a history

# The table's columns.
IS_INPUT, IS_NAMED_ANGLE = 0, 1
PERIOD = 2  # of an angle; 0 for any other channel
TURNS = 3  # that are added to an angle
LAST = 4  # reading that was let through; NaN before the first
SILENT = 5  # rows since then, up to the length of the history
AGE = 6  # rows since the channel's history began, up to _YOUNG
CLEARED = 7  # coming rows that its opening has found to be good
BAD_RUN = 8  # readings that were set aside since the last good one, not counting codes
RUNNING_CODE = 9  # the code that the channel is repeating; NaN if none
COLUMNS = 10

_JUMP = 3.0  # a reading is suspect unless three recent steps were at least a third as large as its own
_CORE = 8.0  # typical deviations from the median within which the readings of an opening are good


@compiled
def screen_rows(
    values: Array, starts: Mask, final: bool, exact: bool, history: Array, newest: int, table: Array, cleaned: Array
) -> tuple[int, int, int, bool]:
    """Judge rows until one must wait, and write them to `cleaned`, with NaN for what is missing or bad.

    `history` is a ring of the last rows, whose length is a power of two, and `newest` the position of its last. With
    `final` nothing waits. With `exact` nothing is judged, and only the named angles are unwrapped. Returns the numbers
    of rows that are done, of bad readings and of incomplete rows, and whether the set of angles has changed.
    """
    rows, channels = values.shape
    scratch = np.empty((3, len(history) + AHEAD))
    verdicts = np.empty(channels, dtype=np.int8)
    bad = incomplete = 0
    new_angles = False
    for row in range(rows):
        for channel in range(channels):
            value, verdict = values[row, channel], GOOD
            if exact or not math.isfinite(value):
                pass
            elif abs(value) > LARGEST or value == table[channel, RUNNING_CODE]:
                verdict = CODE
            elif not table[channel, CLEARED] and _is_suspect(value, history, newest, table, channel):
                period = table[channel, PERIOD]
                following = values[row : row + AHEAD]
                more_to_come = not final and len(following) < AHEAD
                verdict = _examine(following, starts[row:], more_to_come, history, newest, table, channel, scratch)
                new_angles |= table[channel, PERIOD] != period
                if verdict == WAIT:
                    return row, bad, incomplete, new_angles
            verdicts[channel] = verdict
        newest = (newest + 1) & (len(history) - 1)
        missing = False
        for channel in range(channels):
            value, period = values[row, channel], table[channel, PERIOD]
            if verdicts[channel] == GOOD and math.isfinite(value):
                history[newest, channel], cleaned[row, channel] = value, _let_through(value, table, channel)
                new_angles |= table[channel, PERIOD] != period
            else:
                history[newest, channel] = cleaned[row, channel] = math.nan
                _pass_over(value, verdicts[channel], len(history), table, channel)
                bad += verdicts[channel] != GOOD
                missing |= verdicts[channel] == GOOD
            table[channel, CLEARED] = max(0.0, table[channel, CLEARED] - 1)
        incomplete += missing
    return rows, bad, incomplete, new_angles


@inlined
def _let_through(value: float, table: Array, at: int) -> float:
    """Note a good reading, and return it unwrapped."""
    last, period = table[at, LAST], table[at, PERIOD]
    table[at, LAST], table[at, SILENT], table[at, BAD_RUN], table[at, RUNNING_CODE] = value, 0, 0, math.nan
    table[at, AGE] = min(_YOUNG, table[at, AGE] + 1)
    if not period:
        return value
    if not is_angle(value, period) and not (table[at, IS_NAMED_ANGLE] and period == DEGREES):
        # A named angle is taken to be in radians until it is too large for that. Any other was no angle after all.
        period = DEGREES if table[at, IS_NAMED_ANGLE] else 0.0
        table[at, PERIOD], table[at, TURNS] = period, 0
    if period and not math.isnan(last):
        table[at, TURNS] -= math.floor((value - last) / period + 0.5)
    return float(value + period * table[at, TURNS])


@inlined
def _pass_over(value: float, verdict: int, history_rows: int, table: Array, at: int) -> None:
    """Note a reading that is missing or bad."""
    if verdict == CODE:
        table[at, RUNNING_CODE] = value
    table[at, BAD_RUN] += verdict == BAD
    table[at, SILENT] = min(history_rows, table[at, SILENT] + 1)
    if table[at, SILENT] == history_rows:  # the channel starts afresh, except that an angle keeps its turns
        table[at, AGE] = table[at, BAD_RUN] = 0
        table[at, LAST] = table[at, LAST] if table[at, PERIOD] else math.nan
    elif table[at, AGE]:
        table[at, AGE] = min(_YOUNG, table[at, AGE] + 1)


@inlined
def _is_suspect(value: float, history: Array, newest: int, table: Array, at: int) -> bool:
    """The quick test. It looks back only until it has found steps like this one, which mostly takes a few rows."""
    last, period = table[at, LAST], table[at, PERIOD]
    if table[at, AGE] < _YOUNG:
        return True
    if value == last:
        return False
    if (may_be_code(value) and code_rank(value)) or period_of_jump(last, value) > period:
        return True
    least, wanted, later = abs(nearest(value, last, period) - last) / _JUMP, 3, math.nan
    for age in range(len(history)):
        earlier = history[(newest - age) & (len(history) - 1), at]
        if value == 0:  # a zero is ordinary only among others
            wanted -= earlier == 0
        elif not math.isnan(earlier):
            wanted -= abs(nearest(earlier, later, period) - later) >= least
            later = earlier
        if not wanted:
            return False
    return True


@inlined
def _examine(
    following: Array,
    starts: Mask,
    more_to_come: bool,
    history: Array,
    newest: int,
    table: Array,
    at: int,
    scratch: Array,
) -> int:
    """The verdict on channel `at` of the first of the rows `following`."""
    raw, age = following[0, at], int(table[at, AGE])
    young = age < _YOUNG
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


@inlined
def _first_wrap(values: Array, first: int, known_period: float) -> int:
    """The first position from `first` on at which the values show a longer period than the known one, or 0."""
    for index in range(first, len(values)):
        period = period_of_jump(values[index - 1], values[index])
        if period > known_period and wraps_at(values, index, period):
            return index
    return 0


@inlined
def _mostly_outside(values: Array, period: float) -> bool:
    outside = 0
    for value in values:
        outside += not is_angle(value, period)
    return 4 * outside > len(values)


@inlined
def _count_finite(values: Array) -> int:
    count = 0
    for value in values:
        count += math.isfinite(value)
    return count


@inlined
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


@inlined
def _insert(ordered: Array, count: int, value: float) -> None:
    """One step of an insertion sort: put `value` among the first `count`."""
    while count and ordered[count - 1] > value:
        ordered[count] = ordered[count - 1]
        count -= 1
    ordered[count] = value
