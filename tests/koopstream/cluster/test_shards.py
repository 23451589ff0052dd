"""Shards on a Dask cluster whose workers are threads of this process."""

import pytest
from distributed import Client, LocalCluster, get_worker
from support.delivery import until

from koopstream.cluster import shards
from koopstream.cluster.dask_client import dask_client
from koopstream.cluster.shards import Shards
from koopstream.errors import InputError


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(shards, "_SURVEY_PERIOD", 0.05)
    monkeypatch.setattr(shards, "_SETTLING", 0.05)
    monkeypatch.setattr(shards, "log_to_standard_error", lambda: None)
    options = {
        "protocol": "inproc",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options) as running:
        yield running


def marker(folder, unfit=None):
    """Work that keeps a file named for its shard and its worker while it runs."""

    def work(shard, stop):
        if get_worker().name == unfit:
            raise InputError("this worker lacks the folder")
        (path := folder / f"{shard} on {get_worker().name}").touch()
        stop.wait()
        path.unlink()

    return work


def running(supervised, folder):
    supervised.supervise()
    return sorted(path.name[-1] for path in folder.iterdir())


def test_shards_spread_to_a_worker_that_joins_and_stop_when_asked(cluster, tmp_path):
    with Client(cluster, set_as_default=False) as client:
        supervised = Shards(client, 4, marker(tmp_path))
        until(lambda: running(supervised, tmp_path) == list("0000"))
        cluster.scale(2)
        until(lambda: running(supervised, tmp_path) == list("0011"))
        assert sorted(path.name[0] for path in tmp_path.iterdir()) == list("0123")
        supervised.stop()
        assert not list(tmp_path.iterdir())


def test_a_badly_set_up_worker_that_joins_is_left_out(cluster, tmp_path, caplog):
    with Client(cluster, set_as_default=False) as client:
        supervised = Shards(client, 2, marker(tmp_path, unfit=1))
        until(lambda: running(supervised, tmp_path) == list("00"))
        cluster.scale(2)
        until(lambda: running(supervised, tmp_path) == list("00") and "is left out" in caplog.text)
        supervised.stop()


def test_a_shard_that_cannot_start_names_the_cause(cluster, tmp_path):
    with Client(cluster, set_as_default=False) as client:
        supervised = Shards(client, 1, marker(tmp_path, unfit=0))
        with pytest.raises(InputError, match="shard 0: this worker lacks the folder"):
            until(supervised.supervise)


@pytest.mark.parametrize("address", ["nonsense://x", "tcp://127.0.0.1:port"])
def test_a_malformed_address_of_a_scheduler_is_refused_before_a_client_is_made(address, monkeypatch):
    monkeypatch.delattr("distributed.Client")
    with pytest.raises(InputError, match="cannot connect to a Dask scheduler"), dask_client(address):
        pass


def test_shards_stop_when_the_process_that_started_them_has_gone(cluster, tmp_path):
    with Client(cluster, set_as_default=False) as client:
        supervised = Shards(client, 1, marker(tmp_path))
        until(lambda: running(supervised, tmp_path))
    until(lambda: not list(tmp_path.iterdir()))
