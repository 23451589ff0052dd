"""Signals whose truth is known, for the tests of the analysis."""

import numpy as np
from scipy.signal import lfilter


def resonance(damping, turn, count, seed=0, noise=1.0):
    """Two channels of a noise-driven mode with this damping ratio, which turns by `turn` radians a sample."""
    eigenvalue = np.exp(turn * (1j - damping / np.sqrt(1 - damping**2)))
    kicks = noise * (np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j])
    path = lfilter([1], [1, -eigenvalue], kicks)
    return np.column_stack([path.real, path.imag])


def circling(turn, count):
    return np.column_stack([np.cos(turn * np.arange(count)), np.sin(turn * np.arange(count))])
