"""What a subscriber is sent, as checked values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, TypedDict

import numpy as np
from msgspec import Meta

from koopstream.learning.arrays import Array, Mask
from koopstream.learning.model import Model
from koopstream.wire import messages
from koopstream.wire.alarms import AlarmBody
from koopstream.wire.codec import BadMessage, Count, Name, Number, Positive
from koopstream.wire.messages import Alarm, AlarmPhase, Excerpt, ModelMessage, Report, SamplesMessage
from koopstream.wire.models import ModelReader

__all__ = ["TO_CLIENT", "Alarm", "AlarmState", "Event", "EventReader", "Report", "Samples", "Status"]

LONGEST_NOTE, MOST_WARNINGS = 1000, 20  # characters of a text in a status, and the texts in its `warnings`
_MOST_CHAINS = 100_000

_Note = Annotated[str, Meta(max_length=LONGEST_NOTE)]


@dataclass(frozen=True, eq=False)
class Samples:
    stream: str
    producer: str
    values: Array  # (rows, channels); NaN is a value that is missing or was set aside
    starts: Mask  # the rows that do not follow the one received before
    pairs: int  # the stream's count once these rows were learned
    epoch: int = 0
    due: float | None = None  # of the last row
    times: Array | None = None  # (rows,): their own times in seconds, NaN where unknown
    set_aside: Array = field(default_factory=lambda: np.empty((0, 3)))  # a row, a channel and the reading there
    created: int = 0  # as in `Status`


class Latencies(TypedDict):
    p50: Number
    p99: Number
    max: Number


@dataclass(frozen=True)
class Status:
    stream: Name
    epoch: Count = 0
    pairs: Count = 0
    refused: Count = 0  # pairs and messages
    dropped: Count = 0  # rows that producers chose not to send
    lost: Count = 0  # rows that were acknowledged, and then lost with the learner's state
    producers: Count = 0  # connected now
    ended: bool = False
    channels: Count = 0
    units: messages.Units | None = None
    dt: Positive | None = None
    features: Count = 0
    warmup: Count = 0
    provisional: bool = False
    idle: Number = 0.0  # seconds since the last rows, when this was sent
    checkpoint_age: Number | None = None
    latency_ms: Latencies | None = None  # from sample to K
    warnings: Annotated[list[_Note], Meta(max_length=MOST_WARNINGS)] = field(default_factory=list)
    created: Count = 0  # the same across restarts, and different once the stream has been reset or made again
    started: Count = 0  # equals `created` if this start of the learner made the stream, and it was never reset
    deleted: bool = False
    durable: bool = False  # the learner has a state folder
    outliers: Count = 0  # readings that were set aside
    trouble: _Note = ""  # why its checkpoints fail
    failed: _Note = ""  # the error in which its producer ended
    names: messages.Names | None = None  # of the channels, while there is no model to give them
    inputs: list[Count] | None = None  # their positions, likewise


@dataclass(frozen=True)
class AlarmState:
    """An alarm as the learner's register has it now."""

    stream: str  # empty for an alarm about the learner as a whole
    id: str
    body: AlarmBody
    news: tuple[AlarmPhase, ...] = ()  # what this reader has still to announce, in order
    excerpt: int = 0  # rises with each excerpt that is posted for it; 0 if there is none


Event = Model | Samples | Status | Report | Alarm | AlarmState

TO_CLIENT: Mapping[str, type[Any]] = {
    "pong": messages.Pong,
    "opened": messages.Opened,
    "ack": messages.Ack,
    "reopen": messages.Reopen,
    "refused": messages.Refusal,
    "answer": messages.Answer,
    "noted": messages.Noted,
    "model": ModelMessage,
    "samples": SamplesMessage,
    "status": Status,
    "report": Report,
    "alarm": Alarm,
    "alarm_state": messages.AlarmStateMessage,
    "alarms_listed": messages.AlarmsListed,
    "excerpt": Excerpt,
}


class EventReader:
    """Makes events of the messages whose meaning depends on earlier ones: models and samples."""

    def __init__(self) -> None:
        self._models = ModelReader()
        self._expected: dict[tuple[str, str], tuple[int, int]] = {}

    def read(self, message: Event | ModelMessage | SamplesMessage) -> Event:
        if isinstance(message, ModelMessage):
            return self._models.read(message)
        return self._samples(message) if isinstance(message, SamplesMessage) else message

    def _samples(self, message: SamplesMessage) -> Samples:
        values, times = message.values, message.times
        set_aside = np.empty((0, 3)) if message.set_aside is None else message.set_aside
        if values.ndim != 2 or not values.size or np.isinf(values).any():
            raise BadMessage("its values are not rows of numbers that are finite or missing")
        if max(message.starts, default=0) >= len(values):
            raise BadMessage("its starts are not rows of its values")
        if times is not None and (times.shape != (len(values),) or np.isinf(times).any()):
            raise BadMessage("its times are not one number for each row")
        if set_aside.shape[1:] != (3,) or (
            len(set_aside) and not ((set_aside[:, :2] >= 0) & (set_aside[:, :2] < values.shape)).all()
        ):
            raise BadMessage("its readings set aside are not among its values")
        chain, starts = (message.stream, message.producer), np.zeros(len(values), dtype=bool)
        starts[message.starts] = True
        starts[0] |= self._expected.pop(chain, None) != (message.epoch, message.index)
        if len(self._expected) >= _MOST_CHAINS:
            self._expected.clear()
        self._expected[chain] = message.epoch, message.next
        return Samples(
            *chain, values, starts, message.pairs, message.epoch, message.due, times, set_aside, message.created
        )
