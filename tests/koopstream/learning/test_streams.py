"""A stream on measured-like data: warm-up, scaling, delays, inputs, δ and rank."""

import math
from itertools import pairwise

import numpy as np
import pytest
from support.oracle import relative_error, ridge
from support.plants import learned, new_stream, noisy, orbit, rotation, scattered_pairs, spans_of

from koopstream import RBF, Model
from koopstream.ingest.pairing import Pairing
from koopstream.learning.stream import Stream

SAMPLES = noisy([[0.8, 0.3, 0], [-0.3, 0.8, 0.2], [0, 0, 0.5]], 500) + np.array([10, -3, 0])
WAKING = np.column_stack([SAMPLES[:, :2], np.where(np.arange(500) < 260, 4.0, SAMPLES[:, 2])])

every_setting = pytest.mark.parametrize(
    "settings",
    [
        {},
        {"raw": True},
        {"dictionary": "poly:3"},
        {"dictionary": "rbf:12"},
        {"dictionary": "fourier:12", "inputs": ["x2"]},
        {"dictionary": "rbf:8", "inputs": [2], "delays": 2},
        {"delays": 3, "forgetting": 0.98},
        {"window": 70, "dictionary": "poly:2"},
        {"rank": 2, "delays": 2},
        {"delta": "auto"},
    ],
    ids=str,
)
both_records = pytest.mark.parametrize("samples", [SAMPLES, WAKING], ids=["lively", "waking"])


def forecast_of(samples, **settings):
    return learned(samples, **settings).model().forecast(samples[-settings.get("delays", 1) :], 5).values


@every_setting
@both_records
def test_block_cuts_and_taking_models_do_not_matter(samples, settings):
    stream, pairing = new_stream(3, **settings), Pairing(settings.get("delays", 1), 3)
    for block in np.split(samples, [1, 2, 2, 5, 60, 199, 200, 201, 202, 259, 261, 400]):
        stream.learn(pairing.from_samples(block))
        if stream.pairs:
            stream.model()
    whole = learned(samples, **settings)
    assert stream.pairs == whole.pairs == 500 - settings.get("delays", 1)
    assert relative_error(stream.model().K, whole.model().K) < 1e-9


@every_setting
@both_records
@pytest.mark.parametrize("cut", [0, 1, 90, 230, 400])
def test_a_stream_goes_on_exactly_from_its_record(samples, settings, cut):
    spans, stream = spans_of(samples, settings.get("delays", 1)), new_stream(3, 0.5, **settings)
    stream.learn(spans[:cut])
    resumed = Stream.from_record(stream.record())
    for each in (stream, resumed):
        each.learn(spans[cut:])
    assert (resumed.pairs, resumed.dt, resumed.model().settings) == (len(spans), 0.5, stream.model().settings)
    np.testing.assert_array_equal(resumed.model().weights, stream.model().weights)


@every_setting
@both_records
def test_units_do_not_matter(samples, settings):
    settings, units = settings | {"raw": False}, np.array([1e5, 1e-3, 7.0])
    expected = forecast_of(samples, **settings)
    found = forecast_of(samples * units, **settings) / units[: expected.shape[1]]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def test_the_origin_does_not_matter():
    shifted = forecast_of(SAMPLES + 1e6, dictionary="poly:3") - 1e6
    np.testing.assert_allclose(shifted, forecast_of(SAMPLES, dictionary="poly:3"), atol=1e-6)


@both_records
@pytest.mark.parametrize("count", [2, 50, 200, 201, 500])
def test_every_pair_is_learned_whether_or_not_the_warmup_is_over(samples, count):
    model, rows = learned(samples[:count], dictionary="poly:2").model(), samples[:count]
    assert (model.pairs, model.provisional) == (count - 1, count <= 200)
    assert relative_error(model.K, ridge(model.lift(rows[:-1]), model.lift(rows[1:]))) < 1e-9
    np.testing.assert_allclose(model.lift(rows) @ model.C.T, rows, atol=1e-12)


def test_a_channel_that_varies_only_at_the_start_of_pairs_is_scaled_at_once():
    before, after = scattered_pairs(400)
    before[0, 1] = after[:300, 1] = 0.0
    stream = new_stream(2)
    stream.learn(np.stack([before, after], axis=1))
    model = stream.model()
    assert relative_error(model.K, ridge(model.lift(before), model.lift(after))) < 1e-9


