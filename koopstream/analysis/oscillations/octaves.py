"""The signal at its own rate, at half of it, at a quarter, and so on. Each of these octaves keeps its newest samples.

The rate is halved with Daubechies' four-tap low-pass filter. Its response is finite, so it moves no pole, and it is
orthogonal, so white sensor noise stays white. Sample n of octave k is complete once (n + 1)·2ᵏ rows have arrived.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopstream.learning.arrays import Array, Mask

WINDOW = 1024  # the most samples that a short-memory estimate uses
KEPT = WINDOW + 256
LEVELS = 22

# Each octave answers for these frequencies, in cycles a sample. Neighbours overlap, so nothing falls between them.
LOWEST, HIGHEST, NYQUIST = 0.08, 0.2, 0.495

_LOW_PASS = (np.array([1, 3, 3, 1]) + math.sqrt(3) * np.array([1, 1, -1, -1])) / 8
_TAPS = np.convolve(_LOW_PASS, [1, 1])  # an increment of the slower octave spans two of the faster
_LONGEST_HOLD = 2  # an outage is bridged in the octaves where it lasts no more than this many samples


def band(level: int) -> tuple[float, float]:
    return LOWEST, HIGHEST if level else NYQUIST


def gain(frequency: Array | float, level: int) -> Array:
    """The amplitude of this octave's increments for a sinusoid of amplitude 1, at a frequency in cycles a row."""
    turns = 2 * np.pi * np.multiply.outer(frequency, 2.0 ** np.arange(level))
    filters = np.abs(np.exp(-1j * turns[..., None] * np.arange(len(_LOW_PASS))) @ _LOW_PASS).prod(axis=-1)
    result: Array = filters * 2 * np.abs(np.sin(np.pi * frequency * 2**level))
    return result


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive increments of one octave. The outputs are the first columns, and the inputs follow."""

    values: Array  # (samples, columns), zero where not valid
    valid: Mask
    outputs: int
    level: int

    def __len__(self) -> int:
        return len(self.values)


class Octave:
    def __init__(self, level: int, outputs: int, columns: int) -> None:
        self.level, self.outputs = level, outputs
        self.driven = columns > outputs
        self.count = 0
        self._values = np.zeros((len(_TAPS), columns))
        self._outages = np.full(len(_TAPS), np.inf)

    def extend(self, values: Array, outages: Array) -> tuple[Array, Array]:
        """Add samples, and return those of the next octave that they complete."""
        first = len(self._values) + 1 - self.count % 2
        self._values = np.concatenate([self._values, values])
        self._outages = np.concatenate([self._outages, outages])
        self.count += len(values)
        taps = [slice(first - lag, len(self._values) - lag, 2) for lag in range(len(_TAPS))]
        slower, worst = _TAPS[0] * self._values[taps[0]], self._outages[taps[0]]
        for weight, tap in zip(_TAPS[1:], taps[1:], strict=True):
            slower += weight * self._values[tap]
            worst = np.maximum(worst, self._outages[tap])
        return slower, worst

    def trim(self) -> None:
        if len(self._values) > KEPT:
            self._values, self._outages = self._values[-KEPT:].copy(), self._outages[-KEPT:].copy()

    def stretch(self, end: int, length: int) -> Stretch:
        """The `length` samples before sample `end`, or as many as there have been."""
        stop = len(self._values) - (self.count - end)
        rows = slice(stop - min(length, end), stop)
        values, outages = self._values[rows], self._outages[rows]
        valid = outages <= _LONGEST_HOLD * 2**self.level
        if not valid.all():
            values = values * valid[:, None]
        return Stretch(values, valid, self.outputs, self.level)

    def state(self) -> dict[str, Any]:
        return {"count": self.count, "values": self._values.copy(), "outages": self._outages.astype(np.float32)}

    def restore(self, state: dict[str, Any]) -> None:
        self.count = state["count"]
        self._values, self._outages = np.array(state["values"]), np.array(state["outages"], dtype=np.float64)
