"""Back-fill's memory and speed-up, for bench_scale.py. Each figure is of the whole command, start-up included."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from benchmarks.measuring import Report, Spread, in_turn

_CHANNELS = 8
_DICTIONARY = "fourier:199"  # with the constant, 200 features
_ROWS_A_BLOCK = 5000


def measure(quick: bool) -> dict[str, Any]:
    """Peak memory on a CSV file and on one ten times as long, and the longer one's time on one worker and on two."""
    blocks, rounds = (1, 1) if quick else (40, 3)
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_write_archive(Path(folder) / f"{size}.csv", size) for size in (blocks, 10 * blocks))
        _run(small, 1)  # fills the kernel's cache
        memory = [_run(path, 2, watch_memory=True) | {"file_mb": path.stat().st_size / 1e6} for path in (small, large)]
        seconds = in_turn({jobs: partial(_seconds, large, jobs) for jobs in (1, 2)}, rounds)
    return {"memory": memory, "seconds": {jobs: vars(spread) for jobs, spread in seconds.items()}}


def show(results: dict[str, Any], report: Report) -> None:
    """Add the results of `measure` to a report."""
    small, large = results["memory"]
    report.table(
        "Back-fill: peak resident memory of the command and its two workers together",
        [{"CSV (MB)": run["file_mb"], "pairs": run["pairs"], "memory (MB)": run["peak_mb"]} for run in (small, large)],
    )
    seconds = {jobs: Spread(**spread) for jobs, spread in results["seconds"].items()}
    report.table(
        f"Back-fill: {large['pairs']:,} pairs of {large['features']} features, from CSV",
        [
            {"workers": jobs, "seconds": spread, "pairs/s": large["pairs"] / spread.median}
            for jobs, spread in seconds.items()
        ],
    )
    report.target("back-fill memory on 10× the archive, against 1×", large["peak_mb"] / small["peak_mb"], at_most=1.1)
    report.target("back-fill speed on two workers, against one", seconds[1].median / seconds[2].median, at_least=1.6)


def _write_archive(path: Path, blocks: int) -> Path:
    """Write a CSV file of normal noise, in which no reading is suspect."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(",".join(f"channel{at}" for at in range(_CHANNELS)) + "\n")
        for _ in range(blocks):
            np.savetxt(file, rng.standard_normal((_ROWS_A_BLOCK, _CHANNELS)), fmt="%.6f", delimiter=",")
    return path


def _seconds(path: Path, jobs: int) -> float:
    return float(_run(path, jobs)["seconds"])


def _run(path: Path, jobs: int, watch_memory: bool = False) -> dict[str, Any]:
    arguments = ["--dictionary", _DICTIONARY, "--jobs", str(jobs), "--out", str(path.with_suffix(".npz")), "--json"]
    command = [sys.executable, "-P", "-m", "pipeline", "backfill", str(path), *arguments]
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while watch_memory and process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                parent = psutil.Process(process.pid)
                peak = max(peak, sum(each.memory_info().rss for each in (parent, *parent.children(recursive=True))))
            time.sleep(0.02)
        output, log = process.communicate()
    if process.returncode:
        raise RuntimeError(f"backfill failed: {log}")
    facts = json.loads(output)
    took = time.perf_counter() - start
    return {"pairs": facts["pairs"], "features": facts["features"], "seconds": took, "peak_mb": peak / 1e6}
