"""One address, and the learner or the fleet of shards behind it."""

import contextlib
import logging
import time

import zmq

from koopstream.clients import descriptors as open_files
from koopstream.clients.keys import Keys
from koopstream.clients.link import Change, Context, Link
from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.errors import InputError
from koopstream.wire.codec import shard_of

log = logging.getLogger(__name__)

_PATIENCE = 1.0  # seconds without a learner before that is said
_SOCKETS_A_SHARD = 6  # a link has three, and those of the one that it replaces may still be closing


class Routes:
    """Keeps a link to every learner, and says in the log what it is waiting for, unless it is `quiet`."""

    def __init__(self, address: str, keys: Keys | None, context: Context | None, quiet: bool = False) -> None:
        self._keys, self._context = keys, context or zmq.Context.instance()
        self.notices = RateLimitedLog(log)
        self._front = Link(address, keys, self._context, self.notices)
        self.address = self._front.address
        self.links: list[Link | None] = [self._front]  # by shard; None for a shard that is still starting
        self._table: list[str | None] = []
        self._away_since: float | None = time.monotonic()
        self._said, self._quiet = "", quiet
        self._fleet_context: Context | None = None

    @property
    def connected(self) -> bool:
        return all(link is not None and link.up for link in self.links)

    def link_for(self, stream: str) -> Link | None:
        return self.links[shard_of(stream, len(self.links))]

    def receive(self) -> list[tuple[Link, object, int]]:
        """What has come, with its link and its size. A link that is replaced goes down."""
        front = self._front
        received = [(front, message, size) for message, size in front.receive()]
        table = front.pong.shards
        if table != self._table:
            received = self._follow(table)
        elif table:
            received = []
        if table:
            received += [(link, message, size) for link in self.links if link for message, size in link.receive()]
        if not self._quiet:
            self._tell()
        return received

    def _follow(self, table: list[str | None]) -> list[tuple[Link, object, int]]:
        same = len(table) == len(self._table)
        kept = {at: link for at, link in enumerate(self.links) if same and link and link.address == table[at]}
        gone = [link for at, link in enumerate(self.links) if link and at not in kept]
        for link in gone:
            if link is not self._front:
                link.close()
        if not same:
            self._make_room_for(len(table))
        self.links = [kept.get(at) or self._dial(address) for at, address in enumerate(table)] or [self._front]
        self._table = table
        news: list[tuple[Link, object, int]] = [(link, Change.DOWN, 0) for link in gone]
        return news if table else [*news, (self._front, Change.UP, 0)]

    def _make_room_for(self, shards: int) -> None:
        """A context's limit on sockets is fixed once it has one, so a fleet's links get a context of their own."""
        if self._fleet_context is not None:
            self._fleet_context.term()
            self._fleet_context = None
        if shards:
            open_files.raise_limit()
            context = self._fleet_context = zmq.Context()
            context.max_sockets = min(_SOCKETS_A_SHARD * shards + 1024, context.get(zmq.SOCKET_LIMIT))

    def _dial(self, address: str | None) -> Link | None:
        if address is None:
            return None
        try:
            context = self._context if address.startswith("inproc") else self._fleet_context or self._context
            return Link(address, self._keys, context, self.notices)
        except InputError as error:
            self.notices.warn(f"cannot follow {self.address} to a shard: {error}")
            return None

    def obstacle(self) -> str:
        """Why nothing moves, if a reason is known."""
        if not self.connected:
            return f"waiting for {'a shard of the' if self._table else 'a'} learner at {self.address}"
        trouble = next((link.pong.trouble[:500] for link in self.links if link and link.pong.trouble), "")
        return trouble and f"the learner at {self.address} is holding producers back: {trouble}"

    def _tell(self) -> None:
        obstacle, now = self.obstacle(), time.monotonic()
        if not obstacle:
            if self._said:
                log.info("the learner at %s is ready", self.address)
            self._away_since, self._said = None, ""
        elif self._away_since is None:
            self._away_since = now
        elif obstacle != self._said and now - self._away_since >= _PATIENCE:
            self._said = obstacle
            self.notices.warn(obstacle)

    def descriptors(self) -> list[int] | None:
        """For `wait`: None if there is news already."""
        found: list[int] = []
        for link in {self._front, *self.links} - {None}:
            if link is None or (descriptors := link.descriptors()) is None:
                return None
            found += descriptors
        return found

    def close(self) -> None:
        for link in (self._front, *self.links):
            if link is not None:
                link.close()
        self._make_room_for(0)


def wait(descriptors: list[int] | None, seconds: float) -> None:
    """Sleep until there may be news. It touches no socket, so it needs no lock."""
    if descriptors is not None:
        with contextlib.suppress(zmq.ZMQError):  # another thread has closed one of them
            zmq.zmq_poll([(each, zmq.POLLIN) for each in descriptors], max(1, round(1000 * seconds)))
