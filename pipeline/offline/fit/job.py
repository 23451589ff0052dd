"""One `fit`, from its files to its model, forecast, test and picture."""

import logging
import shlex
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from koopstream.analysis.local_pipeline import LocalPipeline
from koopstream.analysis.options import AnalysisOptions
from koopstream.analysis.plotting import figure
from koopstream.analysis.plotting.time_axis import Calendar
from koopstream.errors import InputError
from koopstream.ingest.road import Ingest
from koopstream.learning import credibility
from koopstream.learning.model import Model
from koopstream.learning.stream import Stream
from pipeline.offline import setup
from pipeline.offline.fit.auto import choose_settings
from pipeline.offline.fit.forecast_file import write_forecast
from pipeline.offline.fit.free_run import FreeRun
from pipeline.offline.fit.outcome import Outcome
from pipeline.offline.fit.replay import Replay
from pipeline.offline.model_report import described
from producers.tables.options import TableOptions
from producers.tables.source import counted
from producers.tables.table import is_pipe, open_table

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    paths: Sequence[str]
    table: TableOptions = field(default_factory=TableOptions)
    settings: dict[str, Any] = field(default_factory=dict)
    analysis: AnalysisOptions = field(default_factory=AnalysisOptions)
    auto: bool = False
    test: str | None = None
    test_rows: slice | None = None
    test_columns: tuple[str, ...] | None = None
    out: Path | None = None
    plot: Path | None = None
    write_forecast: Path | None = None

    @property
    def test_path(self) -> str | None:
        return self.test or (self.paths[-1] if self.test_rows or self.test_columns else None)


def run(job: Job, stop: threading.Event | None = None) -> Outcome:
    """Do the job. `stop` ends the reading of standard input."""
    _check(job)
    with _logged_warnings() as warnings:
        chosen = choose_settings(job.paths, job.table, job.settings, job.analysis.horizon) if job.auto else None
        replay = _learn(replace(job, settings=chosen.settings) if chosen else job, stop)
        outcome = _review(replay)
        outcome.chosen_flags = shlex.join(chosen.flags) if chosen else None
        if job.out:
            _save(replay, job.out)
            outcome.saved_to = job.out
        if job.write_forecast:
            write_forecast(replay, job.write_forecast)
            log.info("wrote the next %s to %s", counted(job.analysis.horizon, "step"), job.write_forecast)
        if job.test_path:
            trace = replay.pipeline.trace
            outcome.test = _test(job, job.test_path, outcome.model, trace.kept.tolist() if trace else [])
        if job.plot:
            _draw(replay, outcome, job.plot)
    outcome.warnings = list(dict.fromkeys(warnings))
    return outcome


def _check(job: Job) -> None:
    """Find what would otherwise fail only when the work is done."""
    sources = [*job.paths, *([job.test_path] if job.test_path else [])]
    if sources.count("-") > 1:
        raise InputError("standard input can be read only once: save it to a file, or name another with --test")
    if job.auto and any(is_pipe(Path(path)) for path in job.paths):
        raise InputError("--auto reads its rows twice, and a pipe can be read only once: save it to a file")
    if job.test_path and not job.test and len(job.paths) > 1:
        raise InputError("with several files, --test must say which file to test on")
    if job.plot:
        figure.check(job.plot)
    outputs = filter(None, (job.out, job.plot, job.write_forecast))
    setup.check_outputs(outputs, [Path(source) for source in sources if source != "-"])


@contextmanager
def _logged_warnings() -> Iterator[list[str]]:
    """Every warning that is logged within the block, so that the JSON says all that standard error does."""
    warnings: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings.append(record.getMessage())

    collector = Collector(logging.WARNING)
    logging.getLogger().addHandler(collector)
    try:
        yield warnings
    finally:
        logging.getLogger().removeHandler(collector)


