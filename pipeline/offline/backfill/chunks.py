"""The pieces of work that a worker can be given: a whole file, or some consecutive rows of one."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from koopstream.ingest.block import Block
from koopstream.ingest.counts import Counts
from koopstream.ingest.road import Ingest
from koopstream.learning.arrays import Array
from koopstream.learning.lifting import Lifting
from pipeline.offline.backfill.reduction import Reduction
from producers.tables.options import TableOptions
from producers.tables.source import Note
from producers.tables.table import Piece, Table, Tally

_SLICE_BYTES = 8 << 20  # of spans or features at once
_WORTH_A_GUESS = 3  # times its lead-in that a piece must be long

Order = slice | list[int]  # the positions of a model's channels among a table's
State = dict[str, Any]  # of an `Ingest`


def feed_rows(ingest: Ingest, rows: Block, learn: Callable[[Array], object]) -> None:
    """Give `learn` the spans of these rows, in slices that keep the memory bounded."""
    layout = ingest.layout
    step = max(1, _SLICE_BYTES // max(layout.span_bytes, 8 * layout.features))
    for start in range(0, len(rows), step):
        learn(ingest.feed(rows[start : start + step]).spans)


@dataclass
class FileRead:
    """What was found in a whole file."""

    notes: list[Note]
    tally: Tally = field(default_factory=Tally)
    counts: Counts = field(default_factory=Counts)


@dataclass(frozen=True)
class FileChunk:
    """A file that is a small share of the archive, so that even opening it is left to a worker."""

    path: Path
    options: TableOptions
    dt: float | None
    size: int

    def reduce(self, lifting: Lifting) -> tuple[Reduction, FileRead]:
        table = Table(self.path, self.options, threading.Event())
        reduction, ingest = Reduction(lifting), Ingest(lifting.layout)
        order, found = table.order_for(lifting.layout.channels, self.dt), FileRead(table.notes(), counts=ingest.counts)
        for piece, _ in table.pieces(self.size):
            read = PieceChunk(piece, order).read()
            found.tally.add(read.tally)
            feed_rows(ingest, read.rows, reduction.learn)
        reduction.learn(ingest.flush().spans)
        return reduction, found


@dataclass
class Guess:
    """How a worker screened the rows after a lead-in, not knowing those before it."""

    entry: State  # after the lead-in: if the true state is the same there, all else is right
    exit: State
    counts: Counts


@dataclass
class PieceRead:
    tally: Tally
    rows: Block  # all of the piece's or, with a guess, only its lead-in
    guess: Guess | None = None


@dataclass(frozen=True)
class PieceChunk:
    """Some rows of a large file, whose past the worker does not know."""

    piece: Piece
    order: Order
    may_guess: bool = True

    def read(self) -> PieceRead:
        rows, tally = self.piece.read()
        return PieceRead(tally, Block(rows.values[:, self.order], rows.starts, rows.times))

    def reduce(self, lifting: Lifting) -> tuple[Reduction | None, PieceRead]:
        """Reduce the rows after the lead-in or, if that would not pay, only read them."""
        read, ingest = self.read(), Ingest(lifting.layout)
        rows, lead_in = read.rows, ingest.reach
        if not self.may_guess or len(rows) < _WORTH_A_GUESS * lead_in:
            return None, read
        ingest.feed(rows[:lead_in])
        entry, ingest.counts, reduction = ingest.state(), Counts(), Reduction(lifting)
        feed_rows(ingest, rows[lead_in:], reduction.learn)
        return reduction, PieceRead(read.tally, rows[:lead_in], Guess(entry, ingest.state(), ingest.counts))


@dataclass(frozen=True)
class RowsChunk:
    """Rows that have been read, with the true state before them."""

    rows: Block
    state: State

    def reduce(self, lifting: Lifting) -> tuple[Reduction, None]:
        reduction, ingest = Reduction(lifting), Ingest(lifting.layout)
        ingest.restore(self.state)
        feed_rows(ingest, self.rows, reduction.learn)
        return reduction, None


Chunk = FileChunk | PieceChunk | RowsChunk
