"""Fourier views of the octaves' newest samples: the spectrum for pictures, and measures of one frequency."""

import math
from collections.abc import Sequence

import numpy as np

from koopstream.analysis.oscillations.octaves import WINDOW, Octave, Stretch, gain
from koopstream.learning.arrays import Array, Complex

_POINTS = 256
_FRAME = 256


def hann(length: int) -> Array:
    window: Array = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    return window


def welch_spectrum(octaves: Sequence[Octave], weights: Array) -> tuple[Array, Array]:
    """Frequencies in cycles a row, and the power density summed over the weighted outputs, by Welch's method.

    Each octave gives the band that it answers for, from its newest window, and the slowest gives all below that.
    """
    usable = [octave for octave in octaves if octave.count >= (128 if octave.level else 16)]
    frequencies, densities = [np.empty(0)], [np.empty(0)]
    for octave in reversed(usable):
        stretch = octave.stretch(octave.count, WINDOW)
        length = min(_FRAME, 1 << (len(stretch).bit_length() - 1))
        scaled = stretch.values[::-1, : stretch.outputs] * weights
        frames = np.lib.stride_tricks.sliding_window_view(scaled, length, axis=0)[:: length // 2]
        window = hann(length)
        transform = np.fft.rfft((frames - (frames @ window)[..., None] / window.sum()) * window)
        power = (transform.real**2 + transform.imag**2).sum(axis=1).mean(axis=0) / max(stretch.valid.mean(), 0.01)
        bins = np.arange(2 if octave is usable[-1] else length // 8, length // 4 if octave.level else length // 2)
        frequencies.append(bins / length / 2**octave.level)
        density = 2 * power[bins] / (window @ window) * 2**octave.level
        densities.append(density / gain(frequencies[-1], octave.level) ** 2)
    frequency, density = np.concatenate(frequencies), np.concatenate(densities)
    if len(frequency) <= _POINTS:
        return frequency, density
    # Of each few neighbours the highest is kept, so that no peak is lost.
    groups = np.array_split(np.arange(len(frequency)), _POINTS)
    highest = [group[density[group].argmax()] for group in groups]
    return frequency[highest], density[highest]


def envelope(signal: Array, frequency: float, length: int) -> Complex:
    """The complex amplitude at a frequency in cycles a sample, averaged over each `length` consecutive samples."""
    turned = (signal - signal.mean()) * np.exp(-1j * math.tau * frequency * np.arange(len(signal)))
    window = hann(length)
    result: Complex = np.convolve(turned, window / window.sum(), "valid")
    return result


def phase_locking(stretch: Stretch, columns: tuple[int, int], frequency: float, multiple: int) -> float:
    """From 0 to 1, how steadily the phase at a multiple of a frequency follows that multiple of the phase at it.

    The first of the two `columns` shows the fundamental, and the second the harmonic.
    """
    length = round(3 / frequency)
    if len(stretch) < 2 * length:
        return 0.0
    base = envelope(stretch.values[:, columns[0]], frequency, length)
    harmonic = envelope(stretch.values[:, columns[1]], multiple * frequency, length)
    products = harmonic * np.abs(base) * np.exp(-1j * multiple * np.angle(base))
    total = np.abs(products).sum()
    return float(abs(products.sum()) / total) if total else 0.0
