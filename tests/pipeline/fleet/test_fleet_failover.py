"""A fleet on a real scheduler with two worker processes."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
from support.dask_cluster import two_workers
from support.delivery import suspend, until
from support.oracle import relative_error, ridge

from koopstream import Connection, Keys, Publisher, Refused, Subscriber
from koopstream.clients import keys
from koopstream.wire.codec import shard_of
from pipeline.learner.state import leases

NAMES = [f"feeder {index}" for index in range(8)]
RAW = {"raw": True}
PATIENCE = 120


@pytest.fixture(scope="module")
def cluster():
    with two_workers() as running:
        yield running


def learn(*arguments, **pipes):
    line = [sys.executable, "-P", "-m", "pipeline", "learn", "--bind", "tcp://127.0.0.1:*", "--json"]
    return subprocess.Popen([*line, *map(str, arguments)], stdout=subprocess.PIPE, text=True, **pipes)


@contextmanager
def fleet(*arguments):
    with learn(*arguments) as front:
        try:
            yield json.loads(front.stdout.readline())["address"], front
        finally:
            front.terminate()
    assert front.returncode == 0


def pairs_of(name, count=600):
    random = np.random.default_rng(NAMES.index(name))
    X = random.normal(size=(count, 4))
    return X, X @ random.normal(size=(4, 4)) + random.normal(size=X.shape)


def send(publishers, rows):
    for publisher in publishers:
        for x, y in zip(*(half[rows] for half in pairs_of(publisher.stream)), strict=True):
            publisher.send(x, y)


def assert_learned(subscriber, count):
    newest = {}
    while len(newest) < len(NAMES) or any(model.pairs < count for model in newest.values()):
        model = subscriber.receive(PATIENCE)
        newest[model.stream] = model
    for name, model in newest.items():
        X, Y = pairs_of(name)
        assert model.pairs == count
        assert relative_error(model.K, ridge(X[:count], Y[:count])) < 1e-12
    return newest


def shard_addresses(folder, shards):
    return leases.announced(next((folder / "leases").iterdir()), shards)


def worker_of(cluster, address):
    port = int(address.rpartition(":")[2])
    for pid in cluster.workers().values():
        if any(each.laddr.port == port and each.status == "LISTEN" for each in psutil.Process(pid).net_connections()):
            return pid


def serving_workers(cluster, folder):
    with suppress(psutil.NoSuchProcess, OSError):  # Dask has not yet noticed the death
        return {worker_of(cluster, each) for each in shard_addresses(folder, 2) if each} - {None}
    return set()


def test_a_shard_moves_when_its_worker_dies_and_again_to_the_new_worker_and_nothing_is_lost_or_doubled(
    cluster, tmp_path
):
    assert {shard_of(name, 2) for name in NAMES} == {0, 1}
    with (
        fleet("--shards", 2, "--scheduler", cluster.address, "--state-dir", tmp_path) as (address, _),
        Subscriber(address) as subscriber,
    ):
        with Connection(address) as connection:
            publishers = [connection.publisher(name, settings=RAW, timeout=PATIENCE) for name in NAMES]
            send(publishers, slice(200))
            for publisher in publishers:
                publisher.flush()
            before = assert_learned(subscriber, 200)
            victims = [worker_of(cluster, each) for each in shard_addresses(tmp_path, 2)]
            assert len(set(victims)) == 2
            send(publishers, slice(200, 400))
            cluster.kill(victims[0])
            send(publishers, slice(400, 500))
            until(lambda: len(serving_workers(cluster, tmp_path)) == 2)
            send(publishers, slice(500, 600))
        after = assert_learned(subscriber, 600)
    assert not any(publisher.lost for publisher in publishers)
    assert all((after[name].epoch > before[name].epoch) == (shard_of(name, 2) == 0) for name in NAMES)


def test_a_sleeping_shard_that_was_replaced_can_neither_write_nor_acknowledge(cluster, tmp_path):
    with fleet("--shards", 1, "--scheduler", cluster.address, "--state-dir", tmp_path) as (address, _):
        with Connection(address) as connection:
            send([connection.publisher(name, settings=RAW, timeout=PATIENCE) for name in NAMES], slice(100))
        (old,) = shard_addresses(tmp_path, 1)
        pid = worker_of(cluster, old)
        (worker,) = [name for name, each in cluster.workers().items() if each == pid]
        with Publisher(old, NAMES[0], channels=list("abcd"), timeout=2, drop=True) as stray:
            until(lambda: _is_open(stray))
            suspend(pid)
            try:
                stray.send(np.ones(4), np.ones(4))
                # What the scheduler does by itself once a worker has been silent for its time to live.
                scheduler = cluster.client.cluster.scheduler
                cluster.client.sync(scheduler.remove_worker, worker, stimulus_id="silent")
                until(lambda: shard_addresses(tmp_path, 1)[0] not in (None, old))
                files = sorted(path.name for path in tmp_path.glob("*.npz"))
            finally:
                os.kill(pid, signal.SIGCONT)
        assert (stray.pairs, stray.dropped) == (0, 1)
        assert sorted(path.name for path in tmp_path.glob("*.npz")) == files
        with Subscriber(address) as subscriber:
            assert_learned(subscriber, 100)


def _is_open(publisher):
    try:
        return publisher.position == 0
    except TimeoutError:
        return False


def test_another_number_of_shards_keeps_every_stream(cluster, tmp_path):
    on_dask = "--scheduler", cluster.address
    for step, layout in enumerate([("--shards", 3, *on_dask), (), ("--shards", 2, *on_dask)]):
        with fleet("--state-dir", tmp_path, *layout) as (address, _):
            with Connection(address) as connection:
                publishers = [connection.publisher(name, settings=RAW, timeout=PATIENCE) for name in NAMES]
                send(publishers, slice(100 * step, 100 * step + 100))
            with Subscriber(address) as subscriber:
                assert_learned(subscriber, 100 * step + 100)


def test_keys_protect_every_shard(cluster, tmp_path):
    (public, secret), (allowed, client), (_, stranger) = (keys.generate(tmp_path, name) for name in "abc")
    state = tmp_path / "state"
    guarded = "--key", secret, "--allow", allowed
    with fleet("--shards", 2, "--scheduler", cluster.address, "--state-dir", state, *guarded) as (address, _):
        with Connection(address, keys=Keys(client, public)) as connection:
            send([connection.publisher(name, settings=RAW, timeout=PATIENCE) for name in NAMES], slice(10))
        for door in (address, *shard_addresses(state, 2)):
            with pytest.raises(Refused, match="allow-list"), Subscriber(door, keys=Keys(stranger, public)) as models:
                models.receive(PATIENCE)


def test_settings_that_contradict_a_shards_streams_stop_the_fleet_with_the_reason(cluster, tmp_path):
    with fleet("--state-dir", tmp_path) as (address, _), Publisher(address, NAMES[0], settings=RAW) as publisher:
        send([publisher], slice(5))
    arguments = "--shards", 2, "--scheduler", cluster.address, "--state-dir", tmp_path, "--delays", 2
    with learn(*arguments, stderr=subprocess.PIPE) as front:
        _, errors = front.communicate(timeout=PATIENCE)
    assert front.returncode == 1
    assert "contradict" in errors.splitlines()[-1]
    assert "Traceback" not in errors


def test_without_a_scheduler_a_local_cluster_runs_and_ends_with_the_fleet(tmp_path):
    with fleet("--shards", 2, "--state-dir", tmp_path) as (address, front):
        with Connection(address) as connection:
            send([connection.publisher(name, settings=RAW, timeout=PATIENCE) for name in NAMES], slice(50))
        with Subscriber(address) as subscriber:
            assert_learned(subscriber, 50)
        children = psutil.Process(front.pid).children(recursive=True)
    assert len(children) >= 2
    until(lambda: not any(child.is_running() and child.status() != "zombie" for child in children))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_whole_process_group_lets_local_shards_stop_in_order(number, tmp_path):
    """As Ctrl-C, `timeout` and systemd send it."""
    with learn("--shards", 2, "--state-dir", tmp_path, stderr=subprocess.PIPE, process_group=0) as front:
        try:
            with Connection(json.loads(front.stdout.readline())["address"]) as connection:
                send([connection.publisher(name, settings=RAW, timeout=PATIENCE) for name in NAMES], slice(5))
        finally:
            os.killpg(front.pid, number)
        _, errors = front.communicate(timeout=PATIENCE)
    assert (front.returncode, errors.count("stopped with")) == (0, 2) and "Traceback" not in errors, errors


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--shards", 2], "--state-dir"),
        (["--scheduler", "tcp://127.0.0.1:1"], "--shards"),
        (["--shards", 2, "--state-dir", "state", "--pub", "tcp://127.0.0.1:*"], "--pub"),
    ],
)
def test_flags_that_cannot_make_a_fleet_are_named(arguments, cause, tmp_path):
    with learn(*arguments, stderr=subprocess.PIPE, cwd=tmp_path) as front:
        _, errors = front.communicate(timeout=PATIENCE)
    assert front.returncode
    assert cause in errors.splitlines()[-1]
