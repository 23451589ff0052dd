"""Score forecasts and their intervals on ETTh1, by the usual protocol for that benchmark.

The data is by Zhou et al. (2021), https://github.com/zhouhaoyi/ETDataset. Each channel is standardised on the first
8,640 rows. Every window of 96 rows within rows 11,520 to 14,400 is forecast from the rows before it, by an Analyzer
that has had those rows and no later one. The errors are worked out here, apart from the product's own scores.
"""

from pathlib import Path

import click
import numpy as np
from benchmarks.measuring import Report, fair_blas, json_option

from koopstream import Analyzer, Settings
from koopstream.cli.flags import EXISTING_FILE
from koopstream.cli.process import one_line_errors
from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from producers.tables.options import TableOptions
from producers.tables.table import open_table

TRAINED, FIRST, END = 8640, 11520, 14400
HORIZON = 96


def standardised(path: Path, trained: int = TRAINED) -> Array:
    """The benchmark's rows, with each channel standardised on the first `trained` of them."""
    with open_table(path, TableOptions(rows=slice(END))) as table:
        rows = np.concatenate([block.values for block in table.read()])
    if len(rows) < END or np.isnan(rows).any():
        raise InputError(f"{path} does not have the {END:,} complete rows that the benchmark takes")
    return np.asarray((rows - rows[:trained].mean(axis=0)) / rows[:trained].std(axis=0))


def score(rows: Array, first: int, delays: int, horizon: int) -> dict[str, float]:
    """Means over every window that starts at row `first` or later. `delays` are K's."""
    analyzer, windows = Analyzer(settings=Settings(delays=delays), horizon=horizon), []
    analyzer.update(rows[:first])
    for start in range(first, len(rows) - horizon + 1):
        forecast, truth = analyzer.forecast(), rows[start : start + horizon]
        misses, held = np.abs(forecast.values - truth), np.mean((rows[start - 1] - truth) ** 2)
        inside = (forecast.lower <= truth) & (truth <= forecast.upper)
        windows.append((np.mean(misses**2), np.mean(misses), held, np.mean(inside)))
        analyzer.update(rows[start : start + 1])
    means = np.mean(windows, axis=0).tolist()
    return {"forecasts": len(windows), **dict(zip(("mse", "mae", "persistence_mse", "coverage"), means, strict=True))}


@click.command(help=__doc__)
@click.argument("path", type=EXISTING_FILE)
@json_option
def main(path: Path, as_json: bool) -> None:
    fair_blas()
    with one_line_errors():
        rows = standardised(path)
    report, figures = Report(as_json), score(rows, FIRST, Settings().delays, HORIZON)
    report.table(f"ETTh1, no settings, horizon {HORIZON}", [figures])
    report.target("MSE", figures["mse"], at_most=0.375)
    report.target("coverage of the 90% intervals", figures["coverage"], at_least=0.87, at_most=0.93)
    report.finish()


if __name__ == "__main__":
    main()
