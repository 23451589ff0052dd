"""The compiled loop over rows, with the quick test that nearly every reading passes."""

import math

from koopstream.ingest.screening.angles import DEGREES, is_angle, nearest, period_of_jump
from koopstream.ingest.screening.channel_table import (
    AGE,
    BAD_RUN,
    CLEARED,
    IS_NAMED_ANGLE,
    LAST,
    PERIOD,
    RUNNING_CODE,
    SILENT,
    TURNS,
    YOUNG,
)
from koopstream.ingest.screening.codes import code_rank
from koopstream.ingest.screening.jitable import jitable
from koopstream.ingest.screening.verdict import BAD, CODE, GOOD
from koopstream.learning.arrays import LARGEST, Array
from koopstream.learning.compiling import compiled

_JUMP = 3.0  # a reading is suspect unless three recent steps were at least a third as large as its own
_JUMP_TO_ZERO = 2.0  # likewise for a zero, unless there are three recent zeros
_STEADY_ROWS = 10


@compiled
def scan(
    values: Array, first: int, resume: int, exact: bool, history: Array, newest: int, table: Array, cleaned: Array
) -> tuple[int, int, int, int, bool]:
    """Go through the rows from `first` as far as a suspect reading, and write them to `cleaned`.

    Until a row is done, its place in `cleaned` holds the verdicts. Those of the first row's channels before `resume`
    are there already. `history` is a ring whose length is a power of two, and `newest` the position of its last row.
    With `exact` nothing is judged. Returns the suspect's row and channel, or the number of rows and 0, and then the
    numbers of bad readings and of incomplete rows, and whether the set of angles has changed.
    """
    rows, channels = values.shape
    bad = incomplete = 0
    new_angles = False
    for row in range(first, rows):
        for channel in range(resume if row == first else 0, channels):
            value = values[row, channel]
            cleaned[row, channel] = GOOD
            if exact or not math.isfinite(value):
                continue
            if abs(value) > LARGEST or value == table[channel, RUNNING_CODE]:
                cleaned[row, channel] = CODE
            elif not table[channel, CLEARED] and _is_suspect(value, history, newest, table, channel):
                return row, channel, bad, incomplete, new_angles
        newest = (newest + 1) & (len(history) - 1)
        missing = False
        for channel in range(channels):
            value, verdict, period = values[row, channel], cleaned[row, channel], table[channel, PERIOD]
            if verdict == GOOD and math.isfinite(value):
                history[newest, channel], cleaned[row, channel] = value, _let_through(value, table, channel)
                new_angles |= table[channel, PERIOD] != period
            else:
                history[newest, channel] = cleaned[row, channel] = math.nan
                _pass_over(value, verdict, len(history), table, channel)
                bad += verdict != GOOD
                missing |= verdict == GOOD
            table[channel, CLEARED] = max(0.0, table[channel, CLEARED] - 1)
        incomplete += missing
    return rows, 0, bad, incomplete, new_angles


@jitable
def _let_through(value: float, table: Array, at: int) -> float:
    """Note a good reading, and return it unwrapped."""
    last, period = table[at, LAST], table[at, PERIOD]
    table[at, LAST], table[at, SILENT], table[at, BAD_RUN], table[at, RUNNING_CODE] = value, 0, 0, math.nan
    table[at, AGE] = min(YOUNG, table[at, AGE] + 1)
    if not period:
        return value
    if not is_angle(value, period) and not (table[at, IS_NAMED_ANGLE] and period == DEGREES):
        # A named angle is taken to be in radians until it is too large for that. Any other was no angle after all.
        period = DEGREES if table[at, IS_NAMED_ANGLE] else 0.0
        table[at, PERIOD], table[at, TURNS] = period, 0
    if period and not math.isnan(last):
        table[at, TURNS] -= math.floor((value - last) / period + 0.5)
    return float(value + period * table[at, TURNS])


@jitable
def _pass_over(value: float, verdict: float, history_rows: int, table: Array, at: int) -> None:
    """Note a reading that is missing or bad."""
    if verdict == CODE:
        table[at, RUNNING_CODE] = value
    table[at, BAD_RUN] += verdict == BAD
    table[at, SILENT] = min(history_rows, table[at, SILENT] + 1)
    if table[at, SILENT] == history_rows:  # the channel starts afresh, except that an angle keeps its turns
        table[at, AGE] = table[at, BAD_RUN] = 0
        table[at, LAST] = table[at, LAST] if table[at, PERIOD] else math.nan
    elif table[at, AGE]:
        table[at, AGE] = min(YOUNG, table[at, AGE] + 1)


@jitable
def _is_suspect(value: float, history: Array, newest: int, table: Array, at: int) -> bool:
    """The quick test. It looks back only until it has found steps like this one, which mostly takes a few rows."""
    last, period = table[at, LAST], table[at, PERIOD]
    if table[at, AGE] < YOUNG:
        return True
    if value == last:
        return False
    if abs(value - last) > 0.5 * abs(value) and code_rank(value):
        return True
    possible = period_of_jump(last, value)
    if possible > period and _turns_steadily(value, possible, history, newest, at):
        return True
    least = abs(nearest(value, last, period) - last) / (_JUMP if value else _JUMP_TO_ZERO)
    steps, zeros, later = 0, 0, math.nan
    for age in range(len(history)):
        earlier = history[(newest - age) & (len(history) - 1), at]
        if not math.isnan(earlier):
            steps += abs(nearest(earlier, later, period) - later) >= least
            zeros += earlier == 0 and value == 0
            if steps == 3 or zeros == 3:
                return False
            later = earlier
    return True


@jitable
def _turns_steadily(value: float, period: float, history: Array, newest: int, at: int) -> bool:
    """Whether the last few steps, the shortest way round, are like the one to `value`. Noise seldom passes this."""
    later, crossing = value, math.nan
    for age in range(_STEADY_ROWS):
        earlier = history[(newest - age) & (len(history) - 1), at]
        if not math.isnan(earlier):
            step, later = nearest(later, earlier, period) - earlier, earlier
            if math.isnan(crossing):
                crossing = step
            if abs(step - crossing) > period / 4:
                return False
    return True
