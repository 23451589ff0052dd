"""A progress bar on standard error, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from koopstream.text import printable

_DELAY = 0.5  # seconds


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done. Nothing is drawn unless standard error is a terminal."""
    due, draw = time.monotonic() + _DELAY, None
    with ExitStack() as stack:

        def advance(done: float) -> None:
            nonlocal draw
            if draw is None and time.monotonic() > due and sys.stderr.isatty():
                draw = stack.enter_context(_bar(label))
            if draw is not None:
                draw(done)

        yield advance


@contextmanager
def _bar(label: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, refresh_per_second=4
    ) as bar:
        task = bar.add_task(printable(label), total=1.0)
        yield lambda done: bar.update(task, completed=done)
