"""The pieces of work: a part of a table or a whole file, and the pairs that lie between two parts."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from koopstream.errors import InputError
from koopstream.ingest.pairing import Pairing
from koopstream.learning.arrays import Array
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from pipeline.offline.backfill.reduction import Reduction
from producers.tables.clock import Clock
from producers.tables.continuity import Continuity, Tally
from producers.tables.options import TableOptions
from producers.tables.source import Note, Part, Rows, joined
from producers.tables.table import Table

_SLICE_BYTES = 8 << 20  # of spans or features at once

Edges = tuple[Rows, Rows]  # a part's first and last `delays` rows


class Learner(Protocol):
    layout: Layout

    def learn(self, spans: Array) -> int: ...


@dataclass(frozen=True)
class Reading:
    """How the rows of one table become spans."""

    clock: Clock
    order: slice | list[int]  # of its channels, in the model

    def feed_pairs(self, learner: Learner, pieces: Iterable[Rows]) -> "Outcome":
        """Give the learner every span that lies within these consecutive rows."""
        layout, continuity, refused = learner.layout, Continuity(self.clock), 0
        pairing = Pairing(layout.settings.delays, len(layout.channels))
        step = max(1, _SLICE_BYTES // max(layout.span_bytes, 8 * layout.features))
        for rows in pieces:
            for start in range(0, len(rows), step):
                block = continuity.feed(rows.cut(start, start + step))
                refused += learner.learn(pairing.from_samples(block.values[:, self.order], block.starts))
        return Outcome(continuity.tally, refused)


@dataclass
class Outcome:
    tally: Tally
    refused: int
    edges: Edges | None = None
    notes: list[Note] = field(default_factory=list)  # of a whole file: what was understood


@dataclass(frozen=True)
class PartChunk:
    part: Part
    reading: Reading

    def feed_pairs(self, learner: Learner) -> Outcome:
        rows = self.rows()
        outcome = self.reading.feed_pairs(learner, [rows])
        outcome.edges = edges_of(rows, learner.layout)
        return outcome

    def rows(self) -> Rows:
        return _checked(self.part.read())


@dataclass(frozen=True)
class FileChunk:
    """A file that is a small share of the archive: even to open it is left to a worker."""

    path: Path
    options: TableOptions
    dt: float | None
    size: int

    def feed_pairs(self, learner: Learner) -> Outcome:
        table = Table(self.path, self.options, threading.Event())
        reading = Reading(table.clock, table.order_for(learner.layout.channels, self.dt))
        outcome = reading.feed_pairs(learner, (_checked(part.read()) for part, _ in table.parts(self.size)))
        outcome.notes = table.notes()
        return outcome


Chunk = PartChunk | FileChunk


def reduce_chunk(chunk: Chunk, lifting: Lifting) -> tuple[Reduction, Outcome]:
    """What a worker does. It changes nothing, so it can be done again."""
    reduction = Reduction(lifting)
    return reduction, chunk.feed_pairs(reduction)


class Seam:
    """Follows the parts of one table, in order, and finds the spans that no single part holds."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._carried: Rows | None = None  # the last `delays` rows so far

    def cross(self, learner: Learner, first: Rows, last: Rows) -> Outcome:
        """Give the learner the spans that end in a part's first rows. Neither side alone is long enough for one."""
        carried, delays = self._carried, learner.layout.settings.delays
        self._carried = last if carried is None else _last(joined([carried, last]), delays)
        if carried is None:
            return Outcome(Tally(), 0)
        refused = self._reading.feed_pairs(learner, [joined([carried, first])]).refused
        step = Continuity(self._reading.clock)  # the rows are counted in their parts; this one step is not
        step.feed(joined([_last(carried, 1), first.cut(0, 1)]))
        return Outcome(Tally(breaks=step.tally.breaks), refused)


def edges_of(rows: Rows, layout: Layout) -> Edges | None:
    """Copies, as views would keep all the rows alive."""
    delays = layout.settings.delays
    return (joined([rows.cut(0, delays)]), joined([_last(rows, delays)])) if len(rows) else None


def _last(rows: Rows, count: int) -> Rows:
    return rows.cut(max(0, len(rows) - count), len(rows))


def _checked(rows: Rows) -> Rows:
    if rows.faults:
        raise InputError(rows.faults[min(rows.faults)])
    return rows
