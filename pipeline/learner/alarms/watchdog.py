"""Trouble in the pipeline itself, as alarms: silent streams, failed producers, checkpoints, and a late predictor."""

import logging
import os
import time
from dataclasses import dataclass
from typing import NamedTuple

from koopstream.text import duration_text
from koopstream.wire.alarms import PIPELINE_KINDS, AlarmBody, Severity
from koopstream.wire.codec import BadMessage
from koopstream.wire.messages import Report
from koopstream.wire.subscription import Subscription
from pipeline.learner.alarms.register import AlarmRegister
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.state.checkpoints import Checkpoints
from pipeline.learner.streams import Streams

log = logging.getLogger(__name__)

_EVERY = 1.0  # seconds between two checks
_LEAST_SILENCE = 10.0  # seconds
_MOST_LAG = 15.0  # seconds by which reports may trail their streams. The alarm clears below two thirds of it
_STALL = 3.0  # seconds between two checks after which the learner itself was at fault, and gives the others time

_Subject = tuple[str, str, str | None]  # a stream, a kind and a cause. Each has at most one active alarm
_RECOVERIES = {
    "silent": "the stream is no longer silent",
    "producer": "a new producer has come",
    "checkpoint": "the state folder is in order again",
    "predictor": "the predictor is no longer behind",
}


class _Finding(NamedTuple):
    message: str
    severity: Severity = "warning"


@dataclass(slots=True)
class _Reporting:
    """How far the reports of one stream have come."""

    peer: bytes
    awaited: int = 0  # a count of pairs that no report has reached
    since: float | None = None  # when the stream had that count
    pairs: int = 0
    epoch: object = None


class Watchdog:
    """Each check finds what is wrong now, raises what is new, and clears what is no longer so."""

    def __init__(self, streams: Streams, alarms: AlarmRegister, checkpoints: Checkpoints | None) -> None:
        self._streams, self._alarms, self._checkpoints = streams, alarms, checkpoints
        self._reporting: dict[str, _Reporting] = {}
        self._heard_of_predictor = False
        self._started = self._checked = self._awake_since = time.monotonic()

    def note_report(self, peer: bytes, report: Report) -> None:
        if type(pairs := report.body.get("pairs")) is not int:
            return
        state = self._reporting.setdefault(report.stream, _Reporting(peer))
        state.peer, state.pairs, state.epoch, self._heard_of_predictor = peer, pairs, report.body.get("epoch"), True

    def note_subscription(self, subscription: Subscription) -> None:
        """A predictor that has just started is not sent the earlier samples, so it owes no report on them."""
        self._heard_of_predictor |= "samples" in subscription.topics
        for name, state in self._reporting.items():
            if subscription.wants("samples", name) and (served := self._streams.by_name.get(name)):
                state.pairs, state.epoch = served.stream.pairs, served.epoch

    def note_goodbye(self, peer: bytes) -> None:
        """A predictor that was stopped on purpose is not behind."""
        self._reporting = {name: state for name, state in self._reporting.items() if state.peer != peer}

    def check(self, now: float) -> None:
        if now - self._checked < _EVERY:
            return
        if now - self._checked > _STALL:
            self._awake_since = now
        self._checked = now
        self._alarms.clear_stateless()
        active = {}
        for alarm in self._alarms.active():
            if alarm.raising.get("kind") in PIPELINE_KINDS:
                active[alarm.stream, alarm.raising["kind"], alarm.raising.get("cause")] = alarm
        found = self._findings(now, set(active))
        for subject, alarm in active.items():
            if subject not in found:
                self._alarms.clear(alarm, _RECOVERIES[subject[1]])
        for subject, finding in found.items():
            if subject not in active:
                self._raise(subject, finding)

    def _raise(self, subject: _Subject, finding: _Finding) -> None:
        stream, kind, cause = subject
        pairs = self._streams.by_name[stream].stream.pairs if stream else 0
        body = AlarmBody(kind, finding.message, pairs, time.time(), severity=finding.severity, cause=cause)
        try:
            self._alarms.raise_alarm(stream, f"{kind}:{os.urandom(8).hex()}", body)
        except BadMessage as error:
            log.debug("cannot raise an alarm: %s", error)

    def _findings(self, now: float, active: set[_Subject]) -> dict[_Subject, _Finding]:
        found: dict[_Subject, _Finding] = {}
        for name, served in self._streams.by_name.items():
            if served.failed:
                found[name, "producer", None] = _Finding(f"its producer ended in an error: {served.failed}")
            if self._is_silent(served, now, (name, "silent", None) in active):
                silence = duration_text(round(now - served.learned_at))
                found[name, "silent", None] = _Finding(
                    f"no samples have come for {silence}, and the stream has not ended"
                )
        if self._checkpoints and (trouble := self._checkpoints.summary()):
            found["", "checkpoint", "saving"] = _Finding(trouble, "critical")
        if unreadable := list(self._streams.unreadable.values()):
            text = f"{len(unreadable):,} stream(s) cannot be loaded: {unreadable[0]}"
            found["", "checkpoint", "loading"] = _Finding(text, "critical")
        if lag := self._predictor_lag(now, ("", "predictor", None) in active):
            found["", "predictor", None] = _Finding(lag)
        return found

    def _is_silent(self, served: ServedStream, now: float, was_silent: bool) -> bool:
        if was_silent and served.learned_at <= self._started and not served.ended:
            return True  # it was silent before the learner's restart
        silence = now - (served.learned_at if was_silent else max(served.learned_at, self._awake_since))
        if silence < (2 * _EVERY if was_silent else _LEAST_SILENCE) or served.ended or not served.producers:
            return False
        return was_silent or (silence > 3 * _usual_pause(served) and not served.trouble)

    def _predictor_lag(self, now: float, was_behind: bool) -> str:
        lags = []
        for name, state in list(self._reporting.items()):
            if (served := self._streams.by_name.get(name)) is None:
                del self._reporting[name]
                continue
            reported = state.pairs if state.epoch == served.epoch else 0
            if state.since is None or reported >= state.awaited or served.stream.pairs < state.awaited:
                state.awaited, state.since = served.stream.pairs, now if reported < served.stream.pairs else None
            if state.since is not None:
                lags.append(now - (state.since if was_behind else max(state.since, self._awake_since)))
        late = [lag for lag in lags if lag > (_MOST_LAG * 2 / 3 if was_behind else _MOST_LAG)]
        if late or (was_behind and not self._heard_of_predictor):
            lag = duration_text(round(max(late, default=0)))
            return f"the predictor is behind or gone: its reports on {len(late):,} stream(s) are {lag} late"
        return ""


def _usual_pause(served: ServedStream) -> float:
    """The second longest of the recent pauses, so that one outage is not taken for the stream's habit.

    Until the stream has shown its habit, a connected producer may be waiting for its next sample.
    """
    if len(served.pauses) >= 2:
        return sorted(served.pauses)[-2]
    return (served.stream.dt or 0.0) if served.connected else 0.0
