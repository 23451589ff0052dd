"""The command's own share of a back-fill: it learns the warm-up, hands out chunks and takes their results in order."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.counts import Counts
from koopstream.ingest.road import Ingest
from koopstream.learning.arrays import Array
from koopstream.learning.layout import Layout
from pipeline.offline import setup
from pipeline.offline.backfill.chunks import FileChunk, FileRead, PieceChunk, RowsChunk, feed_rows
from pipeline.offline.backfill.merging import Merger, Started
from pipeline.offline.backfill.workers import Workers
from producers.tables.options import TableOptions
from producers.tables.progress import progress_bar
from producers.tables.source import Note, counted
from producers.tables.table import Table, Tally, is_pipe, log_notes

log = logging.getLogger(__name__)


@dataclass
class _File:
    label: str
    notes: list[Note] = field(default_factory=list)
    ingest: Ingest | None = None  # follows the file's pieces; None if one worker has it whole
    tally: Tally = field(default_factory=Tally)
    counts: Counts = field(default_factory=Counts)


@dataclass
class _Task:
    chunk: FileChunk | PieceChunk
    file: _File
    done: float  # the share of the archive, once this chunk is taken in


class Coordinator:
    """`run` leaves in `stream` what `fit` would have learned from the same files."""

    def __init__(
        self, paths: Sequence[Path], options: TableOptions, given: Mapping[str, Any], chunk_bytes: int | None = None
    ) -> None:
        self._paths, self._options = paths, options
        self._first = table = Table(paths[0], options, threading.Event())
        self.name, self.stream = table.name, setup.stream_for(table, given)
        self.tally, self.counts, self.refused = Tally(), Counts(), 0
        self._size = chunk_bytes or _chunk_bytes(self.stream.layout)
        self._merger: Merger | None = None
        self._file: _File | None = None
        self._last_notes = table.notes()
        log_notes(table.label, self._last_notes)

    def run(self, workers: Workers) -> None:
        tasks = self._tasks(workers.count)
        with progress_bar("back-fill") as advance:
            while self._merger is None and (task := next(tasks, None)):
                self._warm_up(task, workers)
            if self._merger is not None:
                self._share_out(tasks, self._merger, workers.count, advance)
            self._turn_to(None)
            if self._merger is not None:
                self.stream = self._merger.finish()
                self.refused += self._merger.refused
        self._conclude()

    def _tasks(self, workers: int) -> Iterator[_Task]:
        sizes = [0 if is_pipe(path) else path.stat().st_size for path in self._paths]
        total, before, layout = max(1, sum(sizes)), 0, self.stream.layout
        for index, (path, size) in enumerate(zip(self._paths, sizes, strict=True)):
            if self._merger is not None and 0 < size <= max(self._size, total / (8 * workers)):
                whole = FileChunk(path.absolute(), self._options, self.stream.dt, self._size)
                yield _Task(whole, _File(str(path)), (before + size) / total)
            else:
                table = Table(path, self._options, threading.Event()) if index else self._first
                order, ingest = table.order_for(layout.channels, self.stream.dt), Ingest(layout)
                file = _File(table.label, table.notes(), ingest, counts=ingest.counts)
                for piece, done in table.pieces(self._size):
                    # A worker cannot guess how many turns an angle has made before its piece.
                    chunk = PieceChunk(piece, order, may_guess=not ingest.counts.angles)
                    yield _Task(chunk, file, (before + done * size) / total)
            before += size

    def _warm_up(self, task: _Task, workers: Workers) -> None:
        """The stream itself learns the first rows, and so fixes scaling, dictionary and δ exactly as in `fit`."""
        assert isinstance(task.chunk, PieceChunk) and task.file.ingest is not None
        read, layout = task.chunk.read(), self.stream.layout
        self._turn_to(task.file)
        task.file.tally.add(read.tally)
        rows, step = read.rows, layout.warmup + layout.span[0]
        while len(rows) and self.stream.lifting is None:  # in small steps, as no worker can start before it is over
            feed_rows(task.file.ingest, rows[:step], self._learn_here)
            rows = rows[step:]
        if self.stream.lifting is not None:
            self._merger = Merger(self.stream, workers)
            _relay(rows, task.file.ingest, self._merger)

    def _learn_here(self, spans: Array) -> None:
        if self._merger is None:
            self.refused += self.stream.learn(spans)
        else:
            self._merger.add_spans(spans)

    def _share_out(
        self, tasks: Iterator[_Task], merger: Merger, workers: int, advance: Callable[[float], None]
    ) -> None:
        running: deque[tuple[_Task, Started]] = deque()
        while True:
            room = 3 * workers + 1 - len(running) - merger.unfinished  # enough to keep them busy, in bounded memory
            for task in islice(tasks, max(0, room)):
                running.append((task, merger.start(task.chunk)))
            if not running:
                return
            advance(running[0][0].done)
            self._take(*running.popleft(), merger)

    def _take(self, task: _Task, started: Started, merger: Merger) -> None:
        (reduction, read), file = started.wait(), task.file
        if isinstance(read, FileRead):
            file.notes, file.counts = read.notes, read.counts
        self._turn_to(file)
        file.tally.add(read.tally)
        if file.ingest is None:
            merger.add(started, reduction)
        elif read.guess is None:
            _relay(read.rows, file.ingest, merger)
        else:
            feed_rows(file.ingest, read.rows, merger.add_spans)
            if file.ingest.is_in_state(read.guess.entry):
                file.counts.add(read.guess.counts)
                file.ingest.restore({**read.guess.exit, "counts": file.counts.state()})
                merger.add(started, reduction)
            else:
                assert isinstance(task.chunk, PieceChunk)
                _relay(task.chunk.read().rows[len(read.rows) :], file.ingest, merger)

    def _turn_to(self, file: _File | None) -> None:
        """Finish the file that has ended. Describe the next only if it is unlike that one, as there may be many."""
        if file is self._file:
            return
        if (ended := self._file) is not None:
            if ended.ingest is not None:
                self._learn_here(ended.ingest.flush().spans)
            channels, counts = self.stream.layout.channels, ended.counts
            news = replace(counts, angles=dict(counts.angles.items() - self.counts.angles.items()))
            log_notes(ended.label, ended.tally.warnings(channels))
            log_notes(ended.label, [(logging.WARNING, text) for text in news.notes(channels)])
            self.tally.add(ended.tally)
            self.counts.add(counts)
        if file is not None and file.notes != self._last_notes:
            self._last_notes = file.notes
            log_notes(file.label, file.notes)
        self._file = file

    def _conclude(self) -> None:
        log.info("%s: %s", counted(len(self._paths), "file"), self.tally.summary())
        if self.refused:
            log.warning("%s refused, with values too large to learn from", counted(self.refused, "pair"))
        if not self.stream.pairs:
            raise InputError(
                f"no pair could be learned: one takes {self.stream.layout.span[0]} rows with no break between them"
            )


def _relay(rows: Block, ingest: Ingest, merger: Merger) -> None:
    """Have a worker reduce rows that are here. They are screened here too, which is quick, for the state after them."""
    if len(rows):
        started = merger.start(RowsChunk(rows, ingest.state()))
        feed_rows(ingest, rows, lambda _: None)
        merger.add(started)


def _chunk_bytes(layout: Layout) -> int:
    """Enough rows to dwarf the cost of sending and merging a factor, and few enough to share the work out evenly."""
    row, features = 8 * len(layout.channels), layout.features
    rows = max(20 * features, min(10**9 // features**2, (4 << 20) // row))
    return min(rows * row, 64 << 20)
