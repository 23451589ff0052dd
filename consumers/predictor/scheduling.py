"""How one predictor process shares its time and its memory between its streams."""

import heapq
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from consumers.predictor.lane import Lane, StreamEvent
from consumers.predictor.state_folder import StateFolder
from consumers.predictor.tracker import Outlet
from consumers.status_store import MOST_STREAMS
from koopstream.analysis.options import AnalysisOptions
from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.wire.events import Status

log = logging.getLogger(__name__)

_TURN_COST = 0.004  # seconds that a turn is expected to take
_LONGEST_SPACING = 2.0  # seconds for which a stream's samples are gathered, however many streams there are
_LIVE_FOR = 10.0  # seconds after its last turn for which a stream counts towards that
_PATIENCE = 2.0  # seconds for which samples may wait before their analysis shrinks, unless the spacing is that long
# A turn counts as at least this many seconds, so ordinary streams take turns in a ring. Otherwise a stream with a weak
# oscillation, which costs a few times as much as a calm one, would be the first to fall behind.
_QUANTUM = 0.1
_CREDIT = 1.0  # seconds of work that a quiet stream can save up, so that a cheap one goes before the costly ones
_REVIEW_PERIOD = 1.0  # the least seconds between two reviews of a stream
# The share of the time for all reviews: while samples are being gathered, while turns are due, and while they are late.
_REVIEW_SHARE, _BUSY_REVIEW_SHARE, _SHRUNK_REVIEW_SHARE = 0.3, 0.05, 0.03
_EXCERPT_PERIOD, _EXCERPT_SHARE = 3.0, 0.02
_SAVE_PERIODS, _SAVE_SHARE = (2.0, 60.0), 0.03  # a young analysis is saved after a tenth of its age, within these ends
_SAVE_RATE = 4e6  # bytes a second, at most, so that a year of saving does not wear a disk out
_BUSY_SAVE_RATE = 1e6  # the same while turns are due, as the thread that writes competes with them
_DISK_WAIT, _RETRY_PERIOD = 0.05, 10.0  # seconds to wait for a file that is being written, and after a failure
BACKLOG_BYTES = 256 << 20  # of all streams' waiting samples
_FORECAST_BYTES = 256 << 20  # of all streams' open forecasts
_STREAM_FORECAST_BYTES = (64 << 10, 8 << 20)  # the least and the most of that for one stream


