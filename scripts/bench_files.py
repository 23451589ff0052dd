"""The speed of reading a CSV file against pandas, of the analysis, and of `koopstream fit` against another checkout.

It needs the `bench` extra.
"""

import json
import os
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import click
import numpy as np
from benchmarks.measuring import Report, Spread, fair_blas, in_turn, json_option, quick_option, seconds
from scipy.signal import lfilter

from koopstream import Analyzer
from koopstream.cli.process import one_line_errors
from koopstream.errors import InputError, require
from koopstream.learning.arrays import Array
from producers.tables.options import TableOptions
from producers.tables.table import open_table

CHANNELS, DT = 8, 0.01
ROOT = Path(__file__).parents[1]
# Each kind of file by its name: the format of a value, and whether the stamps are ISO dates.
FILES = {"six decimals": ("%.6f", False), "17 digits": ("%.17g", False), "six decimals, ISO dates": ("%.6f", True)}


def signals(rows: int) -> Array:
    """Three noise-driven modes of 5% damping, mixed into the channels, with sensor noise."""
    rng = np.random.default_rng(0)
    poles = np.exp(2 * np.pi * np.array([0.7, 2.3, 6.1]) * DT * (-0.05 + 1j))
    modes = np.array([lfilter([1], [1, -2 * pole.real, abs(pole) ** 2], rng.standard_normal(rows)) for pole in poles])
    mixed = (modes.T / modes.std(axis=1)) @ rng.standard_normal((len(poles), CHANNELS))
    return np.asarray(50 + mixed + 0.1 * rng.standard_normal((rows, CHANNELS)))


def write(path: Path, values: Array, form: str, dated: bool) -> Path:
    line = ",".join(["%s", *[form] * CHANNELS]) + "\n"
    with path.open("w") as file:
        file.write(",".join(["time", *(f"channel{at}" for at in range(CHANNELS))]) + "\n")
        for first in range(0, len(values), 10_000):
            block = values[first : first + 10_000]
            elapsed = DT * np.arange(first, first + len(block))
            dates = np.datetime64("2024-01-01") + np.round(1000 * elapsed).astype("timedelta64[ms]")
            stamps = dates.astype(str).tolist() if dated else [f"{stamp:.2f}" for stamp in elapsed]
            file.writelines(line % (stamp, *row) for stamp, row in zip(stamps, block.tolist(), strict=True))
    return path


def read(path: Path) -> list[Array]:
    with open_table(path, TableOptions()) as table:
        return [block.values for block in table.read()]


def compare_reading(report: Report, folder: Path, values: Array, rounds: int) -> None:
    """Each reader opens the file, and gives all its values and stamps, on one thread. Both have run before."""
    pandas, rows = require("pandas", "bench", "This benchmark"), []
    with suppress(KeyError):  # newer versions read with several threads unless told not to, and older ones never do
        pandas.set_option("mode.max_threads", 1)
    for name, (form, dated) in FILES.items():
        path = write(folder / "reading.csv", values, form, dated)
        rival = partial(pandas.read_csv, path, parse_dates=["time"] if dated else None)
        exact = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, CHANNELS + 1))
        wrong = int(np.sum(np.concatenate(read(path)) != exact))
        times = in_turn({"ours": partial(seconds, partial(read, path)), "pandas": partial(seconds, rival)}, rounds)
        speed = times["pandas"].median / times["ours"].median
        rows.append(
            {
                "file": name,
                "MB": path.stat().st_size / 1e6,
                "koopstream (s)": times["ours"],
                "pandas (s)": times["pandas"],
                "speed against pandas": speed,
                "values not correctly rounded": wrong,
            }
        )
        report.target(f"reading against pandas, {name}", speed, at_least=0.5)
    report.table(f"Reading {len(values):,} rows of {CHANNELS} channels", rows)