def test_given_centres_stay_where_they_are_when_a_channel_wakes():
    centres = SAMPLES[::100]
    model = learned(WAKING, dictionary=RBF(centres, 1.0)).model()
    np.testing.assert_allclose(np.diag(model.lift(centres)[:, 1:]), 1.0)


def test_one_spike_in_the_warmup_does_not_flatten_its_channel():
    spiked = SAMPLES.copy()
    spiked[50, 0] = 1e8
    assert learned(spiked).model().lift(SAMPLES)[:, 1].std() == pytest.approx(1, abs=0.3)


def test_constant_and_duplicate_channels_do_no_harm():
    padded = np.column_stack([SAMPLES, SAMPLES[:, 0], np.full(500, 230.0)])
    expected = forecast_of(SAMPLES)
    np.testing.assert_allclose(forecast_of(padded), np.c_[expected, expected[:, 0], [230.0] * 5], atol=1e-5)


@both_records
@pytest.mark.parametrize("place", [20, 240, 300])
def test_bad_spans_are_counted_and_block_nothing(samples, place):
    spans, stream = spans_of(samples), new_stream(3, dictionary="poly:3")
    bad = np.array([spans[0] * [np.nan, 1, 1], spans[0] * [1, 1e101, 1], spans[0] * [1e60, 1, 1]])
    assert stream.learn(np.concatenate([spans[:place], bad, spans[place:]])) == 3
    model = stream.model()
    assert model.pairs == 499
    assert relative_error(model.K, ridge(model.lift(samples[:-1]), model.lift(samples[1:]))) < 1e-9


@pytest.mark.parametrize("rate", [20, 40])
def test_delays_find_an_oscillation_in_one_channel(rate):
    times = np.arange(30 * rate) / rate
    signal = (np.exp(-0.1 * times) * np.cos(2 * np.pi * 1.5 * times))[:, None]
    model = learned(signal, dt=1 / rate, delays=2).model()
    assert (model.modes()[0].frequency_hz, model.modes()[0].growth_rate) == pytest.approx((1.5, -0.1), rel=0.01)
    np.testing.assert_allclose(model.forecast(signal[:2, 0], 20).values, signal[2:22], atol=1e-3)


def test_no_pair_crosses_the_start_of_an_episode():
    samples = np.outer(np.random.default_rng(0).normal(size=50), 0.9 ** np.arange(5)).reshape(-1, 1)
    stream = new_stream(1)
    stream.learn(Pairing(1, 1).from_samples(samples, np.arange(250) % 5 == 0))
    assert stream.pairs == 200
    assert stream.model().eigenvalues == pytest.approx([0.9], abs=1e-5)


A, B, OFFSET = rotation(0.4, 0.9), np.array([[0.5], [-2.0]]), np.array([3.0, 1.0])


def driven(inputs):
    """Rows of (x₀, u, x₁) for x′ = A x + B u′ + offset."""
    states = [np.zeros(2)]
    for value in inputs[1:]:
        states.append(A @ states[-1] + B[:, 0] * value + OFFSET)
    return np.insert(np.array(states), 1, inputs, axis=1)


DRIVEN = driven(np.random.default_rng(0).normal(5, 2, 400))


def test_a_b_and_offset_are_the_plants_own():
    model = learned(DRIVEN, inputs=["x1"], delta=1e-10).model()
    assert model.outputs == ("x0", "x2")
    np.testing.assert_allclose(model.A, np.pad(A, (0, 1)), atol=1e-8)
    np.testing.assert_allclose(model.B, [*B, [1]], atol=1e-8)
    np.testing.assert_allclose(model.offset, [*OFFSET, 0], atol=1e-8)


@pytest.mark.parametrize("raw", [False, True])
def test_a_and_b_step_the_documented_state_with_delays(raw):
    model = learned(DRIVEN[:300], inputs=[1], delays=3, raw=raw).model()
    history, planned = DRIVEN[300:303], DRIVEN[303:313, 1]
    state = np.concatenate([history[::-1, [0, 2]].ravel(), history[::-1, 1]])
    for value, expected in zip(planned, model.forecast(history, 10, inputs=planned).values, strict=True):
        state = model.A @ state + model.B @ [value] + model.offset
        np.testing.assert_allclose(state[:2], expected, atol=1e-9)


