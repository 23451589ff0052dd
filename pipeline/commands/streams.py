"""`koopstream streams`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from koopstream.cli import flags
from koopstream.text import json_line, printable

if TYPE_CHECKING:
    from koopstream.clients.keys import Keys

_yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask first.")


def _verb(name: str) -> flags.Decorator:
    return lambda command: streams.command(name)(flags.connect_option(flags.key_options(command)))


@click.group()
def streams() -> None:
    """List, export, change and remove the streams of a running learner or fleet.

    If the learner has keys, set, reset and delete need a key from its --admin.
    """


@_verb("list")
@flags.json_option
def list_streams(address: str, keys: "Keys | None", as_json: bool) -> None:
    """Print a line for each stream."""
    from pipeline import administration

    rows = administration.list_streams(address, keys)
    for line in map(json_line, rows) if as_json else administration.table(rows):
        click.echo(line)


@_verb("export")
@click.argument("name")
@click.argument("file", type=flags.NEW_FILE)
def export(address: str, keys: "Keys | None", name: str, file: Path) -> None:
    """Save a stream's present model, for show, Model.load or learn --from."""
    from pipeline import administration

    click.echo(printable(administration.export(address, keys, name, file)))


@_verb("set")
@click.argument("name")
@flags.model_options
def set_stream(address: str, keys: "Keys | None", name: str, settings: dict[str, Any]) -> None:
    """Change a stream's model options, and keep what it has learned.

    If that cannot be kept, nothing is changed, and the error says what would be lost.
    """
    from pipeline import administration

    click.echo(printable(administration.change(address, keys, "set", name, settings)))


@_verb("reset")
@click.argument("name")
@flags.model_options
@_yes_option
def reset(address: str, keys: "Keys | None", name: str, settings: dict[str, Any], yes: bool) -> None:
    """Make a stream forget all that it has learned, and start again with any model options given.

    Its last checkpoint is set aside. Connected producers are told, and go on.
    """
    from pipeline import administration

    click.echo(printable(administration.change(address, keys, "reset", name, settings, None if yes else _confirm)))


@_verb("delete")
@click.argument("name")
@_yes_option
def delete(address: str, keys: "Keys | None", name: str, yes: bool) -> None:
    """Remove a stream.

    Its last checkpoint is set aside. Connected producers are told, and stop.
    """
    from pipeline import administration

    click.echo(printable(administration.change(address, keys, "delete", name, {}, None if yes else _confirm)))


def _confirm(question: str) -> None:
    try:
        agreed = click.confirm(printable(question), err=True)
    except click.Abort:  # there is nobody to answer
        agreed = False
    if not agreed:
        raise click.ClickException("nothing was changed; to go ahead without the question, give --yes")
