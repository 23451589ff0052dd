"""The loop in which the predictor, the monitor and the dashboard poll their feeds."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence

from koopstream.clients.feed import Feed

log = logging.getLogger(__name__)

LISTENING = "listening to the learner"  # `demo` waits for these words before it starts the producer


def batches(
    feed: Feed, stop: threading.Event, timeout: Callable[[], float], ready: Callable[[], bool] = lambda: True
) -> Iterator[Sequence[object]]:
    """Yield the events of each poll, even if there are none, until `stop` is set, and then those that are left.

    `LISTENING` is logged once the learner has answered and the role is `ready`.
    """
    announced = False
    while not stop.is_set():
        batch = feed.poll(timeout())
        if not announced and feed.connected and not feed.behind and ready():
            announced = True
            log.info(LISTENING)
        yield batch
    yield feed.poll(0.0)
