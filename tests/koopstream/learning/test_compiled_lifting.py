"""The compiled lifting against the numpy one that defines it."""

import numpy as np
import pytest

from koopstream import RBF, Settings
from koopstream.ingest.pairing import Pairing
from koopstream.learning.kernels.lifting import CompiledLifting
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting


def fitted(samples, **settings):
    layout = Layout(Settings(**settings), ["a", "b", "c"])
    spans = Pairing(layout.settings.delays, 3).from_samples(samples)
    return Lifting.fit(layout, spans), spans


@pytest.fixture
def samples():
    return np.random.default_rng(0).normal([0, 5, -300], [1, 0.1, 20], size=(60, 3))


@pytest.mark.parametrize("dictionary", ["linear", "poly:2", "poly:4", "rbf:9", "rbf:5:0.01", "fourier:11"])
@pytest.mark.parametrize("delays", [1, 3])
@pytest.mark.parametrize("raw", [False, True])
def test_both_give_the_same_rows_for_chained_and_unchained_pairs(samples, dictionary, delays, raw):
    lifting, spans = fitted(samples, dictionary=dictionary, delays=delays, raw=raw)
    for block in (spans, spans[::2], spans[:1].copy()):
        for found, expected in zip(CompiledLifting.of(lifting).rows(block), lifting.rows(block), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-7 if "0.01" in dictionary else 1e-11, atol=1e-12)


@pytest.mark.parametrize("value", [np.nan, np.inf, -2e100])
@pytest.mark.parametrize("sample", [0, 1, 2])
def test_a_value_out_of_range_anywhere_in_a_span_is_noticed(samples, value, sample):
    lifting, spans = fitted(samples, dictionary="rbf:4", delays=2)
    spoiled = spans.copy()
    spoiled[7, sample, 1] = value
    assert CompiledLifting.of(lifting).rows(spoiled) is None


def test_a_flat_channel_passes_until_it_moves(samples):
    samples[:, 1] = 7.0
    lifting, spans = fitted(samples)
    moved = spans.copy()
    moved[-1, -1, 1] = 7.5
    assert CompiledLifting.of(lifting).rows(spans) is not None
    assert CompiledLifting.of(lifting).rows(moved) is None


def test_gaussians_are_right_to_the_last_digits_over_their_whole_range():
    points = np.linspace(0, 14, 5001)[:, None]
    layout = Layout(Settings(RBF(np.zeros((9, 1)), 1.0), raw=True), ["a"])
    spans = np.stack([points, points], axis=1)
    features, _ = CompiledLifting.of(Lifting.fit(layout, spans)).rows(spans)
    np.testing.assert_allclose(features, np.exp(-(points**2)).repeat(9, axis=1), rtol=1e-15)
