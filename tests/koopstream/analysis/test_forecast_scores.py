"""Scores against plain loops over the same forecasts, and the analyst's life through breaks and restarts."""

import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.driving import analysed, circling, resonance
from support.plants import learned, noisy

from koopstream.analysis.stream_analysis import StreamAnalysis


def looped_errors(model, samples, starts, horizon):
    """(forecast, 2, horizon, outputs): the model's and persistence's squared errors, with NaN past a break."""
    delays, outputs, found = model.settings.delays, model.layout.outputs, []
    for origin in range(delays - 1, len(samples) - 1):
        breaks = np.flatnonzero(starts[origin + 1 : origin + 1 + horizon])
        steps = breaks[0] if len(breaks) else horizon
        if starts[origin - delays + 2 : origin + 1].any() or not steps or origin + steps >= len(samples):
            continue
        truth = samples[origin + 1 : origin + 1 + steps, outputs]
        errors = np.full((2, horizon, len(outputs)), np.nan)
        errors[0, :steps] = (model.forecast(samples[origin - delays + 1 : origin + 1], steps).values - truth) ** 2
        errors[1, :steps] = (samples[origin, outputs] - truth) ** 2
        found.append(errors)
    return np.array(found)


@settings(max_examples=12)
@given(
    st.sampled_from([1, 7, 40, 1000]),
    st.integers(1, 3),
    st.sampled_from([(), ("x1",)]),
    st.lists(st.integers(0, 199), max_size=8),
)
@example(1000, 1, (), [95])
@example(1, 3, ("x1",), [150, 152])
def test_scores_are_those_of_the_last_100_forecasts_however_the_samples_come(block, delays, inputs, breaks):
    samples = noisy(np.diag([0.9, 0.5, -0.4]), 200, seed=1) * [1, 100, 0.01]
    model = learned(noisy(np.diag([0.9, 0.5, -0.4]), 300) * [1, 100, 0.01], delays=delays, inputs=inputs).model()
    starts, analysis = np.isin(np.arange(200), breaks), StreamAnalysis(horizon=6)
    analysis.use(model)
    for first in range(0, 200, block):
        analysis.observe(samples[first : first + block], starts[first : first + block])
    errors, scores = looped_errors(model, samples, starts, 6)[-100:], analysis.scores()
    assert [scores.mse, scores.persistence_mse] == pytest.approx(np.nanmean(errors, axis=(0, 2, 3)))
    assert [scores.mse_by_horizon, scores.persistence_mse_by_horizon] == pytest.approx(np.nanmean(errors, axis=(0, 3)))
    assert [scores.mse_by_channel, scores.persistence_mse_by_channel] == pytest.approx(np.nanmean(errors, axis=(0, 2)))


def test_a_forecast_is_scored_as_it_was_made_and_not_by_a_later_model():
    halving, holding = (learned(rate ** np.arange(20.0)[:, None], raw=True, delta=1e-12).model() for rate in (0.5, 1))
    analysis = StreamAnalysis(horizon=2)
    analysis.use(halving)
    analysis.observe([[8.0]])
    analysis.use(holding)
    analysis.observe([[8.0], [8.0]])
    assert analysis.scores().scored == 1
    assert analysis.scores().mse_by_horizon == pytest.approx([4**2, 6**2])


def test_diverged_forecasts_are_counted_apart_and_tell_against_the_model():
    analysis = StreamAnalysis()
    analysis.use(learned(1.5 ** np.arange(20.0)[:, None], raw=True).model())
    for block in np.split(1 + 0.1 * noisy(0.0, 300), 30):
        analysis.observe(block)
    scores = analysis.scores()
    assert (scores.scored, scores.diverged, scores.beats_persistence) == (0, 250, False)
    assert np.isnan(scores.mse)
    assert analysis.forecast().diverged
    assert any("250 of 250 forecasts diverged" in advice for advice in analysis.advice())


@pytest.mark.parametrize("raw", [False, True])
def test_the_verdict_does_not_depend_on_units(raw):
    samples = np.column_stack([resonance(0.1, 0.5, 2000), np.random.default_rng(0).normal(size=2000)])
    plain, mixed = (analysed(samples * units, raw=raw, delta=1e-14)[0].scores() for units in (1, [1e-3, 1e-3, 1e5]))
    assert mixed.relative_error == pytest.approx(plain.relative_error, rel=1e-3)
    assert mixed.mse > 1e7 * plain.mse


