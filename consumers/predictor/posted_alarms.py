"""Keeps the learner's register of alarms in step with one stream's analysis, across restarts of either.

The register outlives the predictor, so a predictor may find active alarms there that its analysis has not raised. It
adopts them. If the analysis then raises an alarm about the same thing, that is the adopted alarm, under its old id,
and nothing is announced. If the analysis has seen enough samples and raises none, the adopted alarm is cleared.
"""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from consumers.alarm_log import RANKS
from consumers.predictor.description import Description
from koopstream.analysis.alarms import Alarm
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.ingest.block import Block
from koopstream.wire.alarms import AlarmBody

KINDS = ("oscillation", "change", "sensor")  # those that a predictor raises
_SAME_FREQUENCY = 0.1  # the relative difference within which two estimates are of one oscillation
_PATIENCE_ROWS, _PATIENCE_CYCLES = 500, 100  # an analysis needs both before its silence shows that a cause has gone

Post = tuple[str, AlarmBody]  # with its id


@dataclass
class _Active:
    body: AlarmBody
    source: str | None = None  # the id that the analysis has for it; None for one that is only adopted
    rows: int = 0  # seen since it was adopted
    reading: float = math.nan  # the first that an adopted sensor alarm's channel has given since


class PostedAlarms:
    """The alarms that the learner has, or should have, as active for one stream."""

    def __init__(self) -> None:
        self._active: dict[str, _Active] = {}
        # An analysis from an older save may hold an alarm that has been cleared since. By the analysis's id, these are
        # the rows after which such an alarm is raised anew, should the analysis not have cleared it too.
        self._disputed: dict[str, int] = {}
        self._cleared: deque[str] = deque(maxlen=100)  # the learner's echo of their raisings may still be on its way

    def active(self) -> list[Post]:
        return [(id, each.body) for id, each in self._active.items()]

    def hear(self, id: str, body: AlarmBody) -> None:
        """Take note of the state that an alarm of one of `KINDS` has in the learner's register."""
        if body.state == "active":
            if id not in self._cleared:
                self._active.setdefault(id, _Active(body))
        elif (gone := self._active.pop(id, None)) and gone.source:
            self._disputed[gone.source] = _PATIENCE_ROWS

    def detach(self) -> None:
        """The analysis starts again from nothing, so all active alarms become adopted ones."""
        self._active = {id: _Active(each.body) for id, each in self._active.items()}
        self._disputed.clear()

    def follow(self, alarms: Sequence[Alarm], pairs_at: Callable[[int], int]) -> list[tuple[Post, Alarm]]:
        """What is to be posted for the analysis's raisings and clearings. `pairs_at` gives a row's count of pairs."""
        posts: list[tuple[Post, Alarm]] = []
        for index, alarm in enumerate(alarms):
            if alarm.state == "active":
                posts += [(post, alarm) for post in self._raise(alarm, pairs_at(alarm.sample))]
                continue
            self._disputed.pop(alarm.id, None)
            for id in [id for id, each in self._active.items() if each.source == alarm.id]:
                body = self._active[id].body
                # The analysis changes a severity by clearing and raising. An adopted alarm may have that one already.
                successors = (each for each in alarms[index:] if (each.state, each.sample) == ("active", alarm.sample))
                if any(_same_subject(body, each) and each.severity == body.severity for each in successors):
                    self._active[id] = _Active(body)
                else:
                    posts.append((self._clear(id, alarm.message, alarm.time, pairs_at(alarm.sample)), alarm))
        return posts

    def settle(self, block: Block, analysis: StreamAnalysis, description: Description, pairs: int) -> list[Post]:
        """After the analysis has taken `block`: clear the adopted alarms whose cause has gone, and end disputes."""
        posts = []
        for id, adopted in [(id, each) for id, each in self._active.items() if each.source is None]:
            adopted.rows += len(block)
            if reason := _why_over(adopted, block, analysis, description):
                posts.append(self._clear(id, reason, float(block.times[-1]), pairs))
        if self._disputed:
            self._disputed = {source: rows - len(block) for source, rows in self._disputed.items()}
            for alarm in analysis.active_alarms():
                if self._disputed.get(alarm.id, 1) <= 0:
                    posts += self._raise(replace(alarm, time=float(block.times[-1])), pairs)
            self._disputed = {source: rows for source, rows in self._disputed.items() if rows > 0}
        return posts

    def state(self) -> dict[str, Any]:
        active = [{"id": id, **asdict(each)} for id, each in self._active.items()]
        return {"active": active, "disputed": [list(item) for item in self._disputed.items()]}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._active = {
            each["id"]: _Active(AlarmBody.from_body(each["body"]), each["source"], each["rows"], each["reading"])
            for each in state["active"]
        }
        self._disputed = dict(state["disputed"])

    def _raise(self, alarm: Alarm, pairs: int) -> list[Post]:
        posts: list[Post] = []
        for id, adopted in list(self._active.items()):
            if adopted.source is None and _same_subject(adopted.body, alarm):
                # To a new analysis, an oscillation that had appeared looks like one that was always there.
                if RANKS[alarm.severity] <= RANKS[adopted.body.severity]:
                    adopted.source = alarm.id
                    return posts
                posts.append(self._clear(id, f"it has become worse: {alarm.message}", alarm.time, pairs))
        details: dict[str, Any] = {
            name: alarm.details[name]
            for name in ("frequency_hz", "damping_ratio", "channel", "cause")
            if name in alarm.details
        }
        body = AlarmBody(
            alarm.kind,
            alarm.message,
            pairs,
            time.time(),
            severity=alarm.severity,
            time=_known(alarm.time),
            **details,
        )
        # Counts of rows and pairs start again after some restarts, so only chance keeps an id from being used twice.
        id = f"{alarm.kind}-{os.urandom(6).hex()}"
        self._active[id] = _Active(body, alarm.id)
        return [*posts, (id, body)]

    def _clear(self, id: str, message: str, own_time: float, pairs: int) -> Post:
        self._cleared.append(id)
        return id, replace(
            self._active.pop(id).body,
            state="cleared",
            cleared=time.time(),
            cleared_time=_known(own_time),
            cleared_pairs=pairs,
            cleared_message=message,
        )


