"""Acknowledgements among many sessions, and sessions that are over."""

import time

import numpy as np
from support.delivery import Bench, frame, samples_frame

ROWS = np.random.default_rng(0).normal(size=(5, 3))


def test_with_many_sessions_acks_wait_for_their_round_and_no_longer():
    bench, start = Bench(), time.monotonic()
    for session in range(1, 401):
        bench.dispatcher.take(
            b"peer", frame("open", session=session, stream=f"feeder {session}", instance="one", channels=3)
        )
    scheduler, rounds = bench.dispatcher.scheduler, bench.dispatcher.acks

    def acks(now, *frames):
        for each in frames:
            bench.dispatcher.take(b"peer", each)
        while scheduler.waiting:
            scheduler.work()
        rounds.send(now)
        answers, bench._answers = bench._answers, []
        return [answer["learned"] for answer in answers if answer["type"] == "ack"]

    assert len(acks(start - 1)) == 400
    assert acks(start, samples_frame(ROWS, 0, due=time.time())) == [5]
    assert acks(start + 0.01, samples_frame(ROWS, 5, due=time.time())) == []
    assert start < rounds.next_due < start + 0.2
    assert acks(start + 0.2) == [10]
    assert acks(start + 0.21, samples_frame(ROWS, 10), frame("sync", session=1, seq=15)) == [15]


def test_rows_after_the_end_need_a_new_session():
    bench = Bench()
    bench.open()
    bench.send(ROWS)
    bench.ask(frame("end", session=1, seq=5))
    assert [answer["type"] for answer in bench.send(ROWS, 5)] == ["reopen"]
    assert bench.model().pairs == 4


def test_an_instance_that_was_replaced_cannot_take_its_id_back():
    bench = Bench()
    bench.open(producer="logger", instance="old")
    bench.open(producer="logger", instance="new", peer=b"other")
    answer = bench.open(session=2, producer="logger", instance="old", first=0)
    assert (answer["type"], answer["final"]) == ("refused", True)
