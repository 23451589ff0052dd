"""The one place where alarms are kept: all that are active, and a history of those that are cleared."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from koopstream.wire import codec
from koopstream.wire.alarms import AlarmBody, phases_passed
from koopstream.wire.codec import BadMessage
from koopstream.wire.messages import Alarm, AlarmPhase, Announced, Excerpt
from koopstream.wire.subscription import Key, charge
from pipeline.learner.state.alarm_entries import Entry, StoredAlarm, StoredExcerpt, StoredReader
from pipeline.learner.state.alarm_files import AlarmFiles

HISTORY = 1000  # cleared alarms
_ALARM_BYTES, _ACTIVE_BYTES = 16 << 10, 64 << 20
_EXCERPT_BYTES, _ALL_EXCERPTS_BYTES = 512 << 10, 64 << 20
_MOST_READERS = 64
_STATELESS_SECONDS = 300.0  # for which an alarm stays active if its body has no state, as it will never be cleared

_Key = tuple[str, str]  # a stream, and an alarm's id


class AlarmRegister:
    """A raising or a clearing is shown to subscribers once it is on disk, or once the disk has failed to take it."""

    def __init__(self, files: AlarmFiles | None = None) -> None:
        self._files, self.keeps = files, files is not None
        self._alarms: dict[_Key, StoredAlarm] = {}  # in the order of their raising
        self._active: dict[_Key, int] = {}  # with the bytes that each is charged
        self._history: dict[_Key, None] = {}  # in the order of their clearing
        self._shown: dict[_Key, AlarmPhase] = {}
        self._durable: dict[_Key, AlarmPhase] = {}
        self._excerpts: dict[_Key, StoredExcerpt] = {}
        self._readers: dict[str, StoredReader] = {}
        self._active_bytes = self._excerpt_bytes = 0
        self._changes: list[Key] = []
        self._dropped: list[_Key] = []
        if files is not None:
            self._restore(files.load())

    def _restore(self, entries: list[Entry]) -> None:
        alarms = sorted((each for each in entries if isinstance(each, StoredAlarm)), key=lambda each: each.raised)
        for alarm in alarms:
            self._add(alarm)
            self._shown[alarm.stream, alarm.id] = self._durable[alarm.stream, alarm.id] = alarm.phase
        for alarm in sorted((each for each in alarms if each.clearing), key=lambda each: each.cleared or 0.0):
            self._move_to_history((alarm.stream, alarm.id))
        for each in entries:
            if isinstance(each, StoredReader):
                self._readers[each.name] = each
            elif isinstance(each, StoredExcerpt) and (each.stream, each.id) in self._alarms:
                self._keep_excerpt(each)
            elif isinstance(each, StoredExcerpt):
                self._remove(each)

    def has(self, stream: str, id: str) -> bool:
        return (stream, id) in self._alarms

    def active(self) -> list[StoredAlarm]:
        return [self._alarms[key] for key in self._active]

    def post(self, message: Alarm, frame: bytes, reply: Callable[[bytes], object] = lambda _: None) -> None:
        """Take a raising or a clearing. `reply` is given the frame that confirms it, once it is durable."""
        if len(frame) > _ALARM_BYTES:
            raise BadMessage(f"an alarm may take {_ALARM_BYTES:,} bytes, not {len(frame):,}")
        key, phase, now = (message.stream, message.id), AlarmBody.from_body(message.body).state, time.time()
        if key not in self._alarms:
            if self._active_bytes >= _ACTIVE_BYTES:
                raise BadMessage(f"the learner has no room for more than its {len(self._active):,} active alarms")
            raising = message.body if phase == "active" else _raising_of(message.body)
            self._add(StoredAlarm(*key, raising, now))
        alarm = self._alarms[key]
        if phase == "cleared" and alarm.clearing is None:
            alarm.clearing, alarm.cleared = message.body, now
            self._move_to_history(key)
        if self._durable.get(key) == alarm.phase:
            reply(_noted(key, alarm.phase))
        else:
            self._save(alarm, partial(self._settled, key, alarm.phase, reply))

    def raise_alarm(self, stream: str, id: str, body: AlarmBody) -> None:
        self.post(Alarm(stream, id, body.to_body()), b"")

    def clear(self, alarm: StoredAlarm, message: str) -> None:
        body = replace(
            AlarmBody.from_body(alarm.raising), state="cleared", cleared=time.time(), cleared_message=message
        )
        self.post(Alarm(alarm.stream, alarm.id, body.to_body()), b"")

    def clear_stream(self, stream: str, message: str) -> None:
        for alarm in self.active():
            if alarm.stream == stream:
                self.clear(alarm, message)

    def clear_stateless(self) -> None:
        for alarm in self.active():
            if alarm.raising.get("state") is None and time.time() - alarm.raised > _STATELESS_SECONDS:
                self.clear(alarm, "five minutes have passed, and its predictor does not report clearings")

    def _add(self, alarm: StoredAlarm) -> None:
        key = alarm.stream, alarm.id
        self._alarms[key], self._active[key] = alarm, charge(len(codec.pack(alarm.raising)))
        self._active_bytes += self._active[key]

    def _move_to_history(self, key: _Key) -> None:
        self._active_bytes -= self._active.pop(key)
        self._history[key] = None
        while len(self._history) > HISTORY:
            del self._history[oldest := next(iter(self._history))]
            self._remove(self._alarms.pop(oldest))
            self._shown.pop(oldest, None)
            self._durable.pop(oldest, None)
            self._drop_excerpt(oldest)
            self._dropped.append(oldest)

    def _save(self, entry: Entry, settled: Callable[[bool], None] | None = None) -> None:
        if self._files is not None:
            self._files.save(entry, settled)
        elif settled is not None:
            settled(True)

    def _remove(self, entry: Entry) -> None:
        if self._files is not None:
            self._files.remove(entry)

    def _settled(self, key: _Key, phase: AlarmPhase, reply: Callable[[bytes], object], durable: bool) -> None:
        if key in self._alarms and phases_passed(phase) > phases_passed(self._shown.get(key)):
            self._changes += [("alarm_state", *key)] if key in self._shown else [("alarm", *key), ("alarm_state", *key)]
            self._shown[key] = phase
        if durable:
            if key in self._alarms:
                self._durable[key] = phase
            reply(_noted(key, phase))

    def take_changes(self) -> list[Key]:
        """What subscribers are to be sent, since the last call."""
        changes, self._changes = self._changes, []
        return changes

    def take_dropped(self) -> list[_Key]:
        """The alarms that have left the history, since the last call."""
        dropped, self._dropped = self._dropped, []
        return dropped

    def shown(self) -> Iterator[_Key]:
        return (key for key in self._alarms if key in self._shown)

    def announced_by(self, name: str | None) -> dict[_Key, AlarmPhase | None]:
        """How far a reader that is subscribing has announced each alarm.

        One that was cleared before the reader first came counts as announced.
        """
        since = now = time.time()
        if name is not None:
            reader = self._readers.pop(name, None)
            reader = self._readers[name] = StoredReader(name, now if reader is None else reader.since, now)
            since = reader.since
            self._save(reader)
            if len(self._readers) > _MOST_READERS:
                self._remove(self._readers.pop(min(self._readers.values(), key=lambda each: each.seen).name))
        found: dict[_Key, AlarmPhase | None] = {}
        for key in self.shown():
            alarm = self._alarms[key]
            past = self._shown[key] == "cleared" and (name is None or (alarm.cleared or 0.0) < since)
            found[key] = "cleared" if past else alarm.announced.get(name or "")
        return found

    def announced(self, reader: str, message: Announced) -> None:
        alarm = self._alarms.get((message.stream, message.id))
        if alarm is not None and phases_passed(message.state) > phases_passed(alarm.announced.get(reader)):
            known = {name: phase for name, phase in alarm.announced.items() if name in self._readers}
            alarm.announced = known | {reader: message.state}
            self._save(alarm)

    def post_excerpt(self, message: Excerpt, frame: bytes) -> None:
        if len(frame) > _EXCERPT_BYTES:
            raise BadMessage(f"an excerpt may take {_EXCERPT_BYTES:,} bytes, not {len(frame):,}")
        if (alarm := self._alarms.get(key := (message.stream, message.id))) is not None:
            alarm.excerpts += 1
            self._keep_excerpt(excerpt := StoredExcerpt(*key, frame))
            self._save(excerpt)
            self._save(alarm)
            self._changes.append(("alarm_state", *key))

    def _keep_excerpt(self, excerpt: StoredExcerpt) -> None:
        key = excerpt.stream, excerpt.id
        replaced = self._excerpts.pop(key, None)
        self._excerpt_bytes += len(excerpt.frame) - (len(replaced.frame) if replaced else 0)
        self._excerpts[key] = excerpt
        while self._excerpt_bytes > _ALL_EXCERPTS_BYTES:  # those of cleared alarms go first, and then the oldest
            self._drop_excerpt(min(self._excerpts, key=lambda each: (each in self._active, self._alarms[each].raised)))

    def _drop_excerpt(self, key: _Key) -> None:
        if (excerpt := self._excerpts.pop(key, None)) is not None:
            self._excerpt_bytes -= len(excerpt.frame)
            self._remove(excerpt)

    def raising_frame(self, stream: str, id: str) -> bytes | None:
        alarm = self._alarms.get((stream, id))
        return None if alarm is None else codec.encode("alarm", stream=stream, id=id, body=alarm.raising)

    def state_frame(self, stream: str, id: str, announced: AlarmPhase | None) -> bytes | None:
        if (phase := self._shown.get(key := (stream, id))) is None:
            return None
        alarm = self._alarms[key]
        body, excerpt = alarm.raising if phase == "active" else alarm.clearing, alarm.excerpts * (key in self._excerpts)
        return codec.encode("alarm_state", stream=stream, id=id, body=body, announced=announced, excerpt=excerpt)

    def excerpt_frame(self, stream: str, id: str) -> bytes:
        excerpt = self._excerpts.get((stream, id))
        return codec.encode("excerpt", stream=stream, id=id) if excerpt is None else excerpt.frame


def _noted(key: _Key, phase: AlarmPhase) -> bytes:
    return codec.encode("noted", stream=key[0], id=key[1], state=phase)


def _raising_of(clearing: dict[str, object]) -> dict[str, object]:
    """For an alarm whose clearing is the first that the learner hears of it."""
    kept = {name: value for name, value in clearing.items() if not str(name).startswith("cleared")}
    return kept | {"state": "active"}
