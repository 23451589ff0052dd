"""What is known of each stream, folded from a Feed's events. The monitor and the dashboard both read it.

There is no clock here: `now` is an argument, in seconds since 1970.
"""

import heapq
import itertools
import logging
import math
import statistics
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from consumers.alarm_log import AlarmLog, StreamAlarm, most_severe_first
from consumers.report import Latency, Report, ReportedScores
from koopstream.errors import InputError
from koopstream.wire import events

log = logging.getLogger(__name__)

TOPICS = ("status", "report", "alarm_state")  # what a Feed for a StatusStore subscribes to
PATIENCE = 5.0  # seconds of silence after which something is stale
_SHRUNK_PATIENCE = 15.0  # the same for the reports of a predictor that has said that it is short of time
MOST_STREAMS = 20_000
_MOST_UNPLACED = 1000
_STATUS_PERIOD = 1.0  # a stream that changes has a status at least this often

Health = Literal["warming up", "live", "ended", "stale"]
Presence = Literal["absent", "live", "stale"]  # absent: never heard


@dataclass(eq=False)
class StreamState:
    """The newest status and report of one stream, and its alarms."""

    name: str
    status: events.Status | None = None
    report: Report | None = None
    alarm_log: AlarmLog = field(default_factory=AlarmLog)
    status_at: float = 0.0  # when the status came
    report_at: float = 0.0
    _marks: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=8))  # (time of a pair, its count)
    _unreported_since: float | None = None  # when the learner first got ahead of the newest report

    @property
    def pairs(self) -> int:
        """The pairs learned, by the status or by the report, whichever is newer."""
        status, report = self.status, self.report
        if status is None:
            return report.pairs if report else 0
        return max(status.pairs, report.pairs if report and report.epoch == status.epoch else 0)

    @property
    def alarms(self) -> list[StreamAlarm]:
        """Every active alarm and the latest cleared ones, in the order in which they were raised."""
        return self.alarm_log.history()

    @property
    def active_alarms(self) -> list[StreamAlarm]:
        """The most severe comes first, and the newest among equals."""
        return self.alarm_log.active

    @property
    def worst_alarm(self) -> StreamAlarm | None:
        """The most severe active alarm, which is the one that every view shows."""
        return next(iter(self.alarm_log.active), None)

    @property
    def alarm_counts(self) -> Counter[str]:
        """How many alarms of each kind have been heard of."""
        return self.alarm_log.counts

    @property
    def scores(self) -> ReportedScores:
        return self.report.scores if self.report else ReportedScores()

    @property
    def learn_latency(self) -> Latency | None:
        """From sample to K."""
        given = self.status.latency_ms if self.status else None
        return Latency(given["p50"], given["p99"], given["max"]) if given else None

    @property
    def forecast_latency(self) -> Latency | None:
        """From sample to forecast."""
        return self.report.latency_ms if self.report else None

    @property
    def notes(self) -> list[str]:
        """The learner's warnings, then the predictor's advice."""
        return [*(self.status.warnings if self.status else ()), *(self.report.advice if self.report else ())]

    def health(self, now: float) -> Health:
        if self.status is None:
            return "warming up"
        if self.status.ended:
            return "ended"
        if now - self._marks[-1][0] > self._patience(self.status):
            return "stale"
        return "warming up" if self.status.provisional or not self.status.pairs else "live"

    def rate(self, now: float) -> float | None:
        """Pairs a second, over the last few statuses."""
        if self.health(now) in ("ended", "stale"):
            return 0.0
        if len(self._marks) < 2 or (span := self._marks[-1][0] - self._marks[0][0]) <= 0:
            return None
        return (self._marks[-1][1] - self._marks[0][1]) / span

    def predictor(self, now: float) -> Presence:
        """The predictor is stale once the learner has been ahead of the newest report for too long."""
        if self.report is None:
            return "absent"
        patience = _SHRUNK_PATIENCE if self.report.shrunk else PATIENCE
        behind = self._unreported_since is not None and now - self._unreported_since > patience
        return "stale" if behind else "live"

    def trouble(self, now: float) -> tuple[float, ...]:
        """A sort key that is larger for a worse stream. An alarm that only informs does not move a stream up."""
        health, status, report = self.health(now), self.status, self.report
        error = self.scores.relative_error
        return (
            self.worst_alarm.rank if self.worst_alarm else 0,
            health == "stale",
            health != "ended",
            bool(report and report.forecast and report.forecast.diverged),
            bool(status and (status.refused or status.dropped or status.lost or status.warnings)),
            # To the nearest power of two, or rows with like errors would trade places at every refresh.
            -math.inf if not error or not error > 0 else round(math.log2(min(error, 1e300))),
        )

    def take_status(self, status: events.Status, now: float) -> None:
        if self.status and status.created != self.status.created and self.status.created:
            self.report = self._unreported_since = None  # it was about the stream before its reset
        if self.status and (status.epoch != self.status.epoch or status.pairs < self.status.pairs):
            self._marks.clear()
        mark = (now - (status.idle or 0.0), status.pairs)
        if not self._marks or status.pairs != self._marks[-1][1]:
            if len(self._marks) > 2 and self.health(now) in ("ended", "stale"):
                self._marks.clear()  # a pause is no part of the rate
            self._marks.append(mark)
            if self.report and (status.epoch != self.report.epoch or status.pairs > self.report.pairs):
                self._unreported_since = self._unreported_since or now
        self.status, self.status_at = status, now

    def take_report(self, report: Report, now: float) -> None:
        behind = self.status and (report.epoch != self.status.epoch or report.pairs < self.status.pairs)
        self.report, self.report_at, self._unreported_since = report, now, now if behind else None

    def _patience(self, status: events.Status) -> float:
        """A stream that is sampled slowly may be silent for three of its own intervals."""
        gaps = [later[0] - earlier[0] for earlier, later in itertools.pairwise(self._marks)]
        usual = statistics.median(gaps) if gaps else (status.dt or 0.0) * bool(status.producers)
        return max(PATIENCE, 3 * usual + _STATUS_PERIOD)


