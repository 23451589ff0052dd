"""A named stream in a running learner: its model, its producers and its counts."""

import contextlib
import itertools
import math
import time
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from msgspec import Struct

from koopstream.ingest.road import Batch
from koopstream.learning.archive import Record
from koopstream.learning.arrays import shaped
from koopstream.learning.credibility import doubts
from koopstream.learning.stream import Stream
from koopstream.state import state_in, with_state
from koopstream.wire import codec
from koopstream.wire.codec import Count, Number
from koopstream.wire.events import LONGEST_NOTE, MOST_WARNINGS
from koopstream.wire.inbox import Run
from koopstream.wire.messages import Units
from koopstream.wire.models import ModelWriter
from pipeline.learner.producer_state import ProducerFacts, ProducerState

_LATENCIES = 500  # messages behind the percentiles
_DOUBTS_EVERY = 30.0  # seconds
_YOUNG = 4  # pairs for each feature
_STEADY = 60.0  # seconds without a pause, after which earlier pauses count as outages and not as a habit
_MOST_NAMES = 4096  # a status is sent often, so a wide field's goes without its names and units
_COUNTS = ("refused", "dropped", "lost", "outliers")
_INGEST = "ingest"  # the member of a checkpoint that holds the state of each producer's rows


class _CheckpointFacts(Struct):
    time: Number | None = None
    units: Units | None = None
    refused: Count = 0
    dropped: Count = 0
    lost: Count = 0
    outliers: Count = 0
    created: Count = 0
    failed: str = ""
    pinned: dict[str, Any] = {}
    superseded: dict[str, Any] = {}
    pauses: list[Number] = []
    producers: list[ProducerFacts] = []


