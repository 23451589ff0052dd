"""The script that reproduces the paper, at its small size."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from support.paths import ROOT


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("paper") / "figures"


@pytest.fixture(scope="module")
def report(folder):
    command = [sys.executable, ROOT / "scripts" / "reproduce_paper.py", "--quick", "--json", "--out", folder]
    done = subprocess.run(command, capture_output=True, text=True, timeout=230, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_it_draws_every_picture_that_the_docs_show(report, folder):
    drawn = {Path(row["File"]) for row in report["tables"]["Figures"]}
    assert drawn == {folder / shown.name for shown in (ROOT / "docs" / "images").glob("paper-*.png")}
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in drawn)


def test_the_refits_reach_the_same_k_as_the_recursion_on_every_system(report):
    assert len(report["targets"]) == 4
    assert all(0 < target["value"] < 1e-7 for target in report["targets"])


def test_only_the_pilot_runs_centres_forecast_the_cycle_well(report):
    pilot, *others = report["tables"]["Van der Pol: 50-step forecasts over the last 100 pairs"]
    assert pilot["MSE"] < pilot["Persistence"] / 100
    assert all(row["MSE"] > row["Persistence"] / 100 for row in others)


def test_the_ring_overtakes_persistence_on_the_unseen_window(report):
    first, *_, last = report["tables"]["Ring: forecasts"]
    assert first["MSE, 401–450"] > last["Persistence, 401–450"] > last["MSE, 401–450"]


def test_late_burgers_forecasts_are_rescued_by_forgetting_and_not_by_delta(report):
    rows = report["tables"]["Burgers: other settings"]
    wins = [row["MSE, 701–750"] < row["Persistence, 701–750"] for row in rows]
    assert wins == ["forgetting" in row["Settings"] for row in rows] == [False, False, True, True]
