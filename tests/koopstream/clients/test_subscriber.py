"""`Subscriber`, against a learner and against a mock that misbehaves."""

import msgpack
import pytest
import zmq
from support.delivery import ANY_PORT, PATIENCE, Bench, assert_learned, frame, noise, until

from koopstream import Subscriber
from koopstream.clients import link
from pipeline.learner import dispatcher

ROWS = noise(60)


def test_a_timeout_names_the_address_and_whether_a_learner_is_there(site):
    models = site.subscriber()
    with pytest.raises(TimeoutError, match=r"'pump' came from inproc://learner in 0.05 s: no learner answers"):
        models.receive(0.05)
    with site.learner():
        site.publish(ROWS), site.publish(ROWS, "pump2")
        assert next(models).stream == "pump"
        with pytest.raises(TimeoutError, match=r"in 0 s$"):
            models.receive(0)
    models.close()
    assert list(models) == []


def test_one_that_slept_until_the_learner_forgot_it_wakes_to_the_newest_model(site, monkeypatch):
    with site.learner() as learner, site.publisher() as publisher:
        models = site.subscriber()
        publisher.send_samples(ROWS[:30])
        next(models)
        with monkeypatch.context() as impatient:
            impatient.setattr(dispatcher, "_FORGET_AFTER", 1.2)
            until(lambda: not learner._broadcast.subscriptions)
        publisher.send_samples(ROWS[30:])
        publisher.flush()
        assert_learned(next(models), ROWS)


def model_message():
    bench = Bench()
    bench.open()
    bench.send(ROWS)
    return bench.ask(frame("subscribe", topics=["model"]))[0]


class Mock:
    """A ROUTER that answers by hand."""

    def __init__(self, site):
        self.socket = site.socket(zmq.ROUTER)
        self.socket.bind(ANY_PORT)
        self.models = site.enter_context(Subscriber(self.socket.last_endpoint.decode(), timeout=PATIENCE))

    def next_message(self):
        with pytest.raises(TimeoutError):
            self.models.receive(0.01)
        if self.socket.poll(0):
            peer, content = self.socket.recv_multipart()
            return peer, msgpack.unpackb(content)
        return None


def test_bad_messages_are_passed_over_with_a_warning(site, caplog):
    mock, model = Mock(site), model_message()
    peer, _ = until(mock.next_message)
    bad = [b"\xc1", frame("up"), frame("pong"), frame("news"), msgpack.packb(model | {"stream": "other", "K": 5})]
    for content in (*bad, msgpack.packb(model)):
        mock.socket.send_multipart([peer, content])
    assert_learned(next(mock.models), ROWS)
    assert not mock.models._feed.connected and mock.models._feed.refused == 0
    assert "not one whole msgpack value" in caplog.text and "'K' must be a map" in caplog.text


def test_a_model_that_is_long_on_its_way_is_not_cut_off(site, monkeypatch):
    mock = Mock(site)
    peer, ping = until(mock.next_message)
    mock.socket.send_multipart([peer, frame("pong", number=ping["number"], known=False, max_bytes=1, refused=0)])
    until(lambda: mock.next_message() and mock.models._feed.connected)
    monkeypatch.setattr(link, "_SILENCE", 0.3)
    until(lambda: mock.next_message() and not mock.models._feed.connected)
    mock.socket.send_multipart([peer, msgpack.packb(model_message())])
    assert_learned(next(mock.models), ROWS)


def test_a_connection_that_stays_silent_is_dialled_again(site, monkeypatch):
    monkeypatch.setattr(link, "_REDIAL", 0.3)
    mock = Mock(site)
    first, ping = until(mock.next_message)
    assert ping["type"] == "ping"
    until(lambda: until(mock.next_message)[0] != first)
