"""The predictor without sockets: the tests play the learner, and own the clock."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from consumers.predictor.backlog import Backlog
from consumers.predictor.serving import Predictor
from consumers.report import Report
from koopstream import RecursiveEDMD, Settings
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.learning.layout import Layout
from koopstream.learning.stream import Stream
from koopstream.wire import codec
from koopstream.wire.alarms import AlarmBody
from koopstream.wire.events import Samples


def circle(start, stop, turn=0.3):
    angles = turn * np.arange(start, stop)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def model(pairs, stream="pump", epoch=1, turn=0.3):
    """Of a rotation by `turn`, said to have learned so many pairs."""
    estimator = RecursiveEDMD(delta=1e-12)
    estimator.update_many(circle(0, 50, turn), circle(1, 51, turn))
    return replace(estimator.model(), pairs=pairs, stream=stream, epoch=epoch)


def samples(start, stop, stream="pump", epoch=1, producer="a", values=None, due=None):
    values = circle(start, stop) if values is None else values
    return Samples(stream, producer, values, np.zeros(len(values), dtype=bool), stop - 1, epoch, due)


class Bench:
    """A predictor whose outlet and clock are this object. Each report takes a millisecond, or its stream's `cost`."""

    def __init__(self, **costs):
        self.now, self.costs, self.reports, self.alarms, self.order = 100.0, costs, {}, [], []
        self.predictor = Predictor(self, lambda: StreamAnalysis(horizon=10), lambda: self.now, lambda: self.now)

    def post_report(self, stream, body):
        self.reports[stream] = Report.from_body(body)
        self.order.append(stream)
        self.now += self.costs.get(stream, 1e-3)

    def post_alarm(self, stream, id, body):
        self.alarms.append(AlarmBody.from_body(body))

    def play(self, *batch):
        """Hand it these, and let it work until it has nothing left to do."""
        self.predictor.take(batch)
        while (pause := self.predictor.pause()) < np.inf:
            self.now += pause + 1e-6
            self.predictor.work(1.0)
        return self.reports.get("pump")


def test_it_forecasts_from_the_newest_sample_and_scores_against_the_truth():
    report = Bench().play(model(50), samples(51, 400), model(399))
    np.testing.assert_allclose(report.forecast.values, circle(400, 410), atol=1e-9)
    np.testing.assert_array_equal(report.recent, circle(100, 400))
    np.testing.assert_allclose(sorted(np.angle(report.eigenvalues)), [-0.3, 0.3])
    assert report.scores.mse < 1e-18
    np.testing.assert_allclose(report.scores.step_persistence_mse, 1 - np.cos(0.3 * np.arange(1, 11)))
    assert (report.pairs, report.model_pairs) == (399, 399)


def test_samples_are_scored_with_the_model_that_had_not_seen_them():
    report = Bench().play(model(50, turn=0.2), samples(51, 200), model(199))
    np.testing.assert_allclose(report.scores.step_mse, 1 - np.cos(0.1 * np.arange(1, 11)))


def test_samples_that_come_after_a_model_which_learned_them_are_not_scored():
    assert Bench().play(model(199), samples(51, 200)).scores.scored == 0


def test_after_a_restart_the_old_model_is_not_scored_on_what_is_sent_again():
    bench = Bench()
    scored = bench.play(model(50), samples(51, 200), model(199)).scores.scored
    assert bench.play(samples(120, 200, epoch=2)).scores.scored == scored
    report = bench.play(model(199, epoch=2), samples(200, 260, epoch=2), model(259, epoch=2))
    assert (report.epoch, report.pairs) == (2, 259)
    assert report.scores.scored > scored