def _learn(job: Job, stop: threading.Event | None) -> Replay:
    replay = None
    try:
        for path in job.paths:
            with open_table(path, job.table, stop) as table:
                if replay is None:
                    stream = setup.stream_for(table, job.settings)
                    replay = Replay(LocalPipeline.on(stream, job.analysis, table.units, traced=bool(job.plot)))
                blocks = setup.blocks_for(table, stream.layout.channels, stream.dt)
                replay.begin(path, table)
                for block in blocks:
                    replay.feed(block)
    except (InputError, OSError):
        # A file can be mended and read again, but what came through a pipe is gone.
        if replay and job.out and any(is_pipe(Path(path)) for path in job.paths):
            replay.finish()
            if stream.pairs:
                _save(replay, job.out.with_suffix(".partial.npz"))
        raise
    assert replay is not None
    replay.finish()
    return replay


def _review(replay: Replay) -> Outcome:
    """Log what was set aside, and what is wrong with what was learned."""
    pipeline, tables = replay.pipeline, [file.table for file in replay.files]
    stream, counts, channels = pipeline.stream, pipeline.counts, pipeline.analysis.channels
    for note in counts.notes(channels, tables[0].stamp_text):
        log.log(logging.WARNING if note.startswith("set aside") else logging.INFO, "%s", note)
    if pipeline.refused:
        log.warning("refused %s with values too large to learn from", counted(pipeline.refused, "pair"))
    for spell in replay.spells.values():
        if spell.raised.kind == "sensor":
            log.warning("%s, from about row %d", spell.raised.message, spell.raised.sample)
    if not stream.pairs:
        raise InputError(_why_no_pair(stream, counts.rows - counts.incomplete))
    doubts = [*credibility.doubts(stream.model()), *stream.warnings()]
    for doubt in doubts:
        log.warning("%s", doubt)
    read: Counter[str] = Counter()
    for table in tables:
        read.update(table.counts())
    name = tables[0].name if len(tables) == 1 else f"{len(tables)} files"
    readings = counts.facts(channels) | {"table": dict(read)}
    spells = list(replay.spells.values())
    return Outcome(
        name, len(tables), stream.model(), pipeline.analysis, spells, pipeline.refused, readings, doubts=doubts
    )


def _why_no_pair(stream: Stream, rows: int) -> str:
    return (
        f"no pair could be learned from {counted(rows, 'usable row')}: "
        f"one takes {stream.layout.span[0]} rows with no break between them"
    )


def _save(replay: Replay, path: Path) -> None:
    stream = replay.pipeline.stream
    setup.save(stream, replay.files[0].table.name, path)
    log.info("saved the model of %s to %s", counted(stream.pairs, "pair"), path)


def _draw(replay: Replay, outcome: Outcome, path: Path) -> None:
    table, model = replay.files[0].table, outcome.model
    calendar = None if table.start is None else Calendar(table.start, table.utc_offset)
    title = f"{outcome.name}: {outcome.analysis.samples:,} rows (K: {described(model.settings)})"
    figure.draw(replay.pipeline, title, calendar, path, outcome.test.shown if outcome.test else None)


def _test(job: Job, path: str, model: Model, drawn: list[int]) -> FreeRun:
    options = replace(job.table, rows=job.test_rows, columns=job.test_columns or job.table.columns)
    if not job.test_columns and _overlaps(job, path):
        log.warning("the model has learned from rows that it is tested on: keep them out with --rows")
    free_run, ingest = FreeRun(model, job.analysis.relift, drawn), Ingest(model.layout)
    with open_table(path, options) as table:
        # Columns that are named for the test stand for the model's channels, in order.
        renamed = job.test_columns and len(table.channels) == len(model.channels)
        for block in setup.blocks_for(table, table.channels if renamed else model.channels, model.dt):
            free_run.feed(ingest.feed(block).complete_rows())
    free_run.feed(ingest.flush().complete_rows())
    free_run.finish()
    for note in ingest.counts.notes(model.channels, table.stamp_text):
        log.info("in the test rows, %s", note)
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
