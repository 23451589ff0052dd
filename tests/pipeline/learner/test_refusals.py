"""What the learner refuses, what it says, and that all else goes on."""

import logging
import time
import tracemalloc

import msgpack
import numpy as np
import pytest
import zmq
from support.delivery import RAW, Bench, assert_learned, frame, limited, noise, samples_frame
from support.oracle import relative_error, ridge

from koopstream import Refused
from pipeline import Limits

ROWS = noise(20)


def refusal(answers):
    (found,) = [each for each in answers if each["type"] == "refused"]
    return found


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"\xc1garbage", "not one whole msgpack value"),
        (samples_frame(ROWS, 10)[:-5], "not one whole msgpack value"),
        (b"", "not one whole msgpack value"),
        (msgpack.packb([1, 2]), "not a msgpack map"),
        (frame("samples", v=2), "version is 2"),
        (frame("shutdown"), "'shutdown', is unknown"),
        (None, "several frames"),
        (bytes((1 << 20) + 1), "--max-message-bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_message_is_counted_and_answered_with_its_reason(content, reason):
    bench = limited(message_bytes=1 << 20)
    bench.open()
    bench.send(ROWS[:10])
    assert reason in refusal(bench.ask(content))["reason"]
    assert bench.ask(frame("ping"))[0]["refused"] == 1
    bench.send(ROWS[10:], 10)
    assert_learned(bench.model(), ROWS)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"data": noise(2, 4).tobytes()}, "this stream's 3 channels"),
        ({"rows": 7}, "48 bytes for 7 samples"),
        ({"data": "text"}, "'data' must be binary"),
        ({"times": bytes(8)}, "one number for each"),
        ({"due": np.nan}, "'due' must be a finite number"),
        ({"data": np.full(6, np.nan).tobytes()}, "not finite"),
        ({"data": np.full(6, -np.inf).tobytes()}, "not finite"),
        ({"data": np.full(6, 1e200).tobytes()}, "over 1e+100"),
    ],
)
def test_bad_rows_block_none_behind_them_and_no_pair_crosses_them(fields, reason):
    bench = Bench()
    bench.open()
    answers = bench.ask(samples_frame(ROWS[:8]), samples_frame(ROWS[8:10], 8, **fields), samples_frame(ROWS[10:], 10))
    assert reason in refusal(answers)["reason"] and not refusal(answers).get("final")
    assert answers[-1]["learned"] == 20
    assert bench.streams.by_name["pump"].refused == refusal(answers)["count"]
    assert_learned(bench.model(), ROWS[:8], ROWS[10:])


def test_a_stream_whose_last_message_is_refused_still_ends():
    bench = Bench()
    bench.open()
    answers = bench.ask(samples_frame(ROWS, data=b"short"), frame("end", session=1, seq=20))
    assert answers[-1]["ended"]


def test_a_pair_that_overflows_when_lifted_is_refused_alone(site, caplog):
    X, Y = noise(30, 1), noise(30, 1, seed=1)
    X[17] = 1e60
    with site.learner():
        with site.publisher(settings=RAW | {"dictionary": "poly:2"}) as publisher:
            publisher.send_many(X, Y)
        model, status = site.model(), site.status()
    X, Y = np.delete(X, 17, axis=0), np.delete(Y, 17, axis=0)
    assert relative_error(model.K, ridge(X ** [1, 2], Y ** [1, 2])) < 1e-9
    assert (publisher.pairs, publisher.refused, status.refused) == (29, 1, 1)
    assert "the learner refused data of the stream 'pump'" in caplog.text


def test_a_flood_of_garbage_is_all_counted_but_hardly_logged(caplog):
    bench = Bench()
    assert len(bench.ask(*[b"\xc1"] * 2000)) == bench.dispatcher.refused == 2000
    assert 10 <= len(caplog.records) < 100


def test_a_name_cannot_forge_a_log_line(caplog):
    caplog.set_level(logging.INFO)
    bench, name = Bench(), "a\nwarning: \x1b[2J"
    bench.open(name)
    bench.send(np.full((2, 3), np.nan))
    bench.open(name, channels=4)
    assert len(caplog.messages) == 3 and all(line.isprintable() for line in caplog.messages)