class _LaneQueue:
    """Lanes in the order of a key, each at most once."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Lane]] = []
        self._members: set[Lane] = set()
        self._order = itertools.count()
        self.resting_until = -math.inf  # where the keys are times: no lane is due before this

    def __contains__(self, lane: Lane) -> bool:
        return lane in self._members

    def __bool__(self) -> bool:
        return bool(self._heap)

    @property
    def due(self) -> float:
        return max(self._heap[0][0], self.resting_until) if self._heap else math.inf

    def add(self, lane: Lane, key: float) -> None:
        if lane not in self._members:
            self._members.add(lane)
            heapq.heappush(self._heap, (key, next(self._order), lane))

    def pop(self) -> Lane:
        lane = heapq.heappop(self._heap)[2]
        self._members.remove(lane)
        return lane


class Predictor:
    """Gives each stream turns, in which its samples are analysed, its alarms posted and a report sent.

    The stream that has had the least time goes first (fair queueing), so a flood on one costs the others little.
    Reviews, excerpts and saves each have a fixed share of the time, so that the rest always goes to the turns, and
    with them to the alarms. `work_clock` measures work, as time lost to other processes is no stream's fault.
    """

    def __init__(
        self,
        outlet: Outlet,
        options: AnalysisOptions,
        folder: StateFolder | None = None,
        clock: Callable[[], float] = time.monotonic,
        work_clock: Callable[[], float] = time.thread_time,
    ) -> None:
        self._outlet, self._options, self._folder = outlet, options, folder
        self._clock, self._work_clock = clock, work_clock
        self._lanes: dict[str, Lane] = {}
        self._gathering, self._ready = _LaneQueue(), _LaneQueue()  # by the time of the next turn; by the time served
        self._reviews, self._excerpts, self._saves = _LaneQueue(), _LaneQueue(), _LaneQueue()
        self._served = 0.0  # the most that a lane had had when its turn came
        self._backlog_bytes = 0  # never less than the truth
        self._shrunk_at = self._next_count = self._next_retry = -math.inf
        self.spacing = _TURN_COST  # the least seconds between two turns of a stream
        self._notices = RateLimitedLog(log)

    def take(self, batch: Iterable[object]) -> None:
        """Queue what a Feed has given."""
        now, spacing = self._clock(), self.spacing
        for event in batch:
            if not isinstance(event, StreamEvent) or not event.stream:
                continue
            lane = self._lanes.get(event.stream) or self._open(event.stream)
            if isinstance(event, Status) and event.deleted:
                self._lanes.pop(lane.name).discard()
                continue
            before = lane.backlog.bytes
            lane.take(event, now)
            self._backlog_bytes += max(0, lane.backlog.bytes - before)
            if lane not in self._ready and lane.has_work:
                self._gathering.add(lane, lane.last_turn + spacing)
        if self._backlog_bytes > BACKLOG_BYTES:
            self._limit_backlogs()

    def pause(self) -> float:
        """Seconds until there is work, if nothing arrives."""
        due = min(queue.due for queue in (self._gathering, self._reviews, self._excerpts, self._saves))
        return 0.0 if self._ready else max(0.0, due - self._clock())

    def work(self, seconds: float) -> None:
        """Do what is due, for about this long at most."""
        began = now = self._clock()
        if now >= self._next_count:
            self._count_live_streams(now)
        if now >= self._next_retry:
            self._retry_saves(now)
        while self._gathering.due <= now:
            lane = self._gathering.pop()
            self._ready.add(lane, lane.served)
        while True:
            if self._ready:
                self._turn(self._ready.pop(), now)
            worked = self._chore(self._clock())
            now = self._clock()
            if not (self._ready or worked) or now - began >= seconds:
                return

    def finish(self) -> None:
        """Before the process ends: post the excerpts as they stand, and save every analysis that has changed."""
        while self._excerpts:
            self._post_excerpts(self._excerpts.pop())
        if self._folder is not None:
            self._folder.wait()
        self._retry_saves(self._clock())
        while self._saves:
            with self._guarding(lane := self._saves.pop()):
                lane.save()

    def _open(self, name: str) -> Lane:
        if len(self._lanes) >= MOST_STREAMS:
            del self._lanes[min(self._lanes.values(), key=lambda lane: lane.last_turn).name]
        lane = self._lanes[name] = Lane(name, self._options, self._outlet, self._folder)
        lane.served = self._served
        return lane

    def _count_live_streams(self, now: float) -> None:
        """Much of a turn's cost does not depend on its rows, so with many streams each gets fewer and larger turns."""
        live = sum(now - lane.last_turn < _LIVE_FOR or lane.has_work for lane in self._lanes.values())
        self.spacing, self._next_count = min(_TURN_COST * max(1, live), _LONGEST_SPACING), now + 1.0

    def _retry_saves(self, now: float) -> None:
        """A save fails in the background, perhaps after its stream's last turn, and a report must then say so."""
        self._next_retry = now + _RETRY_PERIOD
        for name in list(self._folder.failures) if self._folder else ():
            if lane := self._lanes.get(name):
                self._saves.add(lane, now)
                self._reviews.add(lane, now)

    def _limit_backlogs(self) -> None:
        """The last resort: the longest backlogs lose their oldest samples, until a tenth of the memory is free."""
        backlogs = sorted((lane.backlog for lane in self._lanes.values()), key=lambda backlog: backlog.bytes)
        if sum(backlog.bytes for backlog in backlogs) > BACKLOG_BYTES:
            self._notices.warn("samples come faster than they can be analysed, so the oldest are skipped")
            room = BACKLOG_BYTES * 9 // 10
            for index, backlog in enumerate(backlogs):
                backlog.drop_oldest(room // (len(backlogs) - index))
                room -= backlog.bytes
        self._backlog_bytes = sum(backlog.bytes for backlog in backlogs)

    def _turn(self, lane: Lane, now: float) -> None:
        if not lane.has_work:
            return
        self._served, worked = max(self._served, lane.served), self._work_clock()
        least, most = _STREAM_FORECAST_BYTES
        memory = min(max(_FORECAST_BYTES // max(1, len(self._lanes)), least), most)
        with self._guarding(lane):
            lane.turn(now, max(_PATIENCE, 1.5 * self.spacing), memory, crowded=self.spacing >= _LONGEST_SPACING / 2)
        lane.served = max(lane.served, self._served - _CREDIT) + max(self._work_clock() - worked, _QUANTUM)
        if lane.has_work:
            self._gathering.add(lane, now)
        if lane.is_shrunk(now):
            if now - self._shrunk_at > 60:
                log.info("short of time, so the analysis is shrunk; --jobs spreads the streams over more cores")
            self._shrunk_at = now
        self._reviews.add(lane, lane.last_review + _REVIEW_PERIOD)
        if lane.tracker and lane.tracker.excerpts.has_grown:
            self._excerpts.add(lane, now + _EXCERPT_PERIOD)
        if self._folder is not None:
            soonest, latest = _SAVE_PERIODS
            self._saves.add(lane, now + min(max((now - (lane.first_turn or now)) / 10, soonest), latest))

    def _chore(self, now: float) -> bool:
        """Do one review, excerpt or save, if one is due. Its queue then rests for as long as its share demands."""
        queue = min(self._reviews, self._excerpts, self._saves, key=lambda queue: queue.due)
        if queue.due > now:
            return False
        if queue is self._saves and self._folder is not None and self._folder.busy:
            queue.resting_until = now + _DISK_WAIT
            return False
        lane, worked, rest = queue.pop(), self._work_clock(), 0.0
        if queue is self._excerpts:
            share = _EXCERPT_SHARE
            self._post_excerpts(lane)
        elif queue is self._saves:
            share = _SAVE_SHARE
            with self._guarding(lane):
                rest = lane.save() / (_BUSY_SAVE_RATE if self._ready else _SAVE_RATE)
        else:
            share = self._review_share(lane, now)
            with self._guarding(lane):
                lane.review(now)
            if lane.is_shrunk(now):  # a stream that has gone quiet must not be left marked as shrunk
                queue.add(lane, now + _REVIEW_PERIOD)
        queue.resting_until = now + max(rest, (self._work_clock() - worked) / share)
        return True

    def _review_share(self, lane: Lane, now: float) -> float:
        if self._ready:
            return _SHRUNK_REVIEW_SHARE if lane.is_shrunk(now) else _BUSY_REVIEW_SHARE
        return _REVIEW_SHARE if self._gathering else 1.0

    def _post_excerpts(self, lane: Lane) -> None:
        if lane.tracker is not None:
            with self._guarding(lane):
                lane.tracker.post_excerpts(grown=True)

    @contextmanager
    def _guarding(self, lane: Lane) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            lane.fail(error)
