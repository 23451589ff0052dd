"""Alarms as durable states: posting, readers, excerpts, and what a client of release 0.1 gets."""

import errno
import os
from dataclasses import replace

import numpy as np
import pytest
from support.delivery import PATIENCE, Bench, frame, noise, until

from koopstream.clients.requests import fetch_excerpt
from koopstream.wire import codec
from koopstream.wire.alarms import AlarmBody
from koopstream.wire.events import AlarmState
from pipeline.learner.alarms import register

ROWS = noise(20)
RAISING = AlarmBody("oscillation", "it swings", 19, 1.8e9, 1.13, 0.01, severity="critical", time=62.5, channel="x")
CLEARING = replace(RAISING, state="cleared", cleared=1.8e9 + 60, cleared_time=122.5)


def post(site, *alarms):
    """Returns once the learner has confirmed them."""
    poster = site.feed("report")
    for id, body in alarms:
        poster.post_alarm("pump", id, body)
    until(lambda: not poster.poll(0.02) and not poster.unconfirmed)
    poster.close()


def listing(feed):
    events = []
    until(lambda: events.extend(feed.poll(0.02)) or feed.alarms_listed)
    return events


def news(site, reader, acknowledge=True):
    """What a feed of this name has to announce when it starts."""
    feed = site.feed("alarm_state", reader=reader)
    found = [(event.id, state) for event in listing(feed) for state in event.news]
    for id, state in found if acknowledge else ():
        feed.acknowledge("pump", id, state)
    feed.close()
    return found


def test_alarms_outlive_a_restart_and_a_cleared_one_stays_cleared(site, tmp_path):
    with site.learner(state_dir=tmp_path):
        site.publish(ROWS)
        post(site, ("one", RAISING), ("two", RAISING), ("one", CLEARING), ("only cleared", CLEARING))
    with site.learner(state_dir=tmp_path):
        post(site, ("one", RAISING), ("two", replace(RAISING, message="again")))
        found = {event.id: event.body for event in listing(site.feed("alarm_state"))}
    assert found == {"one": CLEARING, "two": RAISING, "only cleared": CLEARING}


def test_a_reader_announces_each_raising_and_clearing_once_whoever_restarts(site, tmp_path):
    with site.learner(state_dir=tmp_path):
        site.publish(ROWS)
        post(site, ("before its time", CLEARING), ("one", RAISING))
        assert news(site, "monitor", acknowledge=False) == news(site, "monitor") == [("one", "active")]
        assert news(site, "monitor") == []
        post(site, ("one", CLEARING), ("two", RAISING), ("two", CLEARING))
    with site.learner(state_dir=tmp_path):
        assert news(site, "monitor") == [("one", "cleared"), ("two", "active"), ("two", "cleared")]
        assert news(site, "newcomer") == []
    with site.learner(state_dir=tmp_path):
        assert news(site, "monitor") == []


def test_a_learner_without_a_folder_gets_its_alarms_back_and_they_are_no_news(site):
    poster, watcher, events = site.feed("report"), site.feed("alarm_state"), []
    poster.post_alarm("pump", "one", RAISING)
    for count in (1, 2):
        with site.learner():
            site.publish(ROWS)
            until(lambda: poster.poll(0) or events.extend(watcher.poll(0.02)) or len(events) == count)  # noqa: B023
    assert [(event.body, event.news) for event in events] == [(RAISING, ("active",)), (RAISING, ())]


def test_an_alarm_that_the_learner_no_longer_has_is_cleared_for_its_subscribers(site, tmp_path):
    watcher = site.feed("alarm_state")
    with site.learner(state_dir=tmp_path / "one"):
        site.publish(ROWS)
        post(site, ("one", RAISING))
        until(lambda: watcher.poll(0.02))
    with site.learner(state_dir=tmp_path / "another"):
        assert [(event.id, event.news) for event in until(lambda: watcher.poll(0.02))] == [("one", ("cleared",))]


