"""The warm-up here, all else on the workers, and their results taken in the archive's order."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from koopstream.errors import InputError
from koopstream.learning.arrays import Mask
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from koopstream.learning.model import Model
from koopstream.learning.regression import QRFactor
from koopstream.learning.stream import Stream
from pipeline.offline import setup
from pipeline.offline.backfill.chunks import (
    Chunk,
    Edges,
    FileChunk,
    Learner,
    Outcome,
    PartChunk,
    Reading,
    Seam,
    edges_of,
    reduce_chunk,
)
from pipeline.offline.backfill.reduction import Reduction, Tree
from pipeline.offline.backfill.workers import Workers
from producers.tables.continuity import Tally
from producers.tables.formats import is_pipe
from producers.tables.options import TableOptions
from producers.tables.progress import progress_bar
from producers.tables.source import Note, Part, counted
from producers.tables.table import Table, log_notes

log = logging.getLogger(__name__)


@dataclass
class _File:
    label: str
    notes: list[Note] = field(default_factory=list)
    seam: Seam | None = None
    tally: Tally = field(default_factory=Tally)


@dataclass
class _Task:
    chunk: Chunk
    file: _File
    done: float  # the share of the archive, once this chunk is taken in


@dataclass
class _Running:
    task: _Task
    flat: Mask  # the flat channels of the lifting that the worker was given
    wait: Callable[[], tuple[Reduction, Outcome]]


class Coordinator:
    """`run` leaves in `stream` what `fit` would have learned from the same files."""

    def __init__(
        self, paths: Sequence[Path], options: TableOptions, given: Mapping[str, Any], chunk_bytes: int | None = None
    ) -> None:
        self._paths, self._options = paths, options
        self._first = table = Table(paths[0], options, threading.Event())
        self.name, self.stream = table.name, setup.stream_for(table, given)
        layout = self.stream.layout
        self.tally, self.refused = Tally(), 0
        self._size = chunk_bytes or _chunk_bytes(layout)
        self._file: _File | None = None
        self._said = table.notes()
        log_notes(table.label, self._said)

    def run(self, workers: Workers) -> None:
        tasks = self._tasks(workers.count)
        with progress_bar("back-fill") as advance:
            while self.stream.lifting is None and (task := next(tasks, None)):
                self._warm_up(task)
            if self.stream.lifting is not None:
                self._share_out(tasks, Reduction(self.stream.lifting), workers, advance)
        self._turn_to(None)
        self._conclude()

    def _tasks(self, workers: int) -> Iterator[_Task]:
        sizes = [0 if is_pipe(path) else path.stat().st_size for path in self._paths]
        total, before = max(1, sum(sizes)), 0
        for index, (path, size) in enumerate(zip(self._paths, sizes, strict=True)):
            if self.stream.lifting is not None and 0 < size <= max(self._size, total / (8 * workers)):
                whole = FileChunk(path.absolute(), self._options, self.stream.dt, self._size)
                yield _Task(whole, _File(str(path)), (before + size) / total)
            else:
                table = Table(path, self._options, threading.Event()) if index else self._first
                reading = Reading(table.clock, table.order_for(self.stream.layout.channels, self.stream.dt))
                file = _File(table.label, table.notes(), Seam(reading))
                for part, done in table.parts(self._size):
                    for piece in self._sparing_the_warm_up(part):
                        yield _Task(PartChunk(piece, reading), file, (before + done * size) / total)
            before += size

    def _sparing_the_warm_up(self, part: Part) -> Iterator[Part]:
        """The part, in small pieces while the warm-up lasts: no worker can start before it is over."""
        step = self.stream.layout.warmup + self.stream.layout.span[0]
        while self.stream.lifting is None and len(rows := part.read()):
            yield rows.cut(0, step)
            part = rows.cut(step, len(rows))
        if self.stream.lifting is not None:
            yield part

    def _warm_up(self, task: _Task) -> None:
        """The stream itself learns the first chunks, and so fixes scaling, dictionary and δ exactly as in `fit`."""
        assert isinstance(task.chunk, PartChunk)
        rows = task.chunk.rows()
        self._cross(self.stream, task.file, edges_of(rows, self.stream.layout))
        self._count(task.file, task.chunk.reading.feed_pairs(self.stream, [rows]))

    def _share_out(
        self, tasks: Iterator[_Task], seams: Reduction, workers: Workers, advance: Callable[[float], None]
    ) -> None:
        """`seams` takes the pairs between the chunks, and holds the lifting as it stands after each."""
        running: deque[_Running] = deque()
        tree, pairs = Tree(), 0
        while True:
            for task in islice(tasks, 3 * workers.count + 1 - len(running)):  # to keep them busy, in bounded memory
                running.append(_start(task, seams.lifting, workers))
            if not running:
                break
            advance(running[0].task.done)
            reduction = self._take(running.popleft(), seams, workers)
            tree.add(reduction.reduced)
            pairs += reduction.pairs
        tree.add(seams.reduced)
        self.stream = _extended(self.stream, seams.lifting, tree, pairs + seams.pairs)

    def _take(self, oldest: _Running, seams: Reduction, workers: Workers) -> Reduction:
        task, (reduction, outcome) = oldest.task, oldest.wait()
        self._cross(seams, task.file, outcome.edges)
        if (reduction.lifting.scaling.flat != oldest.flat).any() or outcome.refused:
            # A flat channel takes its scale from its first move, which may have come since this chunk was sent.
            if (seams.lifting.scaling.flat != oldest.flat).any():
                reduction, outcome = _start(task, seams.lifting, workers).wait()
            seams.lifting = reduction.lifting
        self._count(task.file, outcome)
        return reduction

    def _cross(self, learner: Learner, file: _File, edges: Edges | None) -> None:
        if file.seam is not None and edges is not None:
            self._count(file, file.seam.cross(learner, *edges))

    def _count(self, file: _File, outcome: Outcome) -> None:
        file.notes += outcome.notes
        self._turn_to(file)
        file.tally.add(outcome.tally)
        self.refused += outcome.refused

    def _turn_to(self, file: _File | None) -> None:
        """Report on the file that has ended, and on the next where it is unlike the one before: there may be many."""
        if file is self._file:
            return
        if self._file is not None:
            log_notes(self._file.label, self._file.tally.warnings(self.stream.layout.channels))
            self.tally.add(self._file.tally)
        if file is not None and file.notes != self._said:
            self._said = file.notes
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


def _start(task: _Task, lifting: Lifting, workers: Workers) -> _Running:
    return _Running(task, lifting.scaling.flat, workers.start(partial(reduce_chunk, task.chunk, lifting)))


def _extended(stream: Stream, lifting: Lifting, tree: Tree, pairs: int) -> Stream:
    """The stream as it would be, had it gone on to learn the pairs in the tree. Its own factor brings δ."""
    start = stream.model()
    merged = tree.on_top_of(QRFactor(start.factor, start.factor @ start.weights.T))
    record = Model(lifting, merged.factor, merged.weights(), start.pairs + pairs, start.delta, start.dt).record()
    record.settings = stream.record().settings
    return Stream.from_record(record)


def _chunk_bytes(layout: Layout) -> int:
    """Enough rows to dwarf the cost of sending and merging a factor, and few enough to share the work out evenly."""
    row, features = 8 * len(layout.channels), layout.features
    rows = max(20 * features, min(10**9 // features**2, (4 << 20) // row))
    return min(rows * row, 64 << 20)
