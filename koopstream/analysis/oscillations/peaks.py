"""Decides when an octave deserves a new short-memory estimate, which costs a hundred times more than deciding does.

Every few cycles a periodogram looks for a sharp peak. Estimates are paid for from a token bucket that the samples
refill. The emptier the bucket, the more a peak must differ from the octave's usual spectrum to be examined. So a quiet
stream is examined at every hint, a lasting peak now and then, and a change at once.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopstream.analysis.oscillations.octaves import WINDOW, Octave, band
from koopstream.analysis.oscillations.spectra import hann
from koopstream.learning.arrays import Array

HOP, FRAME = 32, 128
_SMOOTHING = 3  # frames in one periodogram
FILLED = FRAME + (_SMOOTHING - 1) * HOP  # until there are this many samples, a periodogram reads too low
_FLANK = range(3, 7)  # a peak is compared with the bins this far to either side of it
_INNER = slice(_FLANK[-1], -_FLANK[-1])  # the bins that have both flanks
_TOKENS, _SAMPLES_PER_TOKEN = 64.0, 1024
_ROUTINE = 8 * WINDOW  # an octave with no peak is examined this often, for what a periodogram cannot show


@dataclass(frozen=True)
class Hint:
    """What the periodogram showed at one sample count."""

    end: int
    novelty: Array  # (bins,): how many times stronger or sharper than usual each sharp peak is, and 0 elsewhere
    highest: float  # the largest of those
    power: Array  # (bins, outputs)
    usual: Array | None  # the same with the outermost flanks, averaged over earlier windows

    @property
    def routine(self) -> bool:
        return self.end % _ROUTINE == 0 or (self.end >= FRAME and self.end & (self.end - 1) == 0)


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
            self._sum = power.sum(axis=0) + (0 if self._sum is None else self._sum)
            self._screened = end
            if end % WINDOW == 0:
                mean, weight = self._sum * (HOP / WINDOW), max(WINDOW / end, 1 / 8)
                self._usual = mean if self._usual is None else self._usual + weight * (mean - self._usual)
                self._sum = None
        return hints

    def _periodograms(self, end: int, hops: int) -> Array:
        frames = hops + _SMOOTHING - 1
        length = FRAME + (frames - 1) * HOP
        values = self._octave.stretch(end, length).values[:, : self._octave.outputs]
        if len(values) < length:
            values = np.concatenate([np.zeros((length - len(values), values.shape[1])), values])
        rows, columns = values.strides
        windows = np.lib.stride_tricks.as_strided(values, (frames, FRAME, values.shape[1]), (HOP * rows, rows, columns))
        parts = (self._transform @ windows) ** 2
        power = parts[:, : parts.shape[1] // 2] + parts[:, parts.shape[1] // 2 :]
        smoothed: Array = sum(power[lag : lag + hops] for lag in range(1, _SMOOTHING)) + power[:hops]
        return smoothed

    def _sharpness(self, power: Array) -> Array:
        below, above = (flank @ power for flank in self._flanks)
        sharpness: Array = power[..., _INNER, :] / (np.maximum(below, above) + 1e-300)
        return np.minimum(sharpness, 1e3)

    def _novelty(self, power: Array, sharpness: Array, usual: Array | None) -> Array:
        if usual is None:
            return sharpness
        stronger = power[..., _INNER, :] / (usual[_INNER] + 1e-6 * power[..., _INNER, :] + 1e-300)
        novelty: Array = np.maximum(sharpness / np.maximum(self._sharpness(usual), 1), stronger)
        return novelty

    def rise(self, hint: Hint, length: int, frequency: float, column: int) -> float | None:
        """How many times stronger than usual a frequency has been over the last `length` samples, if that is known."""
        if hint.usual is None:
            return None
        place = self.bin(frequency) + _INNER.start, column
        power = self._periodograms(hint.end, max((length - FRAME) // HOP - _SMOOTHING + 2, 1)).mean(axis=0)
        return float(power[place] / (hint.usual[place] + 1e-6 * power[place] + 1e-300))

    def _judged(self, power: Array) -> list[Hint]:
        sharpness = self._sharpness(power)
        novelty = self._novelty(power, sharpness, self._usual)
        # The more bins and channels there are, the sharper is the sharpest peak that noise alone makes.
        novelty = (novelty * (sharpness > 1.5 * math.log(100 * sharpness[0].size))).max(axis=2)
        return [
            Hint(self._screened + (hop + 1) * HOP, novelty[hop], highest, power[hop, _INNER], self._usual)
            for hop, highest in enumerate(novelty.max(axis=1).tolist())
        ]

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