class ServedStream:
    def __init__(self, name: str, stream: Stream, epoch: int) -> None:
        self.name, self.created = name, epoch
        self.units: list[str] | None = None
        self.producers: dict[str, ProducerState] = {}  # the last to have opened is last
        self._last_to_leave: ProducerState | None = None
        self._connected: dict[ProducerState, None] = {}
        self.failed = ""  # the error in which a producer ended, until a new one comes
        self.counter = self.refused = self.dropped = self.lost = self.outliers = 0
        self.due: float | None = None
        self.learned_at = self._steady_since = time.monotonic()
        self.pauses: deque[float] = deque(maxlen=16)  # the latest waits for rows that took over a second
        self.saved_at: float | None = None  # seconds since 1970, as it outlives the process
        self.trouble = ""  # why its checkpoints fail
        self.pinned: dict[str, Any] = {}  # the settings from `streams set`, which override a producer's
        self.superseded: dict[str, Any] = {}  # the learner's own settings that those have replaced
        self.warnings: list[str] = []
        self._latencies: deque[float] = deque(maxlen=_LATENCIES)
        self._use(stream, epoch)

    def _use(self, stream: Stream, epoch: int) -> None:
        self.stream, self.epoch, self._writer, layout = stream, epoch, ModelWriter(self.name, epoch), stream.layout
        self._doubts: list[str] = []
        self._doubted_pairs, self._next_doubts = 0, 0.0
        # The rows of one turn take about ten milliseconds, so that one stream cannot keep the others waiting.
        work = layout.features * (layout.features + layout.targets) + layout.span_bytes + 2000
        self.turn = max(8, 40_000_000 // work)

    def describe(self, dt: float | None, units: list[str] | None) -> None:
        """Take what a producer's `open` adds."""
        self.stream.dt, self.units = self.stream.dt or dt, units or self.units

    def forget_units(self) -> None:
        self.units = None

    def mark_new(self) -> None:
        """It is a new stream here, even if it came from a file."""
        self.created, self.saved_at, self.pinned, self.superseded = self.epoch, None, {}, {}
        self.failed = ""

    def change(self, stream: Stream) -> None:
        """Go on with other settings."""
        self._use(stream, self.epoch)
        self.counter += 1
        for producer in self.producers.values():
            producer.move_to(stream, afresh=False)

    def reset(self, stream: Stream, epoch: int, staying: Iterable[ProducerState]) -> None:
        """Start again with an empty stream. The other producers are forgotten, so that their rows count as new."""
        self._use(stream, epoch)
        self.created, self.due, self.warnings, self._last_to_leave = epoch, None, [], None
        self.failed = ""
        self.refused = self.dropped = self.lost = self.outliers = 0
        self.producers = {producer.name: producer for producer in staying}
        for producer in self.producers.values():
            producer.move_to(stream, afresh=True)

    def pin(self, settings: Mapping[str, Any], superseded: Mapping[str, Any]) -> None:
        self.pinned, self.superseded = dict(settings), dict(superseded)

    def producer(self, name: str, named: bool) -> ProducerState:
        """The record of a producer, made if it is new, and from now on the newest."""
        known = self.producers.pop(name, None)
        self.producers[name] = known or ProducerState(name, named, self.stream)
        return self.producers[name]

    def forget(self, producer: ProducerState) -> None:
        self.producers.pop(producer.name, None)

    def leave(self, producer: ProducerState) -> ProducerState | None:
        """A producer without an id has ended for good. Returns the one that did so before it."""
        before, self._last_to_leave = self._last_to_leave, producer
        return None if before is producer else before

    @property
    def connected(self) -> int:
        return len(self._connected)

    def connect(self, producer: ProducerState) -> None:
        self._connected[producer] = None

    def disconnect(self, producer: ProducerState) -> None:
        del self._connected[producer]

    def note_newcomer(self) -> None:
        """A producing program has started, which may be the one that failed."""
        self.failed = ""

    def count_refused(self, count: int) -> None:
        self.refused += count

    def note_run(self, run: Run, now: float) -> None:
        self.dropped += run.dropped
        self.lost += run.lost
        self.failed = run.error or self.failed
        if run.dues:
            self.due = run.dues[-1]
        if run.data:
            if now - self.learned_at > 1.0:
                self.pauses.append(now - self.learned_at)
                self._steady_since = now
            elif now - self._steady_since > _STEADY:
                self.pauses, self._steady_since = deque([0.0, 0.0], self.pauses.maxlen), now
            self.learned_at = now

    def note_latencies(self, dues: list[float], now: float) -> None:
        self._latencies.extend([now - due for due in dues[-_LATENCIES:]])

    def note_checkpoint(self, trouble: str) -> None:
        """A checkpoint has been written or, with `trouble`, has failed."""
        self.trouble, self.saved_at = trouble, self.saved_at if trouble else time.time()

    def learn(self, producer: ProducerState, batch: Batch) -> int:
        """Returns how many pairs were refused."""
        if len(batch.set_aside):
            self.outliers += len(np.unique(batch.set_aside[:, 0]))
        if not len(batch.spans):
            return 0
        before = self.stream.pairs
        refused = self.stream.learn(batch.spans)
        producer.count_pairs(self.stream.pairs - before)
        self.counter += 1
        return refused

    def model_frame(self) -> bytes | None:
        return self._writer.write(self.stream, self.counter, self.due) if self.stream.pairs else None

    def samples_frame(self, producer: ProducerState, batch: Batch, index: int, with_missing: bool) -> bytes | None:
        """Unless `with_missing`, rows with a missing value are left out, and a gap is marked in their place."""
        rows, fields = batch.rows, dict[str, Any](next=index + 1)
        if with_missing:
            fields |= {"created": self.created, "set_aside": batch.set_aside if len(batch.set_aside) else None}
        elif not len(rows := batch.complete_rows()):
            return None
        if not np.isnan(rows.times).all():
            fields["times"] = rows.times
        return codec.encode(
            "samples",
            stream=self.name,
            producer=producer.name,
            epoch=self.epoch,
            index=index,
            pairs=self.stream.pairs,
            due=self.due,
            values=rows.values,
            starts=np.flatnonzero(rows.starts).tolist(),
            **fields,
        )

    @property
    def ended(self) -> bool:
        return bool(self.producers) and all(producer.inbox.ended for producer in self._current_producers())

    def _current_producers(self) -> list[ProducerState]:
        """Those that are connected, or else the last to have opened. One that died long ago says nothing."""
        return list(self._connected or itertools.islice(reversed(self.producers.values()), 1))

    def status(self) -> dict[str, Any]:
        stream, layout, ordered = self.stream, self.stream.layout, sorted(self._latencies)
        ranks = {"p50": 0.5, "p99": 0.99, "max": 1.0} if ordered else {}
        latency = {key: 1000 * max(0.0, ordered[math.ceil(at * len(ordered)) - 1]) for key, at in ranks.items()}
        narrow = len(layout.channels) <= _MOST_NAMES
        return {
            "stream": self.name,
            "epoch": self.epoch,
            "pairs": stream.pairs,
            **{name: getattr(self, name) for name in _COUNTS},
            "producers": self.connected,
            "ended": self.ended,
            "channels": len(layout.channels),
            "units": self.units if narrow else None,
            "dt": stream.dt,
            "features": layout.features,
            "warmup": layout.warmup,
            "provisional": stream.lifting is None,
            "idle": time.monotonic() - self.learned_at,
            "checkpoint_age": None if self.saved_at is None else max(0.0, time.time() - self.saved_at),
            "latency_ms": latency or None,
            "warnings": [text[:LONGEST_NOTE] for text in self.warnings[:MOST_WARNINGS]],
            "created": self.created,
            "trouble": self.trouble[:LONGEST_NOTE],
            "failed": self.failed,
            **({"names": layout.channels, "inputs": layout.inputs} if narrow and not stream.pairs else {}),
        }

    def review(self) -> list[str]:
        """Bring `warnings` up to date, and return the new ones."""
        found = self.stream.warnings() + self._current_doubts()
        for producer in self._current_producers():
            found += producer.ingest.warnings()
        new, self.warnings = [text for text in found if text not in self.warnings], list(dict.fromkeys(found))
        return new

    def _current_doubts(self) -> list[str]:
        """They take a model, so they are judged again only when the pairs have doubled or ended, or after a while."""
        pairs, now = self.stream.pairs, time.monotonic()
        young = pairs < _YOUNG * self.stream.layout.features and not self.ended  # every stream starts with too few
        if young or self.stream.lifting is None or pairs in (0, self._doubted_pairs):
            return self._doubts
        if pairs >= 2 * self._doubted_pairs or now >= self._next_doubts or self.ended:
            self._doubted_pairs, self._next_doubts = pairs, now + _DOUBTS_EVERY
            with contextlib.suppress(ValueError, MemoryError):  # publishing the model reports that
                self._doubts = doubts(self.stream.model())
        return self._doubts

    def model_record(self) -> Record:
        """A copy of the stream without its producers."""
        record = self.stream.record()
        record.facts["stream"] = self.name
        return record

    def record(self) -> Record:
        """A copy of all that the stream needs to go on."""
        record, saved = self.model_record(), [producer.saved() for producer in self.producers.values()]
        record.facts["checkpoint"] = {
            "time": time.time(),
            **{name: getattr(self, name) for name in ("units", *_COUNTS, "created", "failed", "pinned", "superseded")},
            "pauses": list(self.pauses),
            "producers": [facts for facts, _ in saved],
        }
        record = with_state(record, _INGEST, {"producers": [state for _, state in saved]})
        record.version = max(record.version, 2)  # a reader of format 1 would lose the producers' last rows
        return record

    @classmethod
    def from_record(cls, name: str, record: Record, epoch: int) -> "ServedStream":
        """From a checkpoint, or from any saved model."""
        facts = codec.checked(_CheckpointFacts, record.facts.get("checkpoint") or {}, "checkpoint")
        served = cls(name, Stream.from_record(record), max(epoch, facts.created + 1))
        served.units, served.saved_at, served.created = facts.units or None, facts.time, facts.created
        served.refused, served.dropped, served.lost, served.outliers = (getattr(facts, name) for name in _COUNTS)
        served.pin(facts.pinned, facts.superseded)
        served.failed = facts.failed
        served.pauses.extend(facts.pauses)
        producers = [ProducerState.restored(each, served.stream) for each in facts.producers]
        if producers and _INGEST in record.arrays:
            for producer, state in zip(producers, state_in(record, _INGEST)["producers"], strict=True):
                producer.ingest.restore(state)
        elif producers:
            _restore_format_1(record, facts.producers, producers, len(served.stream.layout.channels))
        for producer in producers:
            producer.inbox.saved(producer.inbox.progress(producer.unjudged))
            served.producers[producer.name] = producer
        return served


def _restore_format_1(record: Record, facts: list[ProducerFacts], producers: list[ProducerState], width: int) -> None:
    """That format has two arrays, each with the rows of all producers one after another."""
    tails, held = (
        shaped(record.arrays, name, (None, columns)) if name in record.arrays else np.empty((0, columns))
        for name, columns in (("tails", width), ("held", width + 2))
    )
    for each, producer in zip(facts, producers, strict=True):
        producer.ingest.restore_format_1(tails[: each.tail], held[: each.held], each.last_time)
        tails, held = tails[each.tail :], held[each.held :]
