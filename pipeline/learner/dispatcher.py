"""Every frame that a learner receives comes here first, to be answered, passed on or refused."""

import contextlib
import logging
import time
from collections.abc import Callable

from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.errors import InputError
from koopstream.wire import codec, messages
from koopstream.wire.codec import BadMessage, Fields
from koopstream.wire.messages import TO_LEARNER, Message, Rows, Sequenced, Sync
from pipeline.learner.acknowledgements import Acknowledgements
from pipeline.learner.alarms.register import AlarmRegister
from pipeline.learner.alarms.watchdog import Watchdog
from pipeline.learner.broadcast import Broadcast
from pipeline.learner.intake import Intake
from pipeline.learner.limits import Limits
from pipeline.learner.scheduler import Scheduler
from pipeline.learner.sessions import LONGEST_REASON, Send, Sessions
from pipeline.learner.state.checkpoints import Checkpoints
from pipeline.learner.streams import Streams
from pipeline.learner.upkeep import Upkeep

log = logging.getLogger(__name__)

_FORGET_AFTER = 15.0  # seconds of silence; clients ping once a second
_SEQUENCED = ("pairs", "samples", "sync", "end")


class Dispatcher:
    """It owns the parts that act on messages, and touches no socket itself.

    `may_change` says whether the sender of the frame in hand may change or remove a stream.
    """

    def __init__(
        self,
        streams: Streams,
        broadcast: Broadcast,
        alarms: AlarmRegister,
        checkpoints: Checkpoints | None,
        limits: Limits,
        send: Send,
        may_change: Callable[[], bool] = lambda: True,
    ) -> None:
        self._streams, self._broadcast, self._alarms, self._checkpoints = streams, broadcast, alarms, checkpoints
        self._limits, self._send, self._may_change = limits, send, may_change
        self._sessions = Sessions(self.send, broadcast.status_changed)
        self.acks = Acknowledgements(self._sessions)
        self.scheduler = Scheduler(self._sessions, self.acks, broadcast, checkpoints)
        self.watchdog = Watchdog(streams, alarms, checkpoints)
        self._intake = Intake(streams, self._sessions, self.scheduler, self.acks, checkpoints, self.send)
        self._upkeep = Upkeep(streams, self._sessions, self.scheduler, broadcast, alarms, checkpoints)
        for served in streams.by_name.values():
            self.scheduler.watch(served)
        self._notices = RateLimitedLog(log)
        self._heard: dict[bytes, float] = {}  # the peers with a session or a subscription
        self._pings: dict[bytes, int] = {}
        self.refused = 0  # messages that name no known stream
        self._now = time.monotonic()

    def begin_turn(self, now: float) -> None:
        """The frames that follow count as heard at this time."""
        self._now = now

    def take(self, peer: bytes, frame: bytes | None) -> None:
        """None stands for a message of several frames."""
        fields: Fields = {}
        if peer in self._heard:
            self._heard[peer] = self._now
        try:
            if frame is None:
                raise BadMessage("it has several frames, and a message is one")
            if len(frame) > self._limits.message_bytes:
                raise BadMessage(
                    f"its {len(frame):,} bytes are over the limit of {self._limits.message_bytes:,} "
                    "(learn --max-message-bytes)"
                )
            fields = codec.decode(frame)
            message = messages.read(fields, TO_LEARNER)
            if type(message) is Rows:
                self._intake.receive_rows(peer, message)
            elif type(message) is Sync:
                self._intake.receive(peer, message)
            elif message is None:
                raise BadMessage(f"its type, {codec.brief(fields['type'])}, is unknown")
            else:
                self._take_other(peer, message, frame)
        except (ValueError, TypeError, OverflowError, MemoryError) as error:  # odd settings fail in all these ways
            self._refuse(peer, fields, str(error) or "out of memory")

    def _take_other(self, peer: bytes, message: Message, frame: bytes) -> None:
        match message:
            case messages.Ping():
                self._pings[peer] = message.number
            case messages.Credit():
                self._broadcast.grant(peer, message)
            case messages.Report() if message.stream in self._streams.by_name:
                self._broadcast.post_report(message.stream, frame)
                self.watchdog.note_report(peer, message)
            case messages.Alarm() if message.stream in self._streams.by_name:
                self._alarms.post(message, frame, lambda noted: self.send(peer, noted))
            case messages.Excerpt():
                self._alarms.post_excerpt(message, frame)
            case messages.GetExcerpt():
                self._broadcast.send_excerpt(peer, message, self.send)
            case messages.Announced():
                if (subscription := self._broadcast.subscriptions.get(peer)) and subscription.reader:
                    self._alarms.announced(subscription.reader, message)
            case messages.Open() if self._streams.is_ours(message.stream):  # or the client has an old shard table
                self._heard[peer] = self._now
                self._intake.open(peer, message)
            case messages.Subscribe():
                self._broadcast.subscribe(peer, message, self._limits.subscribers)
                self.watchdog.note_subscription(self._broadcast.subscriptions[peer])
                self._heard[peer] = self._now
            case messages.Request():
                self.send(peer, self._answer(message))
            case messages.Bye(session=None):
                self.watchdog.note_goodbye(peer)
                self._forget(peer)
            case messages.Bye(session=int(number)):
                self._intake.leave(peer, number)

    def _answer(self, request: messages.Request) -> bytes:
        try:
            return codec.encode("answer", **self._upkeep.answer(request, self._may_change()))
        except InputError as error:
            return codec.encode("answer", error=str(error))
        except OSError as error:
            return codec.encode("answer", error=f"the learner cannot write to its state folder: {error}")

    def _refuse(self, peer: bytes, fields: Fields, reason: str) -> None:
        kind, session = fields.get("type"), fields.get("session")
        if kind in _SEQUENCED:
            with contextlib.suppress(BadMessage):
                self._intake.receive(peer, codec.checked(Sequenced, fields), fault=reason)
                return
        self.refused += 1
        what = f"the stream {codec.brief(fields.get('stream'))}" if kind == "open" else "a message"
        reason, about = reason[:LONGEST_REASON], {"session": session} if type(session) is int else {}
        self._notices.warn(f"refused {what}: {reason} ({self.refused:,} refused so far)")
        self.send(peer, codec.encode("refused", reason=reason, final=kind in ("open", "subscribe"), **about))

    def answer_pings(self) -> None:
        """After all else, so that a pong tells a client that it has what it asked for before."""
        if not self._pings:
            return
        pings, self._pings = self._pings, {}
        for peer, number in pings.items():
            known = peer in self._heard
            self.send(peer, pong(number, known, self._limits, refused=self.refused, trouble=self._trouble(peer)))

    def _trouble(self, peer: bytes) -> str:
        """A producer hears only of the trouble of its own streams."""
        if not (self._checkpoints and self._checkpoints.trouble):
            return ""
        if sessions := self._sessions.of_peer(peer):
            return next((session.served.trouble for session in sessions if session.served.trouble), "")
        return self._checkpoints.trouble

    def send(self, peer: bytes, frame: bytes) -> bool:
        """A peer that cannot be reached is forgotten, so nothing is dropped silently: it has to start afresh."""
        if self._send(peer, frame):
            return True
        self._forget(peer)
        return False

    def forget_silent(self, now: float) -> None:
        for peer in [peer for peer, then in self._heard.items() if now - then > _FORGET_AFTER]:
            self._forget(peer)

    def _forget(self, peer: bytes) -> None:
        self._heard.pop(peer, None)
        self._broadcast.unsubscribe(peer)
        for session in self._sessions.of_peer(peer):
            self._sessions.close(session)


def pong(number: int, known: bool, limits: Limits, refused: int = 0, **more: object) -> bytes:
    return codec.encode("pong", number=number, known=known, max_bytes=limits.message_bytes, refused=refused, **more)
