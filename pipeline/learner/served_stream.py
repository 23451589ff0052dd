"""A named stream in a running learner: its model, its producers and its counts."""

import math
import time
from collections import deque
from typing import Any

import numpy as np

from koopstream.learning.archive import Record
from koopstream.learning.lifting import shaped
from koopstream.learning.stream import Stream
from koopstream.wire import codec
from koopstream.wire.models import ModelWriter
from pipeline.learner.producer_state import Batch, ProducerState

_LATENCIES = 500  # messages behind the percentiles
_MOST_UNITS = 4096  # a status is sent often, so a wide field's goes without
_COUNTS = ("refused", "dropped", "lost")


class ServedStream:
    def __init__(self, name: str, stream: Stream, epoch: int) -> None:
        self.name, self.stream, self.epoch = name, stream, epoch
        self.units: list[str] | None = None
        self.sources: dict[str, ProducerState] = {}
        self.last_to_leave: ProducerState | None = None
        self.connected = self.counter = self.refused = self.dropped = self.lost = 0
        self.due: float | None = None
        self.learned_at = time.monotonic()
        self.saved_at: float | None = None  # seconds since 1970, as it outlives the process
        self.warnings: list[str] = []
        self.latencies: deque[float] = deque(maxlen=_LATENCIES)
        self._writer = ModelWriter(name, epoch)
        layout = stream.layout
        # Rows for one turn: about ten milliseconds' worth, so that one stream cannot keep the others waiting.
        self.turn = max(
            8, 40_000_000 // (layout.features * (layout.features + layout.targets) + layout.span_bytes + 2000)
        )

    def learn(self, source: ProducerState, batch: Batch) -> int:
        """Returns how many rows or pairs were refused."""
        refused = batch.unusable
        if len(batch.spans):
            before = self.stream.pairs
            refused += self.stream.learn(batch.spans)
            source.pairs = max(0, source.pairs + self.stream.pairs - before)
            self.counter += 1
        return refused

    def model_frame(self) -> bytes | None:
        return self._writer.write(self.stream, self.counter, self.due) if self.stream.pairs else None

    def samples_frame(self, source: ProducerState, batch: Batch) -> bytes:
        assert batch.samples is not None and batch.starts is not None
        return codec.encode(
            "samples",
            stream=self.name,
            producer=source.name,
            epoch=self.epoch,
            index=source.forwarded - 1,
            next=source.forwarded,
            pairs=self.stream.pairs,
            due=self.due,
            values=batch.samples,
            starts=np.flatnonzero(batch.starts).tolist(),
        )

    def status_frame(self) -> bytes:
        stream, layout, ordered = self.stream, self.stream.layout, sorted(self.latencies)
        ranks = {"p50": 0.5, "p99": 0.99, "max": 1.0} if ordered else {}
        return codec.encode(
            "status",
            stream=self.name,
            epoch=self.epoch,
            pairs=stream.pairs,
            **{name: getattr(self, name) for name in _COUNTS},
            producers=self.connected,
            ended=bool(self.sources) and all(source.ended for source in self._current_sources()),
            channels=len(layout.channels),
            units=self.units if len(layout.channels) <= _MOST_UNITS else None,
            dt=stream.dt,
            features=layout.features,
            warmup=layout.warmup,
            provisional=stream.lifting is None,
            idle=time.monotonic() - self.learned_at,
            checkpoint_age=None if self.saved_at is None else max(0.0, time.time() - self.saved_at),
            latency_ms={key: 1000 * ordered[math.ceil(at * len(ordered)) - 1] for key, at in ranks.items()} or None,
            warnings=self.warnings,
        )

    def _current_sources(self) -> list[ProducerState]:
        """The last to have opened, as many as are connected and at least one: one that died long ago says nothing."""
        newest = reversed(self.sources.values())
        return [source for source, _ in zip(newest, range(max(1, self.connected)), strict=False)]

    def review(self) -> list[str]:
        """Bring `warnings` up to date, and return the new ones."""
        found = self.stream.warnings()
        for source in self._current_sources():
            found += source.stamps.warnings(self.stream.dt) if source.stamps else []
        new, self.warnings = [text for text in found if text not in self.warnings], list(dict.fromkeys(found))
        return new

    def record(self) -> Record:
        """A copy of all that the stream needs to go on."""
        record, saved = self.stream.record(), [source.saved() for source in self.sources.values()]
        record.facts["stream"] = self.name
        record.facts["checkpoint"] = {
            "time": time.time(),
            "units": self.units,
            **{name: getattr(self, name) for name in _COUNTS},
            "producers": [facts for facts, _, _ in saved],
        }
        for at, name in ((1, "tails"), (2, "held")):
            if any(len(parts[at]) for parts in saved):
                record.arrays[name] = np.concatenate([parts[at] for parts in saved])
        return record

    @classmethod
    def from_record(cls, name: str, record: Record, epoch: int) -> "ServedStream":
        """From a checkpoint, or from any saved model."""
        served = cls(name, Stream.from_record(record), epoch)
        facts: dict[str, Any] = codec.typed(record.facts, "checkpoint", dict, {})
        served.units, served.saved_at = codec.names(facts, "units", least=0) or None, codec.number(facts, "time")
        served.refused, served.dropped, served.lost = (codec.count(facts, name, 0) for name in _COUNTS)
        channels = len(served.stream.layout.channels)
        tails, held = (
            shaped(record.arrays, name, (None, width)) if name in record.arrays else np.empty((0, width))
            for name, width in (("tails", channels), ("held", channels + 2))
        )
        for each in codec.typed(facts, "producers", list, []):
            rows, waiting = codec.count(each, "tail"), codec.count(each, "held")
            source = ProducerState.restored(each, tails[:rows].copy(), held[:waiting].copy(), served.stream)
            served.sources[source.name], tails, held = source, tails[rows:], held[waiting:]
        return served
