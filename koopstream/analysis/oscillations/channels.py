"""Turns a pole into a statement about the user's channels: how strong it is, where, and whether it is an artefact."""

from collections.abc import Sequence

import numpy as np

from koopstream.analysis.oscillations.increments import Increments
from koopstream.learning.arrays import Array, Complex, Mask


class ChannelScales:
    """The outputs' statistics at one moment."""

    def __init__(self, increments: Increments, outputs: Mask, units: Sequence[str] | None) -> None:
        self._mean, self._spread = increments.mean[outputs], increments.spread[outputs]
        self._hold, self._resolution = increments.hold[outputs], increments.resolution[outputs]
        self._units = units
        varies = self._spread > 1e-14 * np.abs(self._mean)
        self.inverse_spread: Array = 1 / np.where(varies, self._spread, np.inf)
        self.varying = max(int(varies.sum()), 1)

    def share(self, shape: Complex) -> float:
        scaled = np.minimum(np.abs(shape) * self.inverse_spread, 1)
        return float(scaled @ scaled) / self.varying

    def strongest(self, shape: Complex) -> int:
        """The output with the largest amplitude, among those of the same kind as the one that shows the mode best."""
        amplitudes = np.abs(shape)
        scaled = amplitudes * self.inverse_spread
        best = int(scaled.argmax())
        return int(np.where(self._same_kind(best) & (scaled >= 0.1 * scaled[best]), amplitudes, -1).argmax())

    def _same_kind(self, channel: int) -> Mask:
        """Channels are of one kind if their units are equal or, where none are given, if their values look alike."""
        if self._units is not None and self._units[channel]:
            return np.array([unit == self._units[channel] for unit in self._units])
        mean, spread = self._mean[channel], self._spread[channel]
        alike: Mask = (self._spread < 20 * spread) & (20 * self._spread > spread)
        if abs(mean) > 10 * spread:
            alike &= np.abs(self._mean - mean) < 0.4 * np.maximum(np.abs(self._mean), abs(mean))
        else:
            alike &= np.abs(self._mean) <= 10 * self._spread
        if self._units is not None:
            alike &= np.array([not unit for unit in self._units])
        return alike

    def is_artefact(self, frequency: float, shape: Complex) -> bool:
        """Whether it comes from how the values were recorded: the rounding of a trend, or a slower channel's steps."""
        scaled = np.abs(shape) * self.inverse_spread
        best = int(scaled.argmax())
        rounding = scaled[best] < 1e-6 or (scaled[best] < 0.01 and abs(shape[best]) < self._resolution[best])
        # A channel that is held for m rows cannot show more than 1 / 2m cycles a row. Above that are its images.
        return bool(rounding or (np.isfinite(self._hold[best]) and frequency * self._hold[best] > 0.55))
