"""Back-fill on real processes and on a real Dask scheduler."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from functools import partial

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from support.backfill_cases import assert_same_model, plant, sequential, write_csv
from support.dask_cluster import two_workers

from koopstream.learning import archive
from koopstream.learning.stream import Stream
from pipeline.cli import main
from pipeline.offline.backfill.coordinator import Coordinator
from pipeline.offline.backfill.workers import open_workers
from producers.tables.options import TableOptions

SETTINGS = {"delays": 3, "dictionary": "poly:2"}
FLAGS = ["--delays", "3", "--dictionary", "poly:2"]


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    return [write_csv(folder / f"{rows}.csv", plant(rows, rows)) for rows in (4000, 50, 3000)]


@pytest.fixture(scope="module")
def cluster():
    with two_workers() as started:
        yield started


def command(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments])


def saved(path):
    return Stream.from_record(archive.read(path))


class Midway:
    """Workers to which something happens when the tenth chunk is handed out."""

    def __init__(self, workers, event):
        self._workers, self._event, self.count, self.started = workers, event, workers.count, 0

    def start(self, work):
        self.started += 1
        wait = self._workers.start(work)
        if self.started == 10:
            self._event()
        return wait


def survives(paths, workers, event):
    coordinator, midway = Coordinator(paths, TableOptions(), SETTINGS, 10_000), Midway(workers, event)
    coordinator.run(midway)
    assert midway.started > 20
    assert_same_model(coordinator.stream, sequential(paths, SETTINGS))


def test_the_command_saves_what_fit_saves(paths, tmp_path):
    result = command(
        "backfill", *paths, *FLAGS, "--jobs", 2, "--chunk-bytes", 20_000, "--out", tmp_path / "b", "--json"
    )
    assert json.loads(result.stdout)["pairs"] == 7050 - 3 * 3
    assert command("fit", *paths, *FLAGS, "--horizon", 1, "--out", tmp_path / "f").exit_code == 0
    assert_same_model(saved(tmp_path / "b"), saved(tmp_path / "f"))
    assert archive.read(tmp_path / "b").facts == archive.read(tmp_path / "f").facts


def test_a_scheduler_gives_the_sequential_model(paths, cluster, tmp_path):
    out = tmp_path / "model.npz"
    result = command("backfill", *paths, *FLAGS, "--scheduler", cluster.address, "--chunk-bytes", 30_000, "--out", out)
    assert result.exit_code == 0, result.output
    assert_same_model(saved(out), sequential(paths, SETTINGS))


def test_a_dask_worker_may_be_killed_midway(paths, cluster):
    before = cluster.workers()

    def kill_one():
        cluster.kill(before[next(iter(cluster.busy() or before))])

    with open_workers(None, cluster.address) as workers:
        survives(paths, workers, kill_one)


def test_a_file_that_the_workers_cannot_see_is_named(cluster, tmp_path):
    with open_workers(None, cluster.address) as workers, pytest.raises(ValueError, match=r"cannot see .*absent\.csv"):
        workers.start(partial(open, str(tmp_path / "absent.csv")))()


def test_a_local_worker_may_be_killed_midway(paths, caplog):
    others = set(multiprocessing.active_children())

    def kill_one():
        (set(multiprocessing.active_children()) - others).pop().kill()  # a result has come, so one is there

    with open_workers(2, None) as workers:
        survives(paths, workers, kill_one)
    assert "a worker has died" in caplog.text
    assert not set(multiprocessing.active_children()) - others


def test_work_that_kills_every_worker_ends_in_an_error():
    with open_workers(1, None) as workers, pytest.raises(ChildProcessError, match="keep dying"):
        workers.start(partial(os._exit, 1))()


@pytest.mark.parametrize("where", ["--jobs", "--scheduler"])
def test_a_bad_file_is_named_with_its_line(paths, tmp_path, where, request):
    lines = paths[0].read_text().splitlines()
    lines[3456] = "1.0,12..5,3.0"
    bad, out = tmp_path / "bad.csv", tmp_path / "model.npz"
    bad.write_text("\r\n".join(lines))
    workers = 1 if where == "--jobs" else request.getfixturevalue("cluster").address
    result = command("backfill", paths[0], bad, where, workers, "--chunk-bytes", 50_000, "--out", out)
    assert result.exit_code == 1 and not out.exists()
    assert result.stderr.splitlines()[-1] == f'Error: {bad}, line 3457, column "b": "12..5" is not a number'


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--forgetting", "0.99"], "--forgetting cannot be back-filled exactly"),
        (["--window", "100"], "--window cannot be back-filled"),
        (["--jobs", "2", "--scheduler", "tcp://127.0.0.1:1"], "not both"),
        (["--scheduler", "nonsense://x"], "cannot connect to a Dask scheduler at nonsense://x"),
        (["--delays", "5000"], "no pair could be learned"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_reason(paths, tmp_path, flags, message):
    result = command("backfill", paths[1], *flags, "--out", tmp_path / "model.npz")
    assert result.exit_code and message in result.stderr


def test_the_output_is_checked_before_the_work(paths, tmp_path):
    assert "would be overwritten" in command("backfill", *paths, "--out", paths[1]).stderr
    assert "cannot be written" in command("backfill", *paths, "--out", tmp_path / "absent" / "model.npz").stderr


def test_a_file_of_other_channels_is_refused(paths, tmp_path):
    other = write_csv(tmp_path / "other.csv", plant(50, 0), "a,b,z")
    result = command("backfill", paths[0], other, "--jobs", 1, "--out", tmp_path / "model.npz")
    assert "other.csv has the channels a, b, z, but the model has a, b, c" in result.stderr


def test_jobs_need_no_dask_and_a_scheduler_names_the_extra(paths, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.setitem(sys.modules, "dask", None)
    assert command("backfill", *paths, "--jobs", 1, "--out", tmp_path / "model.npz").exit_code == 0
    result = command("backfill", *paths, "--scheduler", "tcp://127.0.0.1:1", "--out", tmp_path / "model.npz")
    assert "'cluster' extra" in result.stderr


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_no_worker_outlives_a_killed_command(tmp_path):
    arguments = ["backfill", "-", "--jobs", "2", "--out", str(tmp_path / "model.npz")]
    rows = write_csv(tmp_path / "rows.csv", np.tile(plant(1000, 0), (10, 1)), "").read_bytes()
    with subprocess.Popen([sys.executable, "-P", "-m", "pipeline", *arguments], stdin=subprocess.PIPE) as process:
        while len(children := psutil.Process(process.pid).children()) < 3:  # two workers and Python's resource tracker
            process.stdin.write(rows)
            process.stdin.flush()
        process.kill()
    deadline = time.monotonic() + 60
    while any(map(running, children)) and time.monotonic() < deadline:
        psutil.wait_procs(children, timeout=0.1)
    assert not any(map(running, children))
