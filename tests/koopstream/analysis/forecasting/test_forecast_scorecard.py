"""Scores against plain loops over the same forecasts, and intervals against what comes next."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.forecast_rig import feed, forecasting, models_of
from support.plants import learned, noisy, rotation

from koopstream.analysis.forecasting.forecaster import Forecaster
from koopstream.ingest.block import Block


def looped_errors(predict, samples, starts, horizon, outputs):
    """(forecast, 2, horizon, outputs): squared errors and persistence's, with NaN past a break."""
    found = []
    for origin in range(len(samples) - 1):
        breaks = np.flatnonzero(starts[origin + 1 : origin + 1 + horizon])
        steps = breaks[0] if len(breaks) else horizon
        if steps and origin + steps < len(samples) and (values := predict(origin)) is not None:
            truth = samples[origin + 1 : origin + 1 + steps, outputs]
            errors = np.full((2, horizon, len(outputs)), np.nan)
            errors[:, :steps] = (values[:steps] - truth) ** 2, (samples[origin, outputs] - truth) ** 2
            found.append(errors)
    return np.array(found)


def assert_means_of(errors, scores):
    assert [scores.mse, scores.persistence_mse] == pytest.approx(np.nanmean(errors, axis=(0, 2, 3)))
    assert [scores.mse_by_horizon, scores.persistence_mse_by_horizon] == pytest.approx(np.nanmean(errors, axis=(0, 3)))
    assert [scores.mse_by_channel, scores.persistence_mse_by_channel] == pytest.approx(np.nanmean(errors, axis=(0, 2)))


@settings(max_examples=10)
@given(
    st.sampled_from([1, 7, 40, 1000]),
    st.integers(1, 3),
    st.sampled_from([(), (1,)]),
    st.sampled_from(["linear", "relift"]),
    st.lists(st.integers(0, 199), max_size=8),
)
@example(1000, 1, (), "linear", [95])
@example(1, 3, (1,), "relift", [150, 152])
def test_k_alone_is_the_models_own_forecast_scored_over_the_last_100(block, delays, inputs, method, breaks):
    samples, training = (noisy(np.diag([0.9, 0.5, -0.4]), 200, seed) * [1, 100, 0.01] for seed in (1, 2))
    model = learned(training, delays=delays, inputs=inputs, dictionary="poly:2", delta=100.0).model()
    starts, forecaster = np.isin(np.arange(200), breaks), Forecaster(3, inputs, horizon=6, method=method)

    def predict(origin):
        if origin < delays - 1 or starts[origin - delays + 2 : origin + 1].any():
            return None
        return model.forecast(samples[origin - delays + 1 : origin + 1], 6, relift=method == "relift").values

    forecaster.use(model)
    scores = feed(forecaster, samples, {}, range(0, 200, block), starts).scores()
    assert_means_of(looped_errors(predict, samples, starts, 6, model.layout.outputs)[-100:], scores)
    assert scores.k_mse == pytest.approx(scores.mse)
    newest = forecaster.forecast()
    assert newest is None if predict(199) is None else np.array_equal(newest.values, predict(199))


def test_the_blend_is_scored_on_the_forecasts_that_it_gave():
    samples, starts = noisy(rotation(0.4, 0.95), 420), np.isin(np.arange(420), [250, 380])
    samples[[300, 400], [0, 1]] = np.nan
    forecaster, models, given_out = Forecaster(2, horizon=6), models_of(samples, 30, starts), {}
    feed(forecaster, samples, models, range(420), starts, after=lambda n: given_out.update({n: forecaster.forecast()}))

    errors, scores = looped_errors(lambda at: given_out[at + 1].values, samples, starts, 6, [0, 1]), forecaster.scores()
    # Where an origin is missing, persistence holds the value before it. No origin is scored just before a start.
    errors[299, 1, :, 0] = (samples[299, 0] - samples[301:307, 0]) ** 2
    errors[398, 1, :, 1] = (samples[399, 1] - samples[401:407, 1]) ** 2
    assert scores.scored == len(errors)
    assert_means_of(errors[-100:], scores)
    overall = [scores.overall_mse_by_channel, scores.overall_persistence_mse_by_channel]
    assert overall == pytest.approx(np.nanmean(errors[200:], axis=(0, 2)))


