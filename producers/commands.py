"""`koopstream produce`."""

from pathlib import Path
from typing import Any

import click

from koopstream.cli import flags
from producers.mqtt.command import produce_mqtt
from producers.sending import Sending, sending_options
from producers.simulators.commands import COMMANDS
from producers.tables.flags import table_options
from producers.tables.options import TableOptions


@click.group(commands=[*COMMANDS, produce_mqtt])
def produce() -> None:
    """Send samples to a learner, from a simulator, a table or MQTT."""


@produce.command("file")
@click.argument("path", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@click.option("--follow", is_flag=True, help="Keep sending the lines that a logger adds, through rotation.")
@sending_options
@table_options
@flags.model_options
def produce_file(path: Path, follow: bool, sending: Sending, table: TableOptions, settings: dict[str, Any]) -> None:
    """Replay a table, or with - follow standard input.

    Started again on the same file, or on one that has grown, it sends only the rows that the learner lacks.
    """
    if not (follow or str(path) == "-" or path.exists()):
        raise click.BadParameter(f"File {click.format_filename(path)!r} does not exist.", param_hint="'PATH'")
    from producers.files import following, replay

    if follow:
        following.follow(path, table, settings, sending)
    else:
        replay.replay(path, table, settings, sending)
