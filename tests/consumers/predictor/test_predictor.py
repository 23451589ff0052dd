"""The predictor's reports, and how it shares its time."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.predictor_rig import DT, Rig, circle, model, samples, status, swing

from consumers.predictor import scheduling
from consumers.predictor.backlog import Backlog
from consumers.report import SHRUNK, SetAside
from koopstream import Settings
from koopstream.learning.layout import Layout
from koopstream.learning.stream import Stream
from koopstream.wire import codec


def test_it_forecasts_from_the_newest_sample_and_scores_against_the_truth():
    report = Rig().play(model(50), samples(51, 400), model(399))
    np.testing.assert_allclose(report.forecast.values, circle(400, 410), atol=1e-9)
    np.testing.assert_array_equal(report.recent, circle(100, 400))
    np.testing.assert_allclose(sorted(np.angle(report.eigenvalues)), [-0.3, 0.3])
    assert report.scores.mse < 1e-18
    np.testing.assert_allclose(report.scores.step_persistence_mse, 1 - np.cos(0.3 * np.arange(1, 11)))
    assert (report.pairs, report.model_pairs) == (399, 399)


def test_samples_are_scored_with_the_model_that_had_not_seen_them():
    report = Rig().play(model(50, turn=0.2), samples(51, 200), model(199))
    np.testing.assert_allclose(report.scores.step_mse, 1 - np.cos(0.1 * np.arange(1, 11)))


def test_a_stream_without_a_model_gets_oscillations_a_forecast_and_its_own_times():
    report = Rig(method="blend").send(swing((3000, 0.05)), 0, 3000)
    (found,) = report.oscillations
    assert (found.frequency_hz, found.damping_ratio) == (pytest.approx(1, rel=0.02), pytest.approx(0.05, rel=0.3))
    assert (report.model_pairs, report.samples, report.times[-1]) == (0, 3000, pytest.approx(2999 * DT))
    assert report.scores.relative_error < 0.5
    assert sum(each.weight for each in report.weights) == pytest.approx(1)


def test_inputs_and_readings_that_were_set_aside_are_reported_beside_the_outputs():
    values = np.column_stack([np.arange(10.0), circle(0, 10)])
    values[7, 2] = np.nan
    second = samples(5, 10, values=values[5:], set_aside=np.array([[2, 2, -9999.0]]))
    report = Rig().play(status(names=["u", "x", "y"], inputs=[0]), samples(0, 5, values=values[:5]), second)
    assert (report.channels, report.input_channels, report.set_aside) == (
        ("x", "y"),
        ("u",),
        (SetAside(7, "y", -9999),),
    )
    np.testing.assert_array_equal(np.hstack([report.recent_inputs, report.recent]), values)


@pytest.mark.parametrize("cut", [200, 230])
def test_rows_that_a_restarted_learner_is_sent_again_count_once_and_leave_no_gap(cut):
    rig = Rig()
    rig.play(model(50), samples(51, 200, due=5.0), model(199))
    again = samples(120, 150, epoch=2, due=4.0), samples(150, cut, epoch=2, due=5.0 + (cut > 200))
    report = rig.play(*again, samples(cut, 260, epoch=2, due=7.0), model(259, epoch=2))
    np.testing.assert_array_equal(report.recent, circle(51, 260))
    assert report.breaks == ()


def test_after_a_restart_the_old_model_is_not_scored_on_what_is_sent_again():
    rig = Rig()
    scored = rig.play(model(50), samples(51, 200), model(199)).scores.scored
    assert rig.play(samples(120, 200, epoch=2)).scores.scored == scored
    report = rig.play(model(199, epoch=2), samples(200, 260, epoch=2), model(259, epoch=2))
    assert (report.epoch, report.pairs) == (2, 259)
    assert report.scores.scored > scored


def test_two_producers_are_never_mixed_and_the_survivor_is_followed():
    rig = Rig()
    rig.play(model(0))
    for n in range(0, 100, 2):
        first, second = circle(n // 2, n // 2 + 1), 5 * circle(n // 2, n // 2 + 1)
        rig.predictor.take([samples(0, n + 2, values=first), samples(0, n + 3, producer="b", values=second)])
    report = rig.play()
    assert report.scores.mse < 1e-18 < report.scores.scored
    assert np.hypot(*report.recent[-1]) == pytest.approx(5)
    for n in range(50, 60):
        rig.now += 0.5
        report = rig.play(samples(0, 100 + n, values=circle(n, n + 1)))
    assert np.hypot(*report.recent[-1]) == pytest.approx(1)
    assert report.scores.mse < 1e-18


@given(
    st.lists(st.sampled_from(["model", "take", "drop", 1, 7, 40, 300]), max_size=60), st.sampled_from([1, 5000, 10**6])
)
def test_a_backlog_never_lets_a_model_overtake_its_samples_or_hides_a_gap(script, memory):
    backlog, base, sent, pieces = Backlog(), model(0), 1, []
    for action in [*script, 1, "model"]:
        if action == "model":
            backlog.add_model(replace(base, pairs=sent - 1))
        elif action == "take":
            pieces += backlog.take(100)
        elif action == "drop":
            backlog.drop_oldest(memory)
        else:
            backlog.add_samples(samples(sent, sent + action, values=np.arange(sent, sent + action)[:, None] * 1.0), 0.0)
            sent += action
    while backlog:
        pieces += backlog.take(100)
    assert backlog.dropped + sum(len(each.values) for piece in pieces for each in piece.samples) == sent - 1
    learned, last = -1, -5
    for piece in pieces:
        learned = piece.before.pairs if piece.before else learned
        for each in piece.samples:
            assert each.values[0, 0] > learned
            assert each.starts[0] == (each.values[0, 0] != last + 1)
            last = each.values[-1, 0]
        learned = piece.after.pairs if piece.after else learned
    assert learned == last == sent - 1


def flood(rig, rows):
    base = model(0)
    for start in range(1, rows + 1, 100):
        rig.predictor.take([samples(start, start + 100), replace(base, pairs=start + 99)])


def test_a_flood_shrinks_the_analysis_says_so_and_loses_no_sample():
    rig = Rig()
    flood(rig, 30_000)
    rig.now += 10
    rig.predictor.work(0.0)
    assert rig.reports["pump"].shrunk and SHRUNK in rig.reports["pump"].advice
    report = rig.play()
    assert (report.pairs, report.samples, report.shrunk) == (30_000, 30_000, False)
    assert report.scores.mse < 1e-18 < report.scores.scored < 10_000


def test_a_crowded_predictor_that_is_far_behind_pauses_the_forecasts_and_still_raises_alarms(monkeypatch):
    monkeypatch.setattr(scheduling, "_TURN_COST", 2.0)  # so that one stream is a crowd
    rig, plant = Rig(method="blend"), swing((1000, 0.1), (700, 0.003))
    rig.send(plant, 0, 1000)
    rig.predictor.take([samples(1000, 1600, values=plant[1000:1600], created=1)])
    rig.now += 10
    assert (rig.play().forecast, rig.reports["pump"].samples, len(rig.active())) == (None, 1600, 1)
    assert np.isfinite(rig.send(plant, 1600, 1700).forecast.values).all()


def test_a_flood_beyond_the_memory_costs_only_its_own_oldest_samples_and_says_so(monkeypatch):
    monkeypatch.setattr(scheduling, "BACKLOG_BYTES", 100_000)
    rig = Rig()
    rig.predictor.take([model(0, "fan"), samples(1, 201, "fan"), samples(201, 401, "fan")])
    flood(rig, 30_000)
    report = rig.play()
    assert (report.pairs, rig.reports["fan"].samples) == (30_000, 400)
    assert 16 * report.samples < 100_000
    assert any(f"skip {30_000 - report.samples:,} samples" in note for note in report.advice)


def test_samples_that_were_lost_on_the_way_are_counted_and_leave_a_break():
    later = samples(300, 350)
    later.starts[0] = True
    report = Rig().play(model(0), samples(1, 100), later)
    assert report.breaks == (99,) and any("skip 200 samples" in note for note in report.advice)


def test_after_a_stall_it_catches_up_in_one_turn_and_scores_a_recent_model():
    rig, young, mature = Rig(), model(0, turn=0.2), model(0)
    for start in range(1, 2001, 20):
        rig.predictor.take([samples(start, start + 20), replace(young if start < 1000 else mature, pairs=start + 19)])
    rig.now += 10
    rig.predictor.work(0.0)
    assert rig.reports["pump"].pairs == 2000
    assert rig.reports["pump"].scores.mse < 1e-18


def test_a_cheap_stream_does_not_wait_for_a_round_of_costly_ones():
    wide = [f"wide{number}" for number in range(8)]
    rig = Rig(costs=dict.fromkeys(wide, 0.8))
    models = {name: model(0, name) for name in (*wide, "pump")}
    for n in range(1, 100):
        for name, base in models.items():
            rig.predictor.take([samples(n, n + 1, name), replace(base, pairs=n)])
        rig.predictor.work(0.0)
    assert all(1 <= rig.order.count(name) <= rig.order.count("pump") / 3 for name in wide)


def test_under_load_a_stream_that_costs_a_few_times_more_gets_as_many_turns():
    names = ["swinging", *(f"calm{number}" for number in range(5))]
    rig = Rig(costs=dict.fromkeys(names, 0.01) | {"swinging": 0.04})
    rig.predictor.take([status(name) for name in names])
    for n in range(60):
        rig.predictor.take([samples(n, n + 1, name, created=1) for name in names])
        rig.predictor.work(0.0)
    assert rig.order.count("swinging") >= max(map(rig.order.count, names)) - 1


def test_the_last_report_has_the_modes_of_the_last_model():
    rig = Rig()
    rig.predictor.take([model(50, turn=0.2)])
    rig.predictor.work(1.0)
    assert rig.play(samples(51, 52), model(51)).modes[0].frequency_hz == pytest.approx(0.3 / (2 * np.pi))


def test_an_analysis_that_fails_costs_only_its_own_stream_and_starts_afresh(caplog):
    rig, bad = Rig(), replace(model(50, "bad"), weights=np.full((2, 2), np.nan))
    assert rig.play(bad, samples(51, 99, "bad"), model(50), samples(51, 99)).scores.scored
    assert "bad: its analysis has failed" in caplog.text
    rig.play(model(98, "bad"), samples(99, 150, "bad"))
    assert rig.reports["bad"].scores.mse < 1e-18


def test_latency_counts_every_message_from_when_it_was_due(monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1000.0)
    waiting = [samples(n, n + 1, due=1000 - (101 - n) / 1000) for n in range(1, 101)]  # for 100 ms down to 1 ms
    latency = Rig().play(model(0), *waiting).latency_ms
    assert (latency.p50, latency.p99, latency.max) == pytest.approx((50, 99, 100))


def test_a_wide_field_is_thinned_evenly():
    field = circle(0, 330) @ np.random.default_rng(0).normal(size=(2, 3000))
    stream = Stream(Layout(Settings(rank=2, inputs=[0], warmup=20), [f"c{index}" for index in range(3000)]))
    stream.learn(np.stack([field[:29], field[1:30]], axis=1))
    report = Rig().play(replace(stream.model(), stream="pump", epoch=1), samples(30, 330, values=field[30:]))
    assert (report.outputs, len(report.channels), report.positions[0], report.positions[-1]) == (2999, 200, 1, 2999)
    assert report.channels == tuple(f"c{position}" for position in report.positions)
    np.testing.assert_array_equal(report.recent, field[-200:, report.positions])
    assert len(codec.pack(report.to_body())) < 1 << 20
