"""A record for each stream that has changed, written as a line of text or of JSON.

Every form has the same order: alarms, oscillations, the forecast, and then the machinery.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import Any, TextIO
from weakref import WeakKeyDictionary

from consumers import wording
from consumers.alarm_log import StreamAlarm, most_severe_first
from consumers.monitor.announcing import alarm_fields
from consumers.monitor.notes import NoteLog
from consumers.status_store import StatusStore, StreamState
from koopstream.text import json_line, printable
from koopstream.wire.events import Status

MOST_MODES = 3  # of K, in a record
MODE_FIELDS = ("frequency_hz", "growth_rate", "damping_ratio", "amplitude", "residual")
_OSCILLATION_FIELDS = (
    *("frequency_hz", "frequency_interval_hz", "damping_ratio", "damping_interval"),
    *("amplitude", "channel", "harmonic_of"),
)
_SCORE_FIELDS = ("scored", "diverged", "mse", "persistence_mse", "relative_error", "coverage")
_OSCILLATIONS_IN_A_LINE = 2

Record = dict[str, Any]
Writer = Callable[[StreamState, Record, Sequence[StreamAlarm]], None]  # also gets the raisings and clearings, in order


def record(store: StatusStore, state: StreamState, news: Sequence[StreamAlarm], now: float) -> Record:
    """The fields that docs/monitoring.md lists."""
    status, report = state.status, state.report
    active = most_severe_first([*state.active_alarms, *store.pipeline_alarms.active])
    return {
        "time": now,
        "stream": state.name,
        "health": state.health(now),
        "severity": active[0].severity if active else None,
        "active_alarms": [alarm_fields(alarm) for alarm in active],
        "new_alarms": [alarm_fields(alarm) for alarm in news if alarm.active],
        "cleared_alarms": [alarm_fields(alarm) for alarm in news if not alarm.active],
        "alarms": state.alarm_counts.total(),
        "oscillations": [_picked(each, _OSCILLATION_FIELDS) for each in (report and report.oscillations) or ()],
        "horizon": report.horizon if report else None,
        **_picked(state.scores, _SCORE_FIELDS),
        "k_mse": report.k_mse if report else None,
        "weights": {each.member: each.weight for each in report.weights} if report else {},
        "learner": store.learner,
        "predictor": state.predictor(now),
        "shrunk": bool(report and report.shrunk),
        "pairs": state.pairs,
        "rate": state.rate(now),
        **{name: getattr(status, name, None) for name in ("refused", "dropped", "lost", "outliers")},
        "spectral_radius": report.spectral_radius if report else None,
        "modes": [_picked(mode, MODE_FIELDS) for mode in report.modes[:MOST_MODES]] if report else [],
        "latency_ms": state.learn_latency and asdict(state.learn_latency),
        "forecast_latency_ms": state.forecast_latency and asdict(state.forecast_latency),
        "notes": state.notes,
    }


def _picked(source: object, names: Sequence[str]) -> Record:
    return {name: getattr(source, name) for name in names}


class ChangedRecords:
    """A view that hands its writers a record for each stream of which there is something new to say."""

    def __init__(self, writers: list[Writer]) -> None:
        self._writers = writers
        self._said: dict[str, tuple[object, ...]] = {}

    def __call__(self, store: StatusStore, streams: list[StreamState], news: list[StreamAlarm], now: float) -> None:
        states = {state.name: state for state in streams}
        news_of = defaultdict(list)
        for alarm in news:
            # An alarm of the whole pipeline is announced once, with the first stream. A deleted stream gets a last
            # record for the clearing of its alarms.
            name = alarm.stream or next(iter(states), "")
            if name not in states:
                states[name] = StreamState(name, Status(name, ended=True))
            news_of[name].append(alarm)
        said: dict[str, tuple[object, ...]] = {}
        for name, state in states.items():
            said[name] = (
                *(state.status_at, state.report_at, state.alarm_log.changes, store.pipeline_alarms.changes),
                *(state.health(now), state.predictor(now), store.learner),
            )
            if news_of[name] or said[name] != self._said.get(name):
                fields = record(store, state, news_of[name], now)
                for write in self._writers:
                    write(state, fields, news_of[name])
        self._said = said


def json_writer(file: TextIO) -> Writer:
    return lambda _state, fields, _news: print(json_line(fields), file=file, flush=True)


def text_writer(file: TextIO) -> Writer:
    """A line for each raising and clearing, then a line of figures, then a line for each note that is new."""
    logs: WeakKeyDictionary[StreamState, NoteLog] = WeakKeyDictionary()  # a deleted stream takes its log with it

    def write(state: StreamState, fields: Record, news: Sequence[StreamAlarm]) -> None:
        channels = state.report.channels if state.report else ()
        notes = logs.setdefault(state, NoteLog()).new(state.notes, channels, fields["time"])
        lines = [f"{alarm.stream or wording.PIPELINE}: {wording.alarm(alarm)} [{alarm.id}]" for alarm in news]
        lines.append(f"{state.name}: {'; '.join([*_findings(state, fields), _machinery(state, fields)])}")
        lines += [f"{state.name}: note: {note}" for note in notes]
        for line in lines:
            print(printable(f"{datetime.fromtimestamp(fields['time']):%H:%M:%S} {line}"), file=file)
        file.flush()

    return write


def _findings(state: StreamState, fields: Record) -> list[str]:
    parts, report = [], state.report
    if active := fields["active_alarms"]:
        more = f" and {len(active) - 1} more" if len(active) > 1 else ""
        parts.append(f"active: {active[0]['kind']} ({active[0]['severity']}){more}")
    if report and report.oscillations is not None:
        shown = [wording.oscillation(state, each) for each in report.oscillations[:_OSCILLATIONS_IN_A_LINE]]
        others = len(report.oscillations) - len(shown)
        parts.append(f"oscillations: {' | '.join([*shown, f'{others} more'] if others else shown) or 'none'}")
    if fields["mse"] is not None:
        errors = f"persistence {wording.figure(fields['persistence_mse'])}, K alone {wording.figure(fields['k_mse'])}"
        weights = " + ".join(wording.weights(state)) or wording.UNKNOWN
        figures = {"coverage": wording.percent(fields["coverage"]), "weights": weights}
        verdict = f"forecast: {wording.forecast(state)}, mse {wording.figure(fields['mse'])} ({errors})"
        parts.append(", ".join([verdict, *_known(figures)]))
    return parts


def _machinery(state: StreamState, fields: Record) -> str:
    parts = [fields["health"], *(f"{role} stale" for role in ("learner", "predictor") if fields[role] == "stale")]
    pace = f" at {wording.rate(fields['rate'])}/s" if fields["rate"] else ""
    figures = {
        "radius": wording.radius(fields["spectral_radius"]),
        "K's modes": " and ".join(wording.modes(state)) or wording.UNKNOWN,
        "ms to K": wording.latency(state.learn_latency),
        "ms to forecast": wording.latency(state.forecast_latency),
    }
    return ", ".join([*parts, f"{wording.count(state.pairs)} pairs{pace}", *wording.losses(state), *_known(figures)])


def _known(figures: dict[str, str]) -> list[str]:
    return [f"{name} {text}" for name, text in figures.items() if text != wording.UNKNOWN]