def analyse(values: Array, block: int) -> float:
    """The microseconds that `Analyzer.update` takes for each sample, with the screening of readings and with K."""
    analyzer, start = Analyzer(dt=DT), time.perf_counter()
    for first in range(0, len(values), block):
        analyzer.update(values[first : first + block])
    return 1e6 * (time.perf_counter() - start) / len(values)


def measure_analysis(report: Report, values: Array, rounds: int) -> None:
    """`values` is short enough that a forecast from every sample is scored, as it is live."""
    analyse(values[:1000], 1000)  # loads the compiled code
    rows = []
    for channels in (1, 4, CHANNELS):
        runs = {f"{block:,} a call": partial(analyse, values[:, :channels], block) for block in (1, 10, 1000)}
        rows.append({"channels": channels, **in_turn(runs, rounds)})
    report.table(f"Microseconds a sample in `Analyzer.update`, over {len(values):,} samples", rows)


def fit(checkout: Path, path: Path, peaks: list[float]) -> float:
    """The seconds that the whole command takes, start-up included. Its peak memory in MB is added to `peaks`."""
    psutil = require("psutil", "bench", "This benchmark")
    command = [sys.executable, "-P", "-m", "pipeline", "fit", str(path), "--json"]
    variables = {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as log:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, env=os.environ | variables, stdout=output, stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        elapsed = time.perf_counter() - start
        output.seek(0)
        log.seek(0)
        if process.returncode or not json.load(output)["pairs"]:
            raise InputError(f"fit failed in {checkout}: {log.read().decode()[-500:]}")
    peaks.append(peak / 1e6)
    return elapsed


def compare_fit(report: Report, folder: Path, values: Array, rounds: int, against: Path | None) -> None:
    short, long = (write(folder / f"{count}.csv", values[:count], "%.6f", False) for count in (len(values) // 10, None))
    runs = {"this checkout": (ROOT, long), "this checkout, a tenth of the rows": (ROOT, short)}
    if against is not None:
        runs[against.name] = (against, long)
    for checkout in {checkout for checkout, _ in runs.values()}:
        fit(checkout, short, [])  # fills the caches of compiled code
    peaks: dict[str, list[float]] = {name: [] for name in runs}
    times = in_turn({name: partial(fit, *run, peaks[name]) for name, run in runs.items()}, rounds)
    memory = {name: Spread.of(found) for name, found in peaks.items()}
    report.table(
        f"`koopstream fit` on {len(values):,} rows of {CHANNELS} channels",
        [{"run": name, "seconds": times[name], "peak memory (MB)": memory[name]} for name in runs],
    )
    whole, tenth, *other = runs
    report.target("memory of fit on 10× the rows, against 1×", memory[whole].median / memory[tenth].median, at_most=1.1)
    for name in other:
        report.target(f"speed of fit against {name}", times[name].median / times[whole].median, at_least=1.5)


@click.command()
@click.option(
    "--against",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    metavar="PATH",
    help="Another checkout of the project, whose fit takes turns with this one's.",
)
@click.option("--only", type=click.Choice(["reading", "analysis", "fit"]), help="Only this part.")
@quick_option
@json_option
def main(against: Path | None, only: str | None, quick: bool, as_json: bool) -> None:
    """Time the reading of a million rows of eight channels, `koopstream fit` on them, and the analysis."""
    fair_blas()
    with one_line_errors(), tempfile.TemporaryDirectory() as folder:
        if against is not None and not (against / "pipeline" / "__main__.py").is_file():
            raise InputError(f"{against} is not a checkout of this project")
        report, values = Report(as_json), signals(3000 if quick else 1_000_000)
        if only in (None, "reading"):
            compare_reading(report, Path(folder), values, rounds=1 if quick else 5)
        if only in (None, "analysis"):
            measure_analysis(report, values[: 200 if quick else 10_000], 1 if quick else 3)
        if only in (None, "fit"):
            compare_fit(report, Path(folder), values, 1 if quick else 3, against)
        report.finish()


if __name__ == "__main__":
    main()
