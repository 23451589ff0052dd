"""`Publisher` and `Connection`."""

import itertools
import threading

import numpy as np
import pytest
from support.delivery import ANY_PORT, PATIENCE, RAW, assert_learned, current, noise, until

from koopstream import Connection, Model, Publisher, Refused, Subscriber
from pipeline import Learner, Limits

ROWS = noise(60)
WIDE = noise(1000, 20)


def test_lists_integers_float32_and_strided_arrays_just_work(site):
    rows = np.rint(10 * ROWS)
    with site.learner():
        with site.publisher() as publisher:
            publisher.send_sample(rows[0].tolist())
            publisher.send_sample(np.asfortranarray(rows)[1])
            publisher.send_samples(rows[2:20].astype(int))
            publisher.send_samples([])
            publisher.send_samples(rows[20:40].astype(">f4"))
            publisher.send_samples(np.asfortranarray(rows[40:]))
        site.publish(ROWS[:, 0], "scalar", channels=["level"])
        assert_learned(site.model(), rows)
        assert_learned(site.model("scalar"), ROWS[:, :1])


def test_an_array_may_be_changed_as_soon_as_it_is_sent(site):
    with site.publisher() as publisher:
        publisher.send_samples(buffer := WIDE.copy())
        buffer[:] = 0
        with site.learner():
            publisher.close()
            assert_learned(site.model(), WIDE)


@pytest.mark.parametrize(
    ("sample", "reason"),
    [
        (np.array([1, np.nan, 2]), "NaN"),
        ([1, np.inf, 2], "infinity"),
        ([1, 2], "2 channels, but the stream has 3"),
        ([1j, 0, 0], "complex"),
        (["1", "2", "3"], "real numbers"),
        (ROWS, "one sample"),
    ],
)
def test_a_bad_sample_raises_and_no_pair_crosses_it(site, sample, reason):
    with site.learner():
        with site.publisher() as publisher:
            publisher.send_samples(ROWS[:30])
            with pytest.raises(ValueError, match=reason):
                publisher.send_sample(sample)
            publisher.send_samples(ROWS[30:])
        assert_learned(site.model(), ROWS[:30], ROWS[30:])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"stream": ""}, "name must be text"),
        ({"stream": "caf\udce9"}, "valid Unicode"),
        ({"channels": "abc"}, "list of names"),
        ({"dt": 0}, "dt must be"),
        ({"timeout": -1}, "timeout must be"),
        ({"settings": {"delay": 2}}, "not a model setting"),
        ({"settings": {"dictionary": np.sin}}, "RecursiveEDMD only"),
        ({"replay": True}, "needs a producer_id"),
    ],
)
def test_a_bad_argument_raises_at_once(site, options, reason):
    with pytest.raises(ValueError, match=reason):
        site.publisher(**options)


@pytest.mark.parametrize("client", [Publisher, Subscriber, Learner])
@pytest.mark.parametrize(
    "address", ["127.0.0.1:1", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "udp://127.0.0.1:1", ""]
)
def test_a_bad_address_says_how_to_write_one(client, address):
    with pytest.raises(ValueError, match="write tcp://HOST:PORT"):
        client(address)


def test_pairs_give_a_history_where_they_chain(site):
    with site.learner():
        with site.publisher(settings=RAW | {"delays": 3}) as publisher:
            for x, y in (*itertools.pairwise(ROWS[:30]), *itertools.pairwise(ROWS[30:])):
                publisher.send(x, y)
        assert_learned(site.model(), ROWS[:30], ROWS[30:], delays=3)


def test_two_producers_of_one_stream_keep_their_samples_apart(site):
    with site.learner():
        with site.publisher() as one, site.publisher() as two:
            for x, y in zip(ROWS[:30], ROWS[30:], strict=True):
                one.send_sample(x), two.send_sample(y)
        assert_learned(site.model(), ROWS[:30], ROWS[30:])


def test_a_new_instance_takes_a_producer_id_over_and_the_old_one_is_told(site):
    with site.learner():
        old = site.publisher(producer_id="sensor")
        old.send_samples(ROWS[:30])
        old.flush()
        assert site.publish(ROWS[30:], producer_id="sensor").position == 30
        with pytest.raises(Refused, match="taken over"):
            old.close()
        assert_learned(site.model(), ROWS[:30], ROWS[30:])


def test_a_silent_producer_gets_its_rows_through_to_a_learner_that_starts_later(site, caplog):
    with site.publisher() as publisher:
        publisher.send_samples(ROWS)
        until(lambda: f"waiting for a learner at {site.address}" in caplog.text)
        with site.learner():
            assert_learned(site.model(pairs=59), ROWS)
            publisher.close()
    with pytest.raises(ValueError, match="closed"):
        publisher.send_sample(ROWS[0])


