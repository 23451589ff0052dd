"""Who gets which model, and when."""

import itertools
import threading
import time
import zlib

import msgpack
import numpy as np
import pytest
import zmq
from support.delivery import ANY_PORT, PATIENCE, RAW, Bench, assert_learned, current, frame, noise, samples_frame, until
from support.oracle import relative_error, ridge

from koopstream import Model, Publisher
from koopstream.clients import subscriber
from koopstream.wire import codec
from koopstream.wire.events import Alarm, Report, Samples
from koopstream.wire.models import ModelWriter
from koopstream.wire.subscription import MOST_CREDIT
from pipeline import Learner
from pipeline.learner import sockets
from producers.simulators.systems import SYSTEMS

ROWS = noise(200)
MIRROR = "inproc://mirror"


@pytest.mark.parametrize("name", ["vdp", "ring", "burgers"])
@pytest.mark.parametrize("form", ["pairs", "samples"])
def test_the_k_that_a_subscriber_gets_is_the_batch_solve(site, name, form):
    system = SYSTEMS[name]()
    rows, settings = system.trajectory(600), system.settings()
    with site.learner():
        with site.publisher(settings=settings) as publisher:
            for x, y in itertools.pairwise(rows[:301]):
                publisher.send(x, y) if form == "pairs" else publisher.send_sample(x)
            publisher.send_many(rows[300:-1], rows[301:]) if form == "pairs" else publisher.send_samples(rows[300:])
        model = site.model()
    if name == "vdp":
        rows = np.exp(-np.sum((rows[:, None] - np.array(settings["centres"])) ** 2, axis=2) / 0.3**2)
    assert model.pairs == publisher.pairs == 600
    assert relative_error(model.K, ridge(rows[:-1], rows[1:])) < 1e-9


@pytest.mark.parametrize("transport", ["inproc", "ipc", "tcp"])
def test_the_final_k_reaches_a_subscriber_that_reads_only_after_the_learner_has_stopped(transport, ipc, site):
    rows = noise(600, 100)
    context = site.context if transport == "inproc" else None
    learner = Learner(
        {"inproc": site.address, "ipc": ipc, "tcp": ANY_PORT}[transport], context=context, publish_interval=0
    )
    site.address = learner.address
    with site.subscriber() as models:
        with learner, site.publisher() as publisher:
            publisher.send_samples(rows[:10])
            first = next(models)
            for block in np.split(rows[10:], 59):  # far more than the subscriber has credit for
                publisher.send_samples(block)
        assert_learned(next(model for model in models if model.pairs == 599), rows)
    assert_learned(first, rows[:10])


def test_while_it_keeps_up_the_learner_publishes_after_every_message(site):
    with site.learner(publish_interval=3600), site.publisher() as publisher:
        models = site.subscriber()
        for count in range(1, 20):
            publisher.send(ROWS[count - 1], ROWS[count])
            assert_learned(next(models), ROWS[: count + 1])


def test_with_interval_0_a_backlog_gives_a_model_for_every_message(site):
    with site.learner(publish_interval=0), site.publisher() as publisher:
        feed, seen = site.feed("model"), []
        publisher.send(ROWS[0], ROWS[1])
        seen += until(lambda: feed.poll(0.1))
        for x, y in itertools.pairwise(ROWS[1:]):
            publisher.send(x, y)
        until(lambda: seen.extend(feed.poll(0.1)) or seen[-1].pairs == 199)
    assert [model.pairs for model in seen] == list(range(1, 200))


def test_under_a_backlog_models_go_out_once_an_interval_and_the_last_at_once():
    bench, sent = Bench(publish_interval=1000), []
    bench.ask(frame("subscribe", topics=["model"]))
    bench.open()
    for index in range(20):
        bench.dispatcher.take(b"peer", samples_frame(ROWS[10 * index :][:10], 10 * index))
        bench.dispatcher.scheduler.work()
        bench.broadcast.publish(time.monotonic(), keeping_up=False)
        bench.broadcast.flush(time.monotonic(), lambda _, content: sent.append(msgpack.unpackb(content)) or True)
    assert [each["pairs"] for each in sent] == [9]
    assert [each["pairs"] for each in bench.ask() if each["type"] == "model"] == [199]


