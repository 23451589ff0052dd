"""`monitor --csv`: the records as rows, with a column for each nested field."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from consumers.monitor.records import MODE_FIELDS, MOST_MODES, Record, Writer
from koopstream.errors import InputError
from koopstream.text import plain, printable

_MOST_OSCILLATIONS = 3
_OSCILLATION_COLUMNS = (
    *("frequency_hz", "frequency_low_hz", "frequency_high_hz", "damping_ratio", "damping_low", "damping_high"),
    *("amplitude", "channel", "harmonic_of"),
)
_LATENCIES = ("latency_ms", "forecast_latency_ms")
COLUMNS = (
    *("time", "stream", "health"),
    *("severity", "active_alarms", "new_alarms", "cleared_alarms", "alarms"),
    *(f"oscillation{number + 1}_{name}" for number in range(_MOST_OSCILLATIONS) for name in _OSCILLATION_COLUMNS),
    *("horizon", "scored", "diverged", "mse", "persistence_mse", "relative_error", "coverage", "k_mse", "weights"),
    *("learner", "predictor", "shrunk", "pairs", "rate", "refused", "dropped", "lost", "outliers", "spectral_radius"),
    *(f"mode{number + 1}_{name}" for number in range(MOST_MODES) for name in MODE_FIELDS),
    *(f"{name}_{level}" for name in _LATENCIES for level in ("p50", "p99", "max")),
    "notes",
)
_ALWAYS = {"time", "stream", "health", "predictor", "new_alarms"}  # in the header of every release


@contextmanager
def csv_writer(path: Path) -> Iterator[Writer]:
    """Appends, so that a monitor started again keeps its history. A file of an earlier release keeps its columns.

    Raises InputError for a file that no monitor wrote.
    """
    header = b""
    if path.is_file():
        with path.open("rb") as existing:
            header = existing.readline(10_000)
    columns = header.decode(errors="replace").rstrip().split(",") if header else COLUMNS
    if not _ALWAYS <= set(columns) <= set(COLUMNS):
        raise InputError(f"{path} exists and is not a monitor's CSV file: give --csv another name")
    with path.open("a", newline="", encoding="utf-8", buffering=1) as file:
        rows = csv.DictWriter(file, columns, extrasaction="ignore")
        if not header:
            rows.writeheader()
        yield lambda _state, fields, _news: rows.writerow(_cells(fields))


def _cells(fields: Record) -> Record:
    cells = plain(fields)
    cells["time"] = datetime.fromtimestamp(cells["time"], UTC).isoformat(timespec="milliseconds")
    for name in ("active_alarms", "new_alarms", "cleared_alarms"):
        cells[name] = " | ".join(map(_alarm_text, cells[name]))
    for number, found in enumerate(cells.pop("oscillations"), start=1):
        found["frequency_low_hz"], found["frequency_high_hz"] = found["frequency_interval_hz"]
        found["damping_low"], found["damping_high"] = found["damping_interval"]
        cells |= {f"oscillation{number}_{name}": found[name] for name in _OSCILLATION_COLUMNS}
    cells["weights"] = " | ".join(f"{member}: {weight:.3f}" for member, weight in fields["weights"].items())
    for number, mode in enumerate(cells.pop("modes"), start=1):
        cells |= {f"mode{number}_{name}": value for name, value in mode.items()}
    for name in _LATENCIES:
        cells |= {f"{name}_{level}": value for level, value in (cells.pop(name) or {}).items()}
    cells["notes"] = " | ".join(cells["notes"])
    return {name: _not_a_formula(value) if isinstance(value, str) else value for name, value in cells.items()}


def _alarm_text(alarm: dict[str, Any]) -> str:
    cleared = alarm["state"] == "cleared"
    message = (cleared and alarm["cleared_message"]) or alarm["message"]
    time = alarm["cleared_time" if cleared else "time"]
    when = "" if time is None else f", time {time}"
    return f"{alarm['kind']}: {message} ({alarm['severity']}, {alarm['state']}{when}, id {alarm['id']})"


def _not_a_formula(text: str) -> str:
    """Text that a spreadsheet will not take for a formula, even one that splits cells at semicolons."""
    parts = printable(text).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(("=", "+", "-", "@")) else part for part in parts)