class StatusStore:
    """The state of every stream. Give it each batch of a Feed of `TOPICS` with `update`, empty batches too."""

    def __init__(self) -> None:
        self.streams: dict[str, StreamState] = {}
        self.pipeline_alarms = AlarmLog()  # those about no one stream: failing checkpoints, a predictor that is behind
        self.malformed = 0  # reports that were refused
        self.learner: Presence = "absent"
        self._unplaced: dict[str, AlarmLog] = {}  # the cleared alarms of streams that are not known
        self._report_at: float | None = None

    def update(self, batch: Iterable[object], connected: bool, now: float) -> list[StreamAlarm]:
        """Fold in what `Feed.poll` gave, with `Feed.connected`. Returns the alarms that were raised or cleared."""
        if connected:
            self.learner = "live"
        elif self.learner == "live":
            self.learner = "stale"
        changed = []
        for event in batch:
            try:
                if isinstance(event, events.Status) and event.deleted:
                    self.streams.pop(event.stream, None)
                elif isinstance(event, events.Status):
                    self._state(event.stream).take_status(event, now)
                elif isinstance(event, events.Report):
                    report = Report.from_body(event.body)
                    self._state(event.stream).take_report(report, now)
                    self._report_at = now
                elif isinstance(event, events.AlarmState) and self._take_alarm(alarm := StreamAlarm.of(event)):
                    changed.append(alarm)
            except InputError as error:
                self.malformed += 1
                if self.malformed.bit_count() == 1:  # the 1st, 2nd, 4th, ...
                    log.warning("ignored a malformed message (%d so far): %s", self.malformed, error)
        return changed

    def predictor(self, now: float) -> Presence:
        """The predictor is stale if it owes some stream a report, and has sent none for any stream of late."""
        if self._report_at is None:
            return "absent"
        silent = now - self._report_at > PATIENCE
        return "stale" if silent and any(each.predictor(now) == "stale" for each in self.streams.values()) else "live"

    def active_alarms(self) -> list[StreamAlarm]:
        """Those of all streams and of the pipeline. The most severe comes first, and the newest among equals."""
        return most_severe_first(alarm for each in self._alarm_logs() for alarm in each.active)

    def alarm_history(self, most: int = 1000) -> list[StreamAlarm]:
        """The latest alarms of all streams and of the pipeline, active or cleared, newest first."""
        alarms = (alarm for each in self._alarm_logs() for alarm in each.history())
        return heapq.nlargest(most, alarms, key=lambda alarm: alarm.raised)

    def worst_first(self, now: float, containing: str = "") -> list[StreamState]:
        """The streams whose names contain the given text, in any case. Equals stand in the order of their names."""
        wanted = containing.casefold()
        chosen = [self.streams[name] for name in sorted(self.streams) if wanted in name.casefold()]
        return sorted(chosen, key=lambda state: state.trouble(now), reverse=True)

    def _alarm_logs(self) -> list[AlarmLog]:
        return [self.pipeline_alarms, *(state.alarm_log for state in self.streams.values())]

    def _take_alarm(self, alarm: StreamAlarm) -> bool:
        if not alarm.stream:
            return self.pipeline_alarms.take(alarm)
        if not alarm.active and alarm.stream not in self.streams:
            # The history of a deleted stream must not bring it back, but this stream's status may be still to come.
            self._unplaced.setdefault(alarm.stream, AlarmLog()).take(alarm)
            if len(self._unplaced) > _MOST_UNPLACED:
                del self._unplaced[next(iter(self._unplaced))]
            return False
        return self._state(alarm.stream).alarm_log.take(alarm)

    def _state(self, name: str) -> StreamState:
        """The streams are kept in the order in which they were last heard of, so the first is the one to forget."""
        state = self.streams.pop(name, None) or StreamState(name, alarm_log=self._unplaced.pop(name, AlarmLog()))
        self.streams[name] = state
        if len(self.streams) > MOST_STREAMS:
            del self.streams[next(iter(self.streams))]
        return state
