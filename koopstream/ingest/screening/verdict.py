"""The verdict on one suspect reading, from the channel's habits and the readings that follow.

A reading is bad if it is far outside the channel's recent range, and the channel then goes on as if nothing had
happened. A step that stays, a transient that dies away and a blow that another channel answers are data.
"""

import math

from koopstream.ingest.screening.codes import LIKELY, code_rank
from koopstream.ingest.screening.habits import ABSURD, Habits, excess, far_from, is_count, level
from koopstream.ingest.screening.jitable import jitable
from koopstream.learning.arrays import Array

GOOD, WAIT, BAD = 0, 1, 2
CODE = 3  # bad, and so is every repeat of it that follows, however long that goes on

LONGEST_GLITCH = 3  # readings in a run of differing values; a longer run is a pulse
LONGEST_RUN = 20  # readings in a run of zeros, of one repeated value or of absurd values
CONFIRMING = 4  # ordinary readings after a run that settle the verdict
_FAR_PENALTY, _RINGING_PENALTY = 1.5, 3.0  # ordinary readings that a lone far one, or any other departure, cancels
_GIVE_UP = -7.0  # the score at which the channel has not returned
_BEYOND_ANY_PULSE = 1e5  # spreads
_ANSWER_HISTORY = 32  # rows against which another channel's answer is judged
_NEIGHBOURS = 16  # channels on either side that are asked for an answer


@jitable
def judge(
    habits: Habits, ahead: Array, raw: float, earlier: int, is_input: bool, more_to_come: bool
) -> tuple[int, int]:
    """The verdict on `ahead[0]` and, if it is BAD, the length of the run that it begins.

    `ahead` has the channel's readings from the suspect on, and `raw` is the suspect before any unwrapping. `earlier`
    counts the bad readings just before it. With `more_to_come`, the verdict is WAIT rather than a guess.
    """
    value = ahead[0]
    if _is_code(habits, value, code_rank(raw)):
        return CODE, 0
    far, outside = far_from(habits, value, is_input), excess(habits, value)
    dropout = raw == 0 and _is_dropout(habits, value, is_input)
    if outside <= far and not dropout:
        return GOOD, 0
    absurd = outside > ABSURD * habits.spread and abs(value) > 10 * level(habits)

    run, constant = 1, True
    while run < len(ahead) and (ahead[run] == value or excess(habits, ahead[run]) > far):
        constant = constant and ahead[run] == value
        run += 1
        if earlier + run > (LONGEST_RUN if constant or absurd else LONGEST_GLITCH):
            return (CODE if constant and absurd and habits.lively and not is_input else GOOD), 0
    if not constant and run < len(ahead) and not earlier and _is_pulse(habits, ahead[:run], far):
        return GOOD, 0

    if run < len(ahead) and 3 * abs(ahead[run] - value) < abs(ahead[run] - habits.last) and outside <= far:
        return GOOD, 0  # a counter that starts again from zero

    # A sequential test of whether the channel has returned, which allows for further glitches among the readings.
    score, jump, was_back = 0.0, abs(value - habits.last), True
    for index in range(run, len(ahead)):
        if ahead[index] == value or code_rank(ahead[index]) >= LIKELY:
            continue
        is_back = _is_back(habits, ahead[index], index + earlier, jump)
        if is_back:
            score += 1
        elif excess(habits, ahead[index]) > min(far, outside / 2) > 0 or ahead[index] == 0:
            score -= _FAR_PENALTY if was_back else _RINGING_PENALTY
        elif index == run:
            return GOOD, 0
        else:
            score -= _RINGING_PENALTY
        was_back = is_back
        if not _GIVE_UP < score < CONFIRMING:
            return (BAD if score > 0 else GOOD), run
    if more_to_come:
        return WAIT, 0
    if score:
        return (BAD if score > 0 else GOOD), run
    # Nothing shows whether the channel comes back. To lose the first readings of a step costs less than a glitch does.
    return (BAD if earlier + run <= LONGEST_GLITCH and (dropout or absurd or outside > 5 * far) else GOOD), run