@pytest.mark.parametrize(("block", "tails"), [(5, "normal"), (50, "heavy"), (400, "normal")])
def test_intervals_hold_nine_tenths_of_what_comes_next(block, tails):
    count = 2000 if block == 5 else 12_000
    swell = 1.0 if tails == "normal" else np.exp(np.random.default_rng(5).normal(size=count + 2000))
    samples = resonance(0.3, 0.5, count + 2000, noise=swell) * [1e4, 1e-2]
    analysis, _ = analysed(samples[:count], block, analysis=StreamAnalysis(horizon=10))
    inside = []
    for first in range(count, count + 2000, 10):
        outlook, truth = analysis.forecast(), samples[first : first + 10]
        inside.append(np.abs(truth - outlook.values) <= outlook.widths)
        analysis.observe(truth)
    assert np.mean(inside, axis=(0, 1)) == pytest.approx([0.9, 0.9], abs=0.04)
    assert analysis.scores().coverage == pytest.approx(0.9, abs=0.04)


def test_intervals_of_a_known_process_have_their_closed_form_width():
    analysis, _ = analysed(noisy(0.8, 8000), analysis=StreamAnalysis(horizon=10))
    exact = 1.645 * np.sqrt(np.cumsum(0.8 ** (2 * np.arange(10))))
    assert analysis.forecast().widths[:, 0] == pytest.approx(exact, rel=0.3)


def test_the_coverage_falls_when_the_errors_outgrow_the_intervals():
    calm = resonance(0.3, 0.5, 600)
    analysis, _ = analysed(np.vstack([calm, 30 * resonance(0.3, 0.5, 150, seed=1)]))
    assert analysis.scores().coverage < 0.8


def test_nothing_is_known_before_a_model_or_without_a_full_state():
    analysis, samples = StreamAnalysis(), resonance(0.3, 0.5, 300)
    assert analysis.observe(samples[:10]) == []
    assert (analysis.forecast(), analysis.modes(), analysis.advice(), analysis.scores().scored) == (None, [], [], 0)
    model = learned(samples, delays=3).model()
    analysis.use(model)
    assert analysis.forecast().values == pytest.approx(model.forecast(samples[7:10]).values)
    analysis.observe(samples[20:22], [True, False])
    assert analysis.forecast() is None


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_an_unusable_row_is_a_break(bad):
    samples = circling(0.3, 400)
    analysis = StreamAnalysis(horizon=5)
    analysis.use(learned(samples).model())
    samples[[349, 370], 0] = bad
    for block in np.split(samples, 40):
        analysis.observe(block)
    assert analysis.scores().mse < 1e-9
    assert analysis.modes(fresh=True)[0].residual < 1e-4


def test_samples_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"must be \(m, channels\)"):
        StreamAnalysis().observe(np.zeros((3, 2)), [True])


@pytest.mark.parametrize("channels", [2, 3])
def test_scores_start_again_with_a_learner_that_starts_from_nothing(channels):
    analysis, _ = analysed(1e6 * resonance(0.3, 0.5, 1000))
    starts = np.arange(120) == 0
    analysed(noisy(0.5 * np.eye(channels), 120), 10, starts, analysis)
    assert 0 < analysis.scores().scored <= 70
    assert analysis.scores().mse < 100
    assert analysis.forecast().values.shape == (50, channels)


def test_scores_go_on_with_a_learner_that_resumes_from_its_checkpoint():
    samples = resonance(0.3, 0.5, 1000)
    analysis, _ = analysed(samples)
    scored = analysis.scores().scored
    analysis.use(learned(samples[:900]).model())
    assert analysis.scores().scored == scored > 900


def test_memory_is_small_and_does_not_grow():
    samples = noisy(0.5 * np.eye(19), 4000)
    model, sizes = learned(samples[:500]).model(), []
    tracemalloc.start()
    analysis = StreamAnalysis(memory=64 << 10)
    analysis.use(model)
    for half in np.split(samples, 2):
        for block in np.split(half, 100):
            analysis.observe(block)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert analysis.scores().scored > 100
    assert sizes[1] < min(350e3, 1.15 * sizes[0])
