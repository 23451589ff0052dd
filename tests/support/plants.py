"""Small systems with known answers, and the short way from samples to a stream."""

import numpy as np

from koopstream import Settings
from koopstream.ingest.pairing import Pairing
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.stream import Stream


def rotation(angle, modulus=1.0):
    return modulus * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def noisy(matrix, count, seed=0):
    """Samples of x′ = A x + unit noise."""
    matrix = np.atleast_2d(matrix)
    samples = np.random.default_rng(seed).normal(size=(count, len(matrix)))
    for index in range(1, count):
        samples[index] += matrix @ samples[index - 1]
    return samples


def orbit(matrix, start, count):
    """Samples of x′ = A x, from the start on."""
    return np.array([np.linalg.matrix_power(matrix, power) @ start for power in range(count)])


def scattered_pairs(count, channels=2, seed=0):
    """Unrelated points, and their images under a smooth nonlinear map."""
    before = np.random.default_rng(seed).uniform(-1, 1, (count, channels))
    return before, 0.8 * np.sin(before + 0.5 * np.roll(before, 1, axis=1))


def spans_of(samples, delays=1):
    return Pairing(delays, samples.shape[1]).from_samples(samples)


def new_stream(channels, dt=None, **settings):
    return Stream(Layout(Settings(**settings), default_names(channels)), dt)


def learned(samples, dt=None, **settings):
    """A stream that has learned these consecutive samples."""
    stream = new_stream(samples.shape[1], dt, **settings)
    assert stream.learn(spans_of(samples, settings.get("delays", 1))) == 0
    return stream
