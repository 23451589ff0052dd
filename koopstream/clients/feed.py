"""All that a learner publishes, for the consumers. A user's own program takes a `Subscriber`."""

import contextlib
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from koopstream.clients import routes
from koopstream.clients.keys import Keys
from koopstream.clients.link import Change, Context, Link
from koopstream.clients.routes import Routes
from koopstream.errors import Refused
from koopstream.wire import codec
from koopstream.wire.alarm_delivery import AlarmInbox, AlarmOutbox
from koopstream.wire.alarms import AlarmBody
from koopstream.wire.codec import BadMessage
from koopstream.wire.events import Alarm, Event, EventReader, Report, Status
from koopstream.wire.messages import (
    AlarmPhase,
    AlarmsListed,
    AlarmStateMessage,
    ModelMessage,
    Noted,
    Refusal,
    SamplesMessage,
)
from koopstream.wire.subscription import MOST_CREDIT, charge

Delivered = Event | ModelMessage | SamplesMessage

_POSTED_AHEAD = 1 << 20  # bytes of reports sent before the learner has to answer a ping
_RESEND_EVERY = 2.0  # seconds, for the alarms that the learner has not confirmed
_LAST_WAIT = 2.0  # seconds
_LONGEST_SLEEP = 0.1  # seconds, so that pings go out on time


@dataclass
class _Account:
    """With one learner."""

    shard: int
    owed: int = 0  # credit used and not yet given back
    posted: int = 0
    awaited: int = 0  # the ping whose answer shows that the posts have been taken
    alarms_listed: bool = False
    told: bool = False  # it has been sent something that should not be lost at the close


