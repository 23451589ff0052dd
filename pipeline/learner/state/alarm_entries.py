"""What the register of alarms keeps, a file each."""

from typing import Any

from msgspec import Struct

from koopstream.wire.messages import AlarmPhase


class StoredAlarm(Struct):
    stream: str  # empty for an alarm about the learner as a whole
    id: str
    raising: dict[Any, Any]  # the bodies as they were posted
    raised: float  # by this learner's clock, in seconds since 1970
    clearing: dict[Any, Any] | None = None
    cleared: float | None = None
    announced: dict[str, AlarmPhase] = {}  # by reader
    excerpts: int = 0  # how many have been posted

    @property
    def phase(self) -> AlarmPhase:
        return "active" if self.clearing is None else "cleared"


class StoredExcerpt(Struct):
    stream: str
    id: str
    frame: bytes


class StoredReader(Struct):
    name: str
    since: float  # when it first subscribed
    seen: float  # and last


Entry = StoredAlarm | StoredExcerpt | StoredReader