def test_two_producers_are_never_mixed_and_the_survivor_is_followed():
    bench = Bench()
    bench.play(model(0))
    for n in range(0, 100, 2):
        first, second = circle(n // 2, n // 2 + 1), 5 * circle(n // 2, n // 2 + 1)
        bench.predictor.take([samples(0, n + 2, values=first), samples(0, n + 3, producer="b", values=second)])
    report = bench.play()
    assert report.scores.mse < 1e-18 < report.scores.scored
    assert np.hypot(*report.recent[-1]) == pytest.approx(5)
    for n in range(50, 60):
        bench.now += 0.5
        report = bench.play(samples(0, 100 + n, values=circle(n, n + 1)))
    assert np.hypot(*report.recent[-1]) == pytest.approx(1)
    assert report.scores.mse < 1e-18


@given(
    st.lists(st.sampled_from(["model", "take", "wait", 1, 7, 40, 300]), max_size=60), st.sampled_from([1, 5000, 1e6])
)
def test_a_backlog_never_lets_a_model_overtake_its_samples_or_hides_a_gap(script, memory):
    backlog, base, now, sent, pieces = Backlog(memory), model(0), 0.0, 1, []
    for action in [*script, 1, "model"]:
        now += 3.0 * (action == "wait")
        if action == "model":
            backlog.add(replace(base, pairs=sent - 1), now)
        elif action == "take":
            pieces += backlog.take(now)
        elif action != "wait":
            backlog.add(samples(sent, sent + action, values=np.arange(sent, sent + action)[:, None] * 1.0), now)
            sent += action
    while backlog:
        pieces += backlog.take(now)
    learned, last = -1, -5
    for piece in pieces:
        learned = piece.before.pairs if piece.before else learned
        for each in piece.samples:
            assert each.values[0, 0] > learned
            assert each.starts[0] == (each.values[0, 0] != last + 1)
            last = each.values[-1, 0]
        learned = piece.after.pairs if piece.after else learned
    assert learned == last == sent - 1


def test_a_flood_leaves_a_bounded_backlog_that_ends_at_the_newest_sample():
    bench, base = Bench(), model(0)
    for start in range(1, 300_001, 100):
        bench.predictor.take([samples(start, start + 100), replace(base, pairs=start + 99)])
    report = bench.play()
    assert report.pairs == 300_000
    assert len(bench.order) < 100
    assert report.scores.mse < 1e-18 < report.scores.scored < 20_000


def test_after_a_stall_it_catches_up_in_one_turn_and_scores_a_recent_model():
    bench, young, mature = Bench(), model(0, turn=0.2), model(0)
    for start in range(1, 2001, 20):
        bench.predictor.take([samples(start, start + 20), replace(young if start < 1000 else mature, pairs=start + 19)])
    bench.now += 10
    bench.predictor.work(0.0)
    assert bench.reports["pump"].pairs == 2000
    assert bench.reports["pump"].scores.mse < 1e-18


def test_a_costly_stream_gets_no_more_time_than_a_cheap_one():
    bench = Bench(wide=0.05)
    models = {name: model(0, name) for name in ("wide", "pump")}
    for n in range(1, 150):
        for name, base in models.items():
            bench.predictor.take([samples(n, n + 1, name), replace(base, pairs=n)])
        bench.predictor.work(0.0)
    assert 1 <= bench.order.count("wide") <= bench.order.count("pump") / 20


def test_the_last_report_has_the_modes_of_the_last_model():
    bench = Bench()
    bench.predictor.take([model(50, turn=0.2)])
    bench.predictor.work(1.0)
    assert bench.play(samples(51, 52), model(51)).modes[0].frequency_hz == pytest.approx(0.3 / (2 * np.pi))


def test_an_oscillation_is_announced_once_even_across_a_restart():
    bench = Bench()
    for start in range(1, 1000, 20):
        epoch = 1 + (start > 500)
        bench.play(samples(start, start + 20, epoch=epoch), model(start + 19, epoch=epoch))
    assert [alarm.kind for alarm in bench.alarms] == ["oscillation"]
    assert bench.alarms[0].frequency_hz == pytest.approx(0.3 / (2 * np.pi))


def test_a_bad_model_costs_only_its_own_stream_and_only_until_the_next(caplog):
    bench, bad = Bench(), replace(model(50, "bad"), weights=np.full((2, 2), np.nan))
    assert bench.play(bad, samples(51, 99, "bad"), model(50), samples(51, 99)).scores.scored
    assert "bad: cannot forecast" in caplog.text
    bench.play(model(98, "bad"), samples(99, 150, "bad"))
    assert bench.reports["bad"].scores.mse < 1e-18


def test_latency_counts_every_message_from_when_it_was_due(monkeypatch):
    monkeypatch.setattr("time.time", lambda: 1000.0)
    waiting = [samples(n, n + 1, due=1000 - (101 - n) / 1000) for n in range(1, 101)]  # for 100 ms down to 1 ms
    latency = Bench().play(model(0), *waiting).latency_ms
    assert (latency.p50, latency.p99, latency.max) == pytest.approx((50, 99, 100))


def test_a_wide_field_is_thinned_evenly_and_inputs_are_left_out():
    field = circle(0, 330) @ np.random.default_rng(0).normal(size=(2, 3000))
    stream = Stream(Layout(Settings(rank=2, inputs=[0], warmup=20), [f"c{index}" for index in range(3000)]))
    stream.learn(np.stack([field[:29], field[1:30]], axis=1))
    report = Bench().play(replace(stream.model(), stream="pump", epoch=1), samples(30, 330, values=field[30:]))
    assert (report.outputs, len(report.channels), report.positions[0], report.positions[-1]) == (2999, 199, 15, 2999)
    assert report.channels == tuple(f"c{position}" for position in report.positions)
    np.testing.assert_array_equal(report.recent, field[-200:, report.positions])
    assert len(codec.pack(report.to_body())) < 1 << 20