class Feed:
    """Subscribes to `topics`, follows the learner through restarts, and posts reports and alarms. For one thread.

    With `partition=(index, count)`, it gets only the streams for which `shard_of(name, count) == index`. With a
    `reader` name, what it acknowledges of the topic "alarm_state" is no news to any later feed of that name.
    """

    def __init__(
        self,
        address: str,
        topics: Iterable[str],
        streams: Iterable[str] = (),
        *,
        interval: float = 0.0,
        credit: int = MOST_CREDIT,
        partition: tuple[int, int] | None = None,
        reader: str | None = None,
        keys: Keys | None = None,
        context: Context | None = None,
    ) -> None:
        topics, names = list(topics), [codec.checked_name(stream, "a stream's name") for stream in streams]
        optional = {
            "missing": "samples" in topics,
            "partition": partition,
            "reader": reader and codec.checked_name(reader, "a reader's name"),
        }
        self._request: dict[str, Any] = {"topics": topics, "streams": names, "interval": interval, "credit": credit}
        self._request |= {name: value for name, value in optional.items() if value}
        self._credit, self._reader = credit, EventReader()
        self._routes = Routes(address, keys, context)
        self.address = self._routes.address
        self._accounts: dict[Link, _Account] = {}
        self._reports: dict[str, bytes] = {}
        self._alarms_out, self._alarms_in = AlarmOutbox(), AlarmInbox()
        self._polled, self._next_resend = time.monotonic(), 0.0
        self._awaited: dict[Link, int] = {}

    @property
    def connected(self) -> bool:
        return self._routes.connected

    @property
    def refused(self) -> int:
        """The messages that the learners have refused and that name no known stream."""
        return sum(link.pong.refused for link in self._accounts)

    @property
    def behind(self) -> bool:
        """Whether a learner may have been holding newer events back, and has not yet had its turn to send them."""
        return bool(self._awaited)

    @property
    def alarms_listed(self) -> bool:
        """Whether every learner is there, and has sent all the alarms that it had when this feed subscribed."""
        return self.connected and all(account.alarms_listed for account in self._accounts.values())

    @property
    def unconfirmed(self) -> int:
        """The posted alarms that the learner is not yet known to have on disk."""
        return len(self._alarms_out.unconfirmed)

    def poll(self, timeout: float) -> list[Event]:
        """The events that have come, in order. Waits up to `timeout` seconds for the first."""
        return self.read(self.messages(timeout))

    def read(self, messages: Iterable[Delivered]) -> list[Event]:
        events = []
        for message in messages:
            try:
                events.append(self._reader.read(message))
            except BadMessage as error:
                self._routes.notices.warn(f"ignored a message from {self.address}: {error}")
        return events

    def messages(self, timeout: float) -> list[Delivered]:
        """As `poll`, without the cost of building models. It also returns, perhaps empty, once no longer `behind`."""
        deadline = time.monotonic() + timeout
        while True:
            behind, found = self.behind, list[Delivered]()
            for link, message, size in self._routes.receive():
                self._take(link, message, size, found)
            self._settle()
            left = deadline - self._polled
            if found or left <= 0 or (behind and not self.behind):
                return found
            routes.wait(self._routes.descriptors(), min(left, _LONGEST_SLEEP))

    def _take(self, link: Link, message: object, size: int, found: list[Delivered]) -> None:
        account = self._accounts.get(link)
        if message is Change.UP:
            self._subscribe(link)
        elif message is Change.DOWN:
            self._accounts.pop(link, None)
            self._awaited.pop(link, None)
        elif isinstance(message, Refusal):
            reason = f"the learner at {link.address} refused a message: {message.reason[:500]}"
            if message.final:
                raise Refused(reason)
            self._routes.notices.warn(reason)
        elif isinstance(message, Noted):
            self._alarms_out.confirm(message)
        else:
            if account is not None:
                account.owed += charge(size)
            if isinstance(message, (ModelMessage, SamplesMessage, Status, Report, Alarm)):
                found.append(message)
            elif isinstance(message, AlarmStateMessage):
                self._take_alarm(account.shard if account else 0, message, found)
            elif isinstance(message, AlarmsListed) and account is not None:
                account.alarms_listed = True
                found += self._alarms_in.listed(account.shard, message, time.time())

    def _subscribe(self, link: Link) -> None:
        account = self._accounts[link] = _Account(self._routes.links.index(link))
        link.send(codec.encode("subscribe", **self._request))
        self._awaited[link] = link.ping()
        self._alarms_in.subscribed(account.shard)
        self._alarms_out.reconnected()
        self._next_resend = 0.0

    def _take_alarm(self, shard: int, message: AlarmStateMessage, found: list[Delivered]) -> None:
        try:
            found.append(self._alarms_in.read(shard, message))
        except BadMessage as error:
            self._routes.notices.warn(f"ignored an alarm from {self.address}: {error}")
        if phase := self._alarms_in.forgotten(message):
            self.acknowledge(message.stream, message.id, phase)

    def _settle(self) -> None:
        now = time.monotonic()
        slept, self._polled = now - self._polled > 1.0, now  # the learner forgets those who stay silent
        for link, account in self._accounts.items():
            exhausted = account.owed >= self._credit * 3 // 4
            if 4 * account.owed >= self._credit:
                link.send(codec.encode("credit", bytes=account.owed))
                account.owed = 0
            if slept or (exhausted and link not in self._awaited):
                self._awaited[link] = link.ping()
            elif link in self._awaited and link.ponged >= self._awaited[link]:
                del self._awaited[link]
        if self._reports:
            self._send_reports()
        if now >= self._next_resend and self._accounts:
            self._next_resend = now + _RESEND_EVERY
            for stream, frame in self._alarms_out.resends():
                self._send(stream, frame)

    def _send(self, stream: str, frame: bytes) -> None:
        """To the stream's learner if that is there or, for the empty name, to every learner."""
        for link in [self._routes.link_for(stream)] if stream else self._routes.links:
            if link is not None and link in self._accounts:
                link.send(frame)
                self._accounts[link].told = True

    def set_interval(self, seconds: float) -> None:
        """Change how often all topics but the samples are sent. No sample is lost."""
        self._request["interval"] = seconds
        self._send("", codec.encode("credit", bytes=0, interval=seconds))

    def post_report(self, stream: str, body: Mapping[str, Any]) -> None:
        """Publish a stream's report. While the learner is behind or away, only the newest is kept."""
        self._reports[stream] = codec.encode("report", stream=stream, body=body)
        self._send_report(stream)

    def _send_reports(self) -> None:
        if any(link.ponged >= account.awaited for link, account in self._accounts.items()):
            for stream in list(self._reports):
                self._send_report(stream)

    def _send_report(self, stream: str) -> None:
        link = self._routes.link_for(stream)
        if link is None or (account := self._accounts.get(link)) is None or link.ponged < account.awaited:
            return
        frame = self._reports.pop(stream)
        if len(frame) > link.pong.max_bytes:
            self._routes.notices.warn(
                f"a report of {stream!r} is over the learner's limit on messages, and is not sent"
            )
            return
        link.send(frame)
        account.posted += len(frame)
        if account.posted >= _POSTED_AHEAD:
            account.posted, account.awaited = 0, link.ping()

    def post_alarm(self, stream: str, id: str, body: AlarmBody | Mapping[str, Any]) -> None:
        """Publish an alarm's raising or its clearing. Repeats do no harm, and a cleared alarm stays cleared."""
        self._send(stream, self._alarms_out.put(stream, id, body.to_body() if isinstance(body, AlarmBody) else body))

    def acknowledge(self, stream: str, id: str, state: AlarmPhase) -> None:
        """Tell the learner that this feed's reader has announced an alarm's raising or its clearing."""
        self._send(stream, self._alarms_in.acknowledge(stream, id, state))

    def post_excerpt(self, stream: str, id: str, body: Mapping[str, Any]) -> None:
        """Store the samples round a posted alarm, in place of any earlier ones. It is lost if the learner is away."""
        self._send(stream, codec.encode("excerpt", stream=stream, id=id, body=body))

    def close(self) -> None:
        """Wait briefly until the learner has taken the last posts and acknowledgements, and hang up."""
        pings = {link: link.ping() for link, account in self._accounts.items() if account.told and link.up}
        deadline = time.monotonic() + _LAST_WAIT
        with contextlib.suppress(Refused):
            while any(link.up and link.ponged < ping for link, ping in pings.items()) and time.monotonic() < deadline:
                routes.wait(self._routes.descriptors(), _LONGEST_SLEEP)
                self._routes.receive()
        self._routes.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
