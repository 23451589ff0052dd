"""An operator's requests about streams: list, export, set, reset and delete."""

import logging
from collections import Counter
from typing import Any

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.changes import with_settings
from koopstream.learning.stream import Stream
from koopstream.wire.messages import Request
from pipeline.learner.alarms.register import AlarmRegister
from pipeline.learner.broadcast import Broadcast
from pipeline.learner.contradictions import command_for
from pipeline.learner.scheduler import Scheduler
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.sessions import Sessions
from pipeline.learner.state import leases
from pipeline.learner.state.checkpoints import Checkpoints
from pipeline.learner.state.store import stem
from pipeline.learner.streams import Streams

log = logging.getLogger(__name__)

_LISTED = ("stream", "pairs", "channels", "features", "dt", "producers", "idle", "checkpoint_age")
_COUNTS = ("outliers", "refused", "dropped", "lost")


class Upkeep:
    """A change is on disk before it is answered. The learner waits for that, as changes are rare."""

    def __init__(
        self,
        streams: Streams,
        sessions: Sessions,
        scheduler: Scheduler,
        broadcast: Broadcast,
        alarms: AlarmRegister,
        checkpoints: Checkpoints | None,
    ) -> None:
        self._streams, self._sessions, self._scheduler = streams, sessions, scheduler
        self._broadcast, self._alarms, self._checkpoints = broadcast, alarms, checkpoints

    def answer(self, request: Request, may_change: bool) -> dict[str, Any]:
        """The fields of the answer. An InputError gives the reason to refuse."""
        if request.verb == "list":
            return {"streams": self._list()}
        name = request.stream or ""
        if request.verb == "producers":
            return {"producers": self._named_producers(name)}
        if request.verb != "export" and not may_change:
            raise InputError(f"this key may not {request.verb} a stream: that takes a key in the learner's --admin")
        if request.verb in ("reset", "delete") and stem(name) in self._streams.unreadable:
            return {"text": "cannot be loaded" if request.rehearse else self._remove_unreadable(name)}
        served = self._streams.find(name)
        if request.verb == "export":
            if not served.stream.pairs:
                raise InputError(f"the stream {name!r} has no model yet, as it has learned no pair")
            return {"file": archive.encode(served.model_record()), "text": f"{served.stream.pairs:,} pairs"}
        if request.rehearse:
            self._streams.changed_layout(served, request.settings)
            kept = "Its last checkpoint will be set aside" if self._checkpoints else "The learner keeps no copy"
            return {"text": f"has {served.stream.pairs:,} pairs and {served.connected:,} producer(s). {kept}"}
        change = {"set": self._set, "reset": self._reset, "delete": self._delete}[request.verb]
        text = change(served, request.settings)
        log.info("%r: %s", name, text)
        return {"text": text}

    def _list(self) -> list[dict[str, Any]]:
        alarms, rows = Counter(alarm.stream for alarm in self._alarms.active()), []
        for name, served in self._streams.by_name.items():
            status, settings = served.status(), served.stream.layout.settings.to_map(complete=True)
            del settings["centres"]
            row = {field: status[field] for field in (*_LISTED, *_COUNTS)}
            more = {"state": _state(served), "alarms": alarms[name], "trouble": served.trouble or served.failed}
            rows.append(row | more | {"settings": settings})
        for prefix, reason in self._streams.unreadable.items():
            rows.append({"stream": prefix.rpartition("-")[0], "pairs": 0, "state": "unreadable", "trouble": reason})
        return rows

    def _named_producers(self, name: str) -> list[tuple[str, int, bytes | None]]:
        served = self._streams.by_name.get(name)
        named = [each for each in served.producers.values() if each.named] if served else []
        return [(each.name, each.inbox.position, each.inbox.bookmark and each.inbox.bookmark[1]) for each in named]

    def _set(self, served: ServedStream, asked: dict[str, Any]) -> str:
        if not asked:
            raise InputError("give the model options to change, as in --forgetting 0.999")
        layout = self._streams.changed_layout(served, asked)
        if layout.settings != served.stream.layout.settings:
            self._scheduler.finish(served)
            try:
                stream = with_settings(served.stream, layout.settings)
            except InputError as error:
                raise InputError(
                    f"the stream {served.name!r} is unchanged: {error}. To give up its {served.stream.pairs:,} pairs "
                    f"and start again, run: {command_for('reset', served.name, asked)}"
                ) from None
            self._streams.replace(served, stream.layout)
            served.change(stream)
            self._broadcast.model_changed(served)
        self._streams.pin(served, asked)
        self._broadcast.status_changed(served)
        changes = ", ".join(f"{name} {value!r}" for name, value in asked.items())
        return f"now has {changes}, and keeps its {served.stream.pairs:,} pairs{self._save(served)}"

    def _reset(self, served: ServedStream, asked: dict[str, Any]) -> str:
        layout = self._streams.changed_layout(served, asked)
        self._scheduler.finish(served)
        pairs, kept = served.stream.pairs, self._set_aside(served)
        sessions = self._sessions.of_stream(served)
        self._streams.replace(served, layout)
        served.reset(Stream(layout, served.stream.dt), leases.next_epoch(served.epoch), [s.producer for s in sessions])
        self._streams.pin(served, asked)
        for session in sessions:
            news = "it was reset by an operator, and learns afresh from here"
            self._sessions.tell(session.producer, "refused", count=0, reason=news)
        self._alarms.clear_stream(served.name, "the stream was reset")
        self._broadcast.withdraw(served, deleted=False)
        return f"was reset, and has forgotten its {pairs:,} pairs{kept}{self._save(served, alone=True)}"

    def _delete(self, served: ServedStream, _asked: dict[str, Any]) -> str:
        self._scheduler.finish(served)
        kept = self._set_aside(served)
        if self._checkpoints:
            self._checkpoints.delete(served)
        for session in self._sessions.of_stream(served):
            self._sessions.dismiss(session, "it was deleted by an operator")
        self._streams.remove(served)
        self._alarms.clear_stream(served.name, "the stream was deleted")
        self._broadcast.withdraw(served, deleted=True)
        return f"was deleted, with its {served.stream.pairs:,} pairs{kept}"

    def _remove_unreadable(self, name: str) -> str:
        assert self._checkpoints is not None
        path = self._checkpoints.set_aside(name, None)
        self._checkpoints.delete_files(name)
        self._streams.forget_unreadable(name)
        return f"could not be loaded, and now starts empty. Its last checkpoint is kept as {path}"

    def _set_aside(self, served: ServedStream) -> str:
        path = self._checkpoints.set_aside(served.name, served) if self._checkpoints else None
        return "" if path is None else f". Its last checkpoint is kept as {path}"

    def _save(self, served: ServedStream, alone: bool = False) -> str:
        if self._checkpoints is None:
            return ""
        self._checkpoints.save_now(served, alone)
        return f". This is not on disk yet: {served.trouble}" if served.trouble else ""


def _state(served: ServedStream) -> str:
    if served.failed:
        return "failed"
    if served.ended:
        return "ended"
    if not served.connected:
        return "no producer"
    return "warming up" if served.stream.lifting is None else "live"
