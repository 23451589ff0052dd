"""The installed `demo`, with its real child processes."""

import json
import math
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from pipeline.demo.children import Children


class Demo:
    def __init__(self, stack, folder, arguments):
        command = [Path(sys.executable).with_name("koopstream"), "demo", *arguments]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.process = stack.enter_context(subprocess.Popen(command, cwd=folder, text=True, **pipes))
        stack.callback(self.process.kill)
        self.children = []

    def under_way(self):
        """Waits until the monitor shows pairs, and gives the processes by their commands."""
        assert any(json.loads(line).get("pairs") for line in self.process.stdout)
        self.children = psutil.Process(self.process.pid).children(recursive=True)
        return {
            child.cmdline()[4]: child for child in self.children if child.cmdline()[1:4] == ["-P", "-m", "pipeline"]
        }

    def end(self):
        self.output, self.errors = self.process.stdout.read(), self.process.stderr.read()
        return self.process.wait()

    def summary(self):
        assert self.end() == 0, self.errors
        return json.loads(self.output.splitlines()[-1], parse_constant=pytest.fail)

    def survivors(self):
        alive = []
        for child in self.children:
            with suppress(psutil.NoSuchProcess):
                alive += [child] * (child.is_running() and child.status() != psutil.STATUS_ZOMBIE)
        return alive


@pytest.fixture
def start(tmp_path):
    (tmp_path / "pipeline.py").write_text("raise SystemExit('the user has a pipeline.py of their own')")
    with ExitStack() as stack:
        yield lambda *arguments: Demo(stack, tmp_path, arguments)


def test_van_der_pol_ends_a_hundred_times_better_than_persistence(start):
    demo = start("vdp", "--steps", "2500", "--rate", "500", "--json")
    assert set(demo.under_way()) == {"learn", "predict", "monitor", "produce"}
    summary = demo.summary()
    assert summary["pairs_sent"] == summary["pairs_learned"] == 2500
    assert summary["mse"] < summary["persistence_mse"] / 100
    assert summary["diverged"] == 0
    cycle, third = summary["oscillations"][:2]
    assert cycle["frequency_hz"] == pytest.approx((1 - 0.2**2 / 16) / math.tau, rel=0.005)
    assert third["frequency_hz"] == pytest.approx(3 * third["harmonic_of"], rel=0.01)
    own_errors = [error for line in demo.output.splitlines() if (error := json.loads(line).get("k_mse"))]
    assert max(own_errors) > own_errors[-1] == summary["k_mse"]
    assert summary["k_mse"] < summary["persistence_mse"] / 1000
    assert 0 < summary["latency_ms"]["p50"] <= summary["latency_ms"]["p99"]
    assert demo.survivors() == []


def test_the_ring_ends_better_than_persistence(start):
    summary = start("ring", "--steps", "350", "--rate", "70", "--json").summary()
    assert summary["diverged"] == 0
    assert summary["pairs_sent"] == summary["pairs_learned"] == 350
    assert summary["mse"] < summary["persistence_mse"]


def test_flat_out_it_still_ends_with_scores_in_words(start):
    demo = start("burgers", "--rate", "0")
    assert demo.end() == 0
    assert "burgers: 750 pairs sent, 750 learned" in demo.output
    assert "the mse of persistence" in demo.output and "K alone" in demo.output and " 0 diverged" in demo.output
    notes = [line.partition("note: ")[2] for line in demo.output.splitlines() if "note: " in line]
    assert len(notes) == len(set(notes))


def test_a_run_too_short_to_score_says_null(start):
    summary = start("--steps", "3", "--json").summary()
    assert (summary["pairs_learned"], summary["scored"], summary["mse"]) == (3, 0, None)


def test_ctrl_c_ends_it_with_a_summary_and_no_process_left(start):
    demo = start("--steps", "1000000", "--json")
    demo.under_way()
    demo.process.send_signal(signal.SIGINT)
    summary = demo.summary()
    assert 0 < summary["pairs_sent"] == summary["pairs_learned"] < 1_000_000
    assert demo.survivors() == []


def test_with_the_dashboard_it_outlives_the_producer_until_it_is_stopped(start):
    pytest.importorskip("aiohttp")
    demo = start("--dashboard", "--steps", "200", "--json")
    url = json.loads(demo.process.stdout.readline())["dashboard"]
    assert "dashboard" in demo.under_way()
    assert any(json.loads(line)["health"] == "ended" for line in demo.process.stdout)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as page:
        assert b"koopstream" in page.read()
    demo.process.terminate()
    assert demo.summary()["pairs_learned"] == 200
    assert demo.survivors() == []


def test_a_crash_is_named_and_ends_the_others(start):
    demo = start("--steps", "1000000", "--json")
    demo.under_way()["learn"].kill()
    assert demo.end() == 1
    assert "Error: the learner was killed by signal 9" in demo.errors
    assert demo.survivors() == []


def test_a_role_that_fails_is_quoted():
    with Children() as children:
        child = children.start("monitor", "monitor", "--interval", "0")
        while child.code is None:
            time.sleep(0.05)
    assert str(child.failure()).startswith("the monitor stopped with status 2: Invalid value for '--interval'")


def test_its_children_do_not_survive_its_own_kill(start):
    demo = start("--steps", "1000000", "--json")
    demo.under_way()
    demo.process.kill()
    deadline = time.monotonic() + 60
    while demo.survivors() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert demo.survivors() == []
