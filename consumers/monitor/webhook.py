"""`monitor --webhook`: each raising and clearing is posted as JSON, at least once.

One thread listens to the learner and another posts, so a slow server holds up neither the listening nor the monitor.
An alarm is acknowledged to the learner only when the server has taken it. What the queue has no room for, or still
holds when the monitor stops, is therefore offered again by the learner.
"""

import logging
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from consumers import wording
from consumers.alarm_log import StreamAlarm
from consumers.monitor.announcing import alarm_fields, announcements
from consumers.monitor.posting import Endpoint, Failure
from koopstream.clients.feed import Feed
from koopstream.text import json_line, printable

log = logging.getLogger(__name__)

MOST_QUEUED = 1000
_FIRST_WAIT, _LONGEST_WAIT = 0.5, 30.0  # seconds between attempts; the wait doubles after each failure
_LONGEST_ASKED_WAIT = 600.0  # seconds, for a server's Retry-After
_GRACE = 2.0  # seconds for which a monitor that is stopping goes on posting
_POLL = 0.05
# Chat tools read <...> as a link or a command, and @name as a mention. A stream's name must be able to do neither.
_DEFUSED = str.maketrans({"<": "‹", ">": "›", "@": "@\N{ZERO WIDTH SPACE}"})


def payload(alarm: StreamAlarm) -> bytes:
    text = printable(f"{alarm.stream or wording.PIPELINE}: {wording.alarm(alarm)}").translate(_DEFUSED)
    return json_line({"text": text, **alarm_fields(alarm)}).encode()


class PostQueue:
    """Posts alarms in order on a thread of its own, and tries each until the server takes it."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._waiting: deque[StreamAlarm] = deque()
        self._delivered: list[StreamAlarm] = []
        self._changed = threading.Condition()
        self._closed = False
        self.failure: Failure | None = None  # of the last attempt
        # A daemon, as an attempt that hangs must not keep the process from ending.
        threading.Thread(target=self._run, name="webhook posts", daemon=True).start()

    def __len__(self) -> int:
        """The alarms that wait to be posted or to be collected."""
        with self._changed:
            return len(self._waiting) + len(self._delivered)

    def offer(self, alarm: StreamAlarm) -> bool:
        """Queue an alarm, or return False if there is no room."""
        with self._changed:
            if len(self._waiting) >= MOST_QUEUED:
                return False
            self._waiting.append(alarm)
            self._changed.notify()
        return True

    def collect(self) -> list[StreamAlarm]:
        """Those that the server has taken since the last call."""
        with self._changed:
            delivered, self._delivered = self._delivered, []
        return delivered

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _run(self) -> None:
        wait = _FIRST_WAIT
        while alarm := self._next():
            failure = self._endpoint.post(payload(alarm))
            self._tell(failure)
            with self._changed:
                if failure is None:
                    self._delivered.append(self._waiting.popleft())
                    wait = _FIRST_WAIT
                    continue
                if failure.rejected:  # the other alarms go first, and this one's clearing stays behind its raising
                    key = alarm.stream, alarm.id
                    self._waiting = deque(sorted(self._waiting, key=lambda each: (each.stream, each.id) == key))
                pause = max(wait * random.uniform(0.75, 1.0), min(failure.retry_after, _LONGEST_ASKED_WAIT))
                self._changed.wait_for(lambda: self._closed, pause)
            wait = min(2 * wait, _LONGEST_WAIT)

    def _next(self) -> StreamAlarm | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            return None if self._closed else self._waiting[0]

    def _tell(self, failure: Failure | None) -> None:
        if failure is None and self.failure is not None:
            log.info("the webhook works again")
        elif failure is not None and (self.failure is None or failure.reason != self.failure.reason):
            log.warning("cannot post to the webhook, as %s; trying again until it works", failure.reason)
        self.failure = failure


@contextmanager
def webhook(endpoint: Endpoint, open_feed: Callable[[], Feed], containing: str = "") -> Iterator[Future[None]]:
    """Post the alarms of a named reader's feed while the block runs. The future ends early only with an error."""
    stop, queue = threading.Event(), PostQueue(endpoint)

    def relay() -> None:
        while not stop.is_set():
            with open_feed() as feed:
                _relay(feed, queue, containing, stop)

    with ThreadPoolExecutor(1, "webhook feed") as thread:
        relaying = thread.submit(relay)
        try:
            yield relaying
        finally:
            stop.set()
            relaying.exception()
            queue.close()
    if len(queue):
        log.warning("%d alarm(s) have not reached the webhook; the next monitor with its URL posts them", len(queue))


def _relay(feed: Feed, queue: PostQueue, containing: str, stop: threading.Event) -> None:
    """Returns on `stop`, or once a queue that has overflowed is empty, so that a new feed fetches what was left out."""
    overflowed, deadline = False, None
    while True:
        for alarm in announcements(feed.poll(_POLL), containing):
            if not overflowed and not queue.offer(alarm):
                log.warning("%d alarms wait for the webhook; later ones wait at the learner", MOST_QUEUED)
                overflowed = True
        for alarm in queue.collect():
            feed.acknowledge(alarm.stream, alarm.id, alarm.state)
        if stop.is_set():
            deadline = deadline or time.monotonic() + _GRACE
            if not len(queue) or time.monotonic() > deadline:
                return
        elif overflowed and not len(queue) and feed.connected:
            return
