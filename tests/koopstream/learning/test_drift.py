"""Forgetting and windows."""

import math

import numpy as np
import pytest
from support.oracle import relative_error, ridge
from support.plants import learned, new_stream, noisy, rotation, scattered_pairs, spans_of

from koopstream import RecursiveEDMD


def documented_recursion(X, Y, forgetting, delta):
    """K after each pair, as docs/models.md writes it."""
    n = X.shape[1]
    turns = min(n, max(1, math.ceil(-n * math.log(forgetting) / 7)))
    phi, K = delta * np.eye(n), np.zeros((n, n))
    for m, (x, y) in enumerate(zip(X, Y, strict=True)):
        refilled = np.isin(np.arange(n), np.arange(m * turns, (m + 1) * turns) % n)
        phi = forgetting * phi + (1 - forgetting) * delta * n / turns * np.diag(refilled) + np.outer(x, x)
        K = K + np.outer(y - K @ x, np.linalg.solve(phi, x))
        yield K


@pytest.mark.parametrize(("features", "forgetting"), [(1, 0.9), (5, 0.99), (9, 0.9), (19, 0.5), (4, 0.01)])
def test_forgetting_follows_its_documented_recursion(features, forgetting):
    X, Y = scattered_pairs(80, features)
    single, block = (RecursiveEDMD(delta=0.3, forgetting=forgetting) for _ in range(2))
    for x, y, expected in zip(X, Y, documented_recursion(X, Y, forgetting, 0.3), strict=True):
        single.update(x, y)
        assert relative_error(single.K, expected) < 1e-9
    block.update_many(X, Y)
    np.testing.assert_array_equal(block.K, single.K)


def test_on_lively_data_forgetting_is_weighted_least_squares():
    X, Y = scattered_pairs(900, 130)
    estimator = RecursiveEDMD(forgetting=0.995)
    estimator.update_many(X, Y)
    weights = np.sqrt(0.995 ** np.arange(900))[::-1, None]
    assert relative_error(estimator.K, ridge(weights * X, weights * Y, 0.0)) < 1e-5


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("lively_first", [False, True])
def test_a_channel_stuck_for_a_million_samples_does_not_wind_up(raw, lively_first):
    stream = new_stream(2, forgetting=0.9, raw=raw)
    if lively_first:
        stream.learn(spans_of(noisy(rotation(1.0, 0.5), 300)))
    stuck = spans_of(noisy(0.5, 10_001) * [1, 0])
    for _ in range(100):
        stream.learn(stuck)
    assert np.abs(stream.model().K).max() < 10
    before, _ = scattered_pairs(200)
    stream.learn(np.stack([before, before @ rotation(0.3, 0.95).T], axis=1))
    np.testing.assert_allclose(stream.model().eigenvalues, 0.95 * np.exp([0.3j, -0.3j]), atol=1e-5)


def test_a_plant_at_rest_does_not_erase_what_was_learned():
    X, _ = scattered_pairs(200)
    estimator = RecursiveEDMD(forgetting=0.99)
    estimator.update_many(X, X @ rotation(0.3).T)
    estimator.update_many(np.zeros((200_000, 2)), np.zeros((200_000, 2)))
    assert relative_error(estimator.K, rotation(0.3)) < 1e-5


@pytest.mark.parametrize("dictionary", ["linear", "poly:2"])
def test_forgetting_recovers_from_an_instruments_overload_value(dictionary):
    samples = noisy(0.9 * np.eye(3), 12_000)
    spiked = samples.copy()
    spiked[[500, 503]] = 9.9e37
    found, expected = (learned(each, dictionary=dictionary, delays=2, forgetting=0.9) for each in (spiked, samples))
    assert relative_error(found.model().K, expected.model().K) < 1e-6


@pytest.mark.parametrize("window", [1, 3, 40, 100, 10**12])
def test_a_window_is_the_batch_solve_on_its_pairs_at_every_step(window):
    X, Y = scattered_pairs(330, 3)
    stream, count = new_stream(3, window=window, raw=True), 0
    for rows in [1] * 130 + [7, 150, 2, 41]:
        stream.learn(np.stack([X, Y], axis=1)[count : count + rows])
        count += rows
        kept = slice(max(0, count - window), count)
        assert relative_error(stream.model().K, ridge(X[kept], Y[kept])) < 1e-10


@pytest.mark.parametrize("place", [50, 300])
def test_a_spike_that_has_left_the_window_leaves_no_trace(place):
    samples = noisy(0.9, 450)
    spiked = samples.copy()
    spiked[place] = 1e8
    stream = new_stream(1, window=100)
    for block in np.array_split(spans_of(spiked), 30):
        stream.learn(block)
        model = stream.model()
    assert relative_error(model.K, ridge(model.lift(samples[-101:-1]), model.lift(samples[-100:]))) < 1e-12
    assert model.eigenvalues == pytest.approx(learned(samples, window=100).model().eigenvalues, abs=1e-6)