def test_in_a_burst_the_learner_rests_after_a_costly_model_but_not_after_a_single_message(monkeypatch):
    clock = [100.0]
    write = ModelWriter.write
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(ModelWriter, "write", lambda *given: clock.append(clock.pop() + 0.002) or write(*given))
    bench = Bench()
    bench.ask(frame("subscribe", topics=["model"]))
    bench.open()

    def models(start, stop):
        frames = [samples_frame(ROWS[at : at + 1], at, due=1.0) for at in range(start, stop)]
        return [each["pairs"] for each in bench.ask(*frames) if each["type"] == "model"]

    assert models(0, 20) == [19] and models(20, 40) == []
    clock[0] = min(bench.broadcast.timers())
    assert clock[0] == pytest.approx(100.02) and models(40, 40) == [39]
    assert models(40, 41) == [40]


def test_a_status_says_when_k_has_too_few_pairs_to_be_believed(site):
    rows = noise(200, 30)
    with site.learner():
        site.publish(rows[:40])
        assert "too few pairs" in site.status(lambda status: status.warnings).warnings[0]
        site.publish(rows[40:])
        site.status(lambda status: not status.warnings)


def test_a_partition_gets_only_its_own_streams_and_a_new_interval_takes_effect_at_once(site):
    names = [f"feeder {number}" for number in range(6)]
    with site.learner():
        for name in names:
            site.publish(ROWS[:5], name)
        feed, seen = site.feed("model", partition=(1, 2), interval=3600), []
        until(lambda: seen.extend(feed.poll(0.02)) or (seen and not feed.behind))
        assert [model.stream for model in seen] == [name for name in names if zlib.crc32(name.encode()) % 2]
        site.publish(ROWS[:5], seen[0].stream)
        feed.set_interval(0)
        assert [model.pairs for model in until(lambda: feed.poll(0.02))] == [8]


def test_k_is_serialised_only_for_a_listener(site, monkeypatch):
    written, write = [], ModelWriter.write
    monkeypatch.setattr(ModelWriter, "write", lambda *arguments: written.append(1) or write(*arguments))
    with site.learner(pub=MIRROR):
        site.publish(ROWS, "other")
        next(site.subscriber("other"))
        site.publish(ROWS)
        site.status()
        assert len(written) == 1
        assert_learned(site.model(), ROWS)
        assert len(written) == 2


def test_a_stalled_subscriber_holds_nobody_up_and_wakes_to_the_newest_model(site, monkeypatch):
    monkeypatch.setattr(subscriber, "_CATCHING_UP", PATIENCE)
    rows = noise(1000, 60)
    with site.learner(publish_interval=0), site.publisher() as publisher:
        stalled, late = site.subscriber(), site.subscriber()
        publisher.send_samples(rows[:2])
        next(stalled)
        for row in rows[2:]:
            publisher.send_sample(row)
        publisher.flush()
        assert_learned(next(late), rows)
        assert_learned(next(stalled), rows)


def test_a_stalled_subscriber_is_sent_no_more_than_its_credit():
    bench, rows = Bench(), noise(400, 60)
    bench.open(channels=60)
    bench.ask(frame("subscribe", topics=["model"]))
    models = [each for at in range(0, 400, 2) for each in bench.send(rows[at : at + 2], at) if each["type"] == "model"]
    size = len(msgpack.packb(models[0]))
    assert MOST_CREDIT - size < len(models) * size < MOST_CREDIT + 2 * size
    assert [each["pairs"] for each in bench.ask(frame("credit", bytes=MOST_CREDIT))] == [399]


def test_samples_dropped_for_a_stalled_consumer_show_as_a_break(site):
    rows = noise(40_000, 50)
    with site.learner(), site.publisher() as publisher:
        feed, events = site.feed("samples", "model"), []
        until(lambda: feed.poll(0.1) or (feed.connected and not feed.behind))
        publisher.send_samples(rows)
        publisher.flush()
        until(lambda: events.extend(feed.poll(0.1)) or (isinstance(events[-1], Model) and events[-1].pairs == 39_999))
    blocks = [each for each in events if isinstance(each, Samples)]
    numbers = {value: index for index, value in enumerate(rows[:, 0])}
    got = np.array([numbers[value] for each in blocks for value in each.values[:, 0]])
    assert got[-1] == 39_999 and len(got) < 30_000
    assert np.concatenate([each.starts for each in blocks]).tolist() == (np.diff(got, prepend=-2) != 1).tolist()


