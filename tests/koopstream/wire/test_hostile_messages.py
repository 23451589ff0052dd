"""Arbitrary bytes and arbitrary field values: the codec, a consumer and the learner each refuse them in one way."""

import contextlib
import functools

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.delivery import Bench, assert_learned, frame, limited, noise, samples_frame

from koopstream import Model
from koopstream.wire import codec, messages
from koopstream.wire.codec import BadMessage
from koopstream.wire.events import TO_CLIENT, EventReader
from koopstream.wire.subscription import TOPICS

ROWS = noise(12)
ARRAY = {"shape": [2, 3], "data": ROWS[:2].tobytes()}
ODD = [
    *(None, True, 0, 1, -1, 2, 1.5, -0.5, 2**31, 2**53, 2**64 - 1, -(2**63), 1e308, 5e-324, np.nan, np.inf),
    *("", "x", "\0", "x" * 300, "auto", "custom", "poly:99999", "rbf:2", "rbf:999999999", "fourier:0"),
    *(b"", b"\xff" * 48, [], [0], [-1], ["a", "a"], [None], [[1.0, 2.0, 3.0]], [[]], {}, {"a": 1}, {b"a": 1}),
    *(ARRAY, {"shape": [0, 2**30, 2**30, 2**30], "data": b""}, {"shape": [], "data": bytes(8)}),
    *(msgpack.ExtType(5, b"x"), msgpack.Timestamp(1), functools.reduce(lambda inner, _: [inner], range(500), [])),
]
SETTINGS = {"dictionary": "linear", "delta": 0.1, "delays": 1, "inputs": [], "forgetting": 1.0, "window": None}
SETTINGS |= {"rank": None, "warmup": 4, "raw": False, "centres": None}
OPEN = {"session": 2, "stream": "other", "instance": "two", "producer": "id", "channels": ["a", "b", "c"]}
OPEN |= {"units": ["V", "V", ""], "dt": 0.1, "settings": SETTINGS, "first": 0, "replay": False}
DATA = {"session": 2, "seq": 0, "rows": 12, "data": ROWS.tobytes(), "due": 1.0, "dropped": 0, "break": False}
TO_LEARNER = [
    {"v": 1, "type": kind, **fields}
    for kind, fields in {
        "open": OPEN,
        "samples": DATA | {"times": np.linspace(0, 1.1, 12).tobytes(), "missing": True, "bookmark": b"x"},
        "pairs": DATA | {"rows": 6},
        "sync": {"session": 2, "seq": 0, "hurry": True},
        "end": {"session": 2, "seq": 0},
        "ping": {"number": 1},
        "bye": {"session": 2},
        "subscribe": {"topics": list(TOPICS), "streams": ["other"], "credit": 10**6, "interval": 0.0}
        | {"missing": True, "partition": [0, 1], "reader": "monitor"},
        "credit": {"bytes": 10},
        "report": {"stream": "other", "body": {"values": ARRAY}},
        "alarm": {"stream": "other", "id": "one", "body": {"kind": "change", "state": "active", "raised": 1.0}},
        "excerpt": {"stream": "other", "id": "one", "body": {"values": ARRAY}},
        "get_excerpt": {"stream": "other", "id": "one"},
        "announced": {"stream": "other", "id": "one", "state": "active"},
    }.items()
]


def variants(message):
    """`message` with each field in turn, at any depth, left out or given each odd value."""
    for name, value in message.items():
        yield {key: item for key, item in message.items() if key != name}
        inner = variants(value) if isinstance(value, dict) else ()
        if name == "lifting":
            inner = map(msgpack.packb, variants(msgpack.unpackb(value)))
        for odd in (*ODD, *inner):
            yield message | {name: odd}


