"""The alarms that the learner raises about the pipeline. Time is simulated where it can be."""

import time

import pytest
from support.delivery import Bench, assert_learned, frame, noise, until

from pipeline.learner.alarms import watchdog
from pipeline.learner.served_stream import ServedStream

ROWS = noise(20)


class Clocked(Bench):
    """Its clock moves only in `wait`, a second at a time."""

    def __init__(self, monkeypatch):
        self.now, self.sent = 1000.0, {}
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        super().__init__()

    def wait(self, seconds, each_second=lambda: None):
        """The alarms that are active afterwards."""
        for _ in range(seconds):
            each_second()
            self.now += 1
            self.dispatcher.watchdog.check(self.now)
        return [(alarm.stream, alarm.raising["kind"]) for alarm in self.alarms.active()]

    def more(self, session=1):
        self.send(ROWS, seq := self.sent.get(session, 0), session)
        self.sent[session] = seq + len(ROWS)

    def report(self, stream):
        body = {"pairs": self.streams.by_name[stream].stream.pairs, "epoch": 1}
        self.ask(frame("report", stream=stream, body=body), peer=b"predictor")


@pytest.fixture
def bench(monkeypatch):
    return Clocked(monkeypatch)


def test_a_silent_stream_raises_one_alarm_until_it_sends_again_or_ends(bench):
    bench.open()
    assert bench.wait(30, bench.more) == bench.wait(8) == []
    assert bench.wait(3) == bench.wait(3600) == [("pump", "silent")]
    assert bench.wait(2, bench.more) == []
    assert bench.wait(12) == [("pump", "silent")]  # one outage has not become its habit
    bench.ask(frame("end", session=1, seq=bench.sent[1]))
    assert bench.wait(1) == bench.wait(60) == []
    assert len(list(bench.alarms.shown())) == 2


def test_two_outages_do_not_make_a_steady_stream_count_as_slow(bench):
    bench.open()
    for _ in range(3):
        bench.wait(600)
        bench.wait(70, bench.more)
    assert bench.wait(12) == [("pump", "silent")]


def test_a_slow_stream_may_be_silent_for_three_of_its_own_pauses(bench):
    bench.open(dt=60.0)
    for _ in range(4):
        bench.more()
        assert bench.wait(60) == []
    assert bench.wait(115) == [] and bench.wait(10) == [("pump", "silent")]


@pytest.mark.parametrize("failing", [1, 2])
def test_of_two_producers_either_can_fail_and_the_other_can_still_fall_silent(bench, failing):
    for session in (1, 2):
        bench.open(session=session, instance=str(session))
    bench.ask(frame("end", session=failing, seq=0, error="unplugged"), frame("bye", session=failing))
    assert bench.wait(5, lambda: bench.more(3 - failing)) == [("pump", "producer")]
    assert bench.wait(12) == [("pump", "producer"), ("pump", "silent")]


def test_a_pause_of_the_learner_itself_is_no_silence_of_its_streams(bench):
    bench.open()
    bench.more()
    bench.now += 600
    assert bench.wait(5) == []


def test_a_predictor_that_falls_behind_on_many_streams_raises_one_alarm(bench):
    names = {1: "a", 2: "b", 3: "c"}
    for session, name in names.items():
        bench.open(name, session)

    def produce():
        for session in names:
            bench.more(session)

    def produce_and_report():
        produce()
        for name in names.values():
            bench.report(name)

    assert bench.wait(20, produce) == []  # there has never been a predictor
    assert bench.wait(20, produce_and_report) == bench.wait(12, produce) == []
    assert bench.wait(6, produce) == [("", "predictor")]
    assert bench.wait(2, produce_and_report) == []
    bench.ask(frame("bye"), peer=b"predictor")
    assert bench.wait(30, produce) == []


def test_the_alarm_about_a_dead_predictor_clears_when_another_starts_though_the_stream_has_ended(bench):
    bench.open()
    bench.more(), bench.report("pump"), bench.more()
    bench.ask(frame("end", session=1, seq=bench.sent[1]))
    assert bench.wait(20) == [("", "predictor")]
    bench.ask(frame("subscribe", topics=["model", "samples"]), peer=b"another")
    assert bench.wait(1) == bench.wait(60) == []


def test_a_producer_that_fails_raises_an_alarm_that_outlives_a_restart_under_its_id(site, tmp_path, monkeypatch):
    monkeypatch.setattr(watchdog, "_EVERY", 0.0)
    with site.learner(state_dir=tmp_path):
        with pytest.raises(OSError, match="unplugged"), site.publisher() as publisher:
            publisher.send_samples(ROWS)
            publisher.flush()
            raise OSError("the sensor is unplugged")
        feed = site.feed("alarm_state")
        (raised,) = until(lambda: feed.poll(0.02))
        assert raised.body.kind == "producer" and "unplugged" in raised.body.message
        assert site.status().failed == "the sensor is unplugged"
    with site.learner(state_dir=tmp_path):
        assert [(each.id, each.news) for each in until(lambda: feed.poll(0.02))] == [(raised.id, ())]
        site.publish(ROWS)
        assert [(each.id, each.news) for each in until(lambda: feed.poll(0.02))] == [(raised.id, ("cleared",))]


def test_one_stream_that_cannot_be_saved_holds_up_no_other_and_raises_an_alarm(site, tmp_path, monkeypatch):
    record = ServedStream.record

    def failing(served):
        if served.name == "bad":
            raise MemoryError
        return record(served)

    with site.learner(state_dir=tmp_path), site.publisher("bad") as bad:
        feed = site.feed("alarm_state")
        with monkeypatch.context() as patched:
            patched.setattr(ServedStream, "record", failing)
            bad.send_samples(ROWS)
            (raised,) = until(lambda: feed.poll(0.02))
            assert raised.body.kind == "checkpoint" and "'bad'" in raised.body.message
            assert site.publish(ROWS).pairs == 19 and not site.status().trouble
            assert "out of memory" in site.status(stream="bad").trouble
        bad.flush()
        assert [(each.id, each.news) for each in until(lambda: feed.poll(0.02))] == [(raised.id, ("cleared",))]
        assert_learned(site.model("bad"), ROWS)
