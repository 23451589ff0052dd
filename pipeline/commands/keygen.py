"""`koopstream keygen`."""

from pathlib import Path

import click


@click.command()
@click.argument("names", nargs=-1)
@click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="keys",
    show_default=True,
    help="Where the files go.",
)
def keygen(names: tuple[str, ...], folder: Path) -> None:
    """Write CURVE key pairs, by default "learner" and "client".

    NAME.key is public; NAME.key_secret stays with its owner.
    """
    from koopstream.clients import keys

    for name in names or ("learner", "client"):
        for path in keys.generate(folder, name):
            click.echo(path)
