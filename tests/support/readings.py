"""Signals with known faults or none, for the tests of bad readings."""

import numpy as np
from scipy.signal import lfilter

from koopstream.ingest.block import Block
from koopstream.ingest.road import Ingest
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.settings import Settings


def resonance(drive, cycle=20.0, damping=0.02):
    """The response of one mode with a period of `cycle` samples."""
    pole = np.exp(2 * np.pi / cycle * (-damping + 1j * np.sqrt(1 - damping**2)))
    return lfilter([1.0], [1, -2 * pole.real, abs(pole) ** 2], drive, axis=0)


def ambient(random, rows=3000, channels=2, level=50.0, **mode):
    """Noise-driven modes with a standard deviation of 1."""
    values = resonance(random.standard_normal((rows + 500, channels)), **mode)[500:]
    return level + values / values.std(axis=0)


def ingest_for(values, **settings):
    return Ingest(Layout(Settings(**settings), default_names(values.shape[1])))


def screened(values, size=None, **settings):
    """The cleaned values and the `Ingest`, with the rows fed `size` at a time."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    ingest, size = ingest_for(values, **settings), size or len(values)
    batches = [ingest.feed(Block.of(values[at : at + size])) for at in range(0, len(values), size)]
    return np.concatenate([batch.rows.values for batch in [*batches, ingest.flush()]]), ingest