@jitable
def _is_code(habits: Habits, value: float, rank: int) -> bool:
    """Whether a number that is known as a code is out of place here. If so, there is no need to wait."""
    out_of_place = excess(habits, value) > 0.5 * habits.spread and abs(value - habits.last) > 0.5 * abs(value)
    if not rank or not out_of_place:
        return False
    return rank >= LIKELY or (habits.moves >= 2 and not is_count(habits)) or 0 < level(habits) < (abs(value) - 100) / 10


@jitable
def _is_dropout(habits: Habits, value: float, is_input: bool) -> bool:
    """Whether a reading of exactly zero is out of place. The bar is lower than for others, as zero is often a fault."""
    if habits.has_zeros or not habits.moves or (is_input and not habits.lively):
        return False
    if habits.moves < 4:
        return excess(habits, value) > 5 * (habits.high - habits.low)
    outside = excess(habits, value) > 0.7 * (habits.high - habits.low)
    return abs(value - habits.last) > (2 if outside else 6) * habits.step


@jitable
def _is_pulse(habits: Habits, run: Array, far: float) -> bool:
    """Whether two or more far readings have a shape that a plant gives: a quick decay, or a pulse of some length."""
    first, before, last = abs(run[0] - habits.last), abs(run[-2] - habits.last), abs(run[-1] - habits.last)
    ratio = last / before
    geometric = 0.3 < ratio / (last / first) ** (1 / (len(run) - 1)) < 3 and (len(run) > 2 or ratio > 0.05)
    if geometric and ratio < 0.7 and last * ratio <= 2 * (far + habits.spread):
        return True
    reversals = 0
    for index in range(2, len(run)):
        rise, next_rise = run[index - 1] - run[index - 2], run[index] - run[index - 1]
        reversals += (rise > far and next_rise < -far) or (rise < -far and next_rise > far)
    return len(run) > LONGEST_GLITCH and reversals < 2 and first < _BEYOND_ANY_PULSE * habits.spread


@jitable
def _is_back(habits: Habits, value: float, rows: int, jump: float) -> bool:
    """Whether a reading is where the channel might be anyway, so many `rows` after a `jump`.

    The larger the jump was, the less a small departure after it can be its effect.
    """
    usual = 0.4 * habits.spread + (rows + 1) * habits.drift
    return excess(habits, value) <= max(usual, min(0.05 * jump, 2 * habits.spread), 0.002 * jump)


@jitable
def is_answered(history: Array, newest: int, following: Array, suspect: int) -> bool:
    """Whether another channel leaps during the rows `following`, and is still disturbed in the last of them.

    `history` is a ring of the rows before those, and `newest` the position of its last.
    """
    for channel in range(max(0, suspect - _NEIGHBOURS), min(history.shape[1], suspect + _NEIGHBOURS + 1)):
        if channel != suspect and _answers(history[:, channel], newest, following[:, channel]):
            return True
    return False


@jitable
def _answers(history: Array, newest: int, following: Array) -> bool:
    last = previous = low = high = math.nan
    step, known = 0.0, 0
    for age in range(_ANSWER_HISTORY):
        value = history[(newest - age) % len(history)]
        if math.isnan(value):
            continue
        if not known:
            last = previous = low = high = value
        low, high, step = min(low, value), max(high, value), max(step, abs(value - previous))
        previous, known = value, known + 1
    leap, previous = 0.0, last
    for value in following:
        if math.isfinite(value) and value != 0 and not code_rank(value):
            leap, previous = max(leap, abs(value - previous)), value
    # A fault of the other channel's own is no answer: it is gone at once, or it repeats one value.
    least, disturbed = max(0.25 * (high - low), 0.03 * leap), 0
    for row in range(max(1, len(following) - CONFIRMING), len(following)):
        value = following[row]
        disturbed += value != following[row - 1] and least < max(value - high, low - value) < math.inf
    return known >= CONFIRMING and leap > 2 * step and disturbed >= CONFIRMING - 1
