"""Every frame that a learner receives comes here first, to be answered, passed on or refused."""

import time
from collections.abc import Callable

from koopstream.wire import codec
from koopstream.wire.codec import BadMessage, Message
from pipeline.learner.broadcast import Broadcast
from pipeline.learner.intake import Intake
from pipeline.learner.limits import Limits
from pipeline.learner.state.checkpoints import Checkpoints
from pipeline.learner.streams import Streams

_FORGET_AFTER = 15.0  # seconds of silence; clients ping once a second
_DELIVERY = frozenset({"pairs", "samples", "sync", "end"})


class Dispatcher:
    def __init__(
        self,
        streams: Streams,
        broadcast: Broadcast,
        checkpoints: Checkpoints | None,
        limits: Limits,
        is_ours: Callable[[str], bool],
        send: Callable[[bytes, bytes], bool],
    ) -> None:
        self._broadcast, self._checkpoints, self._limits = broadcast, checkpoints, limits
        self._is_ours, self._send = is_ours, send
        self.intake = Intake(streams, broadcast, checkpoints, self.send)
        self._heard: dict[bytes, float] = {}  # the peers with a session or a subscription
        self._pings: dict[bytes, int] = {}
        self.refused = 0  # messages that could be laid to no stream
        self.now = time.monotonic()

    def take(self, peer: bytes, frame: bytes | None) -> None:
        """None stands for a message of several frames."""
        message: Message = {}
        if peer in self._heard:
            self._heard[peer] = self.now
        try:
            if frame is None:
                raise BadMessage("it has several frames, and a message is one")
            if len(frame) > self._limits.message_bytes:
                raise BadMessage(
                    f"its {len(frame):,} bytes are over the limit of {self._limits.message_bytes:,} "
                    "(learn --max-message-bytes)"
                )
            message = codec.decode(frame)
            if message["type"] in _DELIVERY:
                self.intake.receive(peer, message)
            else:
                self._take_other(peer, message, frame)
        except (ValueError, TypeError, OverflowError, MemoryError) as error:  # odd settings fail in all these ways
            self._refuse(peer, message, str(error) or "out of memory")

    def _take_other(self, peer: bytes, message: Message, frame: bytes) -> None:
        kind, subscriptions = message["type"], self._broadcast.subscriptions
        if kind == "ping":
            self._pings[peer] = codec.count(message, "number", 0)
        elif kind == "credit":
            if peer in subscriptions:
                subscriptions[peer].grant(codec.count(message, "bytes"))
        elif kind in ("report", "alarm"):
            self._broadcast.post(message, frame)
        elif kind == "open":
            if self._is_ours(codec.name(message, "stream")):  # if not, the client will soon have the new shard table
                self._heard[peer] = self.now
                self.intake.open(peer, message)
        elif kind == "subscribe":
            if peer not in subscriptions and len(subscriptions) >= self._limits.subscribers:
                raise BadMessage(f"it is at its limit of {self._limits.subscribers} subscribers (--max-subscribers)")
            self._broadcast.subscribe(peer, message)
            self._heard[peer] = self.now
        elif kind == "bye":
            if message.get("session") is None:
                self._forget(peer)
            else:
                self.intake.leave(peer, codec.count(message, "session"))
        else:
            raise BadMessage(f"its type, {codec.brief(kind)}, is unknown")

    def _refuse(self, peer: bytes, message: Message, reason: str) -> None:
        kind, session = message.get("type"), message.get("session")
        self.refused += 1
        what = f"the stream {codec.brief(message.get('stream'))}" if kind == "open" else "a message"
        self.intake.notices.warn(f"refused {what}: {reason[:1000]} ({self.refused:,} refused so far)")
        self.intake.refuse(peer, session if type(session) is int else None, reason, kind in ("open", "subscribe"))

    def answer_pings(self) -> None:
        """After all else, so that a pong tells a client that it has what it asked for before."""
        if not self._pings:
            return
        pings, self._pings = self._pings, {}
        trouble = self._checkpoints.trouble if self._checkpoints else ""
        for peer, number in pings.items():
            self.send(peer, pong(number, peer in self._heard, self._limits, refused=self.refused, trouble=trouble))

    def send(self, peer: bytes, frame: bytes) -> bool:
        """A peer that cannot be reached is forgotten, so nothing is dropped silently: it has to start afresh."""
        if self._send(peer, frame):
            return True
        self._forget(peer)
        return False

    def forget_silent(self) -> None:
        for peer in [peer for peer, then in self._heard.items() if self.now - then > _FORGET_AFTER]:
            self._forget(peer)

    def _forget(self, peer: bytes) -> None:
        self._heard.pop(peer, None)
        self._broadcast.unsubscribe(peer)
        self.intake.close(peer)


def pong(number: int, known: bool, limits: Limits, refused: int = 0, **more: object) -> bytes:
    return codec.encode("pong", number=number, known=known, max_bytes=limits.message_bytes, refused=refused, **more)