def _same_subject(body: AlarmBody, alarm: Alarm) -> bool:
    if body.kind != alarm.kind:
        return False
    if body.kind == "oscillation":
        return _is_near(body, float(alarm.details["frequency_hz"]))
    return body.kind == "change" or body.channel == alarm.details.get("channel")


def _is_near(body: AlarmBody, frequency: float) -> bool:
    return abs((body.frequency_hz or 0.0) - frequency) <= _SAME_FREQUENCY * frequency


def _why_over(adopted: _Active, block: Block, analysis: StreamAnalysis, description: Description) -> str | None:
    """The line that clears an adopted alarm, or None while its cause may still be there."""
    body = adopted.body
    if body.kind == "sensor" and body.channel in description.channels:
        # A new analysis cannot tell a stuck sensor from a constant, so the readings themselves decide.
        column = block.values[:, description.channels.index(body.channel)]
        readings = column[np.isfinite(column)]
        if len(readings) and math.isnan(adopted.reading):
            adopted.reading = float(readings[0])
        held = body.cause == "stuck" or adopted.rows < _PATIENCE_ROWS
        back = (readings != adopted.reading).any() if held else len(readings) == len(column)
        return f"{body.channel} has readings again" if back else None
    if adopted.rows < _PATIENCE_ROWS:
        return None
    if body.kind != "oscillation":
        return "the cause has not been seen since the predictor's restart"
    cycles = adopted.rows * (body.frequency_hz or math.inf) * (description.dt or 1.0)
    if cycles < _PATIENCE_CYCLES or _is_still_weak(body, analysis):
        return None
    return "the oscillation has given no cause for alarm since the predictor's restart"


def _is_still_weak(body: AlarmBody, analysis: StreamAnalysis) -> bool:
    """A damping that is probably below the threshold raises no alarm yet, but is no reason to clear one either."""
    low, high = analysis.options.band or (0.0, math.inf)
    return any(
        _is_near(body, each.frequency_hz)
        and low <= each.frequency_hz <= high
        and each.damping_ratio < analysis.options.damping
        for each in analysis.recent_oscillations()
    )


def _known(own_time: float) -> float | None:
    return own_time if math.isfinite(own_time) else None
