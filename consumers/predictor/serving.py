"""The predictor as a role: it shares its time between the streams, and posts what it finds."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from consumers.board import MOST_STREAMS
from consumers.listening import batches
from consumers.predictor.backlog import Backlog
from consumers.predictor.tracker import Tracker
from koopstream.analysis.analyst import Analyst
from koopstream.feed import Feed
from koopstream.keys import Keys
from koopstream.learning.model import Model
from koopstream.link import Context
from koopstream.wire.events import Samples

log = logging.getLogger(__name__)

_SLICE = 0.02  # seconds of work between two polls, at least
_MODEL_WAIT = 0.005  # seconds for which a report waits for the model that has learned its samples
_REVIEW_PERIODS = (1.0, 30.0)  # the least and most seconds between two reviews of a stream that changes
_REVIEW_SHARE = 0.1  # of the time
_MEMORY = 128 << 20  # bytes for all backlogs, and as much for all open forecasts
_STREAM_MEMORY = (32 << 10, 8 << 20)  # the least and most of that for one stream


class Outlet(Protocol):
    def post_report(self, stream: str, body: dict[str, Any]) -> None: ...

    def post_alarm(self, stream: str, id: str, body: dict[str, Any]) -> None: ...


@dataclass(eq=False)
class _Lane:
    name: str
    backlog: Backlog
    tracker: Tracker
    served: float = 0.0  # seconds of work, on a scale that all lanes share
    report_at: float = math.inf  # when what the tracker has taken in must go out
    reviewed: bool = True  # nothing has changed since the last review
    review_at: float = 0.0
    failures: int = 0

    @property
    def ready_at(self) -> float:
        return 0.0 if self.backlog else min(self.report_at, math.inf if self.reviewed else self.review_at)


class Predictor:
    """The stream that has had the least time goes first, so that a flood on one costs the others little.

    A report follows each step at once. Within a review period of any change, another follows with fresh modes and
    advice, which is also the final report of a stream that has gone quiet.
    """

    def __init__(
        self, outlet: Outlet, new_analyst: Callable[[], Analyst], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._outlet, self._new_analyst, self._clock = outlet, new_analyst, clock
        self._lanes: dict[str, _Lane] = {}
        self._busy: dict[str, _Lane] = {}  # those with something left to do
        self._served = 0.0  # by the lane that went last: a quiet stream saves up no time

    def take(self, batch: Iterable[object]) -> None:
        now = self._clock()
        for event in batch:
            if isinstance(event, Model | Samples) and event.stream is not None:
                lane = self._busy[event.stream] = self._lanes.get(event.stream) or self._open(event.stream)
                lane.backlog.add(event, now)

    def pause(self) -> float:
        """Seconds until there is work, if nothing arrives."""
        return max(0.0, min((lane.ready_at for lane in self._busy.values()), default=math.inf) - self._clock())

    def work(self, seconds: float) -> None:
        """Give each stream that is ready one turn, or as many as fit into about this long."""
        began = now = self._clock()
        ready = (lane for lane in self._busy.values() if lane.ready_at <= began)
        for lane in sorted(ready, key=lambda lane: lane.served):
            self._served = max(self._served, lane.served)
            self._guarded_turn(lane, now)
            lane.served, now = self._served - now + (ended := self._clock()), ended
            if lane.ready_at == math.inf:
                del self._busy[lane.name]
            if now - began >= seconds:
                return

    def _open(self, name: str) -> _Lane:
        if len(self._lanes) >= MOST_STREAMS:
            self._busy.pop(self._lanes.pop(next(iter(self._lanes))).name, None)
        lane = self._lanes[name] = _Lane(name, Backlog(self._memory()), Tracker(self._new_analyst()), self._served)
        return lane

    def _memory(self) -> int:
        least, most = _STREAM_MEMORY
        return min(max(_MEMORY // (len(self._lanes) + 1), least), most)

    def _guarded_turn(self, lane: _Lane, now: float) -> None:
        lane.backlog.memory = lane.tracker.analyst.memory = self._memory()
        try:
            with np.errstate(all="ignore"):
                self._turn(lane, now)
        except Exception as error:  # whatever one stream's numbers do, the other streams go on
            lane.tracker, lane.report_at, lane.reviewed = Tracker(self._new_analyst()), math.inf, True
            lane.failures += 1
            if lane.failures.bit_count() == 1:  # the 1st, 2nd, 4th, ...
                log.warning("%s: cannot forecast (%r); starting again from its next model", lane.name, error)

    def _turn(self, lane: _Lane, now: float) -> None:
        tracker, backlog = lane.tracker, lane.backlog
        if backlog:
            for alarm in tracker.step(backlog.take(now)):
                self._outlet.post_alarm(lane.name, f"{alarm.kind}:{backlog.epoch}:{alarm.pairs}", alarm.to_body())
            lane.report_at, lane.reviewed = min(lane.report_at, now + _MODEL_WAIT), False
        model = tracker.analyst.model
        if lane.report_at < math.inf and (now >= lane.report_at or (model and model.pairs >= backlog.pairs)):
            self._report(lane)
        if not lane.reviewed and now >= lane.review_at:
            began = self._clock()
            tracker.review()
            self._report(lane)
            least, most = _REVIEW_PERIODS
            period = (self._clock() - began) * len(self._busy) / _REVIEW_SHARE
            lane.reviewed, lane.review_at = True, now + min(max(period, least), most)

    def _report(self, lane: _Lane) -> None:
        lane.report_at = math.inf
        if report := lane.tracker.report():
            self._outlet.post_report(lane.name, report.to_body())


def serve(
    address: str,
    stop: threading.Event,
    new_analyst: Callable[[], Analyst] = Analyst,
    *,
    streams: Sequence[str] = (),
    keys: Keys | None = None,
    context: Context | None = None,
) -> None:
    """Forecast the learner's streams until `stop` is set."""
    with Feed(address, ("model", "samples"), streams=streams, keys=keys, context=context) as feed:
        predictor = Predictor(feed, new_analyst)
        polled = time.thread_time()
        for batch in batches(feed, stop, lambda: min(predictor.pause(), 0.1)):
            predictor.take(batch)
            # Under a flood, reading gets at most half of the time: the learner drops what is not read.
            predictor.work(max(_SLICE, time.thread_time() - polled))
            polled = time.thread_time()
