"""The workers' factors, merged in the order of their rows."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from koopstream.learning.arrays import Array, Mask
from koopstream.learning.factor import QRFactor
from koopstream.learning.model import Model
from koopstream.learning.stream import Stream
from pipeline.offline.backfill.chunks import Chunk
from pipeline.offline.backfill.reduction import Reduction, Tree
from pipeline.offline.backfill.workers import Workers


@dataclass
class Started:
    """A chunk that a worker has been given."""

    chunk: Chunk
    flat: Mask  # the flat channels of the lifting that it was given
    wait: Callable[[], tuple[Any, Any]]  # returns what the chunk's `reduce` does


class Merger:
    """Goes on from a stream whose warm-up is over.

    Order matters for one reason only: a channel that was flat in the warm-up takes its scale from its first move.
    """

    def __init__(self, stream: Stream, workers: Workers) -> None:
        assert stream.lifting is not None
        self._stream, self._workers = stream, workers
        self._local = Reduction(stream.lifting)  # learns the spans between chunks, and holds the newest lifting
        self._tree, self._pairs, self._refused = Tree(), 0, 0
        self._queue: deque[Array | tuple[Started, Reduction | None]] = deque()
        self.unfinished = 0  # chunks in the queue whose results have not been fetched

    @property
    def refused(self) -> int:
        return self._refused + self._local.refused

    def start(self, chunk: Chunk) -> Started:
        lifting = self._local.lifting
        return Started(chunk, lifting.scaling.flat, self._workers.start(partial(chunk.reduce, lifting)))

    def add_spans(self, spans: Array) -> None:
        """Take the next few spans, to be learned here."""
        self._queue.append(spans)
        self._merge(self._workers.count)

    def add(self, started: Started, reduction: Reduction | None = None) -> None:
        """Take the next chunk, with its result if that has been fetched."""
        self._queue.append((started, reduction))
        self.unfinished += reduction is None
        self._merge(self._workers.count)

    def _merge(self, most_unfinished: int) -> None:
        while self._queue:
            if not isinstance(oldest := self._queue[0], tuple):
                self._local.learn(oldest)
            elif oldest[1] is not None:
                self._take(oldest[0], oldest[1])
            elif self.unfinished > most_unfinished or len(self._queue) > 8 * most_unfinished:
                self._take(oldest[0], oldest[0].wait()[0])
                self.unfinished -= 1
            else:
                return
            self._queue.popleft()

    def _take(self, started: Started, reduction: Reduction) -> None:
        if (reduction.lifting.scaling.flat != started.flat).any() or reduction.refused:
            if (self._local.lifting.scaling.flat != started.flat).any():  # a channel has moved since it was started
                reduction = self.start(started.chunk).wait()[0]
            self._local.lifting = reduction.lifting
        self._tree.add(reduction.reduced)
        self._pairs += reduction.pairs
        self._refused += reduction.refused

    def finish(self) -> Stream:
        """The stream as it would be, had it gone on to learn all of the pairs. Its own factor brings δ."""
        self._merge(0)
        self._tree.add(self._local.reduced)
        start = self._stream.model()
        merged = self._tree.on_top_of(QRFactor(start.factor, start.factor @ start.weights.T))
        pairs = start.pairs + self._pairs + self._local.pairs
        record = Model(self._local.lifting, merged.factor, merged.weights(), pairs, start.delta, start.dt).record()
        record.settings = self._stream.record().settings
        return Stream.from_record(record)
