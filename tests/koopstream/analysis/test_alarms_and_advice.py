"""Alarms, residuals and advice on systems whose truth is known, over several seeds."""

import numpy as np
import pytest
from support.driving import analysed, circling, resonance
from support.plants import learned, noisy

from koopstream.analysis.stream_analysis import StreamAnalysis

seeds = pytest.mark.parametrize("seed", range(3))


def of_kind(alarms, kind):
    return [alarm for alarm in alarms if alarm.kind == kind]


def burst(turn, count, start, stop):
    """A steady oscillation, well above unit noise, between two samples."""
    return 10 * circling(turn, count) * ((np.arange(count) >= start) & (np.arange(count) < stop))[:, None]


@seeds
@pytest.mark.parametrize("turn", [0.2, 1.5])
def test_a_lightly_damped_mode_gives_one_alarm_with_its_frequency(seed, turn):
    _, alarms = analysed(resonance(0.01, turn, 3000, seed), 50, dt=0.1)
    assert [alarm.kind for alarm in alarms] == ["oscillation"]
    assert alarms[0].details["frequency_hz"] == pytest.approx(turn / (2 * np.pi * 0.1), rel=0.05)


@seeds
def test_the_damping_threshold_is_adjustable(seed):
    samples = resonance(0.08, 0.6, 2000, seed)
    assert [len(analysed(samples, 50, analysis=StreamAnalysis(damping=limit))[1]) for limit in (0.03, 0.15)] == [0, 1]


@seeds
def test_a_mode_that_hovers_at_the_threshold_gives_one_alarm(seed):
    _, alarms = analysed(resonance(0.028, 1.0, 6000, seed), 50, forgetting=0.998)
    assert len(of_kind(alarms, "oscillation")) == 1


@seeds
def test_an_oscillation_that_dies_and_returns_is_two_events(seed):
    samples = noisy(0.3 * np.eye(2), 5000, seed) + burst(0.7, 5000, 500, 1200) + burst(0.7, 5000, 4000, 4700)
    first, second = of_kind(analysed(samples, 50, forgetting=0.98)[1], "oscillation")
    assert 600 <= first.sample < 1000 and 4100 <= second.sample < 4500


def test_a_second_frequency_is_a_second_event_but_a_harmonic_is_not():
    for turn, events in ((1.1, 2), (1.4, 1)):
        samples = noisy(np.zeros((4, 4)), 2500) + np.hstack([burst(0.7, 2500, 0, 2500), burst(turn, 2500, 1200, 2500)])
        assert len(of_kind(analysed(samples, 50, forgetting=0.99)[1], "oscillation")) == events


def test_a_weak_mode_raises_no_alarm():
    samples = np.column_stack([noisy(0.5 * np.eye(38), 1500), circling(0.7, 1500)])
    assert analysed(samples, 100)[1] == []


def test_alarms_come_when_each_sample_brings_a_model():
    _, alarms = analysed(circling(0.5, 260), 1, analysis=StreamAnalysis(horizon=5))
    assert [alarm.kind for alarm in alarms] == ["oscillation"]


@seeds
@pytest.mark.parametrize("block", [25, 500])
@pytest.mark.parametrize("after", [{"turn": 0.3, "noise": 2.0}, {"turn": 1.2}], ids=["noise", "dynamics"])
def test_a_lasting_rise_of_the_error_gives_one_change_alarm(seed, block, after):
    samples = np.vstack([resonance(0.3, 0.3, 1500, seed), resonance(0.1, count=1500, seed=seed + 9, **after)])
    (alarm,) = analysed(samples, block)[1]
    assert alarm.kind == "change" and 1570 <= alarm.sample < 1900


def test_a_change_in_one_small_channel_among_many_is_found_and_named():
    samples = noisy(0.5 * np.eye(20), 2000) * np.logspace(-3, 5, 20)
    samples[1200:, 0] *= 3
    (alarm,) = analysed(samples, 100)[1]
    assert alarm.details["channel"] == "x0"
    assert alarm.details["rise"] == pytest.approx(3, rel=0.4)


@seeds
def test_a_spike_a_short_burst_and_a_fall_are_no_change(seed):
    samples = resonance(0.3, 0.3, 4000, seed)
    samples[1000, 0] += 30
    samples[2000:2030] += 4 * noisy(np.zeros((2, 2)), 30, seed)
    samples[3000:] *= 0.2
    assert analysed(samples, 50)[1] == []


def test_a_residual_exposes_a_mode_that_is_no_longer_there():
    samples = np.hstack([circling(0.3, 1400), circling(0.9, 1400)])
    samples[1000:, 2:] = 0.7 * noisy(np.zeros((2, 2)), 400)
    analysis = StreamAnalysis()
    analysis.use(learned(samples[:1000]).model())
    analysis.observe(samples)
    residuals = {round(2 * np.pi * mode.frequency_hz, 2): mode.residual for mode in analysis.modes()}
    assert residuals[0.3] < 0.01 and residuals[0.9] > 0.9


@seeds
def test_a_residual_exposes_the_modes_that_too_many_delays_invent(seed):
    samples = np.sin(0.4 * np.arange(1500))[:, None] + 0.05 * noisy(0.0, 1500, seed)
    true, *spurious = analysed(samples, 100, delays=8)[0].modes(fresh=True)
    assert 2 * np.pi * true.frequency_hz == pytest.approx(0.4, rel=0.01)
    assert true.residual < 0.1 and min(mode.residual for mode in spurious) > 0.4


@pytest.mark.parametrize("turn", [0.08, 0.5, 1.5])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_delays_that_are_suggested_for_a_lone_oscillating_channel_do_express_it(turn, noise):
    samples = np.sin(turn * np.arange(1500))[:, None] + noise * noisy(0.0, 1500)
    (advice,) = (advice for advice in analysed(samples, 100)[0].advice() if "oscillates" in advice)
    analysis, _ = analysed(samples, 100, delays=int(advice.rpartition("--delays ")[2]))
    assert 2 * np.pi * analysis.modes(fresh=True)[0].frequency_hz == pytest.approx(turn, rel=0.05)


@seeds
def test_no_delays_are_suggested_where_they_would_not_help(seed):
    drive = np.sin(0.4 * np.arange(1000))
    driven = np.column_stack([np.convolve(drive, 0.8 ** np.arange(60))[:1000] + 0.01 * noisy(0.8, 1000)[:, 0], drive])
    cases = [(resonance(0.02, 0.4, 1000, seed), {}), (noisy(1.0, 1000, seed), {}), (driven, {"inputs": ["x1"]})]
    for samples, settings in cases:
        assert not any("--delays" in advice for advice in analysed(samples, 100, **settings)[0].advice())


@pytest.mark.parametrize("seed", range(8))
def test_only_a_predictable_stream_beats_persistence(seed):
    walk, plant = (analysed(noisy(rate, 2500, seed), 100)[0].scores() for rate in (1.0, 0.5))
    assert (walk.beats_persistence, plant.beats_persistence) == (False, True)


@seeds
def test_the_luck_of_a_model_with_a_short_memory_is_no_change(seed):
    samples = noisy(0.6 * np.eye(7), 20_000, seed)
    assert analysed(samples, 200, analysis=StreamAnalysis(horizon=1), forgetting=0.9)[1] == []
