"""The blend on signals whose future, or whose best forecast, is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from support.forecast_rig import AWKWARD, awkward, feed, forecasting, models_of, overall_ratio
from support.plants import learned, noisy, orbit, rotation

from koopstream.analysis.forecasting.forecaster import Forecaster
from koopstream.errors import InputError
from koopstream.ingest.block import Block
from producers.simulators.burgers import Burgers
from producers.simulators.ring import Ring
from producers.simulators.vanderpol import VanDerPol


def bounds_and_values(forecaster, samples, models, every=7):
    """(forecasts, 3, horizon, outputs): the lower bounds, the values and the upper bounds after every few rows."""
    found = []

    def note(_count):
        forecast = forecaster.forecast()
        found.append((forecast.lower, forecast.values, forecast.upper))

    feed(forecaster, samples, models, range(every, len(samples), every), after=note)
    return np.array(found)


@pytest.mark.parametrize("kind", AWKWARD)
@settings(max_examples=6)
@given(seed=st.integers(0, 10_000), horizon=st.sampled_from([1, 10, 24, 50]))
def test_no_awkward_signal_is_forecast_much_worse_than_by_persistence(kind, seed, horizon):
    forecaster = forecasting(awkward(kind, seed), horizon, every=300)
    assert overall_ratio(forecaster) <= 1.1
    assert forecaster.scores().diverged == 0


def test_a_known_process_is_forecast_nearly_as_well_as_is_possible():
    samples, steps = noisy(0.8 * np.eye(4), 6000), np.arange(10)
    best = np.cumsum(0.8 ** (2 * steps)).mean()
    assert forecasting(samples, 10, every=500).scores().overall_mse_by_channel.mean() == pytest.approx(best, rel=0.06)


@pytest.mark.parametrize(
    "signal",
    [
        lambda t: 3 + 0.5 * t,
        lambda t: 1.01**t,
        lambda t: 1.01**t * np.sin(0.4 * t),
        lambda t: 1e9 + np.sin(0.3 * t) + 0.01 * t,
    ],
    ids=["trend", "growth", "growing swing", "far from zero"],
)
def test_a_true_trend_or_growing_swing_is_followed_out_of_the_range_seen(signal):
    samples = signal(np.arange(550.0))[:, None]
    forecast = forecasting(samples[:500]).forecast()
    assert np.abs(forecast.values - samples[500:]).max() < 0.02 * np.abs(samples[500:] - samples[499]).max()


def test_a_cycle_far_longer_than_the_horizon_is_found():
    rng = np.random.default_rng(0)
    week = rng.normal(size=336)
    samples = (np.tile(week, 16) + 0.1 * rng.normal(size=16 * 336))[:, None]
    forecaster = forecasting(samples[:-24], 24, every=1000)
    assert np.mean((forecaster.forecast().values - samples[-24:]) ** 2) < 0.3 * week.var()
    assert forecaster.weights()["long past"] > 0.9


def test_one_large_step_does_not_spoil_the_forecasts_long_after_it():
    calm = noisy(rotation(0.3, 0.995), 2000)
    stepped = calm + 300.0 * (np.arange(2000) >= 1000)[:, None]
    assert forecasting(stepped).scores().mse < 1.5 * forecasting(calm).scores().mse


def test_a_working_week_repeats():
    week = [13.0, 11.0, 10.0, 9.0, 7.0]
    samples = (np.tile(week, 80) + 0.1 * np.random.default_rng(0).normal(size=400))[:, None]
    assert forecasting(samples, 5, delays=5).forecast().values[:, 0] == pytest.approx(week, abs=0.15)


def test_a_horizon_longer_than_the_record_is_forecast_too():
    waves = np.sin(0.3 * np.arange(1400))[:, None]
    samples = waves[:400] + 0.05 * noisy(0.0, 400)
    assert np.abs(forecasting(samples, 1000).forecast().values - waves[400:])[:100].max() < 0.2


def test_a_channel_is_forecast_from_another_that_leads_it():
    leader = np.random.default_rng(0).normal(size=2010)
    samples = np.column_stack([leader[10:], leader[:-10]])
    assert forecasting(samples, 10).forecast().values[:, 1] == pytest.approx(leader[-10:], abs=0.01)


def test_k_takes_the_weight_where_it_alone_is_right():
    samples = np.full((606, 1), 0.3)
    for row in range(1, len(samples)):
        samples[row] = 3.9 * samples[row - 1] * (1 - samples[row - 1])
    forecaster = forecasting(samples[:600], 1, dictionary="poly:2", delta=1e-12)
    assert forecaster.weights()["K"] > 0.999
    assert sum(forecaster.weights().values()) == pytest.approx(1)
    assert forecaster.forecast().values == pytest.approx(samples[600:601], abs=1e-6)


def test_an_exact_k_wins_in_episodes_too_short_for_the_other_members():
    samples = orbit(rotation(0.3), [1.0, 0.0], 1000)
    forecaster = forecasting(samples, starts=np.arange(1000) % 4 == 0, delta=1e-12)
    assert forecaster.scores().mse < 1e-12


@pytest.mark.parametrize("growth", [1.05, 1.5, 1e6])
def test_a_runaway_k_gets_no_weight(growth):
    samples, forecaster = 5 + noisy(0.5, 400), Forecaster(1)
    forecaster.use(learned(growth ** np.arange(10.0)[:, None], raw=True, delta=1e-12).model())
    found = bounds_and_values(forecaster, samples, {})
    assert np.abs(found[:, 1] - 5).max() < 6
    assert forecaster.weights()["K"] == 0
    assert (forecaster.scores().diverged, forecaster.forecast().diverged) == (0, False)
    assert forecaster.scores().k_diverged == (0 if growth == 1.05 else 350)


def test_a_record_too_short_for_its_delays_has_a_bounded_forecast():
    times = np.arange(80)
    samples = (np.sin(0.2 * times) + 0.6 * np.sin(0.31 * times) + 0.05 * noisy(0.0, 80)[:, 0])[:, None]
    found = bounds_and_values(Forecaster(1), samples, models_of(samples, 5, delays=37), every=1)
    assert np.abs(found[:, 1]).max() < 2 * np.abs(samples).max()


@pytest.mark.parametrize("raw", [False, True])
def test_a_channel_that_was_never_negative_gets_no_negative_forecast_or_bound(raw):
    hours, rng = np.arange(1200), np.random.default_rng(0)
    solar = np.maximum(np.sin(2 * np.pi * hours / 24), 0) * rng.uniform(0.3, 1, 50).repeat(24)
    samples = np.column_stack([solar, solar - 0.2])
    found = bounds_and_values(Forecaster(2), samples, models_of(samples, 100, delays=24, raw=raw))
    assert np.nanmin(found[..., 0]) == 0
    assert found[-1, 1, :, 1].min() < -0.1


def test_a_tank_that_drains_is_not_forecast_below_empty():
    forecast = forecasting(420.0 - np.arange(400.0)[:, None]).forecast()
    assert forecast.values[:, 0] == pytest.approx(np.maximum(20.0 - np.arange(50), 0), abs=0.01)


def test_the_other_channels_go_on_while_a_sensor_is_late_stuck_or_dead():
    waves = np.sin(np.outer(np.arange(1550), [0.2, 0.33, 0.41, 0.5]))
    samples = waves[:1500].copy()
    samples[:700, 1], samples[600:, 2], samples[500:, 3] = np.nan, samples[599, 2], np.nan
    forecast = forecasting(samples).forecast()
    assert forecast.values[:, :2] == pytest.approx(waves[1500:, :2], abs=1e-3)
    assert forecast.values[:, 2] == pytest.approx(samples[599, 2], abs=1e-2)
    assert np.isnan(forecast.values[:, 3]).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_scattered_missing_values_are_bridged(bad):
    waves = np.sin(np.outer(np.arange(1050), [0.2, 0.33]))
    samples = np.where(np.random.default_rng(0).random((1000, 2)) < 0.03, bad, waves[:1000])
    samples[-1, 0] = bad
    assert forecasting(samples).forecast().values == pytest.approx(waves[1000:], abs=0.05)


def test_there_is_a_forecast_from_the_first_row_on_without_k():
    forecaster = Forecaster(2, horizon=3)
    assert forecaster.forecast() is None
    forecaster.update(Block.of(np.array([[1.0, -2.0]])))
    assert forecaster.forecast().values.tolist() == [[1.0, -2.0]] * 3
    assert np.isnan(forecaster.forecast().lower).all()
    assert forecaster.weights()["persistence"] == 1


def driven(count, dead_time, seed=0):
    """A valve that moves now and then, and a level that follows it after a dead time with a pole at 0.9."""
    rng = np.random.default_rng(seed)
    valve = rng.normal(size=count // 10).repeat(10)
    level = lfilter(np.append(np.zeros(dead_time), 0.2), [1, -0.9], valve)
    return np.column_stack([valve, level + 1e-3 * rng.normal(size=count)])


@pytest.mark.parametrize("dead_time", [0, 20])
def test_planned_inputs_are_used_even_beyond_their_past_range(dead_time):
    samples = driven(2000, dead_time)
    forecaster, plan = forecasting(samples, inputs=[0]), np.full(50, 10.0)
    truth = lfilter(np.append(np.zeros(dead_time), 0.2), [1, -0.9], np.append(samples[:, 0], plan))[-50:]
    assert forecaster.forecast(plan).values[:, 0] == pytest.approx(truth, abs=0.1)
    held, planned = forecaster.forecast(), forecaster.forecast(np.full(50, samples[-1, 0]))
    assert (planned.upper - planned.lower)[-1] < 0.05 * (held.upper - held.lower)[-1]


def test_without_feedthrough_the_input_of_a_row_does_not_move_that_row():
    samples, forecaster = driven(600, 0), Forecaster(2, [0], horizon=2, feedthrough=False)
    forecaster.update(Block.of(samples))
    low, high = (forecaster.forecast([level, level]).values[:, 0] for level in (0.0, 1.0))
    assert low[0] == pytest.approx(high[0])
    assert abs(low[1] - high[1]) > 1e-3


@pytest.mark.parametrize(
    ("inputs", "plan", "words"),
    [((), np.zeros(5), "no channel is an input"), ((0,), np.zeros(4), r"shape \(5, 1\)"), ((0,), [np.nan] * 5, "NaN")],
)
def test_a_wrong_plan_is_refused(inputs, plan, words):
    with pytest.raises(InputError, match=words):
        Forecaster(2, inputs, horizon=5).forecast(plan)


@pytest.mark.parametrize(
    ("system", "steps", "every"), [(VanDerPol(), 2500, 35), (Ring(), 350, 5), (Ring(), 350, 25), (Burgers(), 750, 10)]
)
def test_the_demos_end_better_than_persistence_and_no_worse_than_k(system, steps, every):
    scores = forecasting(system.trajectory(steps), every=every, **system.settings()).scores()
    assert scores.diverged == 0
    assert scores.mse < min(0.1 * scores.persistence_mse, 1.5 * scores.k_mse)
