"""scripts/soak.py: that it runs, that it can fail, and that it cleans up."""

import json
import subprocess
import sys

import psutil
import pytest
from support.delivery import until
from support.paths import ROOT

SCRIPTS = ROOT / "scripts"
PASSING = {"lost": 0, "doubled": 0, "tracebacks": 0, "error": 1e-14, "memory": {"learner": {"growth_mb": 0.1}}}
PASSING |= {"alarms_missed": 0, "alarms_doubled": 0, "backups_incomplete": 0}


def soak(*arguments):
    return psutil.Popen([sys.executable, SCRIPTS / "soak.py", "--rate=100", *arguments], stdout=subprocess.PIPE)


def test_a_tiny_soak_loses_nothing():
    with soak("--faults=3", "--gap=0.2", "--calm=0", "--json") as process:
        result = json.loads(process.communicate()[0])
    assert process.wait() == 0
    assert result["kills"] + result["pauses"] == 3 and result["pairs"] > 2000
    assert (result["lost"], result["doubled"]) == (0, 0) and result["error"] < 1e-9
    assert result["alarms_planted"] and result["backups"] and not result["alarms_missed"] + result["alarms_doubled"]


def test_a_soak_that_is_interrupted_leaves_no_process_not_even_a_stopped_one():
    with soak() as process:
        until(lambda: len(process.children()) == 8)  # seven roles and the guard of their process group
        children = process.children()
        children[-1].suspend()
        process.terminate()
        assert process.wait() == 1
    assert not any(child.is_running() for child in children)


@pytest.mark.parametrize(
    "wrong",
    [
        *({name: 1} for name in ("lost", "doubled", "alarms_missed", "alarms_doubled", "backups_incomplete")),
        *({"error": 1e-7}, {"error": float("nan")}, {"memory": {"live": {"growth_mb": 30}}}),
    ],
    ids=str,
)
def test_each_wrong_figure_fails_it(wrong, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    from soak.trial import failures

    assert not failures(PASSING) and len(failures(PASSING | wrong)) == 1