@functools.cache
def published():
    """One sound message of each topic."""
    bench = Bench()
    bench.ask(
        frame("subscribe", topics=TOPICS, missing=True), frame("open", **OPEN | {"settings": {"dictionary": "rbf:3"}})
    )
    bench.broadcast.note("status", "other")
    found = {
        each["type"]: each
        for each in bench.ask(*map(msgpack.packb, (TO_LEARNER[1], TO_LEARNER[4] | {"seq": 12}, *TO_LEARNER[9:11])))
    }
    return {topic: found[topic] for topic in TOPICS}


@st.composite
def mangled(draw, messages):
    content = bytearray(msgpack.packb(draw(st.sampled_from(messages()))))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.sampled_from([0, 1, 1, 1, 4, 10**6]))] = draw(st.binary(max_size=2))
    return bytes(content)


def check_learner_survives(frames):
    """Another stream is learned exactly, and the learner can still describe and save every stream."""
    bench = limited(features=100, channels=1000, memory=1 << 26)
    bench.open()
    bench.send(ROWS[:6])
    bench.ask(frame("subscribe", topics=TOPICS), frame("open", **OPEN | {"stream": "first"}), peer=b"odd")
    bench.ask(*frames, samples_frame(ROWS, 0, 2), peer=b"odd")
    bench.send(ROWS[6:], 6)
    assert_learned(bench.model(), ROWS)
    for live in bench.streams.by_name.values():
        live.review(), codec.pack(live.status()), live.record()


@settings(max_examples=300)
@given(st.binary(max_size=100) | mangled(lambda: TO_LEARNER))
def test_any_bytes_are_a_message_or_a_bad_message_and_harm_no_other_stream(content):
    with contextlib.suppress(BadMessage):
        assert codec.decode(content)["v"] == 1
    check_learner_survives([content])


@pytest.mark.parametrize("message", TO_LEARNER, ids=lambda message: message["type"])
def test_no_value_of_any_field_harms_the_learner(message):
    for variant in variants(message):
        check_learner_survives([msgpack.packb(variant)])


def read(fields):
    return EventReader().read(messages.read(fields, TO_CLIENT))


def check_reader_survives(content):
    try:
        event = read(codec.decode(content))
    except BadMessage:
        return
    if isinstance(event, Model):
        assert np.isfinite(event.K).all()
        assert event.forecast(np.zeros((event.settings.delays, len(event.channels))), steps=2).values.shape[0] == 2
    assert getattr(event, "dt", None) is None or event.dt > 0


@pytest.mark.parametrize("topic", TOPICS)
def test_no_value_of_any_field_harms_a_consumer(topic):
    assert read(published()[topic]).stream == "other"
    for variant in variants(published()[topic]):
        check_reader_survives(msgpack.packb(variant))


@settings(max_examples=300)
@given(mangled(lambda: list(published().values())))
def test_no_damage_to_a_frame_harms_a_consumer(content):
    check_reader_survives(content)


def test_a_frame_of_millions_of_tiny_items_is_not_unpacked():
    with pytest.raises(BadMessage, match="too many items"):
        codec.decode(frame("ping", filler=[[0] * 1000] * 3000))


@pytest.mark.parametrize(
    "array",
    [np.asfortranarray(ROWS), ROWS[::2, ::-1], ROWS.astype(">f8"), ROWS.astype(np.float32), np.arange(6).reshape(2, 3)],
    ids=["fortran", "strided", "big-endian", "float32", "integers"],
)
def test_an_array_travels_as_little_endian_doubles_row_by_row(array):
    content = codec.encode("report", values=array)
    assert msgpack.unpackb(content)["values"]["data"] == np.array(array.tolist(), "<f8").tobytes()
    arrived = codec.array(codec.decode(content)["values"])
    assert arrived.tolist() == array.tolist() and arrived.flags.aligned


def test_numpy_scalars_travel_and_complex_numbers_do_not():
    assert msgpack.unpackb(codec.pack([np.int64(3), np.float32(0.5), np.True_])) == [3, 0.5, True]
    for value in (1j, np.ones(2, complex)):
        with pytest.raises(ValueError, match="cannot be sent"):
            codec.pack(value)
