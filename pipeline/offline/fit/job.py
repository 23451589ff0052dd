"""One `fit`, from its files to its model, test and picture."""

import logging
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.errors import InputError
from koopstream.learning.model import Model
from koopstream.learning.stream import Stream
from pipeline.offline import setup
from pipeline.offline.fit import plot
from pipeline.offline.fit.free_run import FreeRun
from pipeline.offline.fit.outcome import Outcome, TimedAlarm
from pipeline.offline.fit.replay import Replay, Rows
from pipeline.offline.fit.trace import Trace
from producers.tables.formats import is_pipe
from producers.tables.options import TableOptions
from producers.tables.source import counted
from producers.tables.table import Table, open_table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    paths: Sequence[str]
    table: TableOptions = field(default_factory=TableOptions)
    settings: dict[str, Any] = field(default_factory=dict)
    horizon: int = 50
    relift: bool | None = None
    damping: float = 0.03
    test: str | None = None
    test_rows: slice | None = None
    test_columns: tuple[str, ...] | None = None
    out: Path | None = None
    plot: Path | None = None

    @property
    def test_path(self) -> str | None:
        return self.test or (self.paths[-1] if self.test_rows or self.test_columns else None)


def run(job: Job, stop: threading.Event | None = None) -> Outcome:
    """Do the job. `stop` ends the reading of standard input."""
    _check(job)
    outcome = _learn(job, stop)
    if job.test_path:
        outcome = replace(outcome, test=_test(job, job.test_path, outcome.model))
    if job.plot:
        plot.draw(outcome, job.plot)
    return outcome


def _check(job: Job) -> None:
    """Find what would otherwise fail only when the work is done."""
    sources = [*job.paths, *([job.test_path] if job.test_path else [])]
    if sources.count("-") > 1:
        raise InputError("standard input can be read only once: save it to a file, or name another with --test")
    if job.test_path and not job.test and len(job.paths) > 1:
        raise InputError("with several files, --test must say which file to test on")
    if job.plot:
        plot.check(job.plot)
    setup.check_outputs(filter(None, (job.out, job.plot)), [Path(source) for source in sources if source != "-"])


def _learn(job: Job, stop: threading.Event | None) -> Outcome:
    replay, shelf = None, _Shelf()
    try:
        for path in job.paths:
            with open_table(path, job.table, stop) as table:
                if replay is None:
                    name, units, stream = table.name, table.units, setup.stream_for(table, job.settings)
                    trace = Trace(stream.layout) if job.plot else None
                    replay = Replay(stream, StreamAnalysis(job.horizon, job.relift, job.damping), trace)
                for rows in shelf.add(path, _rows(table, stream.layout.channels, stream.dt), stream.dt):
                    replay.feed(rows)
    except (ValueError, OSError):
        # A file can be mended and read again, but what came through a pipe is gone.
        if replay and job.out and any(is_pipe(Path(path)) for path in job.paths):
            replay.finish()
            if stream.pairs:
                _save(stream, name, job.out.with_suffix(".partial.npz"))
        raise
    assert replay is not None
    replay.finish()
    _review(replay)
    if job.out:
        _save(stream, name, job.out)
    analysis = replay.analysis
    assert analysis.model is not None
    return Outcome(
        name if len(job.paths) == 1 else f"{len(job.paths)} files",
        len(job.paths),
        units,
        analysis.model,
        replay.refused,
        analysis.scores(),
        analysis.modes(fresh=True),
        [shelf.locate(alarm, time) for alarm, time in replay.alarms],
        analysis.advice(),
        stream.warnings(),
        trace,
    )


class _Shelf:
    """Lays files end to end on one time axis, for the plot, and finds an alarm's time within its own file again."""

    def __init__(self) -> None:
        self._files: list[tuple[int, str, float]] = []  # the number of its first row, its path, its start
        self._rows, self._end = 0, 0.0

    def add(self, path: str, blocks: Iterator[Rows], dt: float | None) -> Iterator[Rows]:
        start = self._end
        self._files.append((self._rows, path, start))
        for rows in blocks:
            self._rows, self._end = self._rows + len(rows), start + float(rows.times[-1]) + (dt or 1.0)
            yield replace(rows, times=rows.times + start)

    def locate(self, alarm: Alarm, time: float) -> TimedAlarm:
        _, path, start = next(file for file in reversed(self._files) if file[0] <= alarm.sample)
        return TimedAlarm(alarm, path, time - start, time)


def _rows(table: Table, channels: tuple[str, ...], dt: float | None) -> Iterator[Rows]:
    """The table's rows, with these channels in this order."""
    order = table.order_for(channels, dt)
    for block in table.blocks():
        if len(block.values):
            yield Rows(block.values[:, order], block.starts, block.times)


def _review(replay: Replay) -> None:
    """Say what is wrong with what was learned."""
    stream = replay.stream
    if replay.refused:
        log.warning("refused %s with values too large to learn from", counted(replay.refused, "pair"))
    if not stream.pairs:
        raise InputError(
            f"no pair could be learned from {counted(replay.analysis.samples, 'usable row')}: "
            f"one takes {stream.layout.span[0]} rows with no break between them"
        )
    if stream.pairs < stream.layout.features:
        log.warning(
            "%s cannot determine %s; if each row is a channel, use --transpose, and for a wide field, --rank",
            counted(stream.pairs, "pair"),
            counted(stream.layout.features, "feature"),
        )
    for warning in stream.warnings():
        log.warning("%s", warning)


def _save(stream: Stream, name: str, path: Path) -> None:
    setup.save(stream, name, path)
    log.info("saved the model of %s to %s", counted(stream.pairs, "pair"), path)


def _test(job: Job, path: str, model: Model) -> FreeRun:
    options = replace(job.table, rows=job.test_rows, columns=job.test_columns or job.table.columns)
    if not job.test_columns and _overlaps(job, path):
        log.warning("the model has learned from rows that it is tested on: keep them out with --rows")
    free_run = FreeRun(model, job.relift)
    with open_table(path, options) as table:
        # Columns that are named for the test stand for the model's channels, in order.
        renamed = job.test_columns and len(table.channels) == len(model.channels)
        for rows in _rows(table, table.channels if renamed else model.channels, model.dt):
            free_run.feed(rows)
    free_run.finish()
    if not free_run.steps:
        raise InputError(f"nothing to test on: {path} has no {model.layout.span[0]} test rows without a break")
    return free_run


def _overlaps(job: Job, path: str) -> bool:
    """Whether the test rows are surely among the learned ones. Where a slice counts from the end, it may not tell."""
    if not any(Path(path).resolve() == Path(source).resolve() for source in job.paths):
        return False
    learned, tested = (range(2**62)[rows or slice(None)] for rows in (job.table.rows, job.test_rows))
    mixed = {
        bound < 0 for rows in (job.table.rows, job.test_rows) if rows for bound in (rows.start, rows.stop) if bound
    }
    return len(mixed) < 2 and max(learned.start, tested.start) < min(learned.stop, tested.stop)
