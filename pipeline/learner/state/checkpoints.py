"""When streams are saved. A thread does the writing, so that learning never waits for the disk."""

import logging
import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.learning.archive import Record
from koopstream.wire.inbox import Progress
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.state.alarm_files import AlarmFiles
from pipeline.learner.state.store import Store, reason

log = logging.getLogger(__name__)

_INTERVAL = 1.0  # seconds that a change may wait, unless its producer is in a hurry
_SHARE = 0.05  # of the processor's time, at most, for checkpoints that nobody is waiting for
_BATCH_STREAMS, _BATCH_BYTES = 64, 32 << 20


@dataclass
class _Batch:
    marks: dict[ServedStream, list[tuple[ProducerState, Progress]]]
    cost: float  # processor seconds
    written: Future[tuple[dict[str, str], float]]


class Checkpoints:
    """A stream whose checkpoint fails is tried again each second, and the others are saved as usual."""

    def __init__(self, store: Store, alarm_files: AlarmFiles, wake: Callable[[], None]) -> None:
        self._store, self._alarm_files, self._wake = store, alarm_files, wake
        self._writer = ThreadPoolExecutor(1, "checkpoints")
        self._notices = RateLimitedLog(log)
        self._changed: dict[ServedStream, float] = {}  # since when, oldest first
        self._hurried: dict[ServedStream, None] = {}
        self._failing: dict[ServedStream, float] = {}  # with the time of its next try, soonest first
        self._batch: _Batch | None = None
        self._rest_until = 0.0
        self._news: list[ServedStream] = []
        self._durable: list[ProducerState] = []

    @property
    def trouble(self) -> str:
        """Why a stream's checkpoints fail, if any do."""
        return next(iter(self._failing)).trouble if self._failing else ""

    def summary(self) -> str:
        """All that is wrong with writing to the state folder, for an alarm."""
        if not self._failing:
            return self._alarm_files.trouble
        names = sorted(served.name for served in self._failing)
        more = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
        return f"the learner cannot save the stream {names[0][:60]!r}{more}: {self.trouble}"

    def changed(self, served: ServedStream, hurry: bool = False) -> None:
        if served not in self._changed and served not in self._failing:
            self._changed[served] = time.monotonic()
        if hurry:
            self.hurry(served)

    def hurry(self, served: ServedStream) -> None:
        """A stream that is being written, and has not changed since, needs no second checkpoint."""
        if served in self._changed:
            self._hurried[served] = None

    def step(self, now: float) -> tuple[list[ServedStream], list[ProducerState]]:
        """Start what is due. Returns the streams that have been tried, and the producers whose rows are now on disk."""
        if self._batch is not None and self._batch.written.done():
            self._collect(now)
        if self._batch is None and (self._hurried or now >= self.next_due):
            self._start(self._due(now), now)
        news, self._news, self._durable = (self._news, self._durable), [], []
        return news

    @property
    def next_due(self) -> float:
        if self._batch is not None:
            return math.inf
        regular = max(next(iter(self._changed.values()), math.inf) + _INTERVAL, self._rest_until)
        return min(regular, next(iter(self._failing.values()), math.inf))

    def _due(self, now: float) -> Iterable[ServedStream]:
        yield from list(self._hurried)
        yield from [served for served, then in self._failing.items() if then <= now]
        while self._changed and now >= self._rest_until:
            served = next(iter(self._changed))
            if now < self._changed[served] + _INTERVAL / 2:
                return
            yield served

    def _start(self, streams: Iterable[ServedStream], now: float, keep: int = 2) -> None:
        began, records, marks, size = time.thread_time(), {}, {}, 0
        for served in streams:
            self._hurried.pop(served, None)
            self._changed.pop(served, None)
            try:
                record = records[served.name] = served.record()
            except (ValueError, TypeError, MemoryError) as error:
                self._fail(served, f"{served.name!r} cannot be saved: {reason(error)}", now)
                continue
            marks[served] = [(each, each.inbox.progress(each.unjudged)) for each in served.producers.values()]
            size += sum(array.nbytes for array in record.arrays.values())
            if len(marks) >= _BATCH_STREAMS or size >= _BATCH_BYTES:
                break
        if records:
            self._batch = _Batch(marks, time.thread_time() - began, self._writer.submit(self._write, records, keep))
            self._batch.written.add_done_callback(lambda _: self._wake())

    def _write(self, records: dict[str, Record], keep: int) -> tuple[dict[str, str], float]:
        began = time.thread_time()
        return self._store.write(records, keep), time.thread_time() - began

    def _collect(self, now: float) -> None:
        """Wait for the batch that is being written, if there is one."""
        batch, self._batch = self._batch, None
        if batch is None:
            return
        try:
            failed, cost = batch.written.result()
        except (OSError, MemoryError) as error:
            failed, cost = {served.name: f"it cannot write checkpoints: {reason(error)}" for served in batch.marks}, 0.0
        self._rest_until = now + (batch.cost + cost) / _SHARE
        for served, marks in batch.marks.items():
            if served.name in failed:
                self._fail(served, failed[served.name], now)
                continue
            if self._failing.pop(served, None) is not None:
                self.changed(served, hurry=True)  # it was not watched for changes meanwhile
                if not self._failing:
                    log.info("checkpoints are being written again")
            served.note_checkpoint("")
            self._news.append(served)
            for producer, progress in marks:
                producer.inbox.saved(progress)
                self._durable.append(producer)

    def _fail(self, served: ServedStream, trouble: str, now: float) -> None:
        if trouble not in (served.trouble, self.trouble):
            self._notices.warn(f"the learner is holding producers back: {trouble}. It tries again each second")
        self._forget(served)
        self._failing[served] = now + _INTERVAL
        served.note_checkpoint(trouble)
        self._news.append(served)

    def _forget(self, served: ServedStream) -> None:
        self._changed.pop(served, None)
        self._hurried.pop(served, None)
        self._failing.pop(served, None)

    def save_now(self, served: ServedStream, alone: bool = False) -> None:
        """Save one stream and wait for that. With `alone`, its earlier checkpoints are not kept."""
        now = time.monotonic()
        self._collect(now)
        self._start([served], now, keep=1 if alone else 2)
        self._collect(now)

    def set_aside(self, name: str, served: ServedStream | None) -> Path | None:
        """Keep a stream's last checkpoint apart, after bringing it up to date if that can be done."""
        self._collect(time.monotonic())
        if served is not None:
            self.save_now(served)
        return self._store.set_aside(name)

    def delete(self, served: ServedStream) -> None:
        self.delete_files(served.name)
        self._forget(served)
        self._news = [each for each in self._news if each is not served]

    def delete_files(self, name: str) -> None:
        self._collect(time.monotonic())
        self._store.delete(name)

    def finish(self) -> list[ProducerState]:
        """Save everything now. `trouble` says if that failed."""
        self._collect(0.0)
        left = [*self._failing, *self._changed]
        waiting = iter(left)  # each batch takes the next few
        for _ in left:
            self._start(waiting, 0.0)
            self._collect(0.0)
        return self._durable

    def close(self) -> None:
        self._writer.shutdown()
