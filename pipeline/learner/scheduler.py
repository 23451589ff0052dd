"""Producers take turns to have their waiting rows learned."""

import logging
import math
import time

from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.learning.arrays import LARGEST
from koopstream.wire.inbox import Run
from koopstream.wire.outbox import WINDOW
from pipeline.learner.acknowledgements import Acknowledgements
from pipeline.learner.broadcast import Broadcast
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.sessions import LONGEST_REASON, Sessions
from pipeline.learner.state.checkpoints import Checkpoints

log = logging.getLogger(__name__)

_WORK_SECONDS = 0.005  # between two looks at the socket
_RELEASE_SPACING = 1e-4  # seconds between two looks at the held rows, for each producer that has some
_BURST_MESSAGES, _BURST_BYTES = 8, WINDOW // 4


def is_burst(messages: int, size: int) -> bool:
    """Whether so many messages or bytes in one turn show that rows come faster than they can be taken one by one."""
    return messages >= _BURST_MESSAGES or size >= _BURST_BYTES


class Scheduler:
    """Round robin. It passes on what each turn changes: to subscribers, to checkpoints and to acknowledgements."""

    def __init__(
        self, sessions: Sessions, acks: Acknowledgements, broadcast: Broadcast, checkpoints: Checkpoints | None
    ) -> None:
        self._sessions, self._acks, self._broadcast, self._checkpoints = sessions, acks, broadcast, checkpoints
        self._notices = RateLimitedLog(log)
        self.merges = broadcast.interval > 0  # otherwise each message gets a model of its own
        self.waiting: dict[ProducerState, ServedStream] = {}  # in the order of their turns
        self._holding: dict[ProducerState, ServedStream] = {}  # those whose last rows wait for later ones
        self.next_release = math.inf  # none of those is due before this time
        self._dues: list[tuple[ServedStream, list[float]]] = []

    @property
    def waiting_bytes(self) -> int:
        return sum([producer.inbox.waiting for producer in self.waiting])

    def enlist(self, served: ServedStream, producer: ProducerState) -> None:
        """The producer has rows that wait."""
        self.waiting[producer] = served

    def watch(self, served: ServedStream) -> None:
        """Take on a stream from a checkpoint, whose producers may have rows held."""
        for producer in served.producers.values():
            self.note_held(served, producer)

    def note_held(self, served: ServedStream, producer: ProducerState) -> None:
        if producer.ingest.held:
            self._holding[producer], self.next_release = served, min(self.next_release, producer.release_at)

    def work(self) -> None:
        """Give the waiting producers their turns, for a few milliseconds."""
        now = time.monotonic()
        deadline = now + _WORK_SECONDS
        while self.waiting:
            producer = next(iter(self.waiting))
            self._turn(self.waiting.pop(producer), producer, now)
            if not (self.waiting and self.merges) or (now := time.monotonic()) >= deadline:
                return

    def _turn(self, served: ServedStream, producer: ProducerState, now: float) -> None:
        run = producer.inbox.take(served.turn)
        if producer.inbox.runs:
            self.waiting[producer] = served
        if run.dues:
            self._dues.append((served, run.dues))
        served.note_run(run, now)
        if run.size >= _BURST_BYTES:  # the producer may be waiting for room, and can refill it while these are learned
            self._acks.send_now(producer)
        with_rows = bool(self._broadcast.listeners("samples", served.name))
        self._learn(served, producer, run, with_rows, now)

    def release_overdue(self, now: float) -> None:
        """Learn the rows that are held back, where no more seem to be coming."""
        for producer, served in list(self._holding.items()):
            if now >= producer.release_at and not producer.inbox.runs:
                self._release(served, producer, now)
            if not producer.ingest.held:
                del self._holding[producer]
        soonest = min((producer.release_at for producer in self._holding), default=math.inf)
        self.next_release = max(soonest, now + _RELEASE_SPACING * len(self._holding))

    def finish(self, served: ServedStream) -> None:
        """Learn all that the stream has received, and all that is held back."""
        now = time.monotonic()
        for producer in list(served.producers.values()):
            while self.waiting.pop(producer, None):
                self._turn(served, producer, now)
            if self._holding.pop(producer, None) and producer.ingest.held:
                self._release(served, producer, now)

    def _release(self, served: ServedStream, producer: ProducerState, now: float) -> None:
        self._learn(served, producer, Run("skip", 0, False), True, now)

    def _learn(self, served: ServedStream, producer: ProducerState, run: Run, with_rows: bool, now: float) -> None:
        counter, inbox = served.counter, producer.inbox
        try:
            for batch, unusable in producer.batches(run, with_rows, now):
                outliers = served.outliers
                if refused := unusable + served.learn(producer, batch):
                    reason = f"not finite, or over {LARGEST:g} as they are or once lifted"
                    self.refuse_rows(served, producer, refused, f"{refused} before row {inbox.learned}: {reason}")
                if served.outliers.bit_length() > outliers.bit_length():  # each time that their number doubles
                    for note in producer.ingest.counts.notes(served.stream.layout.channels):
                        self._notices.warn(f"{served.name!r}: {note}")
                self._broadcast.forward(served, producer, batch)
        except (ValueError, MemoryError) as error:  # one stream's trouble must not stop the others
            producer.ingest.interrupt()
            reason = str(error) or "out of memory"
            self.refuse_rows(served, producer, max(1, run.rows), f"{run.rows} before row {inbox.learned}: {reason}")
        if served.counter != counter:
            self._broadcast.model_changed(served, is_burst(len(run.dues), run.size))
        self._broadcast.status_changed(served)
        self.note_held(served, producer)
        awaited = inbox.awaited
        self._acks.learned(producer, run.size, awaited)
        if self._checkpoints is None:
            inbox.saved_in_memory(producer.unjudged)
        else:
            self._checkpoints.changed(served, hurry=awaited)

    def refuse_rows(self, served: ServedStream, producer: ProducerState, count: int, reason: str) -> None:
        served.count_refused(count)
        self._broadcast.status_changed(served)
        self._notices.warn(f"refused data of {served.name!r}: {reason}")
        self._sessions.tell(producer, "refused", count=count, reason=reason[:LONGEST_REASON])

    def stop_clocks(self) -> None:
        """To be called once the models are out, which is where the latency of their rows ends."""
        if self._dues:
            now = time.time()
            for served, dues in self._dues:
                served.note_latencies(dues, now)
            self._dues = []