def test_k_mse_is_that_of_k_alone_whatever_the_method():
    samples = noisy(rotation(0.4, 0.95), 500)
    blend, alone = (forecasting(samples, 10, method=method).scores() for method in ("blend", "linear"))
    assert blend.k_mse == pytest.approx(alone.mse)
    assert blend.mse != pytest.approx(alone.mse)


def test_a_forecast_is_scored_as_it_was_made_and_not_by_a_later_model():
    halving, holding = (learned(rate ** np.arange(20.0)[:, None], raw=True, delta=1e-12).model() for rate in (0.5, 1))
    forecaster = Forecaster(1, horizon=2, method="linear")
    scores = feed(forecaster, np.full((3, 1), 8.0), {1: halving, 2: holding}).scores()
    assert scores.scored == 1
    assert scores.mse_by_horizon == pytest.approx([4**2, 6**2])


def test_diverged_forecasts_of_k_alone_are_counted_apart_and_tell_against_it():
    forecaster = Forecaster(1, method="linear")
    forecaster.use(learned(1.5 ** np.arange(20.0)[:, None], raw=True).model())
    scores = feed(forecaster, 1 + 0.1 * noisy(0.0, 300), {}, range(0, 300, 10)).scores()
    assert (scores.scored, scores.diverged, scores.k_diverged, scores.beats_persistence) == (0, 250, 250, False)
    assert np.isnan(scores.mse)
    assert forecaster.forecast().diverged
    assert forecaster.forecast().values[-1] > 1e8


@pytest.mark.parametrize("units", [[1e-3, 1e-3, 1e5], [1e-60, 1e60, 1e90]])
def test_nothing_but_the_errors_depends_on_units(units):
    samples = np.column_stack([noisy(rotation(0.5, 0.95), 1000), noisy(0.0, 1000, seed=1)])
    plain, mixed = (forecasting(samples * each, 20) for each in (1, units))
    assert mixed.scores().relative_error == pytest.approx(plain.scores().relative_error, rel=1e-3)
    assert mixed.forecast().upper / units == pytest.approx(plain.forecast().upper, rel=1e-3)
    assert plain.scores().beats_persistence


@pytest.mark.parametrize(("stride", "tails"), [(1, "normal"), (1, "heavy"), (7, "normal")])
def test_intervals_hold_nine_tenths_of_what_comes_next(stride, tails):
    kicks = noisy(np.zeros((2, 2)), 6010) * (1.0 if tails == "normal" else np.exp(noisy(0.0, 6010, seed=5)))
    samples = (kicks + np.roll(kicks, 1, axis=0) + np.sin(0.2 * np.arange(6010))[:, None]) * [1e4, 1e-2]
    forecaster, inside = Forecaster(2, horizon=10), []
    forecaster.stride = stride

    def check(count):
        forecast, truth = forecaster.forecast(), samples[count : count + 10]
        inside.append((forecast.lower <= truth) & (truth <= forecast.upper))

    feed(forecaster, samples[:6000], {}, range(2000, 6000, 10), after=check)
    assert np.mean(inside, axis=(0, 1)) == pytest.approx([0.9, 0.9], abs=0.03)
    assert forecaster.scores().coverage == pytest.approx(0.9, abs=0.04)


def test_intervals_of_a_known_process_have_their_closed_form_width():
    forecast = forecasting(noisy(0.8 * np.eye(5), 4000), 10, every=500).forecast()
    exact = 1.645 * np.sqrt(np.cumsum(0.8 ** (2 * np.arange(10))))
    assert (forecast.upper - forecast.values).mean(axis=1) == pytest.approx(exact, rel=0.2)


def test_the_coverage_falls_when_the_errors_outgrow_the_intervals():
    calm = noisy(rotation(0.5, 0.85), 600)
    forecaster = forecasting(calm)
    before = forecaster.scores().coverage
    forecaster.update(Block.of(30 * noisy(rotation(0.5, 0.85), 150, seed=1)))
    assert forecaster.scores().coverage < 0.8 < before


def test_a_forecast_becomes_a_table():
    pytest.importorskip("pandas")
    forecast = forecasting(noisy(0.5 * np.eye(2), 100), 3).forecast()
    table = forecast.to_pandas()
    assert list(table.columns) == ["x0", "x0_lower", "x0_upper", "x1", "x1_lower", "x1_upper"]
    assert list(table.index) == [1, 2, 3]
    assert table["x1_upper"].tolist() == forecast.upper[:, 1].tolist()
