"""What one open page is sent: frames of named parts, each of which is sent only when it has changed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from consumers.dashboard import history, oscillations, pictures, summaries
from consumers.dashboard.backend import Backend
from consumers.dashboard.overview import MOST_LISTED
from consumers.dashboard.past import ESTIMATE_COLUMNS, StreamPast
from consumers.dashboard.timeline import clock_of, row_times
from consumers.report import Report
from consumers.status_store import StreamState

_READING_PERIOD = 0.5  # seconds; figures and tables that change faster cannot be read


class FrameBuilder:
    """Holds one page's choices, from its query string, and remembers what it was last sent. It queues nothing.

    `view` is "streams" for the first page, "stream" for one stream, or "review" for one of its alarms. With no `view`,
    both the table and one stream are sent, and the worst stream stands in for a missing `stream`.
    """

    def __init__(self, backend: Backend, query: Mapping[str, str]) -> None:
        self._backend, self._view, self._alarm = backend, query.get("view"), query.get("alarm")
        self._stream = None if self._view == "streams" else query.get("stream")
        self._words = query.get("filter", "").casefold().split()[:10]
        self._sort, self._page = query.get("sort", ""), next(iter(_counts(query, "page")), 0)
        self._picks, self._input_picks = _counts(query, "picks"), _counts(query, "inputs")
        self._scaled = {"true": True, "false": False}.get(query.get("scaled", ""))
        self._frequency, self._span, self._trend_span = (_size(query, key) for key in ("frequency", "span", "trend"))
        self._lead: str | None = None  # the channel that is drawn first
        self._weakest: float | None = None  # the frequency of the oscillation that was last taken for the weakest
        self._sources: dict[str, Any] = {}
        self._read_at = 0.0

    def frame(self, now: float) -> dict[str, Any]:
        """The parts that are new since the last frame. The overview always comes twice a second, as a sign of life."""
        frame: dict[str, Any] = {}
        reading = not 0 <= now - self._read_at < _READING_PERIOD
        if reading:
            self._read_at = now
            frame |= self._all_streams(now)
        state = None if self._stream is None else self._backend.store.streams.get(self._stream)
        if self._view == "review":
            return frame | {"review": self._review(state)} if reading else frame
        if state is None:
            return frame
        if reading:
            found = oscillations.tracked(state)
            weakest = oscillations.weakest(state, found, self._weakest)
            self._weakest = weakest.overall.frequency_hz if weakest else self._weakest
            frame["summary"] = summaries.summary(state, now, weakest.current if weakest else None)
            if self._is_new("spectrum", state.report):
                frame |= self._analysis(state, found, oscillations.nearest(found, self._frequency) or weakest)
        # The envelope takes the place of the live samples, so neither needs to come faster than it can be read.
        if (reading or not self._span) and self._is_new("signals", state.report):
            frame["signals"] = state.report and self._signals(state, state.report)
        if reading and self._is_new("history", points := self._backend.history.of(state.name)):
            frame["history"] = dict(zip(history.COLUMNS, points.T, strict=True))
        return frame

    def _is_new(self, part: str, source: object) -> bool:
        """Whether `source` is another object than the one from which `part` was last made. It is remembered."""
        is_new = part not in self._sources or self._sources[part] is not source
        self._sources[part] = source
        return is_new

    def _all_streams(self, now: float) -> dict[str, Any]:
        backend, overview = self._backend, self._backend.overview(now)
        is_listing = self._view in (None, "streams")
        table = overview.table(self._words, self._sort, self._page, MOST_LISTED if is_listing else 0)
        if self._stream is None and self._view is None and table["streams"]:
            self._stream = table["streams"][0]["name"]
        about = {"learner": backend.store.learner, "address": backend.address, "chosen": self._stream, "now": now}
        parts = {"overview": about | table | {"predictor": backend.store.predictor(now)}}
        if self._view == "streams" and self._is_new("alarms", overview):
            parts["alarms"] = overview.alarms(self._words)
        return parts

    def _review(self, state: StreamState | None) -> dict[str, Any]:
        known = state.alarms if state else [] if self._stream else self._backend.store.pipeline_alarms.history()
        alarms = [summaries.alarm_fields(alarm, state) for alarm in reversed(known)]
        return {"alarm": next((alarm for alarm in alarms if alarm["id"] == self._alarm), None), "others": alarms}

    def _signals(self, state: StreamState, report: Report) -> dict[str, Any]:
        # Only an alarm replaces the leading channel, or the chart would jump whenever two channels traded places.
        alarmed = next((alarm.channel for alarm in state.active_alarms if alarm.rank and alarm.channel), None)
        weakest = report.weakest_oscillation
        self._lead = alarmed or self._lead or (weakest.channel if weakest else None)
        picks = pictures.picked_channels(report, self._picks, self._lead)
        inputs = pictures.picked_inputs(report, self._input_picks)
        signals = pictures.signals(report, state.status, picks, inputs, self._scaled)
        past = self._backend.pasts.of(state.name)
        signals["kept"], signals["envelope"] = past.kept["samples"] if past else 0.0, None
        if past and self._span and past.fits(report):
            times, lows, highs = past.envelope(self._span, [*picks, *(len(report.channels) + each for each in inputs)])
            signals["envelope"] = {"times": times, "lows": lows.T, "highs": highs.T}
        return signals

    def _analysis(
        self, state: StreamState, found: list[oscillations.Tracked], chosen: oscillations.Tracked | None
    ) -> dict[str, Any]:
        report, past = state.report, self._backend.pasts.of(state.name)
        return {
            "spectrum": report and pictures.spectrum(report),
            "horizon": report and pictures.horizon(report),
            "oscillations": oscillations.panel(state, found, chosen),
            "trend": self._trend(state.name, past, chosen, found) if past and chosen else None,
        }

    @np.errstate(all="ignore")
    def _trend(
        self, stream: str, past: StreamPast, chosen: oscillations.Tracked, found: list[oscillations.Tracked]
    ) -> dict[str, Any]:
        rows = oscillations.course(past, chosen, found, self._trend_span)
        trend = {
            **dict(zip(("time", *ESTIMATE_COLUMNS), rows.T, strict=True)),
            "clock": clock_of(row_times(past.report), past.report.dt),
            "kept": past.kept["estimates"],
            "cycles": oscillations.TREND_CYCLES,
            "direction": oscillations.trend(rows)["direction"],
            "reference": None,
        }
        if (reference := self._backend.references.get(stream)) and len(rows):
            times = np.linspace(rows[0, 0], rows[-1, 0], 400)
            frequency, damping = reference.at(times)
            if oscillations.nearest(found, frequency[-1]) is chosen:
                trend["reference"] = {"time": times, "frequency": frequency, "damping": damping}
        return trend


def _counts(query: Mapping[str, str], key: str) -> list[int]:
    return [int(text) for text in query.get(key, "").split(",") if text.isdecimal() and len(text) < 9]


def _size(query: Mapping[str, str], key: str) -> float | None:
    """A positive number, which may be infinite, or None for anything else."""
    try:
        number = float(query.get(key, math.nan))
    except ValueError:
        return None
    return number if number > 0 else None
