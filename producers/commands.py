"""`koopstream produce`."""

from pathlib import Path
from typing import Any

import click

from koopstream.cli import flags
from producers.sending import Sending, sending_options
from producers.simulators.commands import COMMANDS
from producers.tables.flags import table_options
from producers.tables.options import TableOptions


@click.group(commands=COMMANDS)
def produce() -> None:
    """Send samples to a learner, from a simulator or a table."""


@produce.command("file")
@click.argument("path", type=click.Path(exists=True, dir_okay=False, allow_dash=True, path_type=Path))
@sending_options
@table_options
@flags.model_options
def produce_file(path: Path, sending: Sending, table: TableOptions, settings: dict[str, Any]) -> None:
    """Replay a table, or with - follow standard input.

    Started again on the same file, it goes on where it stopped.
    """
    from producers.replay import replay

    replay(path, table, settings, sending)
