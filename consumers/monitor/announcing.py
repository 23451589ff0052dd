"""Which raisings and clearings a monitor has yet to announce.

The learner remembers, for each named reader, which of them that reader has acknowledged. A monitor that starts again
under the same name therefore repeats nothing, and catches up on what happened while it was away.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from consumers.alarm_log import StreamAlarm
from koopstream.wire.events import AlarmState


def reader_name(purpose: str, *identity: object) -> str:
    """A name that is the same whenever `identity` is, and does not give it away."""
    digest = hashlib.sha256(repr(identity).encode(errors="backslashreplace")).hexdigest()
    return f"{purpose}-{digest[:16]}"


def announcements(batch: Iterable[object], containing: str = "") -> list[StreamAlarm]:
    """Those of the streams with `containing` in their names, and those of the pipeline as a whole, in order."""
    found = []
    for event in batch:
        if isinstance(event, AlarmState) and (not event.stream or containing.casefold() in event.stream.casefold()):
            alarm = StreamAlarm.of(event)
            found += [alarm.raising() if state == "active" else alarm for state in event.news]
    return found


def alarm_fields(alarm: StreamAlarm) -> dict[str, Any]:
    """An alarm as the JSON of the monitor and of its webhook gives it."""
    fields = {"id": alarm.id, "stream": alarm.stream, **asdict(alarm)}
    del fields["excerpt"]
    return fields
