"""The webhook and the monitor's memory of what it has announced, against a real learner."""

import json
import logging
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import zmq
from click.testing import CliRunner
from support.delivery import until
from support.roles_on_threads import monitoring
from support.sample_reports import alarm, clearing
from support.webhook_server import SECRET, webhook_server

from consumers.alarm_log import StreamAlarm
from consumers.commands import monitor as monitor_command
from consumers.monitor import watching, webhook
from consumers.monitor.posting import Endpoint
from koopstream import Publisher
from koopstream.clients.feed import Feed
from pipeline import Learner

ADDRESS = "inproc://webhook"


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(webhook, "_FIRST_WAIT", 0.01)
    monkeypatch.setattr(webhook, "_LONGEST_WAIT", 0.05)
    monkeypatch.setattr(webhook, "_GRACE", 0.1)
    with webhook_server() as server:
        yield server


@pytest.fixture
def context():
    with zmq.Context() as context:
        yield context


@contextmanager
def learner(context, **options):
    """A learner with one stream. It gives a function that posts alarms there."""
    with Learner(ADDRESS, context=context, **options), Feed(ADDRESS, ["status"], context=context) as feed:
        with Publisher(ADDRESS, "pump", context=context) as publisher:
            publisher.send_samples(np.eye(3))

        def post(*events):
            for event in events:
                feed.post_alarm(event.stream, event.id, event.body)
            until(lambda: feed.poll(0.01) is not None and not feed.unconfirmed)

        until(lambda: feed.poll(0.01))
        yield post


def test_alarms_arrive_in_order_through_failures_hangs_and_redirects(hook, context, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "consumers")
    monkeypatch.setattr(watching, "Endpoint", partial(Endpoint, timeout=0.5))
    hook.script += [500, "drop", "hang", "trickle", 302, 307, 429]
    with learner(context) as post, monitoring(ADDRESS, webhook_url=hook.url, context=context) as monitor:
        post(alarm(time=68.0, severity="critical"))
        until(lambda: hook.requests)
        post(clearing(), alarm(id="b"))
        until(lambda: ("b", "active") in hook.events())
    assert (
        list(dict.fromkeys(hook.events())) == monitor.events() == [("a", "active"), ("a", "cleared"), ("b", "active")]
    )
    assert hook.taken[0]["text"] == "pump: ALARM oscillation: 1.13 Hz (critical, at 68.0 s)"
    assert {(path, headers["Content-Type"]) for path, headers, _ in hook.requests} == {
        (f"/{SECRET}", "application/json")
    }
    assert all(part in caplog.text for part in ("status 500", "in time", "not followed", "works again"))
    assert not any(part in caplog.text for part in ("s3cret", str(hook.server_port)))


def test_a_server_that_hangs_holds_up_neither_the_monitor_nor_its_end(hook, context, monkeypatch):
    monkeypatch.setattr(watching, "Endpoint", partial(Endpoint, timeout=10_000))
    hook.usual = "hang"
    with learner(context) as post, monitoring(ADDRESS, webhook_url=hook.url, context=context) as monitor:
        post(alarm())
        until(lambda: hook.requests)
        post(alarm(id="b"))
        until(lambda: len(monitor.events()) == 2)
    assert len(hook.requests) == 1


def test_restarts_of_the_monitor_and_the_learner_repeat_nothing_and_miss_nothing(hook, context, tmp_path):
    monitor = partial(monitoring, ADDRESS, reader="desk", webhook_url=hook.url, context=context)
    with learner(context, state_dir=tmp_path) as post:
        with monitor() as first:
            post(alarm())
            until(lambda: first.events() and hook.taken)
            hook.usual = 503
            post(alarm(id="undelivered"))
            until(lambda: len(first.events()) == 2 and len(hook.requests) > 1)
        post(alarm(id="brief"), clearing(id="brief"))
    hook.usual = 200
    with learner(context, state_dir=tmp_path) as post, monitor() as second:
        record = second.until("pump", lambda record: len(record["active_alarms"]) == 2)
        post(clearing())
        until(lambda: ("a", "cleared") in hook.events() and ("a", "cleared") in second.events())
    assert record["severity"] == "warning"
    assert second.events() == [("brief", "active"), ("brief", "cleared"), ("a", "cleared")]
    assert sorted(hook.events()) == sorted([*first.events(), *second.events()])


def test_what_the_full_queue_leaves_out_is_fetched_from_the_learner_later(hook, context, monkeypatch, caplog):
    monkeypatch.setattr(webhook, "MOST_QUEUED", 3)
    hook.usual = 500
    with learner(context) as post, monitoring(ADDRESS, webhook_url=hook.url, context=context):
        post(*(alarm(id=str(number)) for number in range(10)))
        until(lambda: "later ones wait at the learner" in caplog.text)
        hook.usual = 200
        until(lambda: len(set(hook.events())) == 10)
    assert hook.events() == [(str(number), "active") for number in range(10)]


def test_a_message_that_the_server_rejects_holds_up_no_other(hook):
    hook.usual = lambda body: 400 if body["id"] == "a" else 200
    queue = webhook.PostQueue(Endpoint(hook.url))
    for event in (alarm(), clearing(), alarm(id="b")):
        queue.offer(StreamAlarm.of(event))
    until(lambda: hook.taken)
    hook.usual = 200
    until(lambda: len(hook.taken) == 3)
    queue.close()
    assert hook.events() == [("b", "active"), ("a", "active"), ("a", "cleared")]


def test_the_wait_between_attempts_doubles_up_to_a_limit(hook, monkeypatch):
    waits, queue = [], webhook.PostQueue(Endpoint(hook.url))
    wait_for = queue._changed.wait_for
    monkeypatch.setattr(
        queue._changed, "wait_for", lambda ready, time=None: waits.append(time) or wait_for(ready, time)
    )
    monkeypatch.setattr(webhook.random, "uniform", lambda _low, high: high)
    hook.script += [500] * 5
    queue.offer(StreamAlarm.of(alarm()))
    until(lambda: hook.taken)
    queue.close()
    assert [wait for wait in waits if wait] == [0.01, 0.02, 0.04, 0.05, 0.05]


def test_a_user_and_password_in_the_url_become_basic_authentication(hook):
    assert Endpoint(hook.url.replace("//", "//Aladdin:open%20sesame@")).post(b"{}") is None
    assert hook.requests[0][1]["Authorization"] == "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="  # RFC 7617's example


def test_a_name_cannot_mention_anyone_in_a_chat():
    body = json.loads(webhook.payload(StreamAlarm.of(alarm("<!channel> @everyone"))))
    assert body["stream"] == "<!channel> @everyone"
    assert not any(part in body["text"] for part in ("<", "@everyone"))


@pytest.mark.parametrize("url", ["s3cret", "ftp://127.0.0.1/s3cret", "http:///s3cret", "http://127.0.0.1:s3cret/"])
def test_a_url_that_cannot_be_used_is_refused_without_being_quoted(url):
    result = CliRunner().invoke(monitor_command, ["--json", "--webhook", url, "--connect", ADDRESS])
    assert "needs a URL" in str(result.exception) and "s3cret" not in f"{result.exception}{result.output}"
