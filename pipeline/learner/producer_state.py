"""One producer, as its stream remembers it: how far it has come, and the samples that its next pair needs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from koopstream.ingest.pairing import Pairing
from koopstream.ingest.stamps import Stamps
from koopstream.learning.arrays import LARGEST, Array, Mask, rows_in_range
from koopstream.learning.stream import Stream
from koopstream.wire import codec
from koopstream.wire.codec import DOUBLE
from koopstream.wire.inbox import Inbox, Run


class Batch(NamedTuple):
    spans: Array
    samples: Array | None  # the same as consecutive rows, if anybody wants those
    starts: Mask | None
    unusable: int = 0  # rows that were left out


class ProducerState:
    def __init__(self, name: str, named: bool, stream: Stream) -> None:
        self.name, self.named = name, named  # without a producer id it cannot come back, and may be forgotten
        self._channels = len(stream.layout.channels)
        self.inbox = Inbox(self._channels)
        self.pairing = Pairing(stream.layout.settings.delays, self._channels)
        self.stamps: Stamps | None = None
        self.pairs = 0
        self.forwarded = 0  # tags the samples for subscribers, who find gaps by it
        self.ended = self.end_is_durable = False
        self.unacknowledged = 0  # bytes learned since its last ack
        self.wanted = 0  # the producer is waiting for a checkpoint of so many rows

    def batches(self, run: Run, stream: Stream, with_samples: bool) -> Iterator[Batch]:
        """What there is to learn from a run."""
        if run.times is None and self.stamps is not None:
            yield from self.released(stream)
        if run.interrupted and run.times is None:
            self.pairing.interrupt()
        if run.kind == "end":
            self.ended = True
        elif run.data:
            self.ended = False
            values = np.frombuffer(run.data[0], DOUBLE)
            if run.kind == "samples":
                yield self._from_samples(values.reshape(run.rows, -1), run, stream)
            else:
                yield self._from_pairs(values.reshape(run.rows, 2, -1), with_samples)

    def released(self, stream: Stream) -> Iterator[Batch]:
        """The samples that were held for want of a dt."""
        if self.stamps is not None and len(self.stamps.held):
            yield self._paired(*self.stamps.release(stream))

    def _from_pairs(self, pairs: Array, with_samples: bool) -> Batch:
        valid = pairs if _surely_valid(pairs) else pairs[rows_in_range(pairs)]
        if not len(valid):
            return Batch(np.empty((0, 1, 1)), None, None, len(pairs))
        samples, starts = self.pairing.unchain(valid) if with_samples else (None, None)
        return Batch(self.pairing.from_pairs(valid), samples, starts, len(pairs) - len(valid))

    def _from_samples(self, samples: Array, run: Run, stream: Stream) -> Batch:
        times = None if run.times is None else np.frombuffer(run.times[0], DOUBLE)
        starts, broken = np.zeros(len(samples), dtype=bool), False
        starts[0] = run.interrupted
        if not _surely_valid(samples) or (times is not None and not _surely_valid(times)):
            valid = rows_in_range(samples) if times is None else rows_in_range(samples, times)
            starts[1:] = ~valid[:-1]
            samples, starts, broken = samples[valid], starts[valid], not valid[-1]
            times = None if times is None else times[valid]
        unusable = run.rows - len(samples)
        if times is not None:
            self.stamps = self.stamps or Stamps(self._channels)
            samples, starts = self.stamps.mark(stream, samples, starts, times)
        batch = self._paired(samples, starts, unusable)
        if broken:  # samples that are still held need no mark: the missing stamp leaves a gap
            self.pairing.interrupt()
        return batch

    def _paired(self, samples: Array, starts: Mask, unusable: int = 0) -> Batch:
        if not len(self.pairing.tail):
            starts[:1] = True
        return Batch(self.pairing.from_samples(samples, starts), samples, starts, unusable)

    def saved(self) -> tuple[dict[str, Any], Array, Array]:
        """Its facts, its last samples and its held ones, as they are once the rows learned so far are in."""
        inbox, stamps = self.inbox, self.stamps or Stamps(self._channels)
        facts = {
            "id": self.name,
            "named": self.named,
            "instance": inbox.instance,
            "position": inbox.learned,
            "lost": inbox.lost - sum(run.lost for run in inbox.runs),
            "pairs": self.pairs,
            "ended": self.ended,
            "last_time": stamps.last,
            "tail": len(self.pairing.tail),
            "held": len(stamps.held),
        }
        return facts, self.pairing.tail, stamps.held

    @classmethod
    def restored(cls, facts: dict[str, Any], tail: Array, held: Array, stream: Stream) -> "ProducerState":
        source = cls(codec.name(facts, "id"), codec.typed(facts, "named", bool), stream)
        position, lost, source.pairs = (codec.count(facts, name) for name in ("position", "lost", "pairs"))
        source.inbox = Inbox(source._channels, position, lost, codec.typed(facts, "instance", str))
        source.pairing.tail, source.ended = tail, codec.typed(facts, "ended", bool)
        last = codec.number(facts, "last_time")
        if len(held) or last is not None:
            source.stamps = Stamps(source._channels)
            source.stamps.held, source.stamps.last = held, last
        return source


def _surely_valid(values: Array) -> bool:
    """One quick pass. NaN fails it too."""
    return bool(np.vdot(values, values) <= LARGEST * LARGEST)
