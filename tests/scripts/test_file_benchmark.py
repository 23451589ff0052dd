"""The benchmark of reading runs, and both readers get the same values. Its times are not judged here."""

import json
import subprocess
import sys

import pytest
from support.paths import ROOT


def test_each_kind_of_file_is_timed_against_pandas():
    pytest.importorskip("pandas", reason="the rival is in the 'bench' extra")
    command = [sys.executable, ROOT / "scripts" / "bench_files.py", "--quick", "--json", "--only", "reading"]
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    (rows,) = report["tables"].values()
    assert [row["values not correctly rounded"] for row in rows] == [0, 0, 0] and len(report["targets"]) == 3


def test_the_analysis_is_timed_for_each_width_and_size_of_call():
    command = [sys.executable, ROOT / "scripts" / "bench_files.py", "--quick", "--json", "--only", "analysis"]
    (rows,) = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["tables"].values()
    assert [row["channels"] for row in rows] == [1, 4, 8]
    assert all(row[f"{block} a call"]["median"] > 0 for row in rows for block in ("1", "10", "1,000"))
