"""`koopstream backfill`."""

import signal
from pathlib import Path
from typing import Any

import click

from koopstream.cli.flags import NEW_FILE, json_option, model_options
from producers.tables.flags import table_options
from producers.tables.options import TableOptions

_SOURCE = click.Path(exists=True, dir_okay=False, allow_dash=True, path_type=Path)


@click.command(short_help="Learn a model from a large archive, in parallel.")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=_SOURCE)
@click.option("--out", type=NEW_FILE, required=True, help="Save the model, for show, Model.load or learn --from.")
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="Local worker processes.  [default: one a core]")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler. Its workers must see the same files.")
@click.option(
    "--chunk-bytes",
    type=click.IntRange(1),
    metavar="N",
    help="Bytes of a file in one task.  [default: to suit the model]",
)
@table_options
@model_options
@json_option
def backfill(paths: tuple[Path, ...], table: TableOptions, as_json: bool, **options: Any) -> None:
    """Learn the model that fit would learn from these files, on many processes or machines.

    Each file is a new episode. Nothing is forecast or scored.
    """
    if options["jobs"] and options["scheduler"]:
        raise click.UsageError("give --jobs or --scheduler, not both")
    from koopstream.text import json_line, printable
    from pipeline.offline.backfill import job

    # SIGTERM acts as Ctrl-C does, so that the workers are ended and the terminal gets its cursor back.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    click.get_current_context().call_on_close(lambda: signal.signal(signal.SIGTERM, before))
    facts = job.run(paths, table, **options)
    summary = "{pairs:,} pairs learned, with {features:,} features; saved to {out}".format(**facts)
    click.echo(json_line(facts) if as_json else printable(summary))
