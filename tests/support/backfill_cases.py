"""Archives to back-fill, and the one pass over them that back-fill must equal."""

import numpy as np
from support.oracle import relative_error

from koopstream.ingest.road import Ingest
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings
from koopstream.learning.stream import Stream
from producers.tables.options import TableOptions
from producers.tables.table import open_table


def plant(rows, seed):
    """Three channels of a noise-driven linear system."""
    from scipy.signal import lfilter

    noise = np.random.default_rng(seed).standard_normal((rows, 3))
    return lfilter([1.0], [1.0, -1.2, 0.5], noise, axis=0) @ np.array([[1, 0.3, 0], [0, 1, 0.2], [0.1, 0, 1]])


def write_csv(path, table, header="a,b,c"):
    np.savetxt(path, table, fmt="%.17g", delimiter=",", header=header, comments="")
    return path


def sequential(paths, settings, options=None):
    stream = None
    for path in paths:
        with open_table(path, options or TableOptions()) as table:
            if stream is None:
                inputs = table.resolve(settings.get("inputs", ()))
                stream = Stream(Layout(Settings.from_map({**settings, "inputs": inputs}), table.channels), table.dt)
            ingest = Ingest(stream.layout)
            for block in table.read():
                stream.learn(ingest.feed(block).spans)
            stream.learn(ingest.flush().spans)
    return stream


def assert_same_model(found, expected, conditioned=True):
    """Of two streams. ‖R ΔWᵀ‖ is the difference of the fitted values over all pairs, as RᵀR holds their features."""
    found, expected = found.model(), expected.model()
    assert (found.pairs, found.delta, found.dt) == (expected.pairs, expected.delta, expected.dt)
    assert found.lifting.same_as(expected.lifting)
    assert relative_error(expected.factor @ found.weights.T, expected.factor @ expected.weights.T) < 1e-9
    assert relative_error(found.factor.T @ found.factor, expected.factor.T @ expected.factor) < 1e-9
    if conditioned:
        assert relative_error(found.K, expected.K) < 1e-9
