"""`koopstream backup`."""

from pathlib import Path

import click

from koopstream.text import printable


@click.command()
@click.argument("state_dir", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("to_dir", type=click.Path(file_okay=False, path_type=Path))
def backup(state_dir: Path, to_dir: Path) -> None:
    """Copy a state folder, while its learner, fleet or predictor keeps running.

    TO_DIR must be new or empty. The copy is a state folder itself: to restore it, give it as --state-dir.
    """
    from pipeline.learner.state.backup import back_up

    click.echo(printable(f"copied {back_up(state_dir, to_dir):,} stream(s) to {to_dir}"))
