"""From the members' forecasts to one forecast with intervals."""

import numpy as np

from koopstream.analysis.forecasting.intervals import Calibration
from koopstream.analysis.forecasting.pending import Pending
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.forecasting.weighting import Weighting
from koopstream.learning.arrays import Array


class Blend(Stored):
    """The weights and the intervals for one kind of forecast. With `alone`, K's own forecast is passed on unchanged."""

    STORED = ("_weighting", "_calibration")

    def __init__(self, members: int, horizon: int, outputs: int, alone: bool, planned: bool = False) -> None:
        self._weighting = None if alone else Weighting(members, horizon, outputs, planned)
        self._calibration = Calibration(horizon, outputs)

    def advance(self, rows: Array, first: int, pending: Pending, opened: int) -> Array:
        """Learn from rows of the outputs, numbered from `first`, and complete the last `opened` forecasts.

        Each forecast is completed from the rows up to its origin. With no rows, nothing is learned or changed here.
        Returns each member's weight in the last forecast, as (members, outputs). Persistence has the rest.
        """
        if self._weighting:
            shares = self._weighting.advance(rows, first, pending, opened)
        else:
            shares = np.ones((1, rows.shape[1]))
            for slot in pending.slots[len(pending.slots) - opened :]:
                pending.values[slot] = pending.members[slot, 0]
        self._calibration.advance(rows, first, pending, opened)
        return shares
