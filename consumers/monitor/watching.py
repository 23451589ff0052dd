"""The monitor as a role: it folds a Feed into a StatusStore, and shows that to its views."""

import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.live import Live

from consumers.alarm_log import StreamAlarm
from consumers.listening import batches
from consumers.monitor.announcing import announcements, reader_name
from consumers.monitor.csv_log import csv_writer
from consumers.monitor.posting import Endpoint
from consumers.monitor.records import ChangedRecords, json_writer, text_writer
from consumers.monitor.screen import Screen
from consumers.monitor.webhook import webhook
from consumers.status_store import TOPICS, StatusStore, StreamState
from koopstream.clients.feed import Feed
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context

# A view gets the store, the streams that pass the filter (worst first), the alarms to announce, and the time.
View = Callable[[StatusStore, list[StreamState], list[StreamAlarm], float], None]

_STORM = 0.1  # seconds for which an alarm waits for others before it is shown


def watch(
    address: str,
    views: Sequence[View],
    stop: threading.Event,
    *,
    streams: Sequence[str] = (),
    containing: str = "",
    interval: float = 1.0,
    reader: str | None = None,
    webhook_url: str | None = None,
    keys: Keys | None = None,
    context: Context | None = None,
) -> None:
    """Show the streams to `views` every `interval` seconds, soon after an alarm, and a last time on `stop`.

    The learner remembers under the name `reader` which alarms the views have been given.
    """
    store, next_showing = StatusStore(), 0.0
    news: list[StreamAlarm] = []
    open_feed = partial(Feed, address, streams=streams, keys=keys, context=context)

    def show() -> None:
        now = time.time()
        chosen = store.worst_first(now, containing)
        for view in views:
            view(store, chosen, news, now)
        for alarm in news if reader else ():
            feed.acknowledge(alarm.stream, alarm.id, alarm.state)
        news.clear()

    with ExitStack() as stack:
        endpoint = None if webhook_url is None else Endpoint(webhook_url)
        feed = stack.enter_context(open_feed(TOPICS, interval=min(interval / 4, 0.5), reader=reader))
        relaying = None
        if endpoint is not None:
            name = reader_name("webhook", webhook_url, sorted(streams), containing)
            relaying = stack.enter_context(
                webhook(endpoint, partial(open_feed, ["alarm_state"], reader=name), containing)
            )
        for batch in batches(feed, stop, lambda: min(interval, 0.1)):
            store.update(batch, feed.connected, time.time())
            news += announcements(batch, containing)
            if news:
                next_showing = min(next_showing, time.monotonic() + _STORM)
            if time.monotonic() >= next_showing:
                show()
                next_showing = time.monotonic() + interval
            if relaying and relaying.done():
                relaying.result()
        show()


def default_reader(as_json: bool, csv_path: Path | None, streams: Sequence[str], containing: str) -> str | None:
    """A name that this user's monitor has again when it is restarted with the same flags on the same machine.

    The live table shows states and announces nothing, so it needs no name.
    """
    form = "json" if as_json else "table" if _has_terminal() else "lines"
    if form == "table" and csv_path is None:
        return None
    path = csv_path and os.path.abspath(csv_path)
    return reader_name("monitor", socket.gethostname(), os.getuid(), form, path, sorted(streams), containing)


@contextmanager
def standard_views(address: str, as_json: bool, csv_path: Path | None) -> Iterator[list[View]]:
    """A live table on a terminal, or else lines; and a CSV file if one is named."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # a name need not fit the terminal's encoding
    with ExitStack() as stack:
        views: list[View] = []
        writers = [stack.enter_context(csv_writer(csv_path))] if csv_path else []
        if as_json:
            writers.append(json_writer(sys.stdout))
        elif _has_terminal():
            console = Console()
            screen = Screen(console, address)
            live = stack.enter_context(Live(console=console, auto_refresh=False, redirect_stderr=sys.stderr.isatty()))
            views.append(lambda store, streams, _, now: live.update(screen.draw(store, streams, now), refresh=True))
        else:
            writers.append(text_writer(sys.stdout))
        yield [*views, ChangedRecords(writers)] if writers else views


def _has_terminal() -> bool:
    return sys.stdout.isatty() and not Console().is_dumb_terminal
