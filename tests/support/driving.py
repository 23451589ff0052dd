"""An analyst beside a learning stream, as `fit` and the predictor run one, and signals for it."""

import numpy as np
from scipy.signal import lfilter
from support.plants import new_stream

from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.ingest.pairing import Pairing


def analysed(samples, block=25, starts=None, analysis=None, **settings):
    """The analyst and its alarms, after these samples in blocks with a new model after each."""
    stream, analysis = new_stream(samples.shape[1], **settings), analysis or StreamAnalysis()
    pairing, alarms = Pairing(settings.get("delays", 1), samples.shape[1]), []
    starts = np.zeros(len(samples), dtype=bool) if starts is None else starts
    for first in range(0, len(samples), block):
        rows = samples[first : first + block], starts[first : first + block]
        alarms += analysis.observe(*rows)
        stream.learn(pairing.from_samples(*rows))
        if stream.pairs:
            analysis.use(stream.model())
    return analysis, alarms


def resonance(damping, turn, count, seed=0, noise=1.0):
    """Two channels of a noise-driven mode with this damping ratio, which turns by `turn` radians a sample."""
    eigenvalue = np.exp(turn * (1j - damping / np.sqrt(1 - damping**2)))
    kicks = noise * (np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j])
    path = lfilter([1], [1, -eigenvalue], kicks)
    return np.column_stack([path.real, path.imag])


def circling(turn, count):
    return np.column_stack([np.cos(turn * np.arange(count)), np.sin(turn * np.arange(count))])
