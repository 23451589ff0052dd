"""The samples round an alarm, for the page to draw and as a CSV file."""

import csv
import io
import math
from datetime import UTC, datetime
from typing import Any

from consumers.dashboard.timeline import clock_of
from consumers.report import Excerpt
from koopstream.text import printable

_FORMULA_MARKS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one of these


def excerpt_fields(excerpt: Excerpt) -> dict[str, Any]:
    names = excerpt.channels
    return {
        "names": [printable(name) for name in names],
        "units": [printable(unit) for unit in excerpt.units or [""] * len(names)],
        "clock": clock_of(excerpt.times, excerpt.dt),
        "times": excerpt.times,
        "values": excerpt.values.T,
        "breaks": excerpt.breaks,
        "alarm_row": excerpt.alarm_row,
        "complete": excerpt.complete,
        "set_aside": [
            {"row": each.row, "channel": names.index(each.channel), "value": each.value}
            for each in excerpt.set_aside
            if each.channel in names
        ],
    }


def excerpt_csv(excerpt: Excerpt) -> str:
    """A table that `koopstream fit` reads. A reading that was missing or set aside is an empty cell."""
    text, dated = io.StringIO(), clock_of(excerpt.times, excerpt.dt) == "date"
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["time", *map(_heading, excerpt.channels)])
    for time, row in zip(excerpt.times.tolist(), excerpt.values.tolist(), strict=True):
        writer.writerow([_time(time, dated), *(repr(value) if math.isfinite(value) else "" for value in row)])
    return text.getvalue()


def _heading(name: str) -> str:
    return f"'{printable(name)}" if name.lstrip().startswith(_FORMULA_MARKS) else printable(name)


def _time(time: float, dated: bool) -> str:
    if dated and 0 <= time < 1e11:
        return datetime.fromtimestamp(time, UTC).isoformat(timespec="microseconds")
    return f"{time:.15g}" if math.isfinite(time) else ""
