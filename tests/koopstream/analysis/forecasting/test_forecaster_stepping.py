"""The forecaster depends on its rows alone: not on later rows, on blocks, on being asked, or on a restart."""

import gc
import pickle
import tracemalloc
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.forecast_rig import feed, models_of, overall_ratio
from support.plants import learned, noisy, rotation

from koopstream.analysis import storage
from koopstream.analysis.forecasting.forecaster import Forecaster
from koopstream.errors import InputError
from koopstream.ingest.block import Block

COUNT, HORIZON = 500, 12

situations = st.fixed_dictionaries(
    {
        "inputs": st.sampled_from([(), (2,)]),
        "method": st.sampled_from(["blend", "blend", "linear"]),
        "stride": st.sampled_from([1, 5, 30]),
        "memory": st.sampled_from([8 << 20, 20_000, 0]),
    }
)


def record(seed=0):
    """Three channels with starts, scattered missing values and a sensor that is silent for a while."""
    rng = np.random.default_rng(seed)
    samples = np.column_stack([noisy(rotation(0.4, 0.97), COUNT, seed), rng.normal(size=COUNT)])
    samples[rng.random(samples.shape) < 0.01] = np.nan
    samples[300:340, 1] = np.nan
    return samples, rng.random(COUNT) < 0.01


def new_forecaster(inputs, method, stride, memory):
    forecaster = Forecaster(3, inputs, horizon=HORIZON, method=method, memory=memory)
    forecaster.stride = stride
    return forecaster


def results(forecaster, inputs):
    """All that can be asked, as one vector."""
    forecasts = [forecaster.forecast(), forecaster.forecast(np.ones(HORIZON)) if inputs else None]
    arrays = [array for each in forecasts if each for array in (each.values, each.lower, each.upper)]
    numbers = [*asdict(forecaster.scores()).values(), *forecaster.weights().values(), *arrays]
    return np.concatenate([np.ravel(np.array(each, dtype=float)) for each in numbers])


@settings(max_examples=12)
@given(situations, st.lists(st.integers(1, COUNT), max_size=60))
def test_results_do_not_depend_on_the_blocks(situation, cuts):
    samples, starts = record()
    models = models_of(samples, 170, starts, delays=2, inputs=situation["inputs"])
    whole, cut = (feed(new_forecaster(**situation), samples, models, each, starts) for each in ((), cuts))
    assert whole.scores().scored > 5
    # K's forecasts are made in batches, whose size changes how their products are rounded.
    np.testing.assert_allclose(results(cut, situation["inputs"]), results(whole, situation["inputs"]), 1e-7, 1e-12)


@settings(max_examples=4)
@given(situations)
def test_asking_changes_no_later_result(situation):
    samples, starts = record()
    models, inputs = models_of(samples, 170, starts, inputs=situation["inputs"]), situation["inputs"]
    asked, cuts = new_forecaster(**situation), [*range(0, COUNT, 9), *range(400, 450)]
    feed(asked, samples, models, cuts, starts, after=lambda _: results(asked, inputs))
    unasked = feed(new_forecaster(**situation), samples, models, cuts, starts)
    np.testing.assert_array_equal(results(asked, inputs), results(unasked, inputs))


@pytest.mark.parametrize("origin", [40, 257, 420])
def test_no_forecast_changes_when_the_rows_after_its_origin_do(origin):
    """The open forecast is read from the forecaster itself, so it is the one made in the middle of a block."""
    samples = noisy(rotation(0.4, 0.97), origin + 60)
    models = models_of(samples[: origin + 1], 30)
    expected = feed(Forecaster(2, horizon=20), samples[: origin + 1], models).forecast()
    for later in (samples[origin + 1 :], 1e3 - 50 * samples[origin + 1 :]):
        forecaster = feed(Forecaster(2, horizon=20), np.vstack([samples[: origin + 1], later[:19]]), models)
        made = forecaster._pending
        (slot,) = made.slots[made.origins[made.slots] == origin]
        np.testing.assert_allclose(made.values[slot], expected.values, 1e-9)
        np.testing.assert_allclose(made.values[slot] + made.widths[slot], expected.upper, 1e-9)


