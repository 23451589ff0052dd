"""Score the forecasts that come with no settings, beside persistence and the published figures.

FOLDER holds the measured recordings, which docs/trust.md lists with their makers. The ETT benchmarks ask an Analyzer
for a forecast at every row, and work the errors out apart from the product's own scores. The other records go through
`koopstream fit`, with no flag but those shown.
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np
from benchmarks.measuring import Report, fair_blas, json_option
from score_etth1 import score, standardised

from koopstream.cli.process import one_line_errors
from koopstream.errors import InputError

# The file, the rows that standardise it, the first row that is forecast, the horizon, our target and the published.
BENCHMARKS = (
    ("ETTh1.csv", 8640, 11520, 96, 0.375, "0.375 (TiDE, which does not learn during the test)"),
    ("ETTh2.csv", 2880, 3600, 1, 0.365, "0.365 (DSOF)"),
    ("ETTh2.csv", 2880, 3600, 24, 1.70, "1.701 (DSOF)"),
    ("ETTh2.csv", 2880, 3600, 48, 2.85, "2.988 (DSOF)"),
)
# The arguments of `fit`, and the target for the error over that of persistence where there is one.
RECORDS = {
    "pmu_voltages.csv": 0.2,
    "test_kw.csv": 0.55,
    "toledo_data.csv --rows 0:2780": 1.0,
    "toledo_data.csv": None,
    "ETTh1.csv": None,
    "ETTh2.csv": None,
    "case3row.mat": None,
    "SNLS80mV.csv": None,
    "dataBenchmark.csv --columns uEst,yEst": None,
    "DATA_EMPS.mat": None,
    "DATA_EMPS_PULSES.mat": None,
    "long_single_header_multi_ch.lvm": None,
    "F0005CH1.CSV": None,
    "46097h201908qc.txt": None,
    "can1998.dtf": None,
    "voice-note.wav": None,
    "five_storeys.npy": None,
}
WORST_CHANNEL = 1.1
# The arguments of `fit --auto`, the unit with its size in the file's, the target, and what is published.
_SILVERBOX = "SNLS80mV.csv --rows 40650:105712 --inputs V1 --test-rows"
FREE_RUNS = (
    (f"{_SILVERBOX} 105712:127400", "mV", 1e-3, 0.35, "0.289 (NL-LFR), 0.301 (GP NARX)"),
    (f"{_SILVERBOX} 100:40575", "mV", 1e-3, 0.45, "0.334 (NL-LFR), 0.60 (GP NARX)"),
    (
        "dataBenchmark.csv --columns uEst,yEst --inputs uEst --test-columns uVal,yVal",
        *("V", 1.0, 0.65, "0.588 (linear state space), 0.306 (best black box)"),
    ),
    (
        "DATA_EMPS.mat --columns vir,qm --inputs vir --test DATA_EMPS_PULSES.mat",
        *("mm", 1e-3, 12.6, "5.53 (linear state space), 12.6 (ARX)"),
    ),
)


def fit(folder: Path, arguments: str) -> dict[str, Any]:
    """What `koopstream fit` reports, with files named from this folder."""
    words = [str(folder / word) if (folder / word).is_file() else word for word in arguments.split()]
    done = subprocess.run([sys.executable, "-m", "pipeline", "fit", *words, "--json"], capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"fit {arguments} failed: {done.stderr.strip()}")
    return dict(json.loads(done.stdout))


def ratios(found: dict[str, Any]) -> tuple[float, float]:
    """The error over persistence's in the whole record: of all channels together, and of the worst one that moves."""
    errors, held = (np.array(found[f"overall_{name}_by_channel"], dtype=float) for name in ("mse", "persistence_mse"))
    moving = held > 0
    return float(errors[moving].sum() / held[moving].sum()), float((errors[moving] / held[moving]).max())


def benchmarks(folder: Path, report: Report) -> None:
    rows = []
    for name, trained, first, horizon, target, published in BENCHMARKS:
        figures = score(standardised(folder / name, trained), first, 1, horizon)
        rows.append({"file": name, "horizon": horizon, **figures, "published": published})
        report.target(f"MSE on {name} at {horizon}", figures["mse"], at_most=target)
        report.target(f"coverage on {name} at {horizon}", figures["coverage"], at_least=0.87, at_most=0.93)
    report.table("Benchmarks", rows)


def records(folder: Path, report: Report) -> None:
    rows, worst = [], 0.0
    for arguments, target in RECORDS.items():
        found = fit(folder, arguments)
        together, channel = ratios(found)
        rows.append({"fit": arguments, "all channels": together, "worst channel": channel})
        worst = max(worst, channel)
        if target:
            report.target(f"error over persistence's on {arguments}", together, at_most=target)
    report.target("error over persistence's on the worst channel of any file", worst, at_most=WORST_CHANNEL)
    report.table("Whole records at horizon 50: the mean squared error over that of persistence", rows)


def free_runs(folder: Path, report: Report) -> None:
    rows = []
    for arguments, unit, size, target, published in FREE_RUNS:
        found = fit(folder, f"{arguments} --auto")
        error = np.inf if found["test_rmse"] is None else found["test_rmse"] / size
        held = found["test_persistence_rmse"] / size
        rows.append({"fit --auto": arguments, "unit": unit, "rmse": error, "persistence": held, "published": published})
        report.target(f"RMSE in {unit} on {arguments}", error, at_most=target)
    report.table("Free runs of K", rows)


PARTS = {"benchmarks": benchmarks, "records": records, "free-runs": free_runs}


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path), default="../shared/data")
@click.option("--only", type=click.Choice(list(PARTS)), multiple=True, help="Run only this part.")
@json_option
def main(folder: Path, only: tuple[str, ...], as_json: bool) -> None:
    fair_blas()
    report = Report(as_json)
    with one_line_errors():
        for name in only or PARTS:
            PARTS[name](folder, report)
    report.finish()


if __name__ == "__main__":
    main()
