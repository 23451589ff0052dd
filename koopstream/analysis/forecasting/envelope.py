"""The range that each channel has kept to, and how far beyond it a forecast may go."""

import numpy as np

from koopstream.analysis.forecasting.pending import FLOOR, HELD, HIGHEST, LOWEST, VARIANCE, Pending
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array, Mask
from koopstream.learning.compiling import compiled

_MARGIN = 0.5  # a forecast may leave the range seen so far by this share of it
_MOST_GROWTH = 1000.0  # the most that a range is expected to grow within a horizon
_SILENT = 100  # a channel that has had no reading for this many rows, and for a horizon, gets no forecast

_LAST, _QUIET, _LOW, _HIGH, _GROWTH, _COUNT, _MEAN, _SQUARES = range(8)


class Envelope(Stored):
    """Where the range has been growing, as under a trend or a growing swing, the margin allows for more growth."""

    STORED = ("_channels",)

    def __init__(self, outputs: int) -> None:
        self._channels = np.zeros((outputs, 8))
        self._channels[:, [_LAST, _LOW, _HIGH]] = np.nan

    def advance(self, rows: Array, starts: Mask, first: int, pending: Pending, slots: Numbers) -> None:
        """Take rows of the outputs, numbered from `first`, and fill in the context of these slots as they pass."""
        horizon = pending.values.shape[1]
        _advance(self._channels, rows, starts, pending.origins[slots] + 1 - first, slots, pending.context, horizon)

    def describe(self, batch: Pending) -> None:
        """Give every slot the present context."""
        rows, known = np.empty((0, len(self._channels))), np.zeros(len(batch.slots), dtype=np.int64)
        _advance(
            self._channels, rows, np.empty(0, dtype=bool), known, batch.slots, batch.context, batch.values.shape[1]
        )


@compiled
def _advance(
    channels: Array, rows: Array, starts: Mask, known: Numbers, slots: Numbers, context: Array, horizon: int
) -> None:
    for channel in range(len(channels)):
        last, quiet, low, high, growth, count, mean, squares = channels[channel]
        origin = 0
        for row in range(len(rows) + 1):
            while origin < len(slots) and known[origin] == row:
                factor = min(np.exp(growth * horizon), _MOST_GROWTH)
                margin = (high - low) * (_MARGIN + 2 * (factor - 1))
                out = context[slots[origin]]
                out[HELD, channel] = last if quiet <= max(horizon, _SILENT) else np.nan
                out[FLOOR, channel] = 0.0 if low >= 0 else -np.inf
                out[LOWEST, channel], out[HIGHEST, channel] = low - margin, high + margin
                out[VARIANCE, channel] = squares / count
                origin += 1
            if row == len(rows):
                break
            value = rows[row, channel]
            if np.isnan(value):
                last, quiet = np.nan if starts[row] else last, quiet + 1
                continue
            last, quiet, count = value, 0.0, count + 1
            step = value - mean
            mean += step * (1 / count)
            squares += step * (value - mean)
            # `growth` is the recent mean rise of the logarithm of the range, for each row.
            rate = 1 / min(horizon, 1 + count / 4)
            growth = growth * (1 - rate) if growth > 1e-30 else 0.0
            if count == 1:
                low = high = value
            elif not low <= value <= high:
                before, low, high = high - low, min(low, value), max(high, value)
                growth += rate * np.log((high - low) / before) if before else 0.0
        for index, number in enumerate((last, quiet, low, high, growth, count, mean, squares)):
            channels[channel, index] = number
