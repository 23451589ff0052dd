"""The update benchmark runs, and reports truthfully. Its times are not judged here."""

import json
import re
import runpy
import subprocess
import sys

import pytest
from support.paths import ROOT

SCRIPTS = ROOT / "scripts"


def test_every_rival_reaches_the_oracles_k():
    pytest.importorskip("odmd", reason="the rival is in the 'bench' extra")
    pytest.importorskip("hyhound", reason="the rival is in the 'bench' extra")
    command = [sys.executable, SCRIPTS / "bench_update.py", "--quick", "--json"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    rows = [row for row in report["tables"]["One update"] if row["method"] != "floor"]
    rows += report["tables"]["Blocks of 256"]
    assert len(rows) == 3 * 5 + 2 * 3
    assert all(0 < row["error of K"] < 1e-6 for row in rows)
    assert set(re.findall(r"(\d+) thread", report["hardware"]["blas"])) <= {"1"}
    assert len(report["targets"]) == 11


def test_rivals_take_turns_and_targets_are_marked(capsys):
    harness = runpy.run_path(str(SCRIPTS / "benchmarks" / "measuring.py"))
    clock = iter([1.0, 2.0, 9.0, 4.0, 5.0, 6.0])
    report = harness["Report"](as_json=False)
    report.table("Times", [harness["in_turn"]({"a": clock.__next__, "b": clock.__next__}, 3)])
    for value in (7.9, 8.0, float("nan")):
        report.target("speed", value, at_least=8)
    report.finish()
    lines = capsys.readouterr().out.splitlines()
    assert "| 5 (1–9) | 4 (2–6) |" in lines
    assert [line.split(":")[0] for line in lines[-3:]] == ["- MISSED", "- met", "- MISSED"]
