"""The scripts run at a tiny size. Their figures mean nothing there, but the rivals must still reach the same K."""

import json
import subprocess
import sys

from support.paths import ROOT

SCRIPTS = ROOT / "scripts"


def report(script, *arguments):
    line = [sys.executable, SCRIPTS / script, "--quick", "--json", *arguments]
    result = subprocess.run(line, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_the_pipelines_rivals_reach_the_oracles_k(tmp_path):
    parts = [word for part in ("throughput", "latency", "load") for word in ("--only", part)]
    found = report("bench_latency.py", *parts, "--system", "vdp", "--transport", "ipc", "--plot", tmp_path / "load.png")
    rows = found["tables"]["Pairs a second"]
    assert [row["pairs a message"] for row in rows] == [1, 256]
    assert all(row["koopstream's error"] < 1e-9 and row["odmd's error"] < 1e-6 for row in rows)
    assert (tmp_path / "load.png").read_bytes().startswith(b"\x89PNG")


def test_the_predictors_benchmark_hears_from_every_stream():
    (row,) = report("bench_scale.py", "--only", "predictor")["tables"][
        "The predictor, with 4 channels at 10 Hz a stream"
    ]
    assert 0 < row["median age, s"] <= row["oldest, s"] and row["MB"] > 0


def test_the_scale_benchmark_counts_every_pair_of_every_stream():
    found = report("bench_scale.py", "--only", "streams")  # it fails if a pair is missing
    assert all(row["10 streams"]["median"] > 0 for row in found["tables"]["Durable pairs a second, at 20 features"])
