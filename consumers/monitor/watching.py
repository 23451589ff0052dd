"""The monitor as a role: a Feed into a StatusStore, and the StatusStore to its views."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rich.console import Console
from rich.live import Live

from consumers.listening import batches
from consumers.monitor.records import Changes, csv_writer, json_writer, text_writer
from consumers.monitor.screen import Screen
from consumers.status_store import StatusStore, StreamState
from koopstream.clients.feed import Feed
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context

View = Callable[
    [StatusStore, list[StreamState], float], None
]  # gets the streams that pass the filter, worst first, and now


def watch(
    address: str,
    views: Sequence[View],
    stop: threading.Event,
    *,
    streams: Sequence[str] = (),
    containing: str = "",
    interval: float = 1.0,
    keys: Keys | None = None,
    context: Context | None = None,
) -> None:
    """Show the board to `views` every `interval` seconds, at once after an alarm, and a last time on `stop`."""
    store, next_showing = StatusStore(), 0.0

    def show() -> None:
        now = time.time()
        chosen = store.worst_first(now, containing)
        for view in views:
            view(store, chosen, now)

    topics = ("status", "report", "alarm")
    with Feed(address, topics, streams=streams, interval=interval / 4, keys=keys, context=context) as feed:
        for batch in batches(feed, stop, lambda: min(interval, 0.1)):
            if store.update(batch, feed.connected, time.time()):
                next_showing = min(next_showing, time.monotonic() + 0.1)  # not at once: alarms come in storms
            if time.monotonic() >= next_showing:
                show()
                next_showing = time.monotonic() + interval
    show()


@contextmanager
def standard_views(address: str, as_json: bool, csv_path: Path | None) -> Iterator[list[View]]:
    """A live table on a terminal, or else lines; and a CSV file if one is named."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # a name need not fit the terminal's encoding
    console = Console()
    with ExitStack() as stack:
        views: list[View] = []
        writers = [stack.enter_context(csv_writer(csv_path))] if csv_path else []
        if as_json:
            writers.append(json_writer(sys.stdout))
        elif sys.stdout.isatty() and not console.is_dumb_terminal:
            screen = Screen(console, address)
            live = stack.enter_context(Live(console=console, auto_refresh=False, redirect_stderr=sys.stderr.isatty()))
            views.append(lambda store, streams, now: live.update(screen.draw(store, streams, now), refresh=True))
        else:
            writers.append(text_writer(sys.stdout))
        yield [*views, Changes(writers)] if writers else views
