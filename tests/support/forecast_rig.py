"""A forecaster beside a learning K, and generated signals that are hard to forecast."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from support.plants import new_stream

from koopstream.analysis.forecasting.forecaster import Forecaster
from koopstream.ingest.block import Block

AWKWARD = (
    "walk",
    "heavy walk",
    "spikes",
    "steps",
    "flat runs",
    "counts",
    "trends",
    "sine with a step",
    "on and off",
    "resets",
)


def awkward(kind, seed, count=3000):
    """One channel, (count, 1). The seed also chooses the noise and how rare the events are."""
    rng = np.random.default_rng([seed, AWKWARD.index(kind)])
    noise, level = rng.normal(size=count), rng.choice([0.0, 0.01, 0.1, 1.0])
    events = rng.random(count) < rng.choice([0.001, 0.003, 0.01, 0.05])
    certain = rng.integers(300, count - 300)
    events[certain] = True
    switched = events.cumsum() % 2
    signals = {
        "walk": noise.cumsum(),
        "heavy walk": rng.standard_t(2, count).cumsum(),
        "spikes": level * noise + events * rng.exponential(30, count),
        "steps": level * noise + (events * rng.normal(0, 20, count)).cumsum(),
        "flat runs": (noise * switched).cumsum(),
        "counts": rng.poisson(rng.choice([0.01, 0.1, 3.0]), count).astype(float),
        "trends": level * noise + (0.1 - 0.2 * switched).cumsum(),
        "sine with a step": np.sin(rng.uniform(0.02, 1) * np.arange(count)) + 100.0 * (np.arange(count) > certain),
        "on and off": switched + 0.1 * level * noise,
        "resets": np.arange(count) % rng.integers(100, 700) + level * noise,
    }
    return signals[kind][:, None]


def models_of(samples, every, starts=None, **settings):
    """K after each `every` rows, by the count of rows. It learns no pair across a start or with a missing value."""
    stream, length, models = new_stream(samples.shape[1], **settings), settings.get("delays", 1) + 1, {}
    episodes = np.zeros(len(samples)) if starts is None else starts.cumsum()
    spans = sliding_window_view(samples, length, axis=0).swapaxes(1, 2)
    ends = np.arange(length - 1, len(samples))
    for first in range(0, len(samples), every):
        chosen = (ends >= first) & (ends < first + every) & (episodes[ends] == episodes[ends - length + 1])
        stream.learn(np.ascontiguousarray(spans[chosen]))
        if stream.pairs:
            models[min(first + every, len(samples))] = stream.model()
    return models


def feed(forecaster, samples, models, cuts=(), starts=None, first=0, after=None):
    """Give the rows from `first` on, cut at each model and at `cuts`. `after` is called with each count of rows."""
    block = Block.of(samples, starts)
    for end in sorted({*models, *cuts, len(samples)}):
        if first < end <= len(samples):
            forecaster.update(block[first:end])
            if end in models:
                forecaster.use(models[end])
            if after:
                after(end)
            first = end
    return forecaster


def forecasting(samples, horizon=50, every=100, starts=None, method="blend", **settings):
    """A forecaster that has had these samples, and a new K with these settings after each `every` of them."""
    forecaster = Forecaster(samples.shape[1], settings.get("inputs", ()), horizon=horizon, method=method)
    return feed(forecaster, samples, models_of(samples, every, starts, **settings), starts=starts)


def overall_ratio(forecaster):
    scores = forecaster.scores()
    return scores.overall_mse_by_channel / scores.overall_persistence_mse_by_channel