def test_without_a_learner_a_send_times_out_once_a_window_is_held(site):
    sent = 0
    with pytest.raises(TimeoutError, match=r"waiting for a learner at inproc://learner; 7,000 rows"):  # noqa: SIM117
        with site.publisher(timeout=0.05) as publisher:
            for _ in range(100):
                publisher.send_samples(WIDE)
                sent += WIDE.nbytes
    assert 1 << 20 <= sent < (1 << 20) + WIDE.nbytes


def test_drop_mode_never_waits_and_counts_and_marks_what_it_drops(site):
    with site.publisher(drop=True) as publisher:
        for _ in range(10):
            publisher.send_samples(WIDE)
        assert publisher.dropped == 3000
        with site.learner():
            publisher.flush()
            publisher.send_samples(WIDE[:100])
            publisher.close()
            assert_learned(site.model(), np.tile(WIDE, (7, 1)), WIDE[:100])
            assert site.status().dropped == 3000


def test_drop_mode_ends_without_a_learner_and_counts_what_it_held(site):
    assert site.publish(ROWS, drop=True, timeout=0).dropped == 60


def test_a_message_that_would_break_the_connection_is_never_sent():
    names = [f"{index:0200}" for index in range(12_000)]
    learner = Learner(ANY_PORT, limits=Limits(message_bytes=1 << 20))
    with learner, pytest.raises(Refused, match="--max-message-bytes"):
        Publisher(learner.address, channels=names, timeout=PATIENCE).close()


def test_an_error_in_the_block_is_not_hidden_and_what_was_sent_still_arrives(site):
    with site.learner():
        with pytest.raises(KeyError), site.publisher() as publisher:
            publisher.send_samples(ROWS)
            publisher.flush()
            raise KeyError
        assert site.status(lambda status: status.ended).pairs == 59


def test_publishers_in_quick_succession_leave_no_thread_behind():
    with Learner(ANY_PORT) as learner:
        threads = set(threading.enumerate())
        for x, y in itertools.pairwise(ROWS):
            with Publisher(learner.address, settings=RAW, timeout=PATIENCE) as publisher:
                publisher.send(x, y)
        assert set(threading.enumerate()) <= threads
        assert_learned(current(learner.address), ROWS)


def test_one_connection_carries_many_streams_through_a_restart_within_its_hold(site, tmp_path):
    data = {f"stream{seed}": noise(40, seed=seed) for seed in range(150)}
    with Connection(site.address, context=site.context, hold=40_000) as connection:
        publishers = {name: connection.publisher(name, settings=RAW, timeout=PATIENCE) for name in data}
        with site.learner(state_dir=tmp_path):
            for name, rows in data.items():
                publishers[name].send_samples(rows[:20])
        with site.learner(state_dir=tmp_path):
            for name, rows in data.items():
                publishers[name].send_samples(rows[20:])
            connection.close()
            for model in itertools.islice(site.subscriber(None), 150):
                assert_learned(model, data.pop(model.stream))
    assert not data


def test_flushing_a_connection_puts_every_stream_on_disk(site, tmp_path):
    with site.learner(state_dir=tmp_path), Connection(site.address, context=site.context) as connection:
        for name in "abc":
            connection.publisher(name, settings=RAW, timeout=PATIENCE).send_samples(ROWS)
        connection.flush()
        for name in "abc":
            assert_learned(Model.load(max(tmp_path.glob(f"{name}-*.npz"))), ROWS)


def test_running_out_of_sockets_points_to_a_connection(site, ipc):
    site.context.max_sockets, site.address = 8, ipc
    with pytest.raises(ValueError, match="can share a Connection"):
        for _ in range(8):
            site.enter_context(site.publisher())


def test_one_streams_refusal_does_not_cut_the_others_short(site):
    with site.learner():
        with pytest.raises(Refused, match="'bad'"), Connection(site.address, context=site.context) as connection:
            connection.publisher("bad", channels=["a"], settings={"inputs": ["missing"]})
            connection.publisher("pump", settings=RAW).send_samples(ROWS)
            with pytest.raises(ValueError, match="belong to the Connection"):
                connection.publisher("other", context=site.context)
        assert_learned(site.model(), ROWS)


def test_threads_share_a_connection_with_a_publisher_each():
    def send(name):
        with connection.publisher(name, settings=RAW, timeout=PATIENCE) as publisher:
            for row in WIDE:
                publisher.send_sample(row)

    with Learner(ANY_PORT) as learner, Connection(learner.address) as connection:
        threads = [threading.Thread(target=send, args=name) for name in "abcd"]
        for step in (threading.Thread.start, threading.Thread.join):
            list(map(step, threads))
        for name in "abcd":
            assert_learned(current(learner.address, name), WIDE)
