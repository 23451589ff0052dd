"""The loop in which the predictor, the monitor and the dashboard poll their feeds."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence

from koopstream.clients.feed import Feed

log = logging.getLogger(__name__)

LISTENING = "listening to the learner"  # `demo` waits for these words before it starts the producer


def batches(feed: Feed, stop: threading.Event, timeout: Callable[[], float]) -> Iterator[Sequence[object]]:
    """Yield the events of each poll, even if there are none, until `stop` is set, and then those that are left."""
    announced = False
    while not stop.is_set():
        batch = feed.poll(timeout())
        if feed.connected and not feed.behind and not announced:
            announced = True
            log.info(LISTENING)
        yield batch
    yield feed.poll(0.0)
