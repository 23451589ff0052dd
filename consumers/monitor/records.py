"""The board as records, one for each stream that has changed: lines of text or JSON, and rows of CSV."""

import csv
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TextIO

from consumers import wording
from consumers.report import AlarmReport
from consumers.status_store import Presence, StatusStore, StreamState
from koopstream.errors import InputError
from koopstream.text import json_line, plain, printable

_MODES = 3  # in a record
_MODE_FIELDS = ("frequency_hz", "growth_rate", "damping_ratio", "amplitude", "residual")
_LATENCIES = ("latency_ms", "forecast_latency_ms")
CSV_COLUMNS = (
    *("time", "stream", "health", "learner", "predictor", "pairs", "rate", "refused", "dropped", "lost"),
    *("horizon", "scored", "diverged", "mse", "persistence_mse", "relative_error", "coverage", "spectral_radius"),
    *(f"mode{number + 1}_{name}" for number in range(_MODES) for name in _MODE_FIELDS),
    *(f"{name}_{level}" for name in _LATENCIES for level in ("p50", "p99", "max")),
    *("alarms", "new_alarms", "notes"),
)

Record = dict[str, Any]
Writer = Callable[[StreamState, Record], None]


def record(state: StreamState, learner: Presence, new_alarms: list[AlarmReport], now: float) -> Record:
    """The fields that docs/monitoring.md lists."""
    status, report, scores = state.status, state.report, state.scores
    latencies = (state.learn_latency, state.forecast_latency)
    return {
        "time": now,
        "stream": state.name,
        "health": state.health(now),
        "learner": learner,
        "predictor": state.predictor(now),
        "pairs": state.pairs,
        "rate": state.rate(now),
        **{name: getattr(status, name, None) for name in ("refused", "dropped", "lost")},
        "horizon": report.horizon if report else None,
        **{
            name: getattr(scores, name)
            for name in ("scored", "diverged", "mse", "persistence_mse", "relative_error", "coverage")
        },
        "spectral_radius": report.spectral_radius if report else None,
        "modes": [{name: getattr(mode, name) for name in _MODE_FIELDS} for mode in report.modes[:_MODES]]
        if report
        else [],
        **{name: asdict(value) if value else None for name, value in zip(_LATENCIES, latencies, strict=True)},
        "alarms": state.alarm_counts.total(),
        "new_alarms": [asdict(alarm) for alarm in new_alarms],
        "notes": state.notes,
    }


class Changes:
    """Hands its writers a record for each stream of which there is something new to say."""

    def __init__(self, writers: list[Writer]) -> None:
        self._writers = writers
        self._said: dict[str, tuple[object, ...]] = {}
        self._alarms_said: dict[str, int] = {}

    def __call__(self, store: StatusStore, streams: list[StreamState], now: float) -> None:
        said: dict[str, tuple[object, ...]] = {}
        alarms_said = {}
        for state in streams:
            name, alarms = state.name, state.alarm_counts.total()
            news = (state.status_at, state.report_at, alarms, state.health(now), state.predictor(now), store.learner)
            said[name], alarms_said[name] = news, alarms
            if news != self._said.get(name):
                unsaid = alarms - self._alarms_said.get(name, 0)
                fields = record(state, store.learner, list(state.alarms)[-unsaid:] if unsaid > 0 else [], now)
                for write in self._writers:
                    write(state, fields)
        self._said, self._alarms_said = said, alarms_said


def json_writer(file: TextIO) -> Writer:
    return lambda _state, fields: print(json_line(fields), file=file, flush=True)


def text_writer(file: TextIO) -> Writer:
    """A line of figures; and a line for each alarm, warning or piece of advice, when it is new."""
    noted: dict[str, list[str]] = {}

    def write(state: StreamState, fields: Record) -> None:
        lines = [_sentence(state, fields)]
        lines += [f"ALARM {alarm['kind']}: {alarm['message']}" for alarm in fields["new_alarms"]]
        lines += [f"note: {note}" for note in state.notes if note not in noted.get(state.name, ())]
        noted[state.name] = state.notes
        for line in lines:
            print(printable(f"{datetime.fromtimestamp(fields['time']):%H:%M:%S} {state.name}: {line}"), file=file)
        file.flush()

    return write


def _sentence(state: StreamState, fields: Record) -> str:
    parts = [fields["health"], *(f"{role} stale" for role in ("learner", "predictor") if fields[role] == "stale")]
    parts.append(f"{wording.count(state.pairs)} pairs" + f" at {wording.rate(fields['rate'])}/s" * bool(fields["rate"]))
    parts += wording.losses(state)
    if fields["mse"] is not None:
        parts.append(f"mse {wording.figure(fields['mse'])} (persistence {wording.figure(fields['persistence_mse'])})")
    optional = {
        "coverage": wording.percent(fields["coverage"]),
        "radius": wording.radius(fields["spectral_radius"]),
        "modes": " and ".join(wording.modes(state)) or wording.UNKNOWN,
        "ms to K": wording.latency(state.learn_latency),
        "ms to forecast": wording.latency(state.forecast_latency),
    }
    return ", ".join(parts + [f"{name} {text}" for name, text in optional.items() if text != wording.UNKNOWN])


@contextmanager
def csv_writer(path: Path) -> Iterator[Writer]:
    """Appends, so that a monitor started again keeps its history; but only to a file that a monitor wrote."""
    header = ",".join(CSV_COLUMNS)
    first = b""
    if path.is_file():
        with path.open("rb") as existing:
            first = existing.readline(len(header) + 2)
    if first and first.rstrip() != header.encode():
        raise InputError(f"{path} exists and is not a monitor's CSV file: give --csv another name")
    with path.open("a", newline="", encoding="utf-8", buffering=1) as file:
        rows = csv.DictWriter(file, CSV_COLUMNS)
        if not first:
            rows.writeheader()
        yield lambda _state, fields: rows.writerow(_cells(fields))


def _cells(fields: Record) -> Record:
    cells = plain(fields)
    cells["time"] = datetime.fromtimestamp(cells["time"], UTC).isoformat(timespec="milliseconds")
    for number, mode in enumerate(cells.pop("modes"), start=1):
        cells |= {f"mode{number}_{name}": value for name, value in mode.items()}
    for name in _LATENCIES:
        cells |= {f"{name}_{level}": value for level, value in (cells.pop(name) or {}).items()}
    cells["new_alarms"] = " | ".join(f"{alarm['kind']}: {alarm['message']}" for alarm in cells["new_alarms"])
    cells["notes"] = " | ".join(cells["notes"])
    return {name: _inert(value) if isinstance(value, str) else value for name, value in cells.items()}


def _inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula, even one that splits cells at semicolons."""
    parts = printable(text).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(("=", "+", "-", "@")) else part for part in parts)