def test_a_newcomer_gets_the_newest_report_and_each_alarm_once(site):
    with site.learner():
        site.publish(ROWS)
        poster = site.feed("model")
        until(lambda: poster.poll(0.1))
        for name in ("one", "one", "two"):
            poster.post_alarm("pump", name, {"kind": name})
        for number in range(3):
            poster.post_report("pump", {"values": np.full(2, number)})
        witness = site.feed("report")
        until(lambda: any(codec.array(each.body["values"])[0] == 2 for each in witness.poll(0.1)))
        newcomer, events = site.feed("report", "alarm"), []
        until(lambda: events.extend(newcomer.poll(0.1)) or (newcomer.connected and not newcomer.behind))
    assert [codec.array(each.body["values"]).tolist() for each in events if isinstance(each, Report)] == [[2, 2]]
    assert [each.id for each in events if isinstance(each, Alarm)] == ["one", "two"]


def test_a_quiet_stream_takes_its_turn_before_a_backlog_is_worked_off():
    bench, flood = Bench(), noise(2000, 300)
    bench.open("flood", channels=300, peer=b"flood")
    bench.open("quiet")
    bench.dispatcher.take(b"flood", samples_frame(flood))
    bench.dispatcher.take(b"peer", samples_frame(ROWS))
    streams = bench.streams.by_name
    while not streams["quiet"].stream.pairs:
        bench.dispatcher.scheduler.work()
    assert streams["flood"].stream.pairs < 1999


def test_a_quiet_stream_is_served_while_another_floods():
    done, block = threading.Event(), noise(500, 100)

    def flood():
        with Publisher(learner.address, "flood", settings=RAW, timeout=PATIENCE) as publisher:
            while not done.is_set():
                publisher.send_samples(block)

    with Learner(ANY_PORT) as learner:
        flooder = threading.Thread(target=flood)
        flooder.start()
        try:
            current(learner.address, "flood")
            with Publisher(learner.address, "quiet", settings=RAW, timeout=PATIENCE) as publisher:
                for piece in np.split(ROWS, 10):
                    publisher.send_samples(piece)
                    publisher.flush()
            assert_learned(current(learner.address, "quiet", 199), ROWS)
            assert flooder.is_alive()
        finally:
            done.set()
            flooder.join()


def test_a_stock_sub_socket_gets_its_own_streams_models_from_the_mirror(site):
    with site.learner(pub=MIRROR), site.publisher("pump1") as publisher:
        publisher.send_samples(ROWS[:100])
        publisher.flush()
        socket = site.socket(zmq.SUB, subscribe=b"pump1\0")
        socket.connect(MIRROR)
        assert msgpack.unpackb(socket.recv_multipart()[1])["pairs"] == 99
        site.publish(noise(50), "pump10")
        publisher.send_samples(ROWS[100:])
        topic, content = socket.recv_multipart()
    K = msgpack.unpackb(content)["K"]
    assert topic == b"pump1\0"
    assert relative_error(np.frombuffer(K["data"], "<f8").reshape(K["shape"]), ridge(ROWS[:-1], ROWS[1:])) < 1e-9


def test_the_mirror_never_sends_a_model_that_was_made_before_the_last_rows():
    class Mirror(list):
        def wants(self, _stream):
            return True

        def send(self, _stream, content):
            self.append(msgpack.unpackb(content)["pairs"])

    mirror = Mirror([0])
    bench = Bench(mirror)
    bench.open()
    for at in (0, 100):
        bench.dispatcher.take(b"peer", samples_frame(ROWS[at : at + 100], at))
        bench.dispatcher.scheduler.work()
        bench.broadcast.publish(0.0, keeping_up=True)
    assert mirror == [0, 99, 199]


def test_the_mirrors_queue_for_a_late_and_stalled_sub_socket_is_bounded_in_bytes(site, ipc, monkeypatch):
    monkeypatch.setattr(sockets, "_MIRROR_BYTES", 1 << 20)
    rows, sizes = noise(300, 100), []
    with site.learner(pub=ipc, publish_interval=0), site.publisher(dt=1.0) as publisher:
        publisher.send_samples(rows)
        publisher.flush()
        for _ in range(2):
            socket = site.socket(zmq.SUB, subscribe=b"", rcvhwm=1)
            socket.connect(ipc)
            socket.recv_multipart()
        for row in rows[:200]:
            publisher.send_sample(row)
        publisher.flush()
        while socket.poll(500):
            sizes.append(len(socket.recv_multipart()[1]))
    assert 0 < sum(sizes) < 8 << 20
