"""All that a learner publishes, for the consumers. A user's own program takes a `Subscriber`."""

import time
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from koopstream.clients import routes
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context, Link
from koopstream.clients.routes import Routes
from koopstream.errors import Refused
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage, Message
from koopstream.wire.events import Event, EventReader
from koopstream.wire.subscription import MOST_CREDIT, TOPICS, charge

_POSTED_AHEAD = 1 << 20  # bytes of reports sent before the learner has to answer a ping
_REPOSTED_ALARMS = 1000
_LONGEST_SLEEP = 0.1  # seconds, so that pings go out on time


@dataclass
class _Account:
    """With one learner."""

    owed: int = 0  # credit used and not yet given back
    posted: int = 0
    awaited: int = 0  # the ping whose answer shows that the posts have been taken


class Feed:
    """Subscribes to `topics`, follows the learner through restarts, and posts reports and alarms. For one thread."""

    def __init__(
        self,
        address: str,
        topics: Iterable[str],
        streams: Iterable[str] = (),
        *,
        interval: float = 0.0,
        credit: int = MOST_CREDIT,
        keys: Keys | None = None,
        context: Context | None = None,
    ) -> None:
        names = [codec.checked_name(stream, "a stream's name") for stream in streams]
        self._request = codec.encode("subscribe", topics=list(topics), streams=names, interval=interval, credit=credit)
        self._credit, self._reader = credit, EventReader()
        self._routes = Routes(address, keys, context)
        self.address = self._routes.address
        self._accounts: dict[Link, _Account] = {}
        self._reports: dict[str, bytes] = {}
        self._alarms: deque[tuple[str, bytes]] = deque(maxlen=_REPOSTED_ALARMS)
        self._polled = time.monotonic()
        self._awaited: dict[Link, int] = {}

    @property
    def connected(self) -> bool:
        return self._routes.connected

    @property
    def refused(self) -> int:
        """The messages that the learners have refused and could lay to no stream."""
        return sum(link.pong["refused"] for link in self._accounts)

    @property
    def behind(self) -> bool:
        """Whether a learner may have been holding newer events back, and has not yet had its turn to send them."""
        return bool(self._awaited)

    def poll(self, timeout: float) -> list[Event]:
        """The events that have come, in order. Waits up to `timeout` seconds for the first."""
        return self.read(self.messages(timeout))

    def read(self, messages: Iterable[Message]) -> list[Event]:
        events = []
        for message in messages:
            try:
                events.append(self._reader.read(message))
            except BadMessage as error:
                self._routes.notices.warn(f"ignored a {message['type']} message from {self.address}: {error}")
        return events

    def messages(self, timeout: float) -> list[Message]:
        """As `poll`, without the cost of checking. It also returns, perhaps with nothing, once no longer `behind`."""
        deadline = time.monotonic() + timeout
        while True:
            behind = self.behind
            found = [message for link, message in self._routes.receive() if self._take(link, message)]
            self._settle()
            left = deadline - self._polled
            if found or left <= 0 or (behind and not self.behind):
                return found
            routes.wait(self._routes.descriptors(), min(left, _LONGEST_SLEEP))

    def _take(self, link: Link, message: Message) -> bool:
        kind = message["type"]
        if kind == "up":
            self._accounts[link] = _Account()
            link.send(self._request)
            self._awaited[link] = link.ping()
            for stream, frame in self._alarms:  # the learner may have restarted, and drops those that it has
                if self._routes.link_for(stream) is link:
                    link.send(frame)
        elif kind == "down":
            self._accounts.pop(link, None)
            self._awaited.pop(link, None)
        elif kind == "refused":
            reason = f"the learner at {link.address} refused a message: {str(message.get('reason'))[:500]}"
            if message.get("final"):
                raise Refused(reason)
            self._routes.notices.warn(reason)
        elif link in self._accounts:
            self._accounts[link].owed += charge(message["size"])
        return kind in TOPICS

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
        if len(frame) > link.pong["max_bytes"]:
            self._routes.notices.warn(
                f"a report of {stream!r} is over the learner's limit on messages, and is not sent"
            )
            return
        link.send(frame)
        account.posted += len(frame)
        if account.posted >= _POSTED_AHEAD:
            account.posted, account.awaited = 0, link.ping()

    def post_alarm(self, stream: str, id: str, body: Mapping[str, Any]) -> None:
        """Publish an alarm. `id` names the event: the learner drops repeats."""
        frame, link = codec.encode("alarm", stream=stream, id=id, body=body), self._routes.link_for(stream)
        self._alarms.append((stream, frame))
        if link in self._accounts:
            link.send(frame)

    def close(self) -> None:
        self._routes.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
