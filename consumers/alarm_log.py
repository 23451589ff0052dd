"""One stream's alarms as states: each is active from its raising until its clearing, however long that takes."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

from koopstream.wire.alarms import AlarmBody
from koopstream.wire.events import AlarmState

KINDS = ("oscillation", "change", "sensor", "silent", "producer", "checkpoint", "predictor")
MOST_ACTIVE = 200  # of one stream
MOST_CLEARED = 50
_MOST_IDS = 1000  # of cleared alarms, which the learner replays at each reconnection
RANKS = {"info": 0, "warning": 1, "critical": 2}


@dataclass(frozen=True, kw_only=True)
class StreamAlarm(AlarmBody):
    """An alarm's body, with the stream and the id that name it."""

    stream: str  # empty for an alarm about the pipeline as a whole
    id: str
    excerpt: int = 0  # rises with each version of the samples round it; 0 if the learner has none

    @classmethod
    def of(cls, event: AlarmState) -> "StreamAlarm":
        return cls(**vars(event.body), stream=event.stream, id=event.id, excerpt=event.excerpt)

    def raising(self) -> "StreamAlarm":
        """This alarm as it was before any clearing."""
        return replace(self, state="active", cleared=None, cleared_time=None, cleared_pairs=None, cleared_message=None)

    @property
    def active(self) -> bool:
        return self.state == "active"

    @property
    def rank(self) -> int:
        """0 for info, 1 for a warning and 2 for a critical alarm."""
        return RANKS[self.severity]


def most_severe_first(alarms: Iterable[StreamAlarm]) -> list[StreamAlarm]:
    """Among equally severe alarms, the newest comes first, except that a `change` is often a mere symptom."""
    return sorted(alarms, key=lambda alarm: (alarm.rank, alarm.kind != "change", alarm.raised), reverse=True)


class AlarmLog:
    """The active alarms and the latest cleared ones. Events may be repeated, and may come in any order."""

    def __init__(self) -> None:
        self.active: list[StreamAlarm] = []  # most severe first
        self.counts: Counter[str] = Counter()  # by kind, with kinds that are not in `KINDS` as "other"
        self.changes = 0  # raisings and clearings so far
        self._cleared: list[StreamAlarm] = []
        self._cleared_ids: dict[str, None] = {}

    def take(self, alarm: StreamAlarm) -> bool:
        """Record a raising or a clearing, and return whether it is news."""
        others = [each for each in self.active if each.id != alarm.id]
        was_active = len(others) < len(self.active)
        if alarm.id in self._cleared_ids or (was_active and alarm.active):
            self.active, self._cleared = (_with_excerpt(kept, alarm) for kept in (self.active, self._cleared))
            return False
        if not was_active:
            self.counts[alarm.kind if alarm.kind in KINDS else "other"] += 1
        if alarm.active:
            self.active = most_severe_first([*others, alarm])[:MOST_ACTIVE]
        else:
            self.active = others
            self._cleared = sorted([*self._cleared, alarm], key=lambda each: each.cleared or 0.0)[-MOST_CLEARED:]
            self._cleared_ids[alarm.id] = None
            if len(self._cleared_ids) > _MOST_IDS:
                del self._cleared_ids[next(iter(self._cleared_ids))]
        self.changes += 1
        return True

    def history(self) -> list[StreamAlarm]:
        """The active and the cleared alarms, in the order in which they were raised."""
        return sorted([*self._cleared, *self.active], key=lambda alarm: alarm.raised)


def _with_excerpt(alarms: list[StreamAlarm], repeat: StreamAlarm) -> list[StreamAlarm]:
    return [replace(alarm, excerpt=repeat.excerpt) if alarm.id == repeat.id else alarm for alarm in alarms]
