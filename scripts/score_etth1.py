"""Score forecasts and their intervals on ETTh1, by the usual protocol for that benchmark.

The data is by Zhou et al. (2021), https://github.com/zhouhaoyi/ETDataset. Each channel is standardised on the first
8,640 rows. Every window of 96 rows within rows 11,520 to 14,400 is forecast from the rows before it, by a model that
has learned those rows and no later one. The errors are worked out here, apart from the product's own scores.
"""

from pathlib import Path

import click
import numpy as np
from benchmarks.measuring import Report, fair_blas, json_option

from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.cli.flags import EXISTING_FILE
from koopstream.cli.process import one_line_errors
from koopstream.errors import InputError
from koopstream.ingest.pairing import Pairing
from koopstream.learning.arrays import Array
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.settings import Settings
from koopstream.learning.stream import Stream
from producers.tables.options import TableOptions
from producers.tables.table import open_table

TRAINED, FIRST, END = 8640, 11520, 14400
DELAYS, HORIZON = 48, 96


def standardised(path: Path) -> Array:
    with open_table(path, TableOptions(rows=slice(END))) as table:
        rows = np.concatenate([block.values for block in table.blocks()])
    if len(rows) < END:
        raise InputError(f"{path} has {len(rows):,} usable rows, and the benchmark takes {END:,}")
    return np.asarray((rows - rows[:TRAINED].mean(axis=0)) / rows[:TRAINED].std(axis=0))


def score(rows: Array, first: int, delays: int, horizon: int) -> dict[str, float]:
    """Means over every window that starts at row `first` or later."""
    stream = Stream(Layout(Settings(delays=delays), default_names(rows.shape[1])))
    pairing, analysis = Pairing(delays, rows.shape[1]), StreamAnalysis(horizon)

    def take(block: Array) -> None:
        analysis.observe(block)
        stream.learn(pairing.from_samples(block))
        if stream.pairs:
            analysis.use(stream.model())

    for start in range(0, first, horizon):
        take(rows[start : min(start + horizon, first)])
    windows = []
    for start in range(first, len(rows) - horizon + 1):
        outlook, truth = analysis.forecast(), rows[start : start + horizon]
        assert outlook is not None and outlook.widths is not None
        misses = np.abs(outlook.values - truth)
        held = np.mean((rows[start - 1] - truth) ** 2)
        windows.append((np.mean(misses**2), np.mean(misses), held, np.mean(misses <= outlook.widths)))
        take(rows[start : start + 1])
    means = np.mean(windows, axis=0).tolist()
    return {"forecasts": len(windows), **dict(zip(("mse", "mae", "persistence_mse", "coverage"), means, strict=True))}


@click.command(help=__doc__)
@click.argument("path", type=EXISTING_FILE)
@json_option
def main(path: Path, as_json: bool) -> None:
    fair_blas()
    with one_line_errors():
        rows = standardised(path)
    report, figures = Report(as_json), score(rows, FIRST, DELAYS, HORIZON)
    report.table(f"ETTh1, {DELAYS} delays, horizon {HORIZON}", [figures])
    report.target("MSE", figures["mse"], at_most=0.40)
    report.target("coverage of the 90% intervals", figures["coverage"], at_least=0.85, at_most=0.95)
    report.finish()


if __name__ == "__main__":
    main()
