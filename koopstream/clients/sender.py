"""One socket and one thread that deliver the rows of any number of streams. `Publisher` and `Connection` use it."""

import itertools
import logging
import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from koopstream.clients import routes
from koopstream.clients.keys import Keys
from koopstream.clients.link import Change, Context, Link
from koopstream.clients.routes import Routes
from koopstream.errors import InputError, Refused, Rewind
from koopstream.wire import codec
from koopstream.wire.codec import Fields
from koopstream.wire.messages import Ack, Refusal, Reopen
from koopstream.wire.outbox import Hold, Outbox

log = logging.getLogger(__name__)

_GRACE = 2.0  # seconds of waiting where that must not be for ever
_PUMP_EVERY = 0.02
_NUDGE_EVERY = 1.0


@dataclass(eq=False, slots=True)
class Delivery:
    """One publisher's rows on their way. Only its `Sender` changes it."""

    stream: str
    outbox: Outbox
    timeout: float | None
    drop: bool
    started: bool = False  # its channels are known, so a session can be opened
    closed: bool = False
    link: Link | None = None
    session: int = 0
    dropped: int = 0
    unreported: int = 0  # dropped rows that the learner has not been told of

    def deadline(self) -> float | None:
        return None if self.timeout is None else time.monotonic() + self.timeout


