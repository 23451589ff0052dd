"""One stream's alarms as states: each is active from its raising until its clearing, however long that takes."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from consumers.report import AlarmReport

KINDS = ("oscillation", "change", "sensor", "silent", "producer", "checkpoint", "predictor")
MOST_ACTIVE = 200  # of one stream
MOST_CLEARED = 20
_MOST_IDS = 1000  # of cleared alarms, which the learner replays at each reconnection
_RANKS = {"info": 0, "warning": 1, "critical": 2}


@dataclass(frozen=True, kw_only=True)
class StreamAlarm(AlarmReport):
    """An alarm's body, with the stream and the id that name it."""

    stream: str
    id: str

    @property
    def active(self) -> bool:
        return self.state == "active"

    @property
    def rank(self) -> int:
        """0 for info, 1 for a warning and 2 for a critical alarm. An unknown severity counts as a warning."""
        return _RANKS.get(self.severity, 1)


def most_severe_first(alarms: Iterable[StreamAlarm]) -> list[StreamAlarm]:
    """Among equally severe alarms, the newest comes first."""
    return sorted(alarms, key=lambda alarm: (alarm.rank, alarm.raised), reverse=True)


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
            return False
        if not was_active:
            self.counts[alarm.kind if alarm.kind in KINDS else "other"] += 1
        if alarm.active:
            self.active = most_severe_first([*others, alarm])[:MOST_ACTIVE]
        else:
            self.active = others
            self._cleared = [*self._cleared, alarm][-MOST_CLEARED:]
            self._cleared_ids[alarm.id] = None
            if len(self._cleared_ids) > _MOST_IDS:
                del self._cleared_ids[next(iter(self._cleared_ids))]
        self.changes += 1
        return True

    def history(self) -> list[StreamAlarm]:
        """The active and the cleared alarms, in the order in which they were raised."""
        return sorted([*self._cleared, *self.active], key=lambda alarm: alarm.raised)