def test_the_topic_of_release_1_has_the_raising_once_and_never_a_clearing():
    bench = Bench()
    bench.open()
    bench.ask(frame("subscribe", topics=["alarm"]), peer=b"old")
    posts = [frame("alarm", stream="pump", id="one", body=body.to_body()) for body in (RAISING, CLEARING, CLEARING)]
    live = [each for content in posts for each in bench.ask(content) if each["peer"] == b"old"]
    replayed = bench.ask(frame("subscribe", topics=["alarm"]), peer=b"late")
    assert [each["body"] for each in live] == [each["body"] for each in replayed] == [RAISING.to_body()]


def test_an_alarm_without_a_state_is_cleared_after_five_minutes(monkeypatch):
    bench, old = Bench(), {"kind": "change", "message": "", "pairs": 1, "raised": 1.8e9}
    bench.open()
    bench.ask(*(frame("alarm", stream="pump", id=id, body=body) for id, body in (("old", old), ("new", vars(RAISING)))))
    bench.alarms.clear_stateless()
    assert len(bench.alarms.active()) == 2
    monkeypatch.setattr(register, "_STATELESS_SECONDS", -1.0)
    bench.alarms.clear_stateless()
    assert [alarm.id for alarm in bench.alarms.active()] == ["new"]


def test_the_history_is_bounded_on_disk_too_and_an_active_alarm_is_never_dropped(site, tmp_path, monkeypatch):
    monkeypatch.setattr(register, "HISTORY", 3)
    with site.learner(state_dir=tmp_path):
        site.publish(ROWS)
        post(site, ("oldest", RAISING))
        for number in range(8):
            post(site, (str(number), CLEARING))
        assert [event.id for event in listing(site.feed("alarm_state"))] == ["oldest", "5", "6", "7"]
    assert len(list((tmp_path / "alarms").iterdir())) == 4


def test_an_excerpt_is_replaced_and_outlives_a_restart(site, tmp_path):
    with site.learner(state_dir=tmp_path):
        site.publish(ROWS)
        feed = site.feed("alarm_state")
        listing(feed)
        feed.post_alarm("pump", "one", RAISING)
        for rows in (10, 20):
            feed.post_excerpt("pump", "one", {"values": ROWS[:rows]})
        until(lambda: any(event.excerpt == 2 for event in feed.poll(0.02)))
    with site.learner(state_dir=tmp_path):
        options = {"context": site.context, "timeout": PATIENCE}
        assert np.array_equal(codec.array(fetch_excerpt(site.address, "pump", "one", **options)["values"]), ROWS)
        assert fetch_excerpt(site.address, "pump", "two", **options) is None
        feed = site.feed("alarm_state")
        assert [type(event) for event in listing(feed)] == [AlarmState]


def test_on_a_full_disk_an_alarm_is_shown_but_confirmed_only_once_it_is_written(site, tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with site.learner(state_dir=tmp_path):
        site.publish(ROWS)
        feed, events = site.feed("alarm_state"), []
        with monkeypatch.context() as disk:
            disk.setattr(os, "fsync", full)
            feed.post_alarm("pump", "one", RAISING)
            until(lambda: events.extend(feed.poll(0.02)) or len(events) == 2)
            assert [event.body.kind for event in events] == ["oscillation", "checkpoint"] and feed.unconfirmed
        until(lambda: events.extend(feed.poll(0.02)) or (len(events) == 3 and not feed.unconfirmed))
    assert (events[2].id, events[2].news) == (events[1].id, ("cleared",))


@pytest.mark.parametrize("damage", [b"", b"\0" * 40])
def test_a_damaged_file_costs_only_its_own_alarm(site, tmp_path, caplog, damage):
    with site.learner(state_dir=tmp_path):
        site.publish(ROWS)
        post(site, ("one", RAISING), ("two", RAISING))
    (damaged := min((tmp_path / "alarms").iterdir())).write_bytes(damage)
    with site.learner(state_dir=tmp_path):
        assert len(listing(site.feed("alarm_state"))) == 1
    assert damaged.name in caplog.text
