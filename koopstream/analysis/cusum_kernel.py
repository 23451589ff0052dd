"""The compiled loop of the CUSUM test."""

import numpy as np

from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled

BASELINE = 40  # windows whose median and spread say what is usual
THRESHOLD = 10.0  # of the sum, in spreads
_ALLOWANCE, _CLIP = 1.5, 4.0  # in spreads, so that no fewer than four windows reach the threshold
_LEAST = 6  # windows before anything is usual, and between two updates of what is
_LEAST_SPREAD = 0.15  # that of the ln of a level, for independent normal errors
USUAL, SPREAD, SUM = 0, 1, 2  # the rows of `statistics`


@compiled
def scan(levels: Array, windows: int, baseline: Array, statistics: Array) -> int:
    """Test the levels, (m, groups), in turn. Returns the first whose sum reaches the threshold, or else m.

    `baseline` is a ring of the latest levels, of which there have been `windows`. It and `statistics` are updated.
    """
    groups, ordered = levels.shape[1], np.empty(BASELINE)
    for row in range(len(levels)):
        reached = False
        for group in range(groups if windows >= _LEAST else 0):
            excess = min((levels[row, group] - statistics[USUAL, group]) / statistics[SPREAD, group], _CLIP)
            statistics[SUM, group] = max(statistics[SUM, group] + excess - _ALLOWANCE, 0.0)
            reached |= statistics[SUM, group] >= THRESHOLD
        if reached:
            return row
        for group in range(groups):
            baseline[windows % BASELINE, group] = levels[row, group]
        windows += 1
        for group in range(groups if windows % _LEAST == 0 else 0):
            if statistics[SUM, group] > 0:  # a level that is under suspicion must not become the usual one meanwhile
                continue
            last = min(windows, BASELINE) - 1
            for count in range(last + 1):  # an insertion sort, which is quick to compile
                place = count
                while place and ordered[place - 1] > baseline[count, group]:
                    ordered[place] = ordered[place - 1]
                    place -= 1
                ordered[place] = baseline[count, group]
            statistics[USUAL, group] = ordered[(last + 1) // 2]
            statistics[SPREAD, group] = max((ordered[last - last // 4] - ordered[last // 4]) / 1.349, _LEAST_SPREAD)
    return len(levels)
