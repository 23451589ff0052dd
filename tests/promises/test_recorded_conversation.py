"""The frames that a release's producer, subscriber and learner exchanged, played to today's learner and clients."""

import threading

import msgpack
import numpy as np
import pytest
import zmq
from support.oracle import relative_error
from support.record_release import converse

from pipeline import Learner

PATIENCE_MS = 60_000


@pytest.fixture
def frames(release):
    """The recorded frames in one direction, of one client, with their types among `kinds`."""
    recorded = msgpack.unpackb((release / "conversation.msgpack").read_bytes())
    return lambda client, direction, *kinds: [
        frame
        for who, way, frame in recorded
        if (who, way) == (client, direction) and (not kinds or msgpack.unpackb(frame)["type"] in kinds)
    ]


def matrix(packed):
    return np.frombuffer(packed["data"]).reshape(packed["shape"])


def first(socket, kind, **fields):
    """The next message of this type that has these values."""
    while True:
        assert socket.poll(PATIENCE_MS), f"no {kind} came"
        message = msgpack.unpackb(socket.recv())
        assert message["type"] != "refused", message
        if message["type"] == kind and fields.items() <= message.items():
            return message


def assert_says_the_same(message, frame, but=()):
    old = msgpack.unpackb(frame)
    assert {name: type(message.get(name)) for name in old} == {name: type(value) for name, value in old.items()}
    assert [name for name in old if name not in but and message[name] != old[name]] == []


def test_the_learner_answers_the_released_clients_as_the_release_did(frames):
    with Learner("tcp://127.0.0.1:*") as learner, zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(learner.address)
        socket.send(frames("producer", "to learner", "ping")[0])
        assert_says_the_same(first(socket, "pong"), frames("producer", "from learner", "pong")[0], but=["number"])
        socket.send(frames("producer", "to learner", "open")[0])
        assert_says_the_same(first(socket, "opened"), frames("producer", "from learner", "opened")[0], but=["epoch"])
        for frame in frames("producer", "to learner", "samples", "pairs", "end"):
            socket.send(frame)
        assert_says_the_same(first(socket, "ack", ended=True), frames("producer", "from learner", "ack")[-1])

        socket.send(frames("subscriber", "to learner", "subscribe")[0])
        model, old = first(socket, "model"), frames("subscriber", "from learner", "model")[0]
    # The packed settings must be the same to the byte, as a released subscriber refuses one that it does not know.
    assert_says_the_same(model, old, but=["epoch", "counter", "K", "factor"])
    assert relative_error(matrix(model["K"]), matrix(msgpack.unpackb(old)["K"])) < 1e-12


def test_the_clients_send_the_same_bytes_and_understand_the_released_learner(frames):
    answers = {
        "open": frames("producer", "from learner", "opened")[0],
        "end": frames("producer", "from learner", "ack")[-1],
        "subscribe": frames("subscriber", "from learner", "model")[0],
    }
    pong, heard, done = msgpack.unpackb(frames("producer", "from learner", "pong")[0]), {}, threading.Event()

    def play_the_learner(socket):
        while not done.is_set():
            if socket.poll(10):
                peer, frame = socket.recv_multipart()
                message = msgpack.unpackb(frame)
                heard.setdefault(message["type"], []).append(frame)
                if message["type"] == "ping":
                    socket.send_multipart([peer, msgpack.packb(pong | {"number": message["number"], "known": True})])
                elif message["type"] in answers:
                    socket.send_multipart([peer, answers[message["type"]]])

    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        socket.bind("tcp://127.0.0.1:*")
        address, thread = socket.last_endpoint.decode(), threading.Thread(target=play_the_learner, args=(socket,))
        thread.start()
        try:
            model = converse(address)
        finally:
            done.set()
            thread.join()
    assert heard["samples"] + heard["pairs"] == frames("producer", "to learner", "samples", "pairs")
    assert_says_the_same(msgpack.unpackb(heard["open"][0]), frames("producer", "to learner", "open")[0], ["instance"])
    assert_says_the_same(msgpack.unpackb(heard["subscribe"][0]), frames("subscriber", "to learner", "subscribe")[0])
    assert model.pairs == 48 and np.array_equal(model.K, matrix(msgpack.unpackb(answers["subscribe"])["K"]))
