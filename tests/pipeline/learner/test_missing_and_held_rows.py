"""Missing values, the rows' own times, bookmarks, and bad readings at the live learner."""

import time

import numpy as np
import pytest
from support.delivery import PATIENCE, Bench, assert_learned, frame, noise, until

from koopstream import Model
from koopstream.wire import codec
from pipeline.learner import producer_state

ROWS = noise(300)
HOLED = ROWS.copy()
HOLED[[100, 199], 1] = np.nan


def samples_until(feed, count):
    events = []
    until(lambda: events.extend(feed.poll(0.02)) or sum(len(each.values) for each in events) >= count)
    return events


def listening(site):
    feed = site.feed("samples")
    until(lambda: feed.poll(0.02) or (feed.connected and not feed.behind))
    return feed


def test_missing_values_reach_subscribers_with_their_times_and_never_reach_k(site):
    times = np.where(np.arange(300) == 7, np.nan, np.arange(300.0) ** 2)
    with site.learner():
        feed = listening(site)
        with site.publisher(allow_missing=True, detect_gaps=False) as publisher:
            publisher.send_samples(HOLED[:199], times[:199])
            publisher.send_sample(HOLED[199], times[199])
            publisher.send_samples(HOLED[200:], times[200:])
            with pytest.raises(ValueError, match="infinity"):
                publisher.send_sample([np.inf, 0, 0])
        events, model = samples_until(feed, 300), site.model()
    assert_learned(model, ROWS[:100], ROWS[101:199], ROWS[200:])
    assert publisher.refused == 0 and model.dt is None
    assert np.array_equal(np.concatenate([each.values for each in events]), HOLED, equal_nan=True)
    assert np.array_equal(np.concatenate([each.times for each in events]), times, equal_nan=True)
    assert np.flatnonzero(np.concatenate([each.starts for each in events])).tolist() == [0]


@pytest.mark.parametrize("piece", [1, 100, 300])
def test_a_subscriber_of_release_1_gets_only_finite_rows_with_the_gaps_marked(piece):
    bench, starts, rows = Bench(), [], []
    bench.open()
    bench.ask(frame("subscribe", topics=["samples"]))
    for at in range(0, 300, piece):
        for message in bench.send(HOLED[at : at + piece], at, missing=True):
            if message["type"] == "samples":
                starts += [len(rows) + row for row in message["starts"]]
                rows += codec.array(message["values"]).tolist()
    assert rows == np.delete(ROWS, [100, 199], axis=0).tolist() and starts == [0, 100, 198]


def test_a_bad_reading_is_set_aside_once_though_the_learner_restarts_before_its_verdict(site, tmp_path, monkeypatch):
    rows = ROWS.copy()
    rows[199, 2] = 80.5  # no known code, so only the rows after it can show that it is bad
    monkeypatch.setattr(producer_state, "_LIVE_PATIENCE", PATIENCE)
    with site.publisher(settings={}, channels=["x0", "x1", "x2"]) as publisher:
        with site.learner(state_dir=tmp_path):
            assert publisher.position == 0
            publisher.send_samples(rows[:200])
            status = site.status(lambda status: status.pairs)
            assert (status.pairs, status.outliers) == (198, 0)
        with site.learner(state_dir=tmp_path):
            publisher.send_samples(rows[200:])
            publisher.close()
            site.publish(np.where(rows == 80.5, np.nan, rows), "clean", settings={}, allow_missing=True)
            model, clean, status = site.model(), site.model("clean"), site.status()
    assert (model.pairs, status.outliers, publisher.lost) == (297, 1, 0)
    assert np.allclose(model.K, clean.K, rtol=0, atol=1e-9)


def test_subscribers_are_told_which_reading_was_set_aside(site, caplog):
    rows = ROWS.copy()
    rows[200, 2] = -9999
    with site.learner():
        feed = listening(site)
        site.publish(rows, settings={})
        (event,) = [each for each in samples_until(feed, 300) if len(each.set_aside)]
    ((row, channel, value),) = event.set_aside
    assert (channel, value) == (2, -9999) and np.isnan(event.values[int(row), 2])
    assert "x2 = -9999" in caplog.text


def test_a_flush_returns_only_once_the_rows_that_were_held_back_are_in_k_and_on_disk(site, tmp_path):
    with site.learner(state_dir=tmp_path), site.publisher(settings={}) as publisher:
        publisher.send_samples(ROWS[:5])
        publisher.flush()
        assert publisher.pairs == Model.load(max(tmp_path.glob("*.npz"))).pairs == 4


@pytest.mark.parametrize(("replay", "patience"), [(False, 0.5), (True, 5.0)])
def test_held_rows_are_learned_once_their_producer_has_been_silent_for_a_while(replay, patience, monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 100.0)
    bench = Bench()
    bench.open(settings={}, producer="logger", replay=replay)
    bench.send(ROWS[:5])
    for silence, pairs in ((0.9 * patience, 0), (1.1 * patience, 4)):
        bench.dispatcher.scheduler.release_overdue(100.0 + silence)
        assert bench.streams.by_name["pump"].stream.pairs == pairs


def test_a_loop_that_waits_for_each_model_is_kept_waiting_only_once(monkeypatch):
    clock, bench = [100.0], Bench()
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    bench.open(settings={})
    for row in range(40):
        bench.send(ROWS[row : row + 1], row)
        while bench.streams.by_name["pump"].stream.pairs < row or not clock[0] > 100:
            clock[0] = bench.dispatcher.scheduler.next_release
            bench.dispatcher.scheduler.release_overdue(clock[0])
    assert 100.5 <= clock[0] < 101.5


def test_a_hurry_for_want_of_room_does_not_force_a_verdict():
    bench = Bench()
    bench.open(settings={})
    bench.send(ROWS[:5])
    sync = {"session": 1, "seq": 5, "hurry": True}
    assert [(each["learned"], each["durable"]) for each in bench.ask(frame("sync", keep_held=True, **sync))] == [(5, 0)]
    assert [(each["pairs"], each["durable"]) for each in bench.ask(frame("sync", **sync))] == [(4, 5)]


@pytest.mark.parametrize("replay", [False, True])
def test_the_newest_bookmark_comes_back_with_its_row_after_a_restart(site, tmp_path, replay):
    logger = {"producer_id": "logger", "replay": replay, "channels": ["a", "b", "c"]}
    with site.learner(state_dir=tmp_path), site.publisher(**logger) as publisher:
        assert publisher.bookmark is None
        publisher.send_samples(ROWS[:100], bookmark=b"first")
        publisher.send_samples(ROWS[100:150], bookmark=b"\xff second")
        publisher.send_samples(ROWS[150:])
        with pytest.raises(ValueError, match="at most 4,096 bytes"):
            publisher.send_samples(ROWS, bookmark=bytes(4097))
    with site.learner(state_dir=tmp_path), site.publisher(**logger) as publisher:
        assert (publisher.position, publisher.bookmark) == (300, (100, b"\xff second"))


def test_settings_that_release_1_does_not_know_travel_beside_its_own(site):
    bench = Bench()
    bench.open(settings={"keep_outliers": True})
    bench.send(ROWS)
    (message,) = bench.ask(frame("subscribe", topics=["model"]))
    assert "keep_outliers" not in codec.unpack(message["lifting"])["settings"]
    with site.learner():
        site.publish(ROWS, settings={"keep_outliers": True})
        assert site.model().settings.keep_outliers
