"""A stream and its alarms in words and figures."""

from dataclasses import asdict
from typing import Any

from consumers import wording
from consumers.alarm_log import StreamAlarm
from consumers.dashboard.pictures import channel_units
from consumers.dashboard.timeline import event_time
from consumers.report import ReportedOscillation
from consumers.status_store import StreamState
from koopstream.text import printable

_STATUS_FIELDS = ("channels", "features", "dt", "warmup", "provisional", "refused", "dropped", "lost")
_SCORE_FIELDS = ("mse", "persistence_mse", "relative_error", "coverage", "scored", "diverged")
_MOST_NOTES = 10


def condition(state: StreamState, now: float) -> str:
    """The most pressing thing about a stream, in a word or two. An alarm that only informs does not count."""
    if state.worst_alarm and state.worst_alarm.rank:
        return "alarm"
    health, status, report = state.health(now), state.status, state.report
    if health != "live":
        return health
    if report and report.forecast and report.forecast.diverged:
        return "diverging"
    return "warning" if status and (status.refused or status.dropped or status.lost or status.warnings) else health


def severity(state: StreamState) -> str | None:
    """That of the most severe active alarm, or None if there is none."""
    return state.worst_alarm.severity if state.worst_alarm else None


def alarm_fields(alarm: StreamAlarm, state: StreamState | None) -> dict[str, Any]:
    """`time` and `cleared_time` lie on the stream's time axis, while `at` and `cleared` are by the wall clock."""
    report = state.report if state else None
    timed = report is None or bool(report.dt)
    return {
        "stream": alarm.stream,
        "label": printable(alarm.stream),
        "id": alarm.id,
        "kind": printable(alarm.kind),
        "severity": alarm.severity,
        "active": alarm.active,
        "message": printable(alarm.message),
        "cleared_message": alarm.cleared_message and printable(alarm.cleared_message),
        "channel": alarm.channel and printable(alarm.channel),
        "cycle": alarm.frequency_hz and wording.cycle(alarm.frequency_hz, timed),
        "frequency": alarm.frequency_hz,
        "damping": alarm.damping_ratio,
        "pairs": alarm.pairs,
        "at": alarm.raised,
        "cleared": alarm.cleared,
        "excerpt": alarm.excerpt,
        "timed": timed,
        "time": event_time(alarm.time, alarm.pairs, report),
        "cleared_time": event_time(alarm.cleared_time, alarm.cleared_pairs, report),
    }


def summary(state: StreamState, now: float, weakest: ReportedOscillation | None) -> dict[str, Any]:
    """`weakest` is the oscillation of which the sentence tells while there is no alarm."""
    status, report, scores = state.status, state.report, state.scores
    units = set(channel_units(report.positions, status)) if report else set()
    return {
        "name": state.name,
        "label": printable(state.name),
        "condition": condition(state, now),
        "health": state.health(now),
        "severity": severity(state),
        "situation": printable(wording.situation(state, now, weakest)),
        "predictor": state.predictor(now),
        "pairs": state.pairs,
        "rate": state.rate(now),
        **{name: getattr(status, name, None) for name in _STATUS_FIELDS},
        **{name: getattr(scores, name) for name in _SCORE_FIELDS},
        "against_persistence": against_persistence(state),
        "unit": units.pop() if len(units) == 1 else "",
        "horizon": report and report.horizon,
        "k_mse": report and report.k_mse,
        "weights": [{"member": printable(each.member), "weight": each.weight} for each in report.weights[:12]]
        if report
        else [],
        "radius": report and report.spectral_radius,
        "diverging": bool(report and report.forecast and report.forecast.diverged),
        "latency": state.learn_latency and asdict(state.learn_latency),
        "notes": [printable(note) for note in state.notes[:_MOST_NOTES]],
        "shrunk": wording.SHRUNK if report and report.shrunk else None,
        "active": [alarm_fields(alarm, state) for alarm in state.active_alarms],
        "alarms": [alarm_fields(alarm, state) for alarm in reversed(state.alarms)],
    }


def against_persistence(state: StreamState) -> str | None:
    """It compares the scaled errors, so that a channel with large numbers cannot decide it alone."""
    verdict = wording.against_persistence(state.scores.relative_error)
    return None if verdict == wording.UNKNOWN else verdict
