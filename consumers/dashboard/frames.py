"""What one open page is told: frames of named parts, each sent only when it has changed."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from consumers.dashboard import history, pictures
from consumers.dashboard.watch import Watch
from consumers.status_store import StreamState
from koopstream.text import printable

MOST_LISTED = 100
_READING_PERIOD = 0.5  # figures and tables that change faster cannot be read


class Viewer:
    """One page's choices, from its query string, and what it was last sent. Nothing is ever queued for it."""

    def __init__(self, watch: Watch, query: Mapping[str, str]) -> None:
        self._watch = watch
        self._stream = query.get("stream")
        self._words = query.get("filter", "").casefold().split()[:10]
        self._picks = [int(text) for text in query.get("picks", "").split(",") if text.isdecimal() and len(text) < 9]
        self._scaled = {"true": True, "false": False}.get(query.get("scaled", ""))
        self._sources: dict[str, Any] = {}
        self._read_at = 0.0

    def frame(self, now: float) -> dict[str, Any]:
        """The parts that are new since the last frame. The overview always comes twice a second, as a sign of life."""
        frame: dict[str, Any] = {}
        reading = not 0 <= now - self._read_at < _READING_PERIOD
        if reading:
            self._read_at = now
            frame["overview"] = self._overview(now)
        state = None if self._stream is None else self._watch.store.streams.get(self._stream)
        if state is None:
            return frame
        if reading:
            frame["summary"] = _summary(state, now)
        report, points = state.report, self._watch.history.of(state.name)
        if self._is_new("signals", report):
            units = pictures.channel_units(report, state.status) if report else []
            frame["signals"] = report and pictures.signals(report, units, self._picks, self._scaled)
        if reading and self._is_new("spectrum", report):
            frame["spectrum"] = report and pictures.spectrum(report)
            frame["horizon"] = report and pictures.horizon(report)
        if reading and self._is_new("history", points):
            frame["history"] = dict(zip(history.COLUMNS, points.T, strict=True))
        return frame

    def _is_new(self, part: str, source: object) -> bool:
        """Whether `part` was last made from another object, or never; from now on it counts as made from this."""
        is_new = part not in self._sources or self._sources[part] is not source
        self._sources[part] = source
        return is_new

    def _overview(self, now: float) -> dict[str, Any]:
        watch = self._watch
        everyone = [(state, _condition(state, now)) for state in watch.worst_first(now)]
        matched = [
            (state, condition)
            for state, condition in everyone
            if all(word in f"{state.name} {condition}".casefold() for word in self._words)
        ]
        if self._stream is None and matched:
            self._stream = matched[0][0].name
        return {
            "learner": watch.store.learner,
            "address": watch.address,
            "chosen": self._stream,
            "total": len(everyone),
            "matched": len(matched),
            "conditions": Counter(condition for _, condition in everyone),
            "streams": [
                {"name": state.name, "label": printable(state.name), "condition": condition, "pairs": state.pairs}
                for state, condition in matched[:MOST_LISTED]
            ],
        }


def _condition(state: StreamState, now: float) -> str:
    """The board's health in one word, unless something more pressing has put the stream up the list."""
    if state.fresh_alarm(now):
        return "alarm"
    health, status, report = state.health(now), state.status, state.report
    if health != "live":
        return health
    if report and report.forecast and report.forecast.diverged:
        return "diverging"
    return "warning" if status and (status.refused or status.dropped or status.lost or status.warnings) else health


def _summary(state: StreamState, now: float) -> dict[str, Any]:
    status, report, scores = state.status, state.report, state.scores
    units = set(pictures.channel_units(report, status)) if report else set()
    facts = ("channels", "features", "dt", "warmup", "provisional", "refused", "dropped", "lost")
    return {
        "label": printable(state.name),
        "condition": _condition(state, now),
        "predictor": state.predictor(now),
        "pairs": state.pairs,
        "rate": state.rate(now),
        **{name: getattr(status, name, None) for name in facts},
        **{name: getattr(scores, name) for name in ("mse", "persistence_mse", "coverage", "scored", "diverged")},
        "unit": units.pop() if len(units) == 1 else "",
        "horizon": report and report.horizon,
        "radius": report and report.spectral_radius,
        "diverging": bool(report and report.forecast and report.forecast.diverged),
        "latency": state.learn_latency and asdict(state.learn_latency),
        "notes": [printable(note) for note in state.notes[:10]],
        "alarms": [
            {"kind": printable(each.kind), "message": printable(each.message), "pairs": each.pairs, "at": each.raised}
            for each in reversed(state.alarms)
        ],
    }
