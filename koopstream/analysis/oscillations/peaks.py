"""Decides when an octave deserves a new short-memory estimate, which costs a hundred times more than deciding does.

Every few cycles a periodogram looks for a sharp peak. Estimates are paid for from a token bucket that the samples
refill. The emptier the bucket, the more a peak must differ from the octave's usual spectrum to be examined. So a quiet
stream is examined at every hint, a lasting peak now and then, and a change at once.
"""

import functools
import math
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from koopstream.analysis.oscillations.octaves import WINDOW, Octave, band
from koopstream.analysis.oscillations.spectra import hann
from koopstream.learning.arrays import Array

HOP, FRAME = 32, 128
_SMOOTHING = 3  # frames in one periodogram
FILLED = FRAME + (_SMOOTHING - 1) * HOP  # until there are this many samples, a periodogram reads too low
_FLANK = range(3, 7)  # a peak is compared with the bins this far to either side of it
_INNER = slice(_FLANK[-1], -_FLANK[-1])  # the bins that have both flanks
_TOKENS, _SAMPLES_PER_TOKEN = 64.0, 2048
_ROUTINE = 128  # frames: an octave with no peak is examined this often, for what a periodogram cannot show
_SHARP = (
    15.0  # about the sharpness of a mode with 6% damping: a sharper peak counts as novel however long it has lasted
)


class Hint(NamedTuple):
    """What the periodogram showed at one sample count."""

    end: int
    novelty: Array  # (bins,): how many times stronger or sharper than usual each sharp peak is, and 0 elsewhere
    highest: float  # the largest of those
    power: Array  # (bins, outputs)
    usual: Array | None  # the same with the outermost flanks, averaged over earlier windows


@functools.cache
def _operators(first: int, last: int) -> tuple[Array, list[Array]]:
    """The windowed Fourier transform for some bins and their flanks, and the matrices that average each flank."""
    bins = np.arange(first - _FLANK[-1], last + _FLANK[-1] + 1)
    waves = hann(FRAME) * np.exp(-2j * np.pi * np.outer(bins, np.arange(FRAME)) / FRAME)
    distance = bins - bins[_INNER, None]
    return np.vstack([waves.real, waves.imag]), [np.isin(side * distance, _FLANK) / len(_FLANK) for side in (-1, 1)]


