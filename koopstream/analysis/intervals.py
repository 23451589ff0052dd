"""90% intervals, calibrated from the errors of recent forecasts."""

import numpy as np

from koopstream.learning.arrays import Array, Mask

LEVEL = 0.9

_NORMAL = 1.133  # for a normal error, ln of the 90% quantile of its size less the mean of the ln of its size
_REACH = 4.0  # the most that feedback may add to the ln of a width, or take from it


class Calibration:
    """A width is the geometric mean of recent errors at that horizon and channel, times a factor for the channel.

    The factor starts right for normal errors. It grows while over 10% of the truth falls outside, and else shrinks.
    """

    def __init__(self, horizon: int, outputs: int) -> None:
        self.widths: Array | None = None  # (horizon, outputs), half of each interval; replaced, never changed
        self._typical = np.zeros((horizon, outputs))  # ln
        self._counts = np.zeros(horizon)
        self._factor = np.zeros(outputs)  # ln
        self._unpublished = 0

    def learn(self, sizes: Array, reached: Mask, misses: Array | None, stride: int) -> None:
        """Take in the absolute errors, (m, horizon, outputs), of forecasts opened `stride` samples apart.

        They are positive, and count where `reached` (m, horizon). `misses` is the share of each channel's truth that
        fell outside the intervals which these forecasts had. `sizes` is overwritten.
        """
        # Forecasts less than a horizon apart share their luck, so the memory must span several horizons.
        memory = max(max(100, 4 * len(self._counts)) / stride, 20)
        added = reached.sum(axis=0)
        self._counts += added
        # A young model improves quickly, so at first only the latest third of its forecasts count.
        kept = np.minimum((self._counts - added) / 3, memory)
        logs = np.log(sizes, out=sizes)
        logs[~reached] = 0.0
        self._typical *= kept[:, None]
        self._typical += logs.sum(axis=0)
        self._typical /= np.maximum(kept + added, 1e-9)[:, None]
        if misses is not None:
            step = min(4 * len(sizes) / memory, 2.0)
            self._factor = np.clip(self._factor + step * (misses - (1 - LEVEL)), -_REACH, _REACH)
        # Open forecasts keep the widths that they were given, and share them if these change only now and then.
        self._unpublished += len(sizes) * stride
        if self._unpublished >= max(10, len(self._counts) // 5):
            self._unpublished = 0
            self.widths = np.exp(self._typical + (self._factor + _NORMAL))
            self.widths[self._counts == 0] = np.nan
