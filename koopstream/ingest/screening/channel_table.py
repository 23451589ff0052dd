"""The few numbers that the screen keeps for each channel, as the columns of one table."""

from collections.abc import Sequence

import numpy as np

from koopstream.ingest.screening.angles import RADIANS
from koopstream.learning.arrays import Array

YOUNG = 16  # rows after which a channel has a history

IS_INPUT, IS_NAMED_ANGLE = 0, 1
PERIOD = 2  # of an angle; 0 for any other channel
TURNS = 3  # that are added to an angle
LAST = 4  # the last reading that was let through; NaN if the history has none
SILENT = 5  # rows since then, up to the length of the history
AGE = 6  # rows since the channel's history began, up to YOUNG
CLEARED = 7  # coming rows that its opening has found to be good
BAD_RUN = 8  # readings that were set aside since the last good one, not counting codes
RUNNING_CODE = 9  # the code that the channel is repeating; NaN if none


def new_table(channels: int, inputs: Sequence[int], angles: Sequence[int], history_rows: int) -> Array:
    table = np.zeros((channels, 10))
    table[:, [LAST, RUNNING_CODE]], table[:, SILENT] = np.nan, history_rows
    table[inputs, IS_INPUT] = table[angles, IS_NAMED_ANGLE] = 1
    table[angles, PERIOD] = RADIANS  # until a reading is too large for that
    return table
