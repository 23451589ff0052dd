"""One socket and one thread that carry any number of publishers."""

import itertools
import math
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

from koopstream.clients import routes
from koopstream.clients.addresses import DEFAULT_ADDRESS
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context, Link
from koopstream.clients.routes import Routes
from koopstream.errors import InputError, Refused
from koopstream.learning.arrays import whole
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage, Message
from koopstream.wire.outbox import Hold, Outbox

if TYPE_CHECKING:
    from koopstream.clients.publisher import Publisher

GRACE = 2.0  # seconds of waiting where that must not be for ever
_PUMP_EVERY = 0.02
_NUDGE_EVERY = 1.0


class Channel:
    """An outbox, and the link that it is open on."""

    __slots__ = ("link", "outbox", "session", "stream")

    def __init__(self, stream: str, outbox: Outbox) -> None:
        self.stream, self.outbox = stream, outbox
        self.link: Link | None = None
        self.session = 0


class Connection:
    """For a process that publishes many streams. `publisher` makes each; leaving the block ends them all.

    `hold` is the most bytes kept, for all of them together, until the learner has them on disk. Once `stop`
    is set, waiting for the learner ends within two seconds, with a TimeoutError.
    A background thread sends and resends while the caller is busy or silent.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        keys: Keys | None = None,
        context: Context | None = None,
        hold: int = 512 << 20,
        stop: threading.Event | None = None,
    ) -> None:
        self._stop, self._give_up_at = stop, math.inf
        self._hold = Hold(whole(hold, "hold"))
        self._routes = Routes(address, keys, context)
        self._lock = threading.RLock()
        self._sessions = itertools.count(1)
        self._channels: dict[Channel, None] = {}
        self._by_session: dict[int, Channel] = {}
        self._publishers: dict[Publisher, None] = {}
        self._failure: Exception | None = None
        self._next_nudge = self._next_hurry = 0.0
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_pumping, name="koopstream", daemon=True)
        self._thread.start()

    def publisher(self, stream: str, **options: Any) -> "Publisher":
        """A `Publisher` on this connection. The options are its own, less `keys` and `context`."""
        from koopstream.clients.publisher import Publisher

        return Publisher(self, stream, **options)

    def flush(self) -> None:
        """Flush every publisher. They all ask first, so that the learner can save their streams together."""
        with self._lock:
            publishers = list(self._publishers)
            for channel in self._channels:
                channel.outbox.hurry()
                self._transmit(channel)
        for publisher in publishers:
            publisher.flush()

    def close(self) -> None:
        """End every stream, wait until all is acknowledged, and hang up."""
        self.__exit__(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        publishers, began, errors = list(self._publishers), time.monotonic(), []
        try:
            for publisher in publishers:
                publisher._begin_ending()
            for publisher in publishers:
                try:
                    publisher._finish(began, failing=kind is not None)
                except Exception as error:  # one stream's failure must not cut the others short
                    errors.append(error)
        finally:
            self._hang_up()
        if errors:
            raise errors[0]

    def _hang_up(self) -> None:
        self._closed.set()
        with self._lock:
            self._routes.close()
            self._failure = self._failure or InputError("the connection is closed")
        self._thread.join()

    # The rest is for Publisher, which holds the lock round each call but `_wait`.

    def _add(self, stream: str, opening: Message) -> Channel:
        channel = Channel(stream, Outbox(opening, self._hold, self._sessions))
        self._channels[channel] = None
        self._place(channel)
        return channel

    def _remove(self, channel: Channel) -> None:
        if channel.link is not None and not self._failure:
            channel.link.send(codec.encode("bye", session=channel.session))
        channel.outbox.discard()
        self._channels.pop(channel, None)
        self._by_session.pop(channel.session, None)

    def _place(self, channel: Channel) -> None:
        link = self._routes.link_for(channel.stream)
        if link is not None and link.up and not self._failure:
            channel.link = link
            channel.outbox.reopen()
            self._transmit(channel)

    def _transmit(self, channel: Channel) -> None:
        outbox, link = channel.outbox, channel.link
        if outbox.session != channel.session:
            self._by_session.pop(channel.session, None)
            channel.session, self._by_session[outbox.session] = outbox.session, channel
        if link is None or self._failure:
            return
        for frame in outbox.frames():
            if len(frame) > link.pong["max_bytes"]:  # sent, it would break the connection each time
                outbox.failure = Refused(
                    f"a message of the stream {channel.stream!r} takes {len(frame):,} bytes, and the learner's limit "
                    f"is {link.pong['max_bytes']:,}: raise learn --max-message-bytes"
                )
                return
            link.send(frame)

    def _wait(self, done: Callable[[], bool], deadline: float | None) -> bool:
        """Move messages until `done`, or until the deadline, which gives False."""
        while True:
            with self._lock:
                self._pump()
                if done():
                    return True
                if self._failure:
                    raise self._failure
                descriptors = self._routes.descriptors()
            if self._stop is not None and self._stop.is_set():
                self._give_up_at = min(self._give_up_at, time.monotonic() + GRACE)
            if time.monotonic() >= min(self._give_up_at, math.inf if deadline is None else deadline):
                return False
            routes.wait(descriptors, _PUMP_EVERY)

    def _keep_pumping(self) -> None:
        while not self._closed.wait(_PUMP_EVERY) and not self._failure:
            with self._lock:
                self._pump()

    def _pump(self) -> None:
        if self._failure:
            return
        try:
            for link, message in self._routes.receive():
                self._dispatch(link, message)
            self._remind(time.monotonic())
        except Exception as error:  # raised in the caller's thread, at its next call
            self._failure = error

    def _dispatch(self, link: Link, message: Message) -> None:
        if message["type"] in ("up", "down"):
            for channel in self._channels:
                if channel.link is link:
                    channel.link = None
                    channel.outbox.suspend()
                if channel.link is None and message["type"] == "up":
                    self._place(channel)
            return
        try:
            found = self._by_session.get(codec.count(message, "session", 0))
            if found is not None and found.link is link:
                found.outbox.receive(message)
                while found.outbox.notices:
                    self._routes.notices.warn(found.outbox.notices.pop(0))
                self._transmit(found)
            elif message["type"] == "refused" and "session" not in message:
                self._routes.notices.warn(f"the learner refused a message: {codec.typed(message, 'reason', str)[:500]}")
        except BadMessage as error:
            self._routes.notices.warn(f"ignored a message from {link.address}: {error}")

    def _remind(self, now: float) -> None:
        hurry = now >= self._next_hurry and self._hold.needs_checkpoint
        nudge = now >= self._next_nudge
        if hurry:
            self._next_hurry = now + 1e-4 * len(self._channels)
        if nudge:
            self._next_nudge = now + _NUDGE_EVERY
        for channel in self._channels if hurry or nudge else ():
            if hurry:
                channel.outbox.hurry()
            if nudge:
                channel.outbox.nudge()
            self._transmit(channel)
