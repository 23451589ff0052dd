"""Seeded fuzzing: whatever the sizes of the numbers, K stays finite and only ValueError is raised."""

from contextlib import suppress

import numpy as np
import pytest
from support.plants import new_stream, spans_of

from koopstream import RecursiveEDMD
from koopstream.learning.credibility import doubts
from koopstream.learning.stream import Stream

pytestmark = pytest.mark.filterwarnings("error")

DICTIONARIES = ["linear", "linear", "poly:2", "rbf:5", "fourier:6"]
DELTAS = [1e-4, 1e-4, "auto", 1e-30, 1e-99, 1e50]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def wild(random, count, channels):
    values, top = random.normal(size=(count, channels)), pick(random, [10, 30, 99, 120])
    sizes, rare = 10.0 ** random.uniform(-top, top, values.shape), random.random(values.shape) < 0.07
    return pick(
        random,
        [
            values * sizes,
            values * sizes[:, :1],
            values * 10.0 ** random.uniform(-3 * top, top, channels),
            np.where(rare, sizes.max(), values),
            np.where(rare, values * sizes, 0.0),
            values[:, :1] * np.full(channels, sizes.max()),
        ],
    )


@pytest.mark.parametrize("batch", range(4))
def test_a_stream_accounts_for_every_span_and_stays_usable(batch):
    for seed in range(60 * batch, 60 * batch + 60):
        random = np.random.default_rng(seed)
        channels, delays = int(random.integers(2, 6)), pick(random, [1, 2])
        settings = {"dictionary": pick(random, DICTIONARIES), "delta": pick(random, DELTAS), "raw": seed % 2 == 0}
        settings |= pick(random, [{}, {}, {"forgetting": 0.9}, {"forgetting": 0.01}, {"window": 9}])
        settings |= pick(random, [{}, {}, {"rank": 1}, {"inputs": [0]}])
        stream, samples = new_stream(channels, warmup=12, delays=delays, **settings), wild(random, 300, channels)
        refused = 0
        for block in np.split(spans_of(samples, delays), [5, 20, 100]):
            refused += stream.learn(block)
            assert not stream.pairs or np.isfinite(stream.model().weights).all(), seed
        assert stream.pairs + refused == 300 - delays, seed
        if stream.pairs:
            model = Stream.from_record(stream.record()).model()
            forecast = model.forecast(samples[:delays], 5)
            assert forecast.diverged or np.isfinite(forecast.values).all(), seed
            assert len(model.modes(samples=samples[:20])) >= len(model.eigenvalues) / 2, seed
            stream.warnings()
            doubts(model)


@pytest.mark.parametrize(("channels", "seeds"), [(4, 80), (130, 12)])
def test_blocks_and_merges_keep_k_finite(channels, seeds):
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        delta = pick(random, [1e-4, 1e-30, 1e-99])
        estimators = [RecursiveEDMD(delta=delta) for _ in range(2)]
        for estimator in estimators * 2:
            estimator.update(np.ones(channels), np.ones(channels))
            samples, before = wild(random, 257, channels), estimator.pairs
            with suppress(ValueError):
                estimator.update_many(samples[:-1], samples[1:])
            assert estimator.pairs - before == (256 if np.abs(samples).max() <= 1e100 else 0), seed
            assert np.isfinite(estimator.K).all(), seed
        estimators[0].merge(estimators[1])
        estimators[0].update(np.ones(channels), np.ones(channels))
        assert np.isfinite(estimators[0].K).all(), seed
