"""`produce` commands in a thread of the test's own process, and what they leave in a learner."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
from click.testing import CliRunner
from support.delivery import PATIENCE, until

from koopstream.clients.feed import Feed
from pipeline.cli import main
from producers.sending import Sending


def produce(address, *arguments):
    """The summary of a `produce` command that ends by itself."""
    words = ["produce", *map(str, arguments), "--connect", address, "--json"]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@contextmanager
def running(function, *arguments, address, **options):
    """Runs `function(*arguments, sending)` until the block ends, and then raises its error, if any."""
    sending = Sending(address, timeout=PATIENCE, as_json=True, stop=threading.Event(), **options)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(function, *arguments, sending)
        try:
            yield future
        finally:
            sending.stop.set()
        future.result(PATIENCE)


@contextmanager
def sample_feed(address):
    """Gives a function that waits until so many rows have come in all, and returns their values and their times."""
    events = []

    def rows(count):
        until(lambda: events.extend(feed.poll(0.02)) or sum(len(each.values) for each in events) >= count)
        return np.concatenate([each.values for each in events]), np.concatenate([each.times for each in events])

    with Feed(address, ["samples"]) as feed:
        until(lambda: feed.poll(0.02) or (feed.connected and not feed.behind))
        yield rows
