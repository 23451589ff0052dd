"""The range that each channel has kept to, and how far beyond it a forecast may go."""

import math

import numpy as np

from koopstream.analysis.forecasting.kernels import kernel
from koopstream.analysis.forecasting.pending import FLOOR, HELD, HIGHEST, LOWEST, SURVIVAL, VARIANCE, Pending
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array, Mask

_MARGIN = 0.5  # a forecast may leave the range seen so far by this share of it
_MOST_GROWTH = 1000.0  # the most that a range is expected to grow within a horizon
_SILENT = 100  # a channel that has had no reading for this many rows, and for a horizon, gets no forecast

_LAST, _QUIET, _LOW, _HIGH, _GROWTH, _COUNT, _MEAN, _SQUARES, _BREAKS = range(9)


class Envelope(Stored):
    """Where the range has been growing, as under a trend or a growing swing, the margin allows for more growth."""

    STORED = ("_channels",)

    def __init__(self, outputs: int) -> None:
        self._channels = np.zeros((outputs, 9))
        self._channels[:, [_LAST, _LOW, _HIGH]] = np.nan

    def advance(self, rows: Array, starts: Mask, first: int, pending: Pending, slots: Numbers, raw: bool) -> None:
        """Take rows of the outputs, numbered from `first`, and fill in the context of these slots as they pass.

        A slot whose origin is before the rows gets the present context. A `raw` model is the user's own exact choice
        of coordinates, so its K may take a channel below zero that has only ever been above zero.
        """
        known = np.maximum(pending.origins[slots] + 1 - first, 0)
        _advance(self._channels, rows, starts, known, slots, pending.context, pending.members, raw)


@kernel
def _advance(
    channels: Array,
    rows: Array,
    starts: Mask,
    known: Numbers,
    slots: Numbers,
    context: Array,
    members: Array,
    raw: bool,
) -> None:
    horizon = members.shape[2]
    for channel in range(len(channels)):
        own, origin = channels[channel], 0
        for row in range(len(rows) + 1):
            low, high = own[_LOW], own[_HIGH]
            while origin < len(slots) and known[origin] == row:
                slot, floor = slots[origin], 0.0 if low >= 0 else -math.inf
                for step in range(horizon if raw and low > 0 else 0):
                    floor = members[slot, 0, step, channel] if members[slot, 0, step, channel] < floor else floor
                margin = (high - low) * (_MARGIN + 2 * (min(math.exp(own[_GROWTH] * horizon), _MOST_GROWTH) - 1))
                silent = own[_QUIET] > horizon and own[_QUIET] > _SILENT
                context[slot, HELD, channel], context[slot, FLOOR, channel] = math.nan if silent else own[_LAST], floor
                context[slot, LOWEST, channel], context[slot, HIGHEST, channel] = low - margin, high + margin
                context[slot, VARIANCE, channel] = own[_SQUARES] / own[_COUNT]
                # A record may also end, which is taken to be as likely as that it lasts as long again.
                context[slot, SURVIVAL, channel] = 1 - max(own[_BREAKS], 1 / (own[_COUNT] + 1))
                origin += 1
            if row == len(rows):
                break
            value = rows[row, channel]
            if own[_BREAKS] > 1e-30 or (starts[row] and own[_COUNT]):  # the recent share of rows that start an episode
                own[_BREAKS] += (starts[row] - own[_BREAKS]) / min(10.0 * horizon, own[_COUNT] + 1)
            if math.isnan(value):
                own[_LAST], own[_QUIET] = math.nan if starts[row] else own[_LAST], own[_QUIET] + 1
                continue
            own[_LAST], own[_QUIET], own[_COUNT] = value, 0.0, own[_COUNT] + 1
            deviation = value - own[_MEAN]
            own[_MEAN] += deviation * (1 / own[_COUNT])
            own[_SQUARES] += deviation * (value - own[_MEAN])
            # The growth is the recent mean rise of the logarithm of the range, for each row.
            rate = 1 / min(float(horizon), 1 + own[_COUNT] / 4)
            own[_GROWTH] = own[_GROWTH] * (1 - rate) if own[_GROWTH] > 1e-30 else 0.0
            if not low <= value <= high:
                own[_LOW], own[_HIGH] = low if low < value else value, high if high > value else value
                if high > low:
                    own[_GROWTH] += rate * math.log((own[_HIGH] - own[_LOW]) / (high - low))