@settings(max_examples=10)
@given(situation=situations, saved_at=st.sampled_from([0, 1, 100, 170, 333, 499]))
def test_a_restored_forecaster_goes_on_exactly(tmp_path_factory, situation, saved_at):
    samples, starts = record()
    models, inputs = models_of(samples, 170, starts, delays=2, inputs=situation["inputs"]), situation["inputs"]
    original = feed(new_forecaster(**situation), samples[:saved_at], models, starts=starts[:saved_at])
    path, restored = tmp_path_factory.mktemp("state") / "state.npz", new_forecaster(**{**situation, "stride": 1})
    storage.save(path, original.state())
    with storage.load(path) as state:
        restored.restore(state)
    if known := [count for count in models if count <= saved_at]:
        restored.use(models[known[-1]])
    np.testing.assert_array_equal(results(restored, inputs), results(original, inputs))
    for each in (original, restored):
        feed(each, samples, models, starts=starts, first=saved_at)
    np.testing.assert_array_equal(results(restored, inputs), results(original, inputs))


def test_a_state_of_another_shape_or_a_later_format_is_refused():
    state = feed(Forecaster(2), noisy(0.5 * np.eye(2), 100), {}).state()
    with pytest.raises(InputError, match="an array of shape"):
        Forecaster(3).restore(state)
    with pytest.raises(InputError, match="later koopstream"):
        Forecaster(2).restore({**state, "version": 2})


def test_rows_or_a_model_of_other_channels_are_refused():
    with pytest.raises(InputError, match=r"shape \(m, 2\)"):
        Forecaster(2).update(Block.of(np.zeros((3, 4))))
    with pytest.raises(InputError, match="other channels"):
        Forecaster(2).use(learned(noisy(0.5, 20)).model())


def test_the_stride_and_the_memory_may_change_at_any_time():
    samples, forecaster, rng = noisy(rotation(0.3, 0.99), 4000), Forecaster(2, horizon=20), np.random.default_rng(0)

    def change(_count):
        forecaster.stride, forecaster.memory = int(rng.choice([1, 3, 40])), int(rng.choice([0, 20_000, 8 << 20]))

    feed(forecaster, samples, {}, range(0, 4000, 37), after=change)
    assert 100 < forecaster.scores().scored < 2000
    assert (overall_ratio(forecaster) < 0.2).all()


def traced(work):
    """The bytes that `work` leaves allocated, and the most that it had."""
    tracemalloc.start()
    try:
        kept = work()
        gc.collect()
        return (*tracemalloc.get_traced_memory(), kept)
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_the_rows_and_the_state_is_small():
    samples = noisy(0.5 * np.eye(4), 9000)
    feed(Forecaster(4), samples[:200], {})  # compiling allocates too
    (short, _, _), (long, _, forecaster) = (
        traced(lambda count=count: feed(Forecaster(4), samples[:count], {}, range(0, count, 100)))
        for count in (3000, 9000)
    )
    assert long < 1.1 * short
    assert len(pickle.dumps(forecaster.state())) < 1 << 20


@pytest.mark.parametrize(("channels", "horizon", "rows"), [(20_000, 50, 130), (2, 5000, 6000)])
def test_a_wide_field_or_a_long_horizon_takes_the_room_of_a_few_forecasts(channels, horizon, rows):
    shapes = np.random.default_rng(0).normal(size=(2, channels))
    waves = np.exp(0.3j * np.arange(rows + 10))
    samples = np.column_stack([waves.real, waves.imag]) @ shapes
    feed(Forecaster(2), samples[:200, :2], {})
    models = {20: learned(samples[:20], rank=2, warmup=10, delta=1e-10).model()}
    _, peak, forecast = traced(lambda: feed(Forecaster(channels, horizon=horizon), samples[:rows], models).forecast())
    assert peak < 40e6 + 12 * forecast.values.nbytes
    assert (
        np.abs(forecast.values[:10] - samples[rows:]).mean() < 0.2 * np.abs(samples[rows - 1] - samples[rows:]).mean()
    )
