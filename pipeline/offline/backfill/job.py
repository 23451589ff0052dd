"""One `backfill`, from its files to the saved model."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from koopstream.errors import InputError
from koopstream.learning.settings import Settings
from pipeline.offline import setup
from pipeline.offline.backfill.coordinator import Coordinator
from pipeline.offline.backfill.workers import open_workers
from producers.tables.options import TableOptions


def run(
    paths: Sequence[Path],
    table: TableOptions,
    settings: Mapping[str, Any],
    out: Path,
    jobs: int | None = None,
    scheduler: str | None = None,
    chunk_bytes: int | None = None,
) -> dict[str, Any]:
    """Learn from the files and save the result. Returns what `--json` prints."""
    _check_mergeable(Settings.from_map(settings))
    setup.check_outputs([out], paths)
    coordinator = Coordinator(paths, table, settings, chunk_bytes)
    with open_workers(jobs, scheduler) as workers:
        coordinator.run(workers)
    stream = coordinator.stream
    setup.save(stream, coordinator.name, out)
    return {
        "pairs": stream.pairs,
        "refused": coordinator.refused,
        "channels": stream.layout.channels,
        "dt": stream.dt,
        "features": stream.layout.features,
        "out": str(out),
        **coordinator.counts.facts(stream.layout.channels),
        "table": coordinator.tally.counts(),
    }


def _check_mergeable(settings: Settings) -> None:
    if settings.forgetting < 1:
        raise InputError(
            "--forgetting cannot be back-filled exactly: a pair's weight, and the regularisation that is fed back, "
            "depend on its place among all pairs. Use fit on the end of the archive, which is all that it remembers"
        )
    if settings.window:
        raise InputError(
            "--window cannot be back-filled: a merged factor cannot give its oldest pairs back. "
            "Use fit on the end of the archive, which is all that the window holds"
        )
