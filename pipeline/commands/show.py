"""`koopstream show`."""

from pathlib import Path

import click

from koopstream.cli.flags import EXISTING_FILE, json_option


@click.command()
@click.argument("file", type=EXISTING_FILE)
@json_option
def show(file: Path, as_json: bool) -> None:
    """Print a saved model or a checkpoint."""
    from pipeline.offline.show import describe

    click.echo(describe(file, as_json))
