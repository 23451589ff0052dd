"""The predictor as a role: it shares its time between the streams, and posts what it finds."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from consumers.listening import batches
from consumers.predictor.backlog import Backlog
from consumers.predictor.tracker import Tracker
from consumers.status_store import MOST_STREAMS
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.clients.feed import Feed
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context
from koopstream.learning.model import Model
from koopstream.wire.events import Samples

log = logging.getLogger(__name__)

_SLICE = 0.02  # seconds of work between two polls, at least
_MODEL_WAIT = 0.005  # seconds for which a report waits for the model that has learned its samples
_REVIEW_PERIOD = 1.0  # the least seconds between two reviews of a stream
_REVIEW_SHARE = 0.1  # of the time, at most, goes to reviews of streams that keep changing
_FIRST_REVIEWS = 0.05  # seconds between those of new streams, so that thousands all get a forecast first
_QUIET = 2.0  # seconds of silence after which a stream is reviewed in any case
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
    quiet_at: float = math.inf  # when it will count as quiet; never, once its last change has been reviewed
    next_review: float = 0.0
    failures: int = 0

    @property
    def review_at(self) -> float:
        return min(self.next_review, self.quiet_at) if self.quiet_at < math.inf else math.inf

    @property
    def ready_at(self) -> float:
        return 0.0 if self.backlog else min(self.report_at, self.review_at)


class Predictor:
    """The stream that has had the least time goes first, so that a flood on one costs the others little.

    A report follows each step at once. Now and then, and always when a stream has gone quiet, a review brings its modes
    and advice up to date. `work_clock` measures work: time lost to other processes is no stream's fault.
    """

    def __init__(
        self,
        outlet: Outlet,
        new_analysis: Callable[[], StreamAnalysis],
        clock: Callable[[], float] = time.monotonic,
        work_clock: Callable[[], float] = time.thread_time,
    ) -> None:
        self._outlet, self._new_analysis, self._clock, self._work_clock = outlet, new_analysis, clock, work_clock
        self._lanes: dict[str, _Lane] = {}
        self._busy: dict[str, _Lane] = {}  # those with something left to do
        self._served = 0.0  # by the lane that went last: a quiet stream saves up no time

    def take(self, batch: Iterable[object]) -> None:
        now = self._clock()
        for event in batch:
            if isinstance(event, Model | Samples) and event.stream is not None:
                lane = self._busy[event.stream] = self._lanes.get(event.stream) or self._open(event.stream)
                lane.backlog.add(event, now)
                lane.quiet_at = now + _QUIET

    def pause(self) -> float:
        """Seconds until there is work, if nothing arrives."""
        return max(0.0, min((lane.ready_at for lane in self._busy.values()), default=math.inf) - self._clock())

    def work(self, seconds: float) -> None:
        """Give each stream that is ready one turn, or as many as fit into about this long."""
        began = self._clock()
        ready = (lane for lane in self._busy.values() if lane.ready_at <= began)
        for lane in sorted(ready, key=lambda lane: lane.served):
            self._served, worked = max(self._served, lane.served), self._work_clock()
            self._guarded_turn(lane, self._clock())
            lane.served = self._served + self._work_clock() - worked
            if lane.ready_at == math.inf:
                del self._busy[lane.name]
            if self._clock() - began >= seconds:
                return

    def _open(self, name: str) -> _Lane:
        if len(self._lanes) >= MOST_STREAMS:
            self._busy.pop(self._lanes.pop(next(iter(self._lanes))).name, None)
        lane = self._lanes[name] = _Lane(name, Backlog(self._memory()), Tracker(self._new_analysis()), self._served)
        lane.next_review = self._clock() + _FIRST_REVIEWS * (len(self._lanes) - 1)
        return lane

    def _memory(self) -> int:
        least, most = _STREAM_MEMORY
        return min(max(_MEMORY // (len(self._lanes) + 1), least), most)

    def _guarded_turn(self, lane: _Lane, now: float) -> None:
        lane.backlog.memory = lane.tracker.analysis.memory = self._memory()
        try:
            with np.errstate(all="ignore"):
                self._turn(lane, now)
        except Exception as error:  # whatever one stream's numbers do, the other streams go on
            lane.tracker, lane.report_at, lane.quiet_at = Tracker(self._new_analysis()), math.inf, math.inf
            lane.failures += 1
            if lane.failures.bit_count() == 1:  # the 1st, 2nd, 4th, ...
                log.warning("%s: cannot forecast (%r); starting again from its next model", lane.name, error)

    def _turn(self, lane: _Lane, now: float) -> None:
        tracker, backlog = lane.tracker, lane.backlog
        if backlog:
            for alarm in tracker.step(backlog.take(now)):
                self._outlet.post_alarm(lane.name, f"{alarm.kind}:{backlog.epoch}:{alarm.pairs}", alarm.to_body())
            lane.report_at = min(lane.report_at, now + _MODEL_WAIT)
            lane.quiet_at = min(lane.quiet_at, now + _QUIET)
        model = tracker.analysis.model
        if lane.report_at < math.inf and (now >= lane.report_at or (model and model.pairs >= backlog.pairs)):
            self._report(lane)
        if now >= lane.review_at:
            worked = self._work_clock()
            tracker.review()
            self._report(lane)
            period = (self._work_clock() - worked) * len(self._busy) / _REVIEW_SHARE
            lane.quiet_at, lane.next_review = math.inf, now + max(period, _REVIEW_PERIOD)

    def _report(self, lane: _Lane) -> None:
        lane.report_at = math.inf
        if report := lane.tracker.report():
            self._outlet.post_report(lane.name, report.to_body())


def serve(
    address: str,
    stop: threading.Event,
    new_analysis: Callable[[], StreamAnalysis] = StreamAnalysis,
    *,
    streams: Sequence[str] = (),
    keys: Keys | None = None,
    context: Context | None = None,
) -> None:
    """Forecast the learner's streams until `stop` is set."""
    with Feed(address, ("model", "samples"), streams=streams, keys=keys, context=context) as feed:
        predictor = Predictor(feed, new_analysis)
        polled = time.thread_time()
        for batch in batches(feed, stop, lambda: min(predictor.pause(), 0.1)):
            predictor.take(batch)
            # Under a flood, reading gets at most half of the time: the learner drops what is not read.
            predictor.work(max(_SLICE, time.thread_time() - polled))
            polled = time.thread_time()
