"""A client's two sides of the register of alarms: posting until it is confirmed, and announcing each alarm once."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from koopstream.wire import codec
from koopstream.wire.alarms import PHASES, PIPELINE_KINDS, AlarmBody, phases_passed
from koopstream.wire.events import AlarmState
from koopstream.wire.messages import AlarmPhase, AlarmsListed, AlarmStateMessage, Noted

_MOST_REMEMBERED = 100_000  # alarms
_MOST_RESENDS = 30  # on one connection. The learner never confirms an alarm about a stream that it does not have

_Key = tuple[str, str]  # a stream, and an alarm's id


class AlarmOutbox:
    """Keeps an alarm until the learner has its clearing on disk, as a learner may restart without its state."""

    def __init__(self) -> None:
        self._frames: dict[_Key, tuple[AlarmPhase, bytes]] = {}
        self.unconfirmed: dict[_Key, int] = {}  # with the number of resends so far

    def put(self, stream: str, id: str, body: Mapping[str, Any]) -> bytes:
        """Take an alarm's raising or clearing, and return its frame."""
        key, frame = (stream, id), codec.encode("alarm", stream=stream, id=id, body=body)
        if key not in self._frames or self._frames[key][0] == "active":
            self._frames[key], self.unconfirmed[key] = (body.get("state", "active"), frame), 0
        if len(self._frames) > _MOST_REMEMBERED:
            self._forget(next(iter(self._frames)))
        return frame

    def confirm(self, message: Noted) -> None:
        key = message.stream, message.id
        if message.state == "cleared":
            self._forget(key)
        elif key in self._frames and self._frames[key][0] == "active":
            self.unconfirmed.pop(key, None)

    def _forget(self, key: _Key) -> None:
        self._frames.pop(key, None)
        self.unconfirmed.pop(key, None)

    def reconnected(self) -> None:
        """The learner may have lost any of them."""
        self.unconfirmed = dict.fromkeys(self._frames, 0)

    def resends(self) -> Iterator[tuple[str, bytes]]:
        """The stream and the frame of each alarm that is still to be confirmed."""
        for key, count in list(self.unconfirmed.items()):
            if count >= _MOST_RESENDS:
                del self.unconfirmed[key]
            else:
                self.unconfirmed[key] = count + 1
                yield key[0], self._frames[key][1]


class AlarmInbox:
    """Works out what is news to one reader. The learner remembers that across restarts, and this object meanwhile."""

    def __init__(self) -> None:
        self._given: dict[_Key, int] = {}  # how many of its phases have been passed on as news
        self._acknowledged: dict[_Key, AlarmPhase] = {}
        self._active: dict[_Key, tuple[int, AlarmBody]] = {}  # with the shard that has it
        self._unlisted: dict[int, set[_Key]] = {}  # by shard: active before the connection broke, and not seen since

    def subscribed(self, shard: int) -> None:
        self._unlisted[shard] = {key for key, (its_shard, _) in self._active.items() if its_shard == shard}

    def read(self, shard: int, message: AlarmStateMessage) -> AlarmState:
        key, body = (message.stream, message.id), AlarmBody.from_body(message.body)
        for keys in self._unlisted.values():
            keys.discard(key)
        return self._event(key, shard, body, phases_passed(message.announced), message.excerpt)

    def listed(self, shard: int, message: AlarmsListed, now: float) -> list[AlarmState]:
        """The clearings of the alarms that the learner no longer has, and that nobody will post to it again."""
        events = []
        for key in sorted(self._unlisted.pop(shard, ())):
            if key in self._active and (message.keeps or self._active[key][1].kind in PIPELINE_KINDS):
                text = "the learner no longer has this alarm"
                body = replace(self._active[key][1], state="cleared", cleared=now, cleared_message=text)
                events.append(self._event(key, shard, body, 0, 0))
        return events

    def _event(self, key: _Key, shard: int, body: AlarmBody, announced: int, excerpt: int) -> AlarmState:
        before, passed = self._given.pop(key, announced), phases_passed(body.state)
        self._given[key] = max(before, passed)
        if body.state == "active":
            self._active[key] = shard, body
        else:
            self._active.pop(key, None)
        if len(self._given) > _MOST_REMEMBERED:
            del self._given[oldest := next(iter(self._given))]
            self._acknowledged.pop(oldest, None)
            self._active.pop(oldest, None)
        return AlarmState(*key, body, PHASES[before:passed], excerpt)

    def acknowledge(self, stream: str, id: str, phase: AlarmPhase) -> bytes:
        """Note that the reader has announced this, and return the frame that tells the learner."""
        if (stream, id) in self._given and self._acknowledged.get((stream, id)) != "cleared":
            self._acknowledged[stream, id] = phase
        return codec.encode("announced", stream=stream, id=id, state=phase)

    def forgotten(self, message: AlarmStateMessage) -> AlarmPhase | None:
        """What the reader has announced of this alarm, if the learner seems not to know it."""
        phase = self._acknowledged.get((message.stream, message.id))
        return phase if phases_passed(phase) > phases_passed(message.announced) else None
