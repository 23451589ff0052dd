"""When streams are saved. A thread does the writing, so that learning never waits for the disk."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from koopstream.learning.archive import Record
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.state.store import Store

log = logging.getLogger(__name__)

_INTERVAL = 1.0  # seconds that a change may wait, unless its producer is in a hurry
_SHARE = 0.05  # of the processor's time, at most, for checkpoints that nobody is waiting for
_BATCH_STREAMS, _BATCH_BYTES = 64, 32 << 20


@dataclass
class _Batch:
    streams: list[ServedStream]
    marks: list[tuple[ProducerState, int, bool, int]]  # with its rows learned, its end and its session at the time
    cost: float  # processor seconds
    written: Future[float]


class Checkpoints:
    def __init__(self, store: Store, wake: Callable[[], None]) -> None:
        self._store, self._wake = store, wake
        self._writer = ThreadPoolExecutor(1, "checkpoints")
        self._changed: dict[ServedStream, float] = {}  # since when, oldest first
        self._hurried: dict[ServedStream, None] = {}
        self._batch: _Batch | None = None
        self._rest_until = self._retry_at = 0.0
        self.trouble = ""

    def changed(self, served: ServedStream) -> None:
        if served not in self._changed:
            self._changed[served] = time.monotonic()

    def hurry(self, served: ServedStream) -> None:
        """A stream that is being written, and has not changed since, needs no second checkpoint."""
        if served in self._changed:
            self._hurried[served] = None

    def step(self, now: float) -> tuple[list[ServedStream], list[ProducerState]]:
        """Start what is due. Returns the streams and producers whose checkpoint has reached the disk."""
        saved = self._collect(now) if self._batch is not None and self._batch.written.done() else ([], [])
        if self._batch is None and now >= self._retry_at and (self._hurried or now >= self.next_due):
            self._start(now)
        return saved

    @property
    def next_due(self) -> float:
        if self._batch is not None or not self._changed:
            return float("inf")
        return max(next(iter(self._changed.values())) + _INTERVAL, self._rest_until, self._retry_at)

    def _start(self, now: float) -> None:
        began, records, size, streams = time.thread_time(), {}, 0, list[ServedStream]()
        while (self._hurried or self._changed) and len(streams) < _BATCH_STREAMS and size < _BATCH_BYTES:
            served = next(iter(self._hurried or self._changed))
            if served not in self._hurried and now < max(self._changed[served] + _INTERVAL / 2, self._rest_until):
                break
            self._hurried.pop(served, None)
            self._changed.pop(served, None)
            streams.append(served)
            try:
                records[served.name] = served.record()
            except (ValueError, MemoryError) as error:
                self._fail(streams, f"{served.name!r} cannot be saved: {str(error) or 'out of memory'}", now)
                return
            size += sum(array.nbytes for array in records[served.name].arrays.values())
        marks = [
            (source, source.inbox.learned, source.ended, source.inbox.session)
            for served in streams
            for source in served.sources.values()
        ]
        self._batch = _Batch(streams, marks, time.thread_time() - began, self._writer.submit(self._write, records))
        self._batch.written.add_done_callback(lambda _: self._wake())

    def _write(self, records: dict[str, Record]) -> float:
        began = time.thread_time()
        self._store.write(records)
        return time.thread_time() - began

    def _collect(self, now: float) -> tuple[list[ServedStream], list[ProducerState]]:
        batch, self._batch = self._batch, None
        assert batch is not None
        try:
            self._rest_until = now + (batch.cost + batch.written.result()) / _SHARE
        except (OSError, MemoryError) as error:
            reason = getattr(error, "strerror", None) or str(error) or "out of memory"
            self._fail(batch.streams, f"it cannot write checkpoints to {self._store.folder}: {reason}", now)
            return [], []
        if self.trouble:
            log.info("checkpoints are being written again")
        self.trouble = ""
        for source, learned, ended, session in batch.marks:
            source.inbox.durable, source.end_is_durable = learned, ended and session == source.inbox.session
        for served in batch.streams:
            served.saved_at = time.time()
        return batch.streams, [mark[0] for mark in batch.marks]

    def _fail(self, streams: list[ServedStream], trouble: str, now: float) -> None:
        if trouble != self.trouble:
            log.warning("the learner is holding producers back: %s. It tries again each second", trouble)
        self.trouble, self._retry_at = trouble, now + _INTERVAL
        for served in streams:
            self.changed(served)

    def finish(self) -> list[ProducerState]:
        """Save everything now. `trouble` says if that failed."""
        saved: list[ProducerState] = []
        if self._batch is not None:
            saved += self._collect(0.0)[1]
        self._hurried |= dict.fromkeys(self._changed)
        self.trouble = ""
        while self._hurried and not self.trouble:
            self._start(0.0)
            saved += self._collect(0.0)[1] if self._batch is not None else []
        return saved

    def close(self) -> None:
        self._writer.shutdown()
