"""Producers' sessions: rows come in, wait their turn, are learned and are acknowledged."""

import logging
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.learning.arrays import LARGEST
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage, Message
from koopstream.wire.inbox import OutOfStep
from koopstream.wire.outbox import WINDOW
from pipeline.learner.broadcast import Broadcast
from pipeline.learner.producer_state import Batch, ProducerState
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.state.checkpoints import Checkpoints
from pipeline.learner.streams import Streams

log = logging.getLogger(__name__)

_WORK_SECONDS = 0.005  # between two looks at the socket
_ACK_SPACING = 2.5e-4  # seconds for each further session between two rounds of the acks that nobody is waiting for
_FEWEST_STAMPS = 4  # that are trusted for a dt when their producer falls silent


@dataclass(eq=False, slots=True)
class Session:
    peer: bytes
    number: int
    served: ServedStream
    source: ProducerState


class Intake:
    def __init__(
        self,
        streams: Streams,
        broadcast: Broadcast,
        checkpoints: Checkpoints | None,
        send: Callable[[bytes, bytes], bool],
    ) -> None:
        self._streams, self._broadcast, self._checkpoints, self._send = streams, broadcast, checkpoints, send
        self._merge = broadcast.interval > 0  # otherwise each message gets a model of its own
        self.notices = RateLimitedLog(log)
        self._sessions: dict[bytes, dict[int, Session]] = {}
        self._by_source: dict[ProducerState, Session] = {}
        self.waiting: dict[ProducerState, ServedStream] = {}  # in the order of their turns
        self._holding = {
            each: served for served in streams.by_name.values() for each in served.sources.values() if each.stamps
        }
        self._owed_acks: dict[ProducerState, None] = {}
        self._idle_acks: dict[ProducerState, None] = {}
        self._next_round = 0.0
        self._dues: list[tuple[ServedStream, list[float]]] = []
        self.changed: dict[ServedStream, None] = {}  # since their last status

    def open(self, peer: bytes, message: Message) -> None:
        number, instance = codec.count(message, "session"), codec.name(message, "instance")
        producer = None if message.get("producer") is None else codec.name(message, "producer")
        first = None if message.get("first") is None else codec.count(message, "first")
        replay = codec.typed(message, "replay", bool, False)
        served = self._streams.open(message)
        source = self._streams.source(served, producer, instance, self._is_busy)
        inbox, newcomer = source.inbox, source.inbox.instance != instance
        if not inbox.open(instance, number, first, replay):
            return
        if (old := self._by_source.get(source)) is not None:
            self._close(old)
            if newcomer:
                self.refuse(old.peer, old.number, "another producer with the same id has taken over", final=True)
        self.close(peer, number)
        self._by_source[source] = self._sessions.setdefault(peer, {})[number] = Session(peer, number, served, source)
        served.connected += 1
        source.ended = source.end_is_durable = False
        self.changed[served] = None
        if inbox.runs:
            self.waiting[source] = served
        keeps = self._checkpoints is not None
        fields = {"position": inbox.position, "lost": inbox.lost, "epoch": served.epoch, "keeps": keeps}
        self._send(peer, codec.encode("opened", **fields, **_marks(number, source)))

    def _is_busy(self, source: ProducerState) -> bool:
        return source in self._by_source or source in self.waiting

    def receive(self, peer: bytes, message: Message) -> None:
        """Take `pairs`, `samples`, `sync` or `end`."""
        try:
            session = self._sessions[peer][message["session"]]
        except (KeyError, TypeError):
            self._send(peer, codec.encode("reopen", session=codec.count(message, "session")))
            return
        source = session.source
        try:
            if message["type"] in ("pairs", "samples"):
                source.inbox.accept(message, self._merge)
            else:
                self._sync(session, message)
        except OutOfStep:
            self._close(session)
            self._send(peer, codec.encode("reopen", session=session.number))
        except BadMessage as error:
            seq = message.get("seq")
            self._refuse_rows(session.served, source, 1, f"the message at row {codec.brief(seq)}: {error}")
        if source.inbox.runs:
            self.waiting[source] = session.served
        else:
            self._owed_acks[source] = None

    def _sync(self, session: Session, message: Message) -> None:
        source, seq = session.source, codec.count(message, "seq")
        if message["type"] == "end":
            source.inbox.end(seq)
        else:
            source.inbox.reach(seq)
        if codec.typed(message, "hurry", bool, False):
            source.wanted = seq
            if self._checkpoints and source.inbox.durable < seq <= source.inbox.learned:
                self._checkpoints.hurry(session.served)
        self._owed_acks[source] = None

    @property
    def waiting_bytes(self) -> int:
        return sum([source.inbox.waiting for source in self.waiting])

    def work(self) -> None:
        """Give the waiting producers their turns, for a few milliseconds."""
        deadline = time.monotonic() + _WORK_SECONDS
        while self.waiting:
            source = next(iter(self.waiting))
            served = self.waiting.pop(source)
            run = source.inbox.take(served.turn)
            if source.inbox.runs:
                self.waiting[source] = served
            if run.dues:
                served.due = run.dues[-1]
                self._dues.append((served, run.dues))
            source.unacknowledged += run.size
            served.dropped += run.dropped
            served.lost += run.lost
            wanted = bool(self._broadcast.listeners("samples", served.name))
            self._learn(served, source, source.batches(run, served.stream, wanted), run.rows)
            now = time.monotonic()
            if run.data:
                served.learned_at = now
            if source.stamps is not None:
                self._holding[source] = served
            if now >= deadline or not self._merge:
                return

    def _learn(self, served: ServedStream, source: ProducerState, batches: Iterable[Batch], rows: int) -> None:
        counter, inbox = served.counter, source.inbox
        try:
            for batch in batches:
                if refused := served.learn(source, batch):
                    reason = f"not finite, or over {LARGEST:g} as they are or once lifted"
                    self._refuse_rows(served, source, refused, f"{refused} before row {inbox.learned}: {reason}")
                if batch.samples is None or len(batch.samples):
                    self._forward(served, source, batch)
        except (ValueError, MemoryError) as error:  # one stream's trouble must not stop the others
            source.pairing.interrupt()
            self._refuse_rows(
                served, source, rows, f"{rows} before row {inbox.learned}: {str(error) or 'out of memory'}"
            )
        if served.counter != counter:
            self._broadcast.model_changed(served)
        awaited = source.ended or 0 < source.wanted <= inbox.learned or source.unacknowledged >= WINDOW // 8
        self.changed[served] = (self._owed_acks if awaited else self._idle_acks)[source] = None
        if self._checkpoints is None:
            inbox.durable, source.end_is_durable = inbox.learned, source.ended
            return
        self._checkpoints.changed(served)
        if source.ended or inbox.durable < source.wanted <= inbox.learned:
            source.wanted = 0
            self._checkpoints.hurry(served)

    def _forward(self, served: ServedStream, source: ProducerState, batch: Batch) -> None:
        source.forwarded += 1
        if batch.samples is not None and (listeners := self._broadcast.listeners("samples", served.name)):
            frame = served.samples_frame(source, batch)
            for subscription in listeners:
                subscription.queue_samples(frame)

    def release_silent(self, now: float) -> None:
        """Learn the samples that are held for a dt, where no more seem to be coming."""
        for source, served in list(self._holding.items()):
            held = len(source.stamps.held) if source.stamps else 0
            if held >= _FEWEST_STAMPS and now - served.learned_at > 0.5:
                self._learn(served, source, source.released(served.stream), held)
            elif not held:
                del self._holding[source]

    @property
    def next_acks(self) -> float:
        return self._next_round if self._idle_acks else math.inf

    def acknowledge(self, now: float, saved: Iterable[ProducerState] = ()) -> None:
        """To be called once the models are out: it also stops the clock on their latency."""
        if self._dues:
            wall = time.time()
            for served, dues in self._dues:
                served.latencies.extend([max(0.0, wall - due) for due in dues[-(served.latencies.maxlen or 0) :]])
            self._dues = []
        owed, self._owed_acks = self._owed_acks | dict.fromkeys(saved), {}
        if now >= self.next_acks:
            owed, self._idle_acks = owed | self._idle_acks, {}
            self._next_round = now + _ACK_SPACING * (len(self._by_source) - 1)
        for source in owed:
            self._idle_acks.pop(source, None)
            source.unacknowledged = 0
            if (session := self._by_source.get(source)) is not None:
                self._send(session.peer, codec.encode("ack", **_marks(session.number, source)))

    def _refuse_rows(self, served: ServedStream, source: ProducerState, count: int, reason: str) -> None:
        served.refused += count
        self.changed[served] = None
        self.notices.warn(f"refused data of {served.name!r}: {reason}")
        if (session := self._by_source.get(source)) is not None:
            self._send(session.peer, codec.encode("refused", session=session.number, count=count, reason=reason[:1000]))

    def refuse(self, peer: bytes, session: int | None, reason: str, final: bool) -> None:
        about = {} if session is None else {"session": session}
        self._send(peer, codec.encode("refused", reason=reason[:1000], final=final, **about))

    def leave(self, peer: bytes, number: int) -> None:
        """A producer without an id that has ended and says goodbye will not come back.

        Only the last such is remembered, for the status; or a new publisher for each batch would bloat the checkpoints.
        """
        if (session := self._sessions.get(peer, {}).get(number)) is None:
            return
        self._close(session)
        served, source, before = session.served, session.source, session.served.last_to_leave
        if not source.named and source.end_is_durable:
            if before is not None and before is not source and before.ended and not self._is_busy(before):
                served.sources.pop(before.name, None)
            served.last_to_leave = source

    def close(self, peer: bytes, number: int | None = None) -> None:
        """End one of a peer's sessions, or all. What they have delivered is still learned."""
        sessions = self._sessions.get(peer, {})
        for each in list(sessions) if number is None else [number] * (number in sessions):
            self._close(sessions[each])

    def _close(self, session: Session) -> None:
        if self._by_source.get(session.source) is not session:
            return
        del self._by_source[session.source], self._sessions[session.peer][session.number]
        if not self._sessions[session.peer]:
            del self._sessions[session.peer]
        session.served.connected -= 1
        self.changed[session.served] = None


def _marks(session: int, source: ProducerState) -> Message:
    inbox = source.inbox
    ended = inbox.ending and source.end_is_durable
    return {
        "session": session,
        "learned": inbox.learned,
        "durable": inbox.durable,
        "pairs": source.pairs,
        "ended": ended,
    }