class PeakScreen:
    def __init__(self, octave: Octave) -> None:
        self._octave = octave
        low, high = band(octave.level)
        self._first, self._last = int(low * FRAME), min(math.ceil(high * FRAME), FRAME // 2 - 1)
        self._screened = 0
        self._usual: Array | None = None
        self._sum: Array | None = None  # of the periodograms in the current window
        self._tokens, self._refilled = _TOKENS, 0
        self._transform, self._flanks = _operators(self._first, self._last)

    def hints(self) -> list[Hint]:
        """One hint for each hop of samples that has arrived since the last call."""
        hints: list[Hint] = []
        newest = self._octave.count - self._octave.count % HOP
        while self._screened < newest:
            end = min(newest, self._screened - self._screened % WINDOW + WINDOW)
            power = self._periodograms(end, (end - self._screened) // HOP)
            hints += self._judged(power)
            self._sum = power.sum(axis=1) + (0 if self._sum is None else self._sum)
            self._screened = end
            if end % WINDOW == 0:
                mean, weight = self._sum * (HOP / WINDOW), max(WINDOW / end, 1 / 8)
                # The mean is geometric, so that one loud spell does not hide the next.
                usual = mean if self._usual is None else np.where(self._usual > 0, self._usual, mean)
                self._usual = usual ** (1 - weight) * mean**weight
                self._sum = None
        return hints

    def skip(self) -> None:
        """Pass over the samples that have arrived, in an octave where no alarm is wanted."""
        self._screened = self._octave.count - self._octave.count % HOP

    def _periodograms(self, end: int, hops: int) -> Array:
        """The power, by bin, hop and output column, at the last few hops up to `end`."""
        frames = hops + _SMOOTHING - 1
        length = FRAME + (frames - 1) * HOP
        values = self._octave.stretch(end, length).values[:, : self._octave.outputs]
        if len(values) < length:
            values = np.concatenate([np.zeros((length - len(values), values.shape[1])), values])
        rows, columns = values.strides
        windows = np.lib.stride_tricks.as_strided(values, (FRAME, frames, values.shape[1]), (rows, HOP * rows, columns))
        parts = self._transform @ windows.reshape(FRAME, -1)
        parts *= parts
        power = (parts[: len(parts) // 2] + parts[len(parts) // 2 :]).reshape(-1, frames, values.shape[1])
        smoothed: Array = power[:, :hops] + power[:, 1 : hops + 1]
        for lag in range(2, _SMOOTHING):
            smoothed += power[:, lag : lag + hops]
        return smoothed

    def _sharpness(self, power: Array) -> Array:
        flat = power.reshape(len(power), -1)
        flanks = np.maximum(self._flanks[0] @ flat, self._flanks[1] @ flat)
        flanks += 1e-3 * flat[_INNER] + 1e-300
        sharpness: Array = (flat[_INNER] / flanks).reshape(-1, *power.shape[1:])
        return sharpness

    def confirm(self, hint: Hint, length: int, frequency: float, column: int) -> tuple[bool, float | None]:
        """Whether the last `length` samples peak at a frequency, and its power over its usual power, if known."""
        at = self.bin(frequency) + _INNER.start
        power = self._periodograms(hint.end, max((length - FRAME) // HOP - _SMOOTHING + 2, 1))[:, :, column].mean(
            axis=1
        )
        top, flank = power[at - 1 : at + 2].max(), min((side @ power)[at - _INNER.start] for side in self._flanks)
        # Chance peaks are sharper if there are many outputs to pick from, or if an input's own pass through the plant.
        sharp = (8 if self._octave.driven else 3) + math.log(self._octave.outputs)
        is_peak = bool(top > sharp * flank and (top > max(power[at - 2], power[at + 2]) or frequency > 0.47))
        if hint.usual is None:
            return is_peak, None
        return is_peak, float(power[at] / (hint.usual[at, column] + 1e-6 * power[at] + 1e-300))

    def _judged(self, power: Array) -> list[Hint]:
        sharpness = self._sharpness(power)
        # The more bins and channels there are, the sharper is the sharpest peak that noise alone makes.
        found = np.flatnonzero(sharpness > 1.5 * math.log(100 * sharpness[:, 0].size))
        bins, hops, columns = np.unravel_index(found, sharpness.shape)
        peaks, novelty = sharpness[bins, hops, columns], np.zeros((power.shape[1], len(sharpness)))
        if self._usual is not None and len(peaks):
            heights = power[bins + _INNER.start, hops, columns]
            stronger = heights / (self._usual[_INNER][bins, columns] + 1e-6 * heights)
            peaks = np.maximum(peaks / np.clip(self._sharpness(self._usual)[bins, columns], 1, _SHARP), stronger)
        np.maximum.at(novelty, (hops, bins), np.minimum(peaks, 1e3))
        ends = range(self._screened + HOP, self._screened + HOP * len(novelty) + 1, HOP)
        return list(
            map(Hint, ends, novelty, novelty.max(axis=1).tolist(), power[_INNER].swapaxes(0, 1), repeat(self._usual))
        )

    def is_routine(self, end: int) -> bool:
        """Whether an examination is due whatever the periodogram shows. The octaves take turns at these."""
        first = FRAME + HOP * (self._octave.level % 4)
        return end % (first * _ROUTINE) == 0 or (end % first == 0 and (end // first).bit_count() == 1)

    def newest_peak(self, hint: Hint, known: list[float]) -> tuple[float | None, float]:
        """The frequency and novelty of the most unusual peak, apart from those at the known frequencies."""
        if not hint.highest:
            return None, 0.0
        novelty = hint.novelty.copy()
        for frequency in known:
            novelty[max(self.bin(frequency) - 1, 0) : self.bin(frequency) + 2] = 0
        best = int(novelty.argmax())
        return (best + self._first) / FRAME if novelty[best] else None, float(novelty[best])

    def bin(self, frequency: float) -> int:
        """The row of a hint's `power` for a frequency in cycles a sample."""
        return min(max(round(frequency * FRAME), self._first), self._last) - self._first

    def affords(self, end: int, novelty: float, effort: float) -> bool:
        if not novelty:
            return False
        self._tokens = min(self._tokens + max(effort, 0.1) * (end - self._refilled) / _SAMPLES_PER_TOKEN, _TOKENS)
        self._refilled = end
        return self._tokens >= 1 and novelty >= 3 * (_TOKENS / self._tokens - effort)

    def spend(self) -> None:
        self._tokens = max(self._tokens - 1, 0.0)

    def state(self) -> dict[str, Any]:
        return {
            "screened": self._screened,
            "usual": self._usual,
            "sum": self._sum,
            "tokens": self._tokens,
            "refilled": self._refilled,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._screened, self._usual, self._sum = state["screened"], state["usual"], state["sum"]
        self._tokens, self._refilled = state["tokens"], state["refilled"]
