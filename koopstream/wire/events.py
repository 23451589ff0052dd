"""What a subscriber is sent, as checked values."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from koopstream.learning.arrays import Array, Mask
from koopstream.learning.model import Model
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage, Message
from koopstream.wire.models import ModelReader

_MOST_CHAINS = 100_000


@dataclass(frozen=True, eq=False)
class Samples:
    stream: str
    producer: str
    values: Array  # (rows, channels), finite
    starts: Mask  # the rows that do not follow the one received before
    pairs: int  # the stream's count once these rows were learned
    epoch: int = 0
    due: float | None = None  # of the last row


@dataclass(frozen=True)
class Status:
    stream: str
    epoch: int = 0
    pairs: int = 0
    refused: int = 0  # pairs and messages
    dropped: int = 0  # rows that producers chose not to send
    lost: int = 0  # rows that were acknowledged, and then lost with the learner's state
    producers: int = 0  # connected now
    ended: bool = False
    channels: int = 0
    units: list[str] | None = None
    dt: float | None = None
    features: int = 0
    warmup: int = 0
    provisional: bool = False
    idle: float = 0.0  # seconds since the last pair, when this was sent
    checkpoint_age: float | None = None
    latency_ms: dict[str, float] | None = None  # p50, p99 and max from sample to K
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Report:
    stream: str
    body: dict[str, Any]  # as a predictor posted it: unchecked


@dataclass(frozen=True, eq=False)
class Alarm:
    stream: str
    id: str
    body: dict[str, Any]  # the same


Event = Model | Samples | Status | Report | Alarm


class EventReader:
    def __init__(self) -> None:
        self._models = ModelReader()
        self._expected: dict[tuple[str, str], tuple[int, int]] = {}

    def read(self, message: Message) -> Event:
        """The event in a message whose type is a topic."""
        kind, stream = message["type"], codec.name(message, "stream")
        if kind == "model":
            return self._models.read(message)
        if kind == "samples":
            return self._samples(stream, message)
        if kind == "status":
            return _status(stream, message)
        body = {key: codec.with_arrays(value) for key, value in codec.typed(message, "body", dict).items()}
        return Report(stream, body) if kind == "report" else Alarm(stream, codec.name(message, "id"), body)

    def _samples(self, stream: str, message: Message) -> Samples:
        values, rows = codec.array(message.get("values"), "values"), codec.typed(message, "starts", list)
        if values.ndim != 2 or not values.size or not np.isfinite(values).all():
            raise BadMessage("its values are not rows of finite numbers")
        if any(type(row) is not int or not 0 <= row < len(values) for row in rows):
            raise BadMessage("its starts are not rows of its values")
        producer, epoch = codec.name(message, "producer"), codec.count(message, "epoch")
        starts = np.zeros(len(values), dtype=bool)
        starts[rows] = True
        starts[0] |= self._expected.pop((stream, producer), None) != (epoch, codec.count(message, "index"))
        if len(self._expected) >= _MOST_CHAINS:
            self._expected.clear()
        event = Samples(
            stream, producer, values, starts, codec.count(message, "pairs"), epoch, codec.number(message, "due")
        )
        self._expected[stream, producer] = epoch, codec.count(message, "next")
        return event


def _status(stream: str, message: Message) -> Status:
    counts = ("epoch", "pairs", "refused", "dropped", "lost", "producers", "channels", "features", "warmup")
    latency, dt = codec.typed(message, "latency_ms", dict, {}), codec.number(message, "dt")
    if dt is not None and dt <= 0:
        raise BadMessage(f"its dt must be positive, not {dt}")
    fields: dict[str, Any] = {
        **{name: codec.count(message, name) for name in counts},
        **{name: codec.typed(message, name, bool) for name in ("ended", "provisional")},
        "dt": dt,
        "checkpoint_age": codec.number(message, "checkpoint_age"),
        "idle": codec.number(message, "idle") or 0.0,
        "units": codec.names(message, "units", least=0) or None,
        "latency_ms": {key: codec.number(latency, key) or 0.0 for key in ("p50", "p99", "max")} if latency else None,
        "warnings": [text[:500] for text in codec.typed(message, "warnings", list, [])[:20] if type(text) is str],
    }
    return Status(stream, **fields)