@pytest.mark.parametrize("relift", [True, False])
def test_forecasts_take_planned_inputs_or_hold_the_last(relift):
    model = learned(DRIVEN[:300], inputs=[1], delta=1e-10).model()
    planned = model.forecast(DRIVEN[300], 40, inputs=DRIVEN[301:341, 1], relift=relift)
    np.testing.assert_allclose(planned.values, DRIVEN[301:341, [0, 2]], atol=1e-7)
    held = driven(np.r_[DRIVEN[:301, 1], np.full(40, DRIVEN[300, 1])])
    np.testing.assert_allclose(model.forecast(DRIVEN[300], 40, relift=relift).values, held[301:, [0, 2]], atol=1e-7)
    with pytest.raises(ValueError, match=r"shape \(40, 1\)"):
        model.forecast(DRIVEN[300], 40, inputs=np.ones(39))


def test_inputs_are_lifted_together_with_the_state():
    samples = np.random.default_rng(0).uniform(-1, 1, (400, 2))
    for before, after in pairwise(samples):
        after[0] = 0.5 * before[0] * after[1] + before[1] ** 2
    model = learned(samples[:300], dictionary="poly:2", inputs=[1], delta=1e-10).model()
    forecast = model.forecast(samples[300], 99, inputs=samples[301:, 1])
    np.testing.assert_allclose(forecast.values, samples[301:, :1], atol=1e-7)
    with pytest.raises(ValueError, match="linear dictionary"):
        _ = model.A


@pytest.mark.parametrize("dictionary", ["rbf:10", "fourier:10"])
def test_with_inputs_the_readout_uses_the_input_free_features_alone(dictionary):
    model = learned(SAMPLES, dictionary=dictionary, inputs=[2], raw=True).model()
    features = model.lift(SAMPLES[:-1], SAMPLES[1:, 2])
    free = len(model.K)
    assert relative_error(model.K, ridge(features, model.lift(SAMPLES[1:])[:, :free])) < 1e-8
    assert relative_error(model.C, ridge(features[:, :free], SAMPLES[:-1, :2])) < 1e-8


def test_an_inputs_own_frequency_is_no_mode():
    inputs = np.sin(1.3 * np.arange(400)) + np.random.default_rng(0).normal(0, 0.05, 400)
    (mode,) = learned(driven(inputs), inputs=[1]).model().modes()
    assert mode.eigenvalue == pytest.approx(0.9 * np.exp(0.4j), abs=1e-3)


def test_auto_delta_is_small_for_exact_data_and_large_for_too_few_noisy_pairs():
    tiny = 1e-4 * orbit(rotation(0.3), [1, 0], 250)
    model = learned(tiny, raw=True, delta="auto").model()
    assert relative_error(model.K, rotation(0.3)) < 1e-9
    assert relative_error(learned(tiny, raw=True).model().K, rotation(0.3)) > 0.9

    noise = noisy(0.3 * np.eye(120), 201)
    model = learned(noise, raw=True, delta="auto").model()
    errors = {
        power: np.mean((noise[150:-1] @ ridge(noise[:150], noise[1:151], 10.0**power).T - noise[151:]) ** 2)
        for power in range(-6, 5)
    }
    assert math.log10(model.settings.delta) == min(errors, key=errors.get) > 0
    assert relative_error(model.K, ridge(noise[:-1], noise[1:], model.settings.delta)) < 1e-9


def field(waves, count, channels=3000):
    places, steps = np.linspace(0, 2 * np.pi, channels), np.arange(count)[:, None]
    return 5 + sum(np.cos(wave * (places - 0.1 * steps)) / wave for wave in waves)


