"""The installed `predict` and `monitor`, over TCP."""

import csv
import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from support.delivery import until
from support.predictor_rig import DT, swing
from support.roles_on_threads import monitoring

from consumers.commands import monitor
from consumers.listening import LISTENING
from koopstream import Publisher
from koopstream.clients.feed import Feed
from koopstream.wire.codec import shard_of
from pipeline import Learner

CIRCLE = np.exp(0.3j * np.arange(600))[:, None].view(float)
NAME = "=[red]wheel\x1b[2J"


@pytest.fixture
def start():
    with ExitStack() as stack:

        def start(*arguments, stdout=subprocess.PIPE, **options):
            command = [Path(sys.executable).with_name("koopstream"), *arguments]
            process = subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, text=True, **options)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def first_record(process, condition):
    return next(record for record in map(json.loads, process.stdout) if condition(record))


def stopped(process, number):
    process.send_signal(number)
    errors = process.communicate(timeout=60)[1]
    return process.returncode == 0 and "Traceback" not in errors


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_they_start_before_the_learner_follow_its_restart_and_stop_cleanly(start, tmp_path, number):
    with Learner("tcp://127.0.0.1:*") as gone:
        address = gone.address
    predictor = start("predict", "--connect", address, "--horizon", "7")
    watcher = start("monitor", "--connect", address, "--json", "--csv", tmp_path / "log.csv", "--interval", "0.1")
    assert all("waiting" in process.stderr.readline() for process in (predictor, watcher))
    for pairs in (599, 399):
        with Learner(address), Publisher(address, NAME) as publisher:
            publisher.send_samples(CIRCLE[: pairs - 199])
            first_record(watcher, lambda record, pairs=pairs: record["pairs"] == pairs - 200 and record["modes"])
            publisher.send_samples(CIRCLE[pairs - 199 : pairs + 1])
            record = first_record(watcher, lambda record, pairs=pairs: record["pairs"] == pairs and record["scored"])
        assert (record["stream"], record["horizon"]) == (NAME, 7)
        assert record["mse"] < 1e-6 * record["persistence_mse"]
    assert stopped(predictor, number)
    assert stopped(watcher, number)
    with (tmp_path / "log.csv").open(newline="") as file:
        last = list(csv.DictReader(file))[-1]
    assert (last["stream"], last["pairs"]) == (r"'=[red]wheel\x1b[2J", "399")


def test_two_jobs_share_the_streams_and_one_goes_on_from_what_they_saved(start, tmp_path):
    names, rows_of_plant = ["a", "d"], swing((1000, 0.1), (1000, 0.003))
    assert {shard_of(name, 2) for name in names} == {0, 1}
    with Learner("tcp://127.0.0.1:*") as learner, monitoring(learner.address) as seen:
        for jobs, rows in ((2, slice(0, 1600)), (1, slice(1600, 2000))):
            predictor = start("predict", "--connect", learner.address, "--state-dir", tmp_path, "--jobs", str(jobs))
            assert len(list(islice((line for line in predictor.stderr if LISTENING in line), jobs))) == jobs
            for name in names:
                with Publisher(learner.address, name, dt=DT) as publisher:
                    publisher.send_samples(rows_of_plant[rows])
            with Feed(learner.address, ["report"]) as reports:
                waiting = set(names)
                while waiting:
                    waiting -= {each.stream for each in reports.poll(1) if each.body["samples"] == rows.stop}
            assert stopped(predictor, signal.SIGTERM)
        until(lambda: len(seen.events()) >= 2)
    raised = [alarm for alarm in seen.news if alarm.kind == "oscillation"]
    assert sorted((alarm.stream, alarm.state) for alarm in raised) == [("a", "active"), ("d", "active")]


def test_a_terminal_gets_a_table_and_a_pipe_gets_lines_until_its_reader_leaves(start):
    ours, theirs = pty.openpty()
    with Learner("tcp://127.0.0.1:*") as learner, open(ours, "rb") as terminal:
        with Publisher(learner.address, "wheel") as publisher:
            publisher.send_samples(CIRCLE)
        connect = ("--connect", learner.address, "--interval", "0.1")
        table = start("monitor", *connect, stdout=theirs, env=os.environ | {"TERM": "xterm"})
        piped = start("monitor", *connect)
        os.close(theirs)
        assert any(b"strongest mode" in line for line in terminal)
        assert any(b"wheel" in line and b"599" in line for line in terminal)
        table.terminate()
        assert any(b"\x1b[?25h" in chunk for chunk in iter(terminal.read1, b""))  # the cursor is shown again
        assert any("wheel: ended, 599 pairs" in line for line in piped.stdout)
        piped.stdout.close()
        with Publisher(learner.address, "more") as publisher:
            publisher.send_samples(CIRCLE)
        piped.wait(60)
    assert "Error" not in piped.stderr.read()


@pytest.mark.parametrize("command", ["predict", "monitor"])
def test_a_bad_address_is_one_line(start, command):
    process = start(command, "--connect", "nowhere")
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, errors.count("\n")) == (1, 1)
    assert "nowhere" in errors


@pytest.mark.parametrize("seconds", ["nan", "0", "-1", "inf"])
def test_an_impossible_interval_is_refused(seconds):
    assert "is not from 0.05 to 3600" in CliRunner().invoke(monitor, ["--interval", seconds]).output
