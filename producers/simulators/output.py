"""Where a simulator's samples go: to a learner, or into a CSV."""

from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import click

from koopstream.learning.settings import overridden
from koopstream.text import json_line, printable
from producers.pacing import Pace
from producers.sending import Sending
from producers.simulators.base import System


def publish(name: str, system: System, steps: int | None, settings: Mapping[str, Any], sending: Sending) -> None:
    """Send a run as the stream `name`, with `settings` laid over the system's own."""
    sending.publish(
        name,
        system.samples(steps),
        channels=system.channels,
        units=system.units,
        dt=system.dt,
        settings=overridden(system.settings(), settings),
    )


def write(path: Path, system: System, steps: int | None, sending: Sending) -> None:
    """Write a run to `path`, or for "-" to standard output, at the pace of `sending` and until it is stopped."""
    to_file = str(path) != "-"
    if to_file and steps is None and not sending.rate:
        raise click.UsageError("an endless run, flat out, would fill the disk: give --steps or --rate with --out")
    with click.open_file(path, "w", encoding="utf-8") as file:
        written = _write_rows(file, system, steps, sending)
    if to_file:
        summary = {"file": str(path), "samples_written": written}
        click.echo(json_line(summary) if sending.as_json else printable(f"{path}: wrote {written:,} samples"))


def _write_rows(file: IO[str], system: System, steps: int | None, sending: Sending) -> int:
    pace, written = Pace(sending.rate, sending.stop), 0
    print("time", *system.channels, sep=",", file=file)
    for block in system.samples(steps):
        for rows, _ in pace.pieces(block):
            # Values read back to the same bits. Times lose their rounding error, as in 0.15000000000000002.
            for index, row in enumerate(rows.tolist(), written):
                file.write(f"{index * system.dt:.15g},{','.join(map(repr, row))}\n")
            file.flush()  # for a reader that follows the run live
            written += len(rows)
        if sending.stop.is_set():
            break
    return written
