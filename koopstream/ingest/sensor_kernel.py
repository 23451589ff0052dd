"""The compiled loop of `SensorWatch`. It keeps a few numbers for each channel, in one row of a table."""

import math
from collections.abc import Sequence

import numpy as np

from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled, inlined

# The table's columns. Gaps and rests are counted in rows, and the largest step is of those before the last.
CONDITION, _MAY_REST, _LAST, _LAST_STEP, _LARGEST_STEP, _CHANGES, _NEGATIVE = range(7)
_MISSING, _USUAL_GAP, _REPEATS, _USUAL_REST, _COLUMNS = range(7, 12)
_WORKING, _LATE, _DEAD, _STUCK = range(4)

_PATIENCE = 100  # rows without a reading, or without a change, that are never a fault
_GAP_FACTOR = 4  # a channel is dead once it is silent for so many times its longest ordinary gap
_REST_FACTOR = 20  # and stuck once it repeats for so many times its longest ordinary rest
_LIVELY = 30  # changes that a channel must have made before it can stick


def new_table(channels: int, inputs: Sequence[int]) -> Array:
    table = np.zeros((channels, _COLUMNS))
    table[:, _LAST] = np.nan
    table[list(inputs), _MAY_REST] = 1
    return table


@compiled
def watch(values: Array, first: int, table: Array) -> int:
    """Go through the rows from `first`. Returns the first that changes a condition, or else the number of rows."""
    for row in range(first, len(values)):
        changed = False
        for channel in range(values.shape[1]):
            value, before = values[row, channel], table[channel, CONDITION]
            if not math.isfinite(value):
                _miss(table, channel)
            else:
                _read(table, channel, value)
            changed |= table[channel, CONDITION] != before
        if changed:
            return row
    return len(values)


@inlined
def _miss(table: Array, at: int) -> None:
    table[at, _MISSING] += 1
    if table[at, _MISSING] >= max(_PATIENCE, _GAP_FACTOR * table[at, _USUAL_GAP]):
        table[at, CONDITION] = _LATE if math.isnan(table[at, _LAST]) else _DEAD


@inlined
def _read(table: Array, at: int, value: float) -> None:
    last, gap = table[at, _LAST], table[at, _MISSING]
    if gap:
        # A long gap is ordinary if the channel has hardly ever had anything else, as for a slow sensor among fast ones.
        if not math.isnan(last) and (table[at, CONDITION] != _DEAD or table[at, _CHANGES] < _LIVELY):
            table[at, _USUAL_GAP] = max(table[at, _USUAL_GAP], gap)
        table[at, _MISSING] = 0
        if table[at, CONDITION] != _STUCK:
            table[at, CONDITION] = _WORKING
    if value == last:
        table[at, _REPEATS] += 1
        if table[at, _REPEATS] >= max(_PATIENCE, _REST_FACTOR * table[at, _USUAL_REST]) and not _rests(table, at):
            table[at, CONDITION] = _STUCK
        return
    if table[at, _REPEATS] and table[at, CONDITION] != _STUCK and table[at, _CHANGES] and not _rests_at_zero(table, at):
        table[at, _USUAL_REST] = max(table[at, _USUAL_REST], table[at, _REPEATS])
    table[at, CONDITION], table[at, _REPEATS], table[at, _LAST] = _WORKING, 0, value
    table[at, _NEGATIVE] = max(table[at, _NEGATIVE], -value)
    if not math.isnan(last):
        table[at, _LARGEST_STEP] = max(table[at, _LARGEST_STEP], table[at, _LAST_STEP])
        table[at, _LAST_STEP] = abs(value - last)
        table[at, _CHANGES] += 1


@inlined
def _rests(table: Array, at: int) -> bool:
    """Whether the channel may well be constant: it is an input, has seldom moved, has converged or is switched off."""
    converged = table[at, _LAST_STEP] <= 1e-13 * abs(table[at, _LAST])
    return bool(table[at, _MAY_REST] or table[at, _CHANGES] < _LIVELY or converged or _rests_at_zero(table, at))


@inlined
def _rests_at_zero(table: Array, at: int) -> bool:
    """Zero is the floor of a quantity that is never negative, such as solar power, unless it leapt there."""
    fell = table[at, _LAST_STEP] > 3 * table[at, _LARGEST_STEP]
    return bool(table[at, _LAST] == 0 and not table[at, _NEGATIVE] and not fell)
