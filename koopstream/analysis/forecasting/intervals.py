"""90% intervals, calibrated on the errors of recent forecasts.

A half-width is the typical recent error at that step and channel, times a factor. The typical error is the square of
the mean square root, which one spike cannot inflate and a flat run cannot bring to zero. The factor starts right for
normal errors, grows while over 10% of the truth falls outside, and otherwise shrinks. That feedback is the idea of
adaptive conformal inference.
"""

import math

import numpy as np
from numpy.typing import NDArray

from koopstream.analysis.forecasting.kernels import kernel
from koopstream.analysis.forecasting.pending import Pending
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.forecasting.weighting import step_bands
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array

LEVEL = 0.9

_NORMAL = 2.433  # the 90% quantile of the size of a normal error, over its typical size
_GAIN = 4.0  # over one memory, the logarithm of a factor moves by this times the excess share of misses
_REACH = 3.0  # the most that the logarithm of a factor may be, either way
_ROUNDING = 1e-13  # no interval is narrower than this share of its value
_MOST_COUNTED = 60_000


class Calibration(Stored):
    STORED = ("_roots", "_counts", "_factors")

    def __init__(self, horizon: int, outputs: int) -> None:
        self._bands = step_bands(horizon)
        self._band_sizes = np.bincount(self._bands)
        self._roots = np.zeros((horizon, outputs))  # the mean square root of the errors' sizes
        self._counts = np.zeros((horizon, outputs), dtype=np.uint16)
        self._factors = np.zeros((len(self._band_sizes), outputs))  # their logarithms

    def advance(self, rows: Array, first: int, pending: Pending, opened: int) -> None:
        """Take rows of the outputs, numbered from `first`, and give the last `opened` forecasts their widths."""
        _advance(
            *(self._roots, self._counts, self._factors, self._bands, self._band_sizes, rows, first, opened),
            *(pending.slots, pending.origins, pending.ends, pending.spacings, pending.values, pending.widths),
        )


@kernel
def _advance(
    roots: Array,
    counts: NDArray[np.uint16],
    factors: Array,
    bands: Numbers,
    band_sizes: Numbers,
    rows: Array,
    first: int,
    opened: int,
    slots: Numbers,
    origins: Numbers,
    ends: Numbers,
    spacings: Numbers,
    values: Array,
    widths: Array,
) -> None:
    horizon, outputs = roots.shape
    oldest, newest = 0, len(slots) - opened
    for row in range(len(rows) + 1):
        if newest < len(slots) and origins[slots[newest]] == first + row - 1:
            slot = slots[newest]
            for channel in range(outputs):
                band, scale = -1, 0.0
                for step in range(horizon):
                    if bands[step] != band:
                        band = bands[step]
                        scale = _NORMAL * math.exp(factors[band, channel])
                    root, rounding = roots[step, channel], _ROUNDING * abs(values[slot, step, channel])
                    widths[slot, step, channel] = scale * root * root + rounding if counts[step, channel] else math.nan
            newest += 1
        while oldest < newest and ends[slots[oldest]] < first + row:
            oldest += 1
        for index in range(oldest, newest if row < len(rows) else 0):
            slot = slots[index]
            step = first + row - 1 - origins[slot]
            # Forecasts less than a horizon apart share their luck, so the memory must span several horizons.
            memory = max(max(100.0, 4.0 * horizon) / spacings[slot], 20.0)
            band = bands[step]
            gain = _GAIN / memory / band_sizes[band]
            for channel in range(outputs):
                error = abs(values[slot, step, channel] - rows[row, channel])
                if math.isnan(error):
                    continue
                width, count = widths[slot, step, channel], counts[step, channel]
                # A young model improves quickly, so at first only the latest third of its errors count.
                root = roots[step, channel] + (math.sqrt(error) - roots[step, channel]) / min(1 + count / 3, memory)
                roots[step, channel] = root if root > 1e-70 else 0.0
                counts[step, channel] = count + (count < _MOST_COUNTED)
                if not math.isnan(width) and (error > 0 or width > 2 * _ROUNDING * abs(rows[row, channel])):
                    factor = factors[band, channel] + gain * ((error > width) - (1 - LEVEL))
                    factors[band, channel] = min(max(factor, -_REACH), _REACH)