class Sender:
    """Any thread may call it. Its own thread sends and resends while the callers are busy or silent."""

    def __init__(
        self, address: str, keys: Keys | None, context: Context | None, hold: int, stop: threading.Event | None = None
    ) -> None:
        self._stop, self._give_up_at = stop, math.inf
        self._hold = Hold(hold)
        self._routes = Routes(address, keys, context)
        self.address = self._routes.address
        self._lock = threading.RLock()
        self._sessions = itertools.count(1)
        self._deliveries: dict[Delivery, None] = {}
        self._by_session: dict[int, Delivery] = {}
        self._failure: Exception | None = None
        self._next_nudge = self._next_hurry = 0.0
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_pumping, name="koopstream", daemon=True)
        self._thread.start()

    @property
    def deliveries(self) -> list[Delivery]:
        with self._lock:
            return list(self._deliveries)

    def add(self, stream: str, timeout: float | None, drop: bool) -> Delivery:
        delivery = Delivery(stream, Outbox({"stream": stream}, self._hold, self._sessions), timeout, drop)
        with self._lock:
            self._deliveries[delivery] = None
        return delivery

    def start(self, delivery: Delivery, opening: Fields) -> None:
        """Open the stream. `opening` has the fields of the `open` message that never change."""
        with self._lock:
            if not (delivery.started or delivery.closed):
                delivery.outbox, delivery.started = Outbox(opening, self._hold, self._sessions), True
                self._place(delivery)

    def put(self, delivery: Delivery, kind: str, rows: int, data: bytes, due: float, extra: Fields | None) -> bool:
        """Deliver rows, waiting for room if need be. False if they are dropped instead."""
        outbox = delivery.outbox
        if delivery.closed:
            raise InputError("the publisher is closed")
        if (outbox.full or outbox.failure or self._failure) and not self._make_room(delivery, rows):
            return False
        with self._lock:
            if delivery.unreported:
                extra, delivery.unreported = {**(extra or {}), "dropped": delivery.unreported}, 0
            frame = outbox.put(kind, rows, data, due, extra)
            if frame is not None and delivery.link is not None:
                delivery.link.send(frame)
        return True

    def _make_room(self, delivery: Delivery, rows: int) -> bool:
        deadline = 0.0 if delivery.drop else delivery.deadline()
        try:
            self._wait(delivery, lambda: not delivery.outbox.full, "take more", deadline)
        except TimeoutError:
            if not delivery.drop:
                raise
            if not delivery.unreported:
                self._routes.notices.warn(f"dropping rows of {delivery.stream!r}: the learner is behind or away")
            delivery.dropped += rows
            delivery.unreported += rows
            return False
        return True

    def wait_until_opened(self, delivery: Delivery) -> None:
        if delivery.outbox.start is None:
            self._wait(delivery, lambda: delivery.outbox.start is not None, "open the stream", delivery.deadline())

    def flush(self, deliveries: Sequence[Delivery]) -> None:
        """Wait until all their rows are durable. They all ask first, so that the learner can save them together."""
        with self._lock:
            for delivery in deliveries:
                delivery.outbox.flush()
                self._transmit(delivery)
        for delivery in deliveries:
            if delivery.started and not delivery.closed:
                self._wait(delivery, delivery.outbox.is_flushed, "acknowledge all", delivery.deadline())

    def end(self, deliveries: Sequence[Delivery], raised: BaseException | None = None, error: str = "") -> None:
        """End their streams, and wait until that is acknowledged. The learner is told of `error`, or of `raised`.

        `raised` is an exception that is on its way up. So as not to hide it, this waits briefly and only warns.
        """
        if isinstance(raised, Exception) and not isinstance(raised, Rewind):
            error = error or str(raised) or type(raised).__name__
        began, errors = time.monotonic(), []
        deliveries = [each for each in deliveries if not each.closed]
        with self._lock:
            for delivery in deliveries:
                delivery.closed = True
                delivery.outbox.end(error)
                self._transmit(delivery)
        for delivery in deliveries:
            try:
                self._wait_for_end(delivery, began, failing=raised is not None)
            except Exception as failure:  # one stream's failure must not cut the others short
                errors.append(failure)
            finally:
                self._remove(delivery)
        if errors:
            raise errors[0]

    def _wait_for_end(self, delivery: Delivery, began: float, failing: bool) -> None:
        outbox, patience = delivery.outbox, delivery.timeout
        if not delivery.started or (failing and not outbox.rows and outbox.start is None):
            return
        if failing or (delivery.drop and patience is None):
            patience = _GRACE if patience is None else min(patience, _GRACE)
        try:
            deadline = None if patience is None else began + patience
            self._wait(delivery, lambda: outbox.ended, "acknowledge the end", deadline)
        except Exception as error:
            if not failing and not (delivery.drop and isinstance(error, TimeoutError)):
                raise
            if isinstance(error, TimeoutError) and outbox.held_rows:
                delivery.dropped += outbox.held_rows if delivery.drop else 0
                log.warning("%s", error)

    def _remove(self, delivery: Delivery) -> None:
        with self._lock:
            if delivery.link is not None and not self._failure:
                delivery.link.send(codec.encode("bye", session=delivery.session))
            delivery.outbox.discard()
            self._deliveries.pop(delivery, None)
            self._by_session.pop(delivery.session, None)

    def close(self, raised: BaseException | None = None, error: str = "") -> None:
        """As `end`, for every stream, and then hang up."""
        try:
            self.end(self.deliveries, raised, error)
        finally:
            self._closed.set()
            with self._lock:
                self._routes.close()
                self._failure = self._failure or InputError("the connection is closed")
            self._thread.join()

    def _wait(self, delivery: Delivery, done: Callable[[], bool], action: str, deadline: float | None) -> None:
        """Move messages until `done`. At the deadline, a TimeoutError says that the learner did not do `action`."""
        outbox = delivery.outbox
        while True:
            with self._lock:
                self._pump()
                if failure := outbox.failure or self._failure:
                    raise failure
                if done():
                    return
                descriptors = self._routes.descriptors()
            if self._stop is not None and self._stop.is_set():
                self._give_up_at = min(self._give_up_at, time.monotonic() + _GRACE)
            if time.monotonic() >= min(self._give_up_at, math.inf if deadline is None else deadline):
                break
            routes.wait(descriptors, _PUMP_EVERY)
        reason = self._routes.obstacle() or f"the learner at {self.address} did not {action}"
        held = f"; {outbox.held_rows:,} rows of {delivery.stream!r} are not acknowledged" if outbox.held_rows else ""
        raise TimeoutError(f"timed out: {reason}{held}")

    def _keep_pumping(self) -> None:
        while not self._closed.wait(_PUMP_EVERY) and not self._failure:
            with self._lock:
                self._pump()

    # The lock is held round each of the methods below.

    def _pump(self) -> None:
        if self._failure:
            return
        try:
            for link, message, _ in self._routes.receive():
                if isinstance(message, Change):
                    self._follow(link, message)
                elif isinstance(message, Ack | Reopen | Refusal):
                    self._dispatch(link, message)
            self._remind(time.monotonic())
        except Exception as error:  # raised in the caller's thread, at its next call
            self._failure = error

    def _follow(self, link: Link, change: Change) -> None:
        for delivery in self._deliveries:
            if delivery.link is link:
                delivery.link = None
                delivery.outbox.suspend()
            if delivery.link is None and delivery.started and change is Change.UP:
                self._place(delivery)

    def _dispatch(self, link: Link, message: Ack | Reopen | Refusal) -> None:
        if isinstance(message, Refusal) and message.session is None:
            self._routes.notices.warn(f"the learner refused a message: {message.reason[:500]}")
        elif (delivery := self._by_session.get(message.session or 0)) is not None and delivery.link is link:
            delivery.outbox.receive(message)
            for notice in delivery.outbox.take_notices():
                self._routes.notices.warn(notice)
            self._transmit(delivery)

    def _place(self, delivery: Delivery) -> None:
        link = self._routes.link_for(delivery.stream)
        if link is not None and link.up and not self._failure:
            delivery.link = link
            delivery.outbox.reopen()
            self._transmit(delivery)

    def _transmit(self, delivery: Delivery) -> None:
        outbox, link = delivery.outbox, delivery.link
        if outbox.session != delivery.session:
            self._by_session.pop(delivery.session, None)
            delivery.session, self._by_session[outbox.session] = outbox.session, delivery
        if link is None or self._failure:
            return
        for frame in outbox.frames():
            if len(frame) > link.pong.max_bytes:  # if it were sent, it would break the connection each time
                reason = (
                    f"a message of the stream {delivery.stream!r} takes {len(frame):,} bytes, and the learner's limit "
                    f"is {link.pong.max_bytes:,}: raise learn --max-message-bytes"
                )
                outbox.fail(Refused(reason))
                return
            link.send(frame)

    def _remind(self, now: float) -> None:
        hurry = now >= self._next_hurry and self._hold.needs_checkpoint
        nudge = now >= self._next_nudge
        if hurry:
            self._next_hurry = now + 1e-4 * len(self._deliveries)
        if nudge:
            self._next_nudge = now + _NUDGE_EVERY
        for delivery in self._deliveries if hurry or nudge else ():
            if hurry:
                delivery.outbox.hurry()
            if nudge:
                delivery.outbox.nudge()
            self._transmit(delivery)
