"""When producers are told how far the learner has come."""

import math
from collections.abc import Iterable
from typing import Any

from koopstream.wire.outbox import WINDOW
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.sessions import Sessions

_SPACING = 2.5e-4  # seconds between two rounds, for each session beyond the first


class Acknowledgements:
    """An ack that a producer may be waiting for goes out in the same turn. The others go in rounds, to save time."""

    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions
        self._awaited: dict[ProducerState, None] = {}
        self._idle: dict[ProducerState, int] = {}  # with the bytes learned since its last ack
        self._next_round = 0.0

    @property
    def next_due(self) -> float:
        return self._next_round if self._idle else math.inf

    def owe(self, producer: ProducerState) -> None:
        self._awaited[producer] = None

    def learned(self, producer: ProducerState, size: int, awaited: bool) -> None:
        size = self._idle[producer] = self._idle.get(producer, 0) + size
        if awaited or size >= WINDOW // 8:
            self._awaited[producer] = None

    def send_now(self, producer: ProducerState) -> None:
        self._idle.pop(producer, None)
        self._sessions.tell(producer, "ack", **marks(producer))

    def send(self, now: float, saved: Iterable[ProducerState] = ()) -> None:
        owed, self._awaited = [*self._awaited, *saved], {}
        if now >= self.next_due:
            owed += self._idle
            self._next_round = now + _SPACING * (len(self._sessions) - 1)
        for producer in dict.fromkeys(owed):
            self.send_now(producer)


def marks(producer: ProducerState) -> dict[str, Any]:
    """The fields that `ack` and `opened` share."""
    inbox = producer.inbox
    return {"learned": inbox.learned, "durable": inbox.durable, "pairs": producer.pairs, "ended": inbox.finished}
