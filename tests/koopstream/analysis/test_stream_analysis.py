"""The `change` and `sensor` alarms, K's residuals and the advice, on systems whose truth is known."""

import numpy as np
import pytest
from support.driving import circling, resonance
from support.plants import learned, new_stream, noisy

from koopstream.analysis import storage
from koopstream.analysis.options import AnalysisOptions
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.ingest.block import Block
from koopstream.ingest.road import Ingest

seeds = pytest.mark.parametrize("seed", range(3))


def analysed(samples, block, options=None, stride=10, **settings):
    """The analysis and its alarms, after these samples in blocks with a new model after each, as in the predictor."""
    stream = new_stream(samples.shape[1], keep_outliers=True, **settings)
    analysis = StreamAnalysis(stream.layout.channels, stream.layout.inputs, options=options)
    ingest, alarms, analysis.stride = Ingest(stream.layout), [], stride
    for first in range(0, len(samples), block):
        rows = samples[first : first + block]
        batch = ingest.feed(Block.of(rows, times=100.0 + np.arange(first, first + len(rows))))
        alarms += analysis.update(batch.rows)
        stream.learn(batch.spans)
        if stream.pairs:
            analysis.use(stream.model())
    return analysis, alarms


@seeds
@pytest.mark.parametrize("block", [25, 500])
@pytest.mark.parametrize("after", [{"turn": 0.3, "noise": 2.0}, {"turn": 1.2}], ids=["noise", "dynamics"])
def test_a_lasting_rise_of_the_error_gives_one_change_alarm(seed, block, after):
    samples = np.vstack([resonance(0.3, 0.3, 1500, seed), resonance(0.1, count=1500, seed=seed + 9, **after)])
    (alarm,) = (each for each in analysed(samples, block)[1] if each.state == "active")
    assert alarm.kind == "change" and 1570 <= alarm.sample < 1900 and alarm.time == 100 + alarm.sample


def test_a_change_alarm_is_active_while_the_error_is_up_and_is_then_cleared():
    samples = noisy(0.5 * np.eye(2), 6000)
    samples[1000:4000] *= 3
    assert [alarm.kind for alarm in analysed(samples[:4000], 100)[0].active_alarms()] == ["change"]
    analysis, (raised, cleared) = analysed(samples, 100)
    assert (cleared.id, cleared.state) == (raised.id, "cleared") and 4000 < cleared.sample < 4200
    assert analysis.active_alarms() == []


def test_an_error_that_stays_up_for_good_becomes_the_usual_one():
    samples = noisy(0.5, 13_000)
    samples[1000:] *= 3
    raised, cleared = analysed(samples, 500, stride=100)[1]
    assert cleared.sample - raised.sample == 10_000 and "settled" in cleared.message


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


@seeds
def test_the_luck_of_a_model_with_a_short_memory_is_no_change(seed):
    samples = noisy(0.6 * np.eye(7), 20_000, seed)
    assert analysed(samples, 200, AnalysisOptions(horizon=1), forgetting=0.9)[1] == []


def test_sensors_that_die_together_share_an_alarm_until_the_last_is_back():
    samples = noisy(0.5 * np.eye(3), 3000)
    samples[1000:1500, 1] = samples[1000:2000, 2] = np.nan
    raised, cleared = analysed(samples, 100)[1]
    assert (raised.kind, raised.message) == ("sensor", "x1, x2 have stopped giving readings")
    assert 1000 < raised.sample < 1200 and 2000 <= cleared.sample < 2100 and cleared.id == raised.id


def test_a_residual_exposes_a_mode_that_is_no_longer_there():
    samples = np.hstack([circling(0.3, 1400), circling(0.9, 1400)])
    samples[1000:, 2:] = 0.7 * noisy(np.zeros((2, 2)), 400)
    model = learned(samples[:1000]).model()
    analysis = StreamAnalysis(model.channels)
    analysis.use(model)
    analysis.update(Block.of(samples))
    residuals = {round(2 * np.pi * mode.frequency_hz, 2): mode.residual for mode in analysis.modes()}
    assert residuals[0.3] < 0.01 and residuals[0.9] > 0.9


@seeds
def test_a_residual_exposes_the_modes_that_too_many_delays_invent(seed):
    samples = np.sin(0.4 * np.arange(1500))[:, None] + 0.05 * noisy(0.0, 1500, seed)
    true, *spurious = analysed(samples, 100, delays=8)[0].modes(fresh=True)
    assert 2 * np.pi * true.frequency_hz == pytest.approx(0.4, rel=0.01)
    assert true.residual < 0.1 and min(mode.residual for mode in spurious) > 0.4


@pytest.mark.parametrize("seed", range(8))
def test_only_a_predictable_stream_beats_persistence(seed):
    walk, plant = (analysed(noisy(rate, 2500, seed), 100, stride=1)[0] for rate in (1.0, 0.5))
    assert (walk.scores().beats_persistence, plant.scores().beats_persistence) == (False, True)
    assert "no better than persistence" in walk.advice()[0] and plant.advice() == []


def test_another_horizon_after_a_restart_keeps_the_oscillations_and_the_alarms(tmp_path):
    analysis, _ = analysed(resonance(0.005, 0.5, 3000), 100)
    storage.save(tmp_path / "state.npz", analysis.state())
    with storage.load(tmp_path / "state.npz") as state:
        again = StreamAnalysis.from_state(state, AnalysisOptions(horizon=7))
    assert again.oscillations()[0].damping_ratio == analysis.oscillations()[0].damping_ratio
    assert again.active_alarms() == analysis.active_alarms() != []
    again.update(Block.of(resonance(0.005, 0.5, 3010)[3000:]))
    assert again.forecast().values.shape == (7, 2)
