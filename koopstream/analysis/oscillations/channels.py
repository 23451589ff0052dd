"""Turns a pole into a statement about the user's channels: how strong it is, where, and whether it is an artefact."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from koopstream.learning.arrays import LARGEST, Array, Complex, Mask


class ChannelStatistics:
    """Running statistics of the outputs."""

    _ARRAYS = ("origin", "readings", "total", "squares", "last_step", "resolution", "unchanged", "hold")

    def __init__(self, outputs: int) -> None:
        self.origin = np.full(outputs, np.nan)  # the first reading, about which the sums are taken
        self.readings, self.total, self.squares, self.last_step = np.zeros((4, outputs))
        self.resolution = np.full(outputs, np.inf)  # the smallest change that an increment has ever made
        self.unchanged = np.full(outputs, np.inf)  # rows since the value last changed
        self.hold = np.full(outputs, np.inf)  # the fewest rows that a value has ever lasted

    def add(self, values: Array, steps: Array) -> None:
        """Take some rows and their increments."""
        present = np.abs(values) <= LARGEST
        if np.isnan(self.origin).any():
            first = np.where(present.any(axis=0), values[present.argmax(axis=0), np.arange(values.shape[1])], np.nan)
            self.origin = np.where(np.isnan(self.origin), first, self.origin)
        centred = values - self.origin
        if present.all():
            self.readings += len(values)
        else:
            centred[~present] = 0
            self.readings += present.sum(axis=0)
        self.total += np.einsum("ij->j", centred)
        self.squares += np.einsum("ij,ij->j", centred, centred)

        bends = np.abs(steps - np.concatenate([self.last_step[None], steps[:-1]]))
        finer = np.flatnonzero(bends < self.resolution)
        finer = finer[bends.flat[finer] > 1e-9 * np.abs(steps.flat[finer])]
        np.minimum.at(self.resolution, finer % steps.shape[1], bends.flat[finer])
        self.last_step = steps[-1].copy()
        if len(slow := np.flatnonzero(self.hold > 1)):
            index, changed = np.arange(len(steps))[:, None], steps[:, slow] != 0
            before = -1 - self.unchanged[slow]
            latest = np.maximum.accumulate(np.vstack([before, np.where(changed, index, before)]), axis=0)
            self.hold[slow] = np.minimum(self.hold[slow], np.where(changed, index - latest[:-1], np.inf).min(axis=0))
            self.unchanged[slow] = np.where(self.hold[slow] > 1, len(steps) - 1 - latest[-1], 0)

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name).copy() for name in self._ARRAYS}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self._ARRAYS:
            setattr(self, name, np.array(state[name], dtype=np.float64))


class ChannelScales:
    """The outputs' statistics at one moment."""

    def __init__(self, statistics: ChannelStatistics, units: Sequence[str] | None) -> None:
        count = np.maximum(statistics.readings, 1)
        self._mean = np.where(statistics.readings > 0, statistics.origin, 0) + statistics.total / count
        self._spread = np.sqrt(np.maximum(statistics.squares / count - (statistics.total / count) ** 2, 0))
        self._hold, self._resolution = statistics.hold.copy(), statistics.resolution.copy()
        self._units = units
        varies = self._spread > 1e-14 * np.abs(self._mean)
        self.inverse_spread: Array = 1 / np.where(varies, self._spread, np.inf)
        self._varying = max(int(varies.sum()), 1)

    def share(self, shape: Complex) -> float:
        scaled = np.minimum(np.abs(shape) * self.inverse_spread, 1)
        return float(scaled @ scaled) / self._varying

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
