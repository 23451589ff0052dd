"""`fit --write-forecast`: what comes next, as CSV."""

import csv
import math
from pathlib import Path

import numpy as np

from koopstream.errors import InputError
from pipeline.offline.fit.replay import Replay


def write_forecast(replay: Replay, path: Path) -> None:
    """A row for each step: its time as the last file would write it, and each output's value, lower and upper."""
    forecast, table = replay.pipeline.forecast(), replay.files[-1].table
    if forecast is None:
        raise InputError(f"there is no forecast for {path}, as the record ends in too few unbroken rows to start from")
    times = table.times_after(replay.last_time, len(forecast.values))
    rows = np.stack([forecast.values, forecast.lower, forecast.upper], axis=2).reshape(len(times), -1)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *(name + end for name in forecast.channels for end in ("", "_lower", "_upper"))])
        for time, row in zip(times.tolist(), rows.tolist(), strict=True):
            writer.writerow([table.stamp_text(time), *(value if math.isfinite(value) else "" for value in row)])
