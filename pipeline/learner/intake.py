"""What the learner does with a producer's messages."""

from koopstream.wire import codec
from koopstream.wire.codec import BadMessage
from koopstream.wire.inbox import OutOfStep
from koopstream.wire.messages import Open, Rows, Sequenced, Sync
from pipeline.learner.acknowledgements import Acknowledgements, marks
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.scheduler import Scheduler
from pipeline.learner.sessions import Send, Session, Sessions
from pipeline.learner.state.checkpoints import Checkpoints
from pipeline.learner.streams import Streams


class Intake:
    def __init__(
        self,
        streams: Streams,
        sessions: Sessions,
        scheduler: Scheduler,
        acks: Acknowledgements,
        checkpoints: Checkpoints | None,
        send: Send,
    ) -> None:
        self._streams, self._sessions, self._scheduler, self._acks = streams, sessions, scheduler, acks
        self._checkpoints, self._send, self._merges = checkpoints, send, scheduler.merges

    def open(self, peer: bytes, message: Open) -> None:
        served = self._streams.open(message)
        producer = self._streams.producer(served, message, self._is_busy)
        inbox, newcomer = producer.inbox, producer.inbox.instance != message.instance
        if not inbox.open(message.instance, message.session, message.first, message.replay):
            return
        if newcomer and (old := self._sessions.of_producer(producer)) is not None:
            self._sessions.dismiss(old, "another producer with the same id has taken over")
        if newcomer:
            served.note_newcomer()
        producer.note_open(message.replay)
        self._scheduler.note_held(served, producer)
        self._sessions.add(Session(peer, message.session, served, producer))
        if inbox.runs:
            self._scheduler.enlist(served, producer)
        self._sessions.tell(
            producer,
            "opened",
            position=inbox.position,
            lost=inbox.lost,
            epoch=served.epoch,
            keeps=self._checkpoints is not None,
            bookmark=inbox.bookmark,
            **marks(producer),
        )

    def _is_busy(self, producer: ProducerState) -> bool:
        connected = self._sessions.of_producer(producer) is not None
        return connected or producer in self._scheduler.waiting or producer.unjudged > 0

    def receive_rows(self, peer: bytes, message: Rows) -> None:
        """Take `pairs` or `samples`."""
        if (session := self._sessions.find(peer, message.session)) is None:
            return self.receive(peer, message)
        inbox = session.producer.inbox
        idle = not inbox.runs
        try:
            inbox.accept(message, self._merges)
        except BadMessage as error:
            return self.receive(peer, message, str(error))
        except OutOfStep:
            self._reopen(session)
        if idle:
            self._follow_up(session)

    def receive(self, peer: bytes, message: Sequenced, fault: str = "") -> None:
        """Take `sync` or `end`. With `fault`, take any of a producer's messages of which only the place can be used."""
        if (session := self._sessions.find(peer, message.session)) is None:
            self._send(peer, codec.encode("reopen", session=message.session))
            return
        try:
            if isinstance(message, Sync):
                self._sync(session, message)
            else:
                self._pass_over(session, message, fault)
        except OutOfStep:
            self._reopen(session)
        self._follow_up(session)

    def _reopen(self, session: Session) -> None:
        self._sessions.tell(session.producer, "reopen")
        self._sessions.close(session)

    def _follow_up(self, session: Session) -> None:
        if session.producer.inbox.runs:
            self._scheduler.enlist(session.served, session.producer)
        else:
            self._acks.owe(session.producer)

    def _pass_over(self, session: Session, message: Sequenced, fault: str) -> None:
        if message.type in ("pairs", "samples"):
            session.producer.inbox.pass_over(message.seq)
        self._scheduler.refuse_rows(session.served, session.producer, 1, f"the message at row {message.seq}: {fault}")

    def _sync(self, session: Session, message: Sync) -> None:
        inbox = session.producer.inbox
        if message.type == "end":
            inbox.end(message.seq, message.error[:500])
        else:
            inbox.reach(message.seq)
        if message.hurry:
            held = bool(inbox.runs or session.producer.unjudged)
            inbox.hurry(message.seq, flush=held and message.type == "sync" and not message.keep_held)
            if self._checkpoints and inbox.awaited and not inbox.runs:
                self._checkpoints.hurry(session.served)
        self._acks.owe(session.producer)

    def leave(self, peer: bytes, number: int) -> None:
        """A producer without an id that has ended and says goodbye will not come back.

        Only the last such is remembered, for the status. Otherwise a new publisher for each batch would make the
        checkpoints grow.
        """
        if (session := self._sessions.find(peer, number)) is None:
            return
        self._sessions.close(session)
        if not session.producer.named and session.producer.inbox.finished:
            before = session.served.leave(session.producer)
            if before is not None and before.inbox.ended and not self._is_busy(before):
                session.served.forget(before)
