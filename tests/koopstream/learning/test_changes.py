"""A stream whose settings change is held against one that had the new settings all along."""

from dataclasses import replace

import numpy as np
import pytest
from support.oracle import relative_error, ridge
from support.plants import learned, new_stream, noisy, spans_of

from koopstream import Settings
from koopstream.errors import InputError
from koopstream.learning.changes import with_settings

SAMPLES = noisy([[0.8, 0.3, 0], [-0.3, 0.8, 0.2], [0, 0, 0.5]], 600) + np.array([10, -3, 0])


def changed(before, change, cut):
    """The model after all samples, with the change made after `cut` pairs, and the spans as that model sees them."""
    spans, stream = spans_of(SAMPLES, before.get("delays", 1)), new_stream(3, 0.5, **before)
    stream.learn(spans[:cut])
    untouched = stream.record()
    after = with_settings(stream, replace(stream.layout.settings, **change))
    np.testing.assert_equal(vars(stream.record()), vars(untouched))
    spans = spans[:, -after.layout.span[0] :] if cut else spans_of(SAMPLES, after.layout.settings.delays)
    after.learn(spans[cut:])
    assert (after.pairs, after.dt) == (len(spans), 0.5)
    return after.model(), spans


@pytest.mark.parametrize(
    ("before", "change", "cut"),
    [
        ({}, {"delays": 4}, 0),
        ({"delays": 3}, {"delays": 2, "dictionary": "rbf:6", "inputs": [2], "delta": "auto"}, 50),
        ({}, {"window": 100, "raw": True}, 50),
        ({}, {"keep_outliers": True, "angles": [1], "warmup": 10, "feedthrough": False}, 400),
        ({"inputs": ["x2"], "dictionary": "rbf:6"}, {"inputs": [2], "delta": 30.0}, 400),
        ({"delta": 30.0}, {"delta": 1e-3}, 400),
        ({"delta": "auto"}, {"keep_outliers": True}, 400),
        ({"delays": 4, "dictionary": "poly:2"}, {"delays": 2, "dictionary": "linear", "delta": 2.0}, 400),
        ({"inputs": [2], "dictionary": "poly:2", "delays": 2}, {"feedthrough": False}, 400),
        ({}, {"inputs": [2], "feedthrough": False}, 400),
        ({"rank": 3}, {"rank": 2}, 400),
        ({"window": 300, "inputs": [2]}, {"window": 250, "feedthrough": False, "delta": 1.0}, 400),
        ({"window": 50}, {"window": 240}, 400),
        ({"window": 500}, {"window": None}, 400),
    ],
    ids=str,
)
def test_k_is_the_batch_solution_under_the_new_settings(before, change, cut):
    model, spans = changed(before, change, cut)
    features, targets = model.lifting.rows(spans[-(model.settings.window or 0) :])
    assert model.layout.settings == Settings(**before | change)
    assert model.layout.settings.delta in ("auto", model.delta)
    assert relative_error(model.weights, ridge(features, targets, model.delta)) < 1e-9


def test_forgetting_starts_from_what_was_learned():
    model, spans = changed({}, {"forgetting": 0.99}, 500)
    features, targets = model.lifting.rows(spans)
    weights = np.sqrt(0.99 ** np.minimum(np.arange(599)[::-1], 99))[:, None]
    assert relative_error(model.K, ridge(weights * features, weights * targets, 0.0)) < 1e-5


@pytest.mark.parametrize(
    ("before", "change", "reason"),
    [
        ({}, {"delays": 2}, "earlier samples"),
        ({}, {"window": 50}, "pairs themselves"),
        ({}, {"delta": "auto"}, "warm-up"),
        ({}, {"dictionary": "poly:2"}, "dictionary"),
        ({"dictionary": "rbf:8"}, {"dictionary": "rbf:4"}, "dictionary"),
        ({}, {"raw": True}, "raw"),
        ({}, {"rank": 2}, "rank"),
        ({"rank": 1}, {"rank": 2}, "rank"),
        ({}, {"inputs": [2]}, "inputs"),
        ({"inputs": [2], "feedthrough": False}, {"feedthrough": True}, "feedthrough"),
    ],
    ids=str,
)
def test_a_change_that_would_lose_the_pairs_says_so(before, change, reason):
    stream = learned(SAMPLES, **before)
    with pytest.raises(InputError, match=f"lose the 599 pairs.*{reason}"):
        with_settings(stream, replace(stream.layout.settings, **change))