def test_a_wide_field_is_forecast_in_the_full_space():
    samples = field([1, 3], 300)
    stream = learned(samples[:280], rank=4, delta=1e-10)
    model = stream.model()
    assert model.K.shape == (5, 5) and stream.warnings() == []
    np.testing.assert_allclose(model.forecast(samples[279], 20).values, samples[280:], atol=1e-7)
    assert [np.angle(mode.eigenvalue) for mode in model.modes()] == pytest.approx([0.1, 0.3])
    np.testing.assert_allclose(np.abs(model.modes()[1].shape), np.full(3000, 1 / 3 / math.sqrt(2)), rtol=0.02)


def test_a_basis_that_no_longer_fits_is_reported_until_it_does_again():
    stream = learned(field([1], 250), rank=2)
    stream.learn(spans_of(field([2], 50)))
    (warning,) = stream.warnings()
    assert "basis no longer fits" in warning
    stream.learn(spans_of(field([1], 50)))
    assert stream.warnings() == []


def test_a_rank_above_the_fields_own_does_no_harm():
    samples = field([1], 260, channels=40)
    np.testing.assert_allclose(forecast_of(samples[:255], rank=9), samples[255:], atol=1e-4)


def test_samples_that_leave_the_rbf_centres_are_reported():
    stream = learned(SAMPLES, dictionary="rbf:20")
    assert stream.warnings() == []
    stream.learn(spans_of(SAMPLES[:50] + 30))
    (warning,) = stream.warnings()
    assert "left the RBF centres" in warning


def under_feedback(count=2000):
    """Rows of (x₀, x₁, u) for an unstable plant, whose input is computed from the same row and acts on the next."""
    random, rows = np.random.default_rng(0), np.zeros((count, 3))
    for before, after in pairwise(rows):
        after[:2] = [[1.02, 0.1], [0, 0.95]] @ before[:2] + np.array([0, 0.1]) * before[2] + random.normal(0, 0.01, 2)
        after[2] = -3 * after[0] - 4 * after[1] + random.normal(0, 0.05)
    return rows


def test_without_feedthrough_a_plant_under_feedback_is_found():
    model = learned(under_feedback(), inputs=[2], feedthrough=False).model()
    assert model.eigenvalues == pytest.approx([1.02, 0.95], abs=0.02)
    assert model.A[:2, 2] == pytest.approx([0, 0.1], abs=0.01) and not model.B[:2].any()
    assert learned(under_feedback(), inputs=[2]).model().spectral_radius < 1


@pytest.mark.parametrize("dictionary", ["linear", "poly:3", "fourier:9"])
def test_a_client_that_does_not_know_the_feedthrough_setting_forecasts_the_same(dictionary):
    samples = under_feedback(300)
    model = learned(samples, inputs=[2], delays=2, dictionary=dictionary, feedthrough=False).model()
    record = model.record()
    del record.settings["feedthrough"]
    found, expected = (
        each.forecast(samples[:2], 9, inputs=samples[2:11, 2]) for each in (Model.from_record(record), model)
    )
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-10)


@pytest.mark.parametrize(
    "settings",
    [{"dictionary": "poly:3", "inputs": [1], "delays": 2}, {"inputs": [0, 2], "raw": True}, {"rank": 2, "delays": 3}],
    ids=str,
)
def test_a_long_run_in_compiled_code_starts_as_a_short_one_does(settings):
    model = learned(SAMPLES, **settings).model()
    start, planned = SAMPLES[: model.settings.delays], SAMPLES[:, settings.get("inputs", [])]
    long, short = (
        model.forecast(start, steps, inputs=planned[:steps] if planned.size else None, relift=True).values
        for steps in (400, 20)
    )
    np.testing.assert_allclose(long[:20], short, rtol=1e-9)


@pytest.mark.parametrize("settings", [{"delays": 3}, {"raw": True}, {"dictionary": "rbf:9"}], ids=str)
@pytest.mark.parametrize("steps", [7, 8, 33, 64])
def test_a_linear_forecast_is_the_powers_of_k(settings, steps):
    model = learned(SAMPLES, **settings).model()
    lifted, expected = model.lift(start := SAMPLES[: model.settings.delays]).ravel(), []
    for _ in range(steps):
        lifted = model.K @ lifted
        lifted[: model.layout.constant] = 1.0
        expected.append(model.C @ lifted)
    np.testing.assert_allclose(model.forecast(start, steps).values, expected, rtol=1e-10, atol=1e-12)
