"""What the learner publishes, to whom, and when."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping

from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage, Message
from koopstream.wire.subscription import MOST_CREDIT, TOPICS, Key, Subscription
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.sockets import Mirror

log = logging.getLogger(__name__)

_REPORT_BYTES = 256 << 20  # of all streams' reports together
_MOST_ALARMS, _ALARM_BYTES = 1000, 16 << 10


class Broadcast:
    """Changes are only noted. A frame is made when a subscriber has credit for it, and not at all if none listens."""

    def __init__(self, streams: Mapping[str, ServedStream], interval: float, mirror: Mirror | None) -> None:
        self._streams, self.interval, self._mirror = streams, interval, mirror
        self._notices = RateLimitedLog(log)
        self.subscriptions: dict[bytes, Subscription] = {}
        self._listeners: dict[tuple[str, str], list[Subscription]] = {}
        self._unpublished: dict[ServedStream, None] = {}
        self._next_model: dict[ServedStream, float] = {}
        self._reports: dict[Key, bytes] = {}
        self._report_bytes = 0
        self._alarms: dict[Key, bytes] = {}
        self._made: dict[Key, bytes | None] = {}  # subscribers share a frame, until more may have been learned

    def subscribe(self, peer: bytes, message: Message) -> None:
        topics, streams = frozenset(codec.names(message, "topics")), frozenset(codec.names(message, "streams"))
        interval = min(max(codec.number(message, "interval") or 0.0, 0.0), 3600.0)
        if not topics & set(TOPICS):
            raise BadMessage(f"it names none of the topics {', '.join(TOPICS)}")
        subscription = Subscription(topics, streams, codec.count(message, "credit", MOST_CREDIT), interval)
        current = [(topic, name, "") for topic in ("status", "model") for name in self._streams]
        for key in (*current, *self._reports, *self._alarms):
            if subscription.wants(key[0], key[1]):
                subscription.changed[key] = None
        self.subscriptions[peer], self._listeners = subscription, {}

    def unsubscribe(self, peer: bytes) -> None:
        if self.subscriptions.pop(peer, None):
            self._listeners = {}

    def listeners(self, topic: str, stream: str) -> list[Subscription]:
        found = self._listeners.get((topic, stream))
        if found is None:
            found = [each for each in self.subscriptions.values() if each.wants(topic, stream)]
            self._listeners[topic, stream] = found
        return found

    def note(self, topic: str, stream: str, detail: str = "") -> None:
        for subscription in self.listeners(topic, stream):
            subscription.changed[topic, stream, detail] = None

    def post(self, message: Message, frame: bytes) -> None:
        """Keep a predictor's report or alarm, to be passed on as it came."""
        topic, stream = message["type"], codec.name(message, "stream")
        codec.typed(message, "body", dict)
        key = topic, stream, codec.name(message, "id") if topic == "alarm" else ""
        if stream not in self._streams or key in self._alarms:
            return  # a predictor is behind the times for a moment after each restart
        if topic == "report":
            self._report_bytes += len(frame) - len(self._reports.pop(key, b""))
            self._reports[key] = frame
            while self._report_bytes > _REPORT_BYTES:
                self._report_bytes -= len(self._reports.pop(next(iter(self._reports))))
        elif len(frame) > _ALARM_BYTES:
            raise BadMessage(f"an alarm may take {_ALARM_BYTES:,} bytes, not {len(frame):,}")
        else:
            self._alarms[key] = frame
            if len(self._alarms) > _MOST_ALARMS:
                del self._alarms[oldest := next(iter(self._alarms))]
                for subscription in self.subscriptions.values():
                    subscription.changed.pop(oldest, None)
        self.note(*key)

    def model_changed(self, served: ServedStream) -> None:
        if self.listeners("model", served.name) or (self._mirror and self._mirror.wants(served.name)):
            self._unpublished[served] = None

    def publish(self, now: float, keeping_up: bool) -> None:
        """Let out every changed model or, under a backlog, those whose interval has passed."""
        self._made.clear()
        for served in [each for each in self._unpublished if keeping_up or now >= self._next_model.get(each, 0.0)]:
            del self._unpublished[served]
            self._next_model[served] = now + self.interval
            self.note("model", served.name)
            if self._mirror and self._mirror.wants(served.name):
                self._mirror_model(served.name)

    def greet_mirror(self) -> None:
        """Give new SUB sockets the current models."""
        self._made.clear()
        for prefix in self._mirror.newcomers() if self._mirror else ():
            for name in self._streams:
                if Mirror.topic(name).startswith(prefix):
                    self._mirror_model(name)

    def _mirror_model(self, name: str) -> None:
        if self._mirror and (frame := self._frame(("model", name, ""))):
            self._mirror.send(name, frame)

    def flush(self, now: float, send: Callable[[bytes, bytes], bool]) -> None:
        for peer, subscription in list(self.subscriptions.items()):
            for frame in subscription.frames(now, self._frame):
                if not send(peer, frame):
                    break
        self._made.clear()

    def release(self) -> None:
        """Before the last flush: what is owed goes out, whatever the credit."""
        self.publish(0.0, keeping_up=True)
        for subscription in self.subscriptions.values():
            subscription.release()

    def timers(self) -> Iterator[float]:
        return (due for each in self.subscriptions.values() if (due := each.next_due) is not None)

    def _frame(self, key: Key) -> bytes | None:
        topic, name, _ = key
        if topic in ("report", "alarm"):
            return self._reports.get(key) or self._alarms.get(key)
        if key not in self._made:
            if len(self._made) >= 64:
                self._made.clear()
            served = self._streams[name]
            self._made[key] = served.status_frame() if topic == "status" else self._model_frame(served)
        return self._made[key]

    def _model_frame(self, served: ServedStream) -> bytes | None:
        began = time.monotonic()
        try:
            return served.model_frame()
        except (ValueError, MemoryError) as error:  # a provisional or windowed model is solved for here
            self._notices.warn(f"cannot publish the model of {served.name!r}: {error}")
            return None
        finally:
            if self.interval:  # under a backlog, a model that is costly to make goes out less often
                self._next_model[served] = began + max(self.interval, 5 * (time.monotonic() - began))