def test_a_message_of_several_frames_does_not_put_the_socket_out_of_step(site):
    with site.learner():
        socket = site.socket(zmq.DEALER)
        socket.connect(site.address)
        socket.send_multipart([b"", frame("ping"), b"more"])
        socket.send(frame("ping", number=7))
        assert "several frames" in msgpack.unpackb(socket.recv())["reason"]
        assert msgpack.unpackb(socket.recv())["number"] == 7


def test_3000_channels_at_degree_2_are_answered_with_the_count_before_anything_is_allocated():
    bench = Bench()
    tracemalloc.start()
    answer = bench.open(channels=3000, settings={"dictionary": "poly:2"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert f"{3001 * 3002 // 2:,} features" in answer["reason"] and "transposed" in answer["reason"]
    assert answer["final"] and peak < 5e6 and not bench.streams.by_name


@pytest.mark.parametrize(
    ("limit", "value", "opening"),
    [
        ("channels", 3, {"channels": 4}),
        ("features", 3, {"settings": RAW | {"delays": 2}}),
        ("streams", 1, {}),
        ("memory", 1 << 20, {"settings": {"window": 100_000}}),
        ("message_bytes", 1 << 20, {"channels": 70_000, "settings": {"rank": 2}}),
        ("producers", 1, {"stream": "pump", "instance": "two"}),
    ],
)
def test_past_a_limit_the_refusal_names_the_flag_that_raises_it(limit, value, opening):
    opening = {"stream": "second", "session": 2} | opening
    strict, lenient = limited(**{limit: value}), Bench()
    assert strict.open()["type"] == lenient.open()["type"] == lenient.open(**opening)["type"] == "opened"
    answer = strict.open(**opening)
    assert answer["final"] and f"--max-{limit.replace('_', '-')}" in answer["reason"]
    strict.send(ROWS)
    assert_learned(strict.model(), ROWS)


def test_at_the_limit_a_producer_that_has_ended_is_forgotten_before_one_that_is_only_cut_off():
    bench = limited(producers=2)
    bench.open(instance="cut off")
    bench.send(ROWS)
    bench.ask(frame("bye"))
    bench.open(instance="ended")
    bench.ask(frame("end", session=1, seq=0), frame("bye"))
    bench.open(instance="new")
    assert bench.open(instance="cut off", session=2, first=0)["position"] == 20


def test_a_subscriber_past_the_limit_is_told(site):
    with site.learner(limits=Limits(subscribers=1)):
        site.publish(ROWS)
        next(site.subscriber())
        with pytest.raises(Refused, match="--max-subscribers"):
            next(site.subscriber())


@pytest.mark.parametrize(
    ("opening", "reason"),
    [
        ({"settings": RAW | {"delays": 2}}, "delays 1, not 2"),
        ({"settings": {"raw": False}}, "raw True, not False"),
        ({"channels": 4}, "3 channels, not 4"),
        ({"channels": ["a", "c", "b"]}, "'b' where 'c' is given"),
        ({"dt": 0.2}, "dt 0.1 s, not 0.2 s"),
    ],
)
def test_a_producer_that_contradicts_its_stream_is_told_how_to_reset_it(opening, reason):
    bench = Bench()
    bench.open(channels=["a", "b", "c"], dt=0.1)
    answer = bench.open(session=2, instance="two", **opening)
    assert answer["final"] and reason in answer["reason"] and "`koopstream streams " in answer["reason"]
    assert bench.open(session=3, instance="three", settings={})["type"] == "opened"


def test_a_silent_client_is_forgotten_and_told_so_when_it_comes_back():
    bench = Bench()
    bench.open()
    bench.dispatcher.forget_silent(time.monotonic() + 16)
    assert [each["type"] for each in bench.send(ROWS)] == ["reopen"]
    assert bench.ask(frame("ping"))[0]["known"] is False
