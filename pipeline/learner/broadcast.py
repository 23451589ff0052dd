"""What the learner publishes, to whom, and when."""

import logging
import math
import time
from collections.abc import Iterator

from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.ingest.road import Batch
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage
from koopstream.wire.messages import Credit, GetExcerpt, Subscribe
from koopstream.wire.subscription import TOPICS, Key, Subscription
from pipeline.learner.alarms.register import AlarmRegister
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.sessions import Send
from pipeline.learner.sockets import Mirror
from pipeline.learner.streams import Streams

log = logging.getLogger(__name__)

_REPORT_BYTES = 256 << 20  # of all streams' reports together
_MOST_DELETED = 1000  # streams whose last status is kept for slow subscribers
REST = 10  # in a burst, the pause after a model is so many times as long as it took to make
_END_OF_ALARMS: Key = "alarms_listed", "", ""


class Broadcast:
    """Changes are only noted. A frame is made when a subscriber has credit for it, and not at all if none listens."""

    def __init__(self, streams: Streams, alarms: AlarmRegister, interval: float, mirror: Mirror | None) -> None:
        self._streams, self._started = streams.by_name, streams.epoch
        self._alarms, self.interval, self._mirror = alarms, interval, mirror
        self._notices = RateLimitedLog(log)
        self.subscriptions: dict[bytes, Subscription] = {}
        self._listeners: dict[tuple[str, str], list[Subscription]] = {}
        self._unpublished: dict[ServedStream, float] = {}  # with the time before which a burst holds it back
        self._rest_until: dict[ServedStream, float] = {}
        self._next_model: dict[ServedStream, float] = {}
        self.stale_statuses: dict[ServedStream, None] = {}
        self._deleted: dict[str, bytes] = {}
        self._reports: dict[str, bytes] = {}
        self._report_bytes = 0
        self._made: dict[Key, bytes | None] = {}  # subscribers share a frame, until more may have been learned

    def subscribe(self, peer: bytes, request: Subscribe, most: int) -> None:
        if peer not in self.subscriptions and len(self.subscriptions) >= most:
            raise BadMessage(f"it is at its limit of {most} subscribers (--max-subscribers)")
        if not set(request.topics) & set(TOPICS):
            raise BadMessage(f"it names none of the topics {', '.join(TOPICS)}")
        subscription = Subscription(request)
        for topic, names in (("status", self._streams), ("model", self._streams), ("report", self._reports)):
            for name in names:
                subscription.offer((topic, name, ""))
        for stream, id in self._alarms.shown() if "alarm" in subscription.topics else ():
            if stream in self._streams:
                subscription.offer(("alarm", stream, id))
        if "alarm_state" in subscription.topics:
            subscription.list_alarms(self._alarms.announced_by(subscription.reader), _END_OF_ALARMS)
        self.subscriptions[peer], self._listeners = subscription, {}

    def unsubscribe(self, peer: bytes) -> None:
        if self.subscriptions.pop(peer, None):
            self._listeners = {}

    def grant(self, peer: bytes, credit: Credit) -> None:
        if (subscription := self.subscriptions.get(peer)) is not None:
            subscription.grant(credit.size)
            if credit.interval is not None:
                subscription.set_interval(credit.interval)

    def listeners(self, topic: str, stream: str) -> list[Subscription]:
        found = self._listeners.get((topic, stream))
        if found is None:
            found = [each for each in self.subscriptions.values() if each.wants(topic, stream)]
            self._listeners[topic, stream] = found
        return found

    def note(self, topic: str, stream: str, detail: str = "") -> None:
        for subscription in self.listeners(topic, stream):
            subscription.note((topic, stream, detail))

    def post_report(self, stream: str, frame: bytes) -> None:
        """Keep a predictor's report, to be passed on as it came."""
        self._report_bytes += len(frame) - len(self._reports.pop(stream, b""))
        self._reports[stream] = frame
        while self._report_bytes > _REPORT_BYTES:
            self._report_bytes -= len(self._reports.pop(next(iter(self._reports))))
        self.note("report", stream)

    def send_excerpt(self, peer: bytes, request: GetExcerpt, send: Send) -> None:
        """A subscriber pays for it with credit."""
        if (subscription := self.subscriptions.get(peer)) is not None and self._alarms.has(request.stream, request.id):
            subscription.note(("excerpt", request.stream, request.id))
        else:
            send(peer, self._alarms.excerpt_frame(request.stream, request.id))

    def forward(self, served: ServedStream, producer: ProducerState, batch: Batch) -> None:
        """Pass a batch's rows on to those who want samples."""
        if not (len(batch.spans) or len(batch.rows)):
            return
        index = producer.next_index()
        frames: dict[bool, bytes | None] = {}
        for subscription in self.listeners("samples", served.name):
            if (with_missing := subscription.takes_missing) not in frames:
                frames[with_missing] = served.samples_frame(producer, batch, index, with_missing)
            if frame := frames[with_missing]:
                subscription.queue_samples(frame)

    def model_changed(self, served: ServedStream, burst: bool = False) -> None:
        """`burst` says that its rows came faster than they could be taken one message at a time."""
        if self.listeners("model", served.name) or (self._mirror and self._mirror.wants(served.name)):
            self._unpublished[served] = self._rest_until.get(served, 0.0) if burst else 0.0

    def status_changed(self, served: ServedStream) -> None:
        self.stale_statuses[served] = None

    def publish_statuses(self) -> None:
        stale, self.stale_statuses = self.stale_statuses, {}
        for served in stale:
            for warning in served.review():
                self._notices.warn(f"{served.name!r}: {warning}")
            self.note("status", served.name)

    def withdraw(self, served: ServedStream, deleted: bool) -> None:
        """Drop all that was to be said of a stream that has been reset or deleted, and send its status."""
        self._report_bytes -= len(self._reports.pop(served.name, b""))
        self.stale_statuses.pop(served, None)
        for table in (self._unpublished, self._rest_until, self._next_model):
            table.pop(served, None)
        if deleted:
            self._deleted[served.name] = self._status_frame(served, ended=True, deleted=True)
            if len(self._deleted) > _MOST_DELETED:
                del self._deleted[next(iter(self._deleted))]
        self.note("status", served.name)
        self._listeners = {}

    def publish(self, now: float, keeping_up: bool) -> None:
        """Let out the changed alarms, and every changed model or, under a backlog, those whose interval has passed."""
        self._made.clear()
        for topic, stream, id in self._alarms.take_changes():
            if stream or topic != "alarm":  # the topic "alarm" has only those about a stream
                self.note(topic, stream, id)
        for key in self._alarms.take_dropped():
            for subscription in self.subscriptions.values():
                subscription.drop_alarm(*key)
        for served, rested in list(self._unpublished.items()):
            if now < (rested if keeping_up else self._next_model.get(served, 0.0)):
                continue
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
        if self._mirror and (frame := self._stream_frame(("model", name, ""))):
            self._mirror.send(name, frame)

    def flush(self, now: float, send: Send) -> None:
        for peer, subscription in list(self.subscriptions.items()):
            for frame in subscription.frames(now, self._frame):
                if not send(peer, frame):
                    break
        self._made.clear()

    def release(self) -> None:
        """Before the last flush: what is owed goes out, whatever the credit."""
        self.publish_statuses()
        self.publish(math.inf, keeping_up=True)
        for subscription in self.subscriptions.values():
            subscription.release()

    def timers(self) -> Iterator[float]:
        yield from self._unpublished.values()
        yield from (due for each in self.subscriptions.values() if (due := each.next_due) is not None)

    def _frame(self, subscription: Subscription, key: Key) -> bytes | None:
        topic, name, id = key
        if topic in ("model", "status"):
            return self._stream_frame(key)
        if topic == "report":
            return self._reports.get(name)
        if topic == "alarm":
            return self._alarms.raising_frame(name, id)
        if topic == "alarm_state":
            return self._alarms.state_frame(name, id, subscription.take_announced(name, id))
        if topic == "excerpt":
            return self._alarms.excerpt_frame(name, id)
        return codec.encode(topic, keeps=self._alarms.keeps)

    def _stream_frame(self, key: Key) -> bytes | None:
        topic, name, _ = key
        if (served := self._streams.get(name)) is None:
            return self._deleted.get(name) if topic == "status" else None
        if key not in self._made:
            if len(self._made) >= 64:
                self._made.clear()
            self._made[key] = self._model_frame(served) if topic == "model" else self._status_frame(served)
        return self._made[key]

    def _status_frame(self, served: ServedStream, **more: bool) -> bytes:
        return codec.encode("status", **served.status() | more, durable=self._alarms.keeps, started=self._started)

    def _model_frame(self, served: ServedStream) -> bytes | None:
        began = time.monotonic()
        try:
            return served.model_frame()
        except (ValueError, MemoryError) as error:  # a provisional or windowed model is solved for here
            self._notices.warn(f"cannot publish the model of {served.name!r}: {error}")
            return None
        finally:
            if self.interval:  # under a backlog, a model that is costly to make goes out less often
                cost = time.monotonic() - began
                self._next_model[served] = began + max(self.interval, 5 * cost)
                self._rest_until[served] = began + min(self.interval, REST * cost)
