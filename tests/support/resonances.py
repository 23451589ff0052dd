"""Plants with known oscillations, and a short way to run the oscillation tracker on their rows."""

import numpy as np
from scipy.signal import lfilter

from koopstream.analysis.oscillations.tracker import OscillationTracker
from koopstream.ingest.block import Block


def mode(random, frequency, spells):
    """A mode driven by white noise, at `frequency` cycles a row, through spells of (damping ratio, rows).

    It is complex, and its real part has a variance near 1 in the first spell.
    """
    parts, state, first = [], np.zeros(1, dtype=complex), spells[0][0]
    drive = np.sqrt(1 - np.exp(-4 * np.pi * frequency * first))
    for damping, rows in [(first, round(1 / (frequency * first))), *spells]:
        pole = np.exp(2 * np.pi * frequency * (1j - damping / np.sqrt(1 - damping**2)))
        part, state = lfilter([drive], [1, -pole], random.normal(size=(rows, 2)) @ [1, 1j], zi=state)
        parts.append(part)
    return np.concatenate(parts[1:])


def resonance(seed, frequency, damping, rows, shape=(1,), noise=0.1):
    """Sensors with a complex `shape` and white noise on one mode."""
    random = np.random.default_rng(seed)
    clean = np.outer(mode(random, frequency, [(damping, rows)]), shape).real
    return clean + noise * random.normal(size=clean.shape)


def tracker_for(columns, **options):
    return OscillationTracker([f"c{column}" for column in range(columns)], **options)


def track(values, starts=None, times=None, effort=1.0, **options):
    """A tracker that has taken these rows, and the alarms that it returned."""
    values = np.asarray(values, dtype=float).reshape(len(values), -1)
    tracker = tracker_for(values.shape[1], **options)
    tracker.effort = effort
    return tracker, tracker.update(Block.of(values, starts, times))


def found(values, **options):
    return track(values, **options)[0].oscillations()
