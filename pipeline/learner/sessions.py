"""Which connection speaks for which producer, and what the producers are told."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from koopstream.wire import codec
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.served_stream import ServedStream

Send = Callable[[bytes, bytes], bool]  # to a peer, a frame; False if the peer has gone

LONGEST_REASON = 1000


@dataclass(frozen=True, eq=False, slots=True)
class Session:
    peer: bytes
    number: int
    served: ServedStream
    producer: ProducerState


class Sessions:
    """A producer has at most one session. `changed` is called for a stream whose sessions come or go."""

    def __init__(self, send: Send, changed: Callable[[ServedStream], None]) -> None:
        self._send, self._changed = send, changed
        self._by_peer: dict[bytes, dict[int, Session]] = {}
        self._by_producer: dict[ProducerState, Session] = {}

    def __len__(self) -> int:
        return len(self._by_producer)

    def find(self, peer: bytes, number: int) -> Session | None:
        try:
            return self._by_peer[peer][number]
        except KeyError:
            return None

    def of_producer(self, producer: ProducerState) -> Session | None:
        return self._by_producer.get(producer)

    def of_peer(self, peer: bytes) -> list[Session]:
        return list(self._by_peer.get(peer, {}).values())

    def of_stream(self, served: ServedStream) -> list[Session]:
        return [session for each in served.producers.values() if (session := self._by_producer.get(each))]

    def add(self, session: Session) -> None:
        """It replaces its producer's earlier session, and the peer's earlier one with its number."""
        self.close(self.of_producer(session.producer))
        self.close(self.find(session.peer, session.number))
        self._by_producer[session.producer] = self._by_peer.setdefault(session.peer, {})[session.number] = session
        session.served.connect(session.producer)
        self._changed(session.served)

    def close(self, session: Session | None) -> None:
        """What it has delivered is still learned."""
        if session is None or self._by_producer.get(session.producer) is not session:
            return
        del self._by_producer[session.producer], self._by_peer[session.peer][session.number]
        if not self._by_peer[session.peer]:
            del self._by_peer[session.peer]
        session.served.disconnect(session.producer)
        self._changed(session.served)

    def tell(self, producer: ProducerState, kind: str, **fields: Any) -> None:
        """Send a message to a producer, if it is connected."""
        if (session := self._by_producer.get(producer)) is not None:
            self._send(session.peer, codec.encode(kind, session=session.number, **fields))

    def dismiss(self, session: Session, reason: str) -> None:
        """End a session, and tell its producer to stop."""
        self.tell(session.producer, "refused", reason=reason[:LONGEST_REASON], final=True)
        self.close(session)
