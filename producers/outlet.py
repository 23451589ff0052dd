"""One stream's way to the learner, for a `produce` command: its pace, its publisher and its counts."""

import logging
import math
import threading
import time
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from koopstream.clients.connection import Connection
from koopstream.clients.keys import Keys
from koopstream.clients.publisher import Publisher
from koopstream.clients.requests import known_producers
from koopstream.ingest.block import Block
from koopstream.text import printable
from producers.pacing import Pace

log = logging.getLogger(__name__)

_HELD_BYTES = 64 << 20
_ATTEMPT_SECONDS = 1.0  # between two looks at the stop event, while no learner answers


@dataclass
class Sent:
    """The summary of a run."""

    stream: str
    samples_sent: int = 0  # those without a missing value
    pairs_sent: int = 0  # samples that follow another; with delays, the first few of them complete no pair
    pairs_learned: int = 0
    skipped: int = 0  # samples that the learner had already
    refused: int = 0
    dropped: int = 0
    lost: int = 0
    incomplete: int = 0  # further rows that were sent with a missing value
    source: dict[str, int] = field(default_factory=dict)  # what the file's reader or the MQTT client has counted

    def text(self, stopped: bool) -> str:
        if self.skipped and not (self.samples_sent or self.incomplete or stopped):
            return printable(f"{self.stream}: finished already; the learner has all {self.skipped:,} samples")
        names = "incomplete", "refused", "dropped", "lost"
        troubles = [f"{count:,} {name}" for name in names if (count := getattr(self, name))]
        counts = [f"sent {self.samples_sent:,} samples", f"{self.pairs_learned:,} pairs learned", *troubles]
        return printable(f"{self.stream}: {', '.join(counts)}")


class Outlet:
    """Close its `connection` at the end, and then call `summary`."""

    def __init__(
        self, address: str, stream: str, keys: Keys | None, rate: float | None, stop: threading.Event, **waiting: Any
    ) -> None:
        """`waiting` has the `timeout` and `drop` of a `Publisher`."""
        self.sent, self.stop = Sent(stream), stop
        self.connection = Connection(address, keys=keys, hold=_HELD_BYTES, stop=stop)
        self.publisher: Publisher | None = None
        self._address, self._keys, self._waiting = address, keys, waiting
        self._pace = Pace(rate, stop)
        self._after_complete = False  # whether the last row had all of its values

    def known_producers(self) -> list[tuple[str, int, bytes | None]]:
        """The id, position and bookmark of each producer that the stream remembers. This waits for the learner."""
        timeout, waiting = self._waiting["timeout"], f"waiting for a learner at {self._address}"
        deadline, logged = time.monotonic() + (math.inf if timeout is None else timeout), False
        while True:
            seconds = min(_ATTEMPT_SECONDS, max(0.0, deadline - time.monotonic()))
            try:
                return known_producers(self._address, self.sent.stream, keys=self._keys, timeout=seconds)
            except TimeoutError:
                if self.stop.is_set() or time.monotonic() >= deadline:
                    raise TimeoutError(f"timed out: {waiting}") from None
                if not logged:
                    log.info("%s", waiting)
                logged = True

    def open(self, **description: Any) -> Publisher:
        """Open the stream with these options of a `Publisher`. Without `drop`, this waits for the learner."""
        self.publisher = self.connection.publisher(self.sent.stream, detect_gaps=False, **self._waiting, **description)
        if not self._waiting["drop"]:
            _ = self.publisher.position  # so that the pace starts once the learner is there
        return self.publisher

    def skip(self, block: Block) -> None:
        """Pass over rows that the learner has already."""
        if len(block):
            complete = np.asarray(np.isfinite(block.values).all(axis=1))
            self.sent.skipped += int(complete.sum())
            self._after_complete = bool(complete[-1])

    def send(self, block: Block, bookmark: bytes | None = None, whole: bool = False) -> None:
        """Send rows as they fall due, until they end or `stop` is set. The `bookmark` goes with the first.

        With `whole`, for rows that cannot be read again, all are sent at once, even after a stop.
        """
        assert self.publisher is not None
        if not len(block):
            return
        if self.sent.skipped and not (self.sent.samples_sent or self.sent.incomplete):
            log.info("going on after the %s samples that the learner has already", f"{self.sent.skipped:,}")
        timed, done = not np.isnan(block.times).all(), 0
        for first, end in pairwise([0, *(np.flatnonzero(block.starts[1:]) + 1).tolist(), len(block)]):
            if block.starts[first]:
                self.publisher.new_episode()
            values = block.values[first:end]
            for rows, due in [(values, time.time())] if whole else self._pace.pieces(values):
                times = block.times[done : done + len(rows)] if timed else None
                self.publisher.send_samples(rows, times, due=due, bookmark=None if done else bookmark)
                done += len(rows)
        self._count(block[:done])

    def _count(self, block: Block) -> None:
        complete = np.concatenate([[self._after_complete], np.isfinite(block.values).all(axis=1)])
        count = int(np.count_nonzero(complete[1:]))
        self.sent.samples_sent += count
        self.sent.incomplete += len(block) - count
        self.sent.pairs_sent += int(np.count_nonzero(complete[1:] & complete[:-1] & ~block.starts))
        self._after_complete = bool(complete[-1])

    def summary(self) -> Sent:
        if (publisher := self.publisher) is not None:
            self.sent.pairs_learned, self.sent.refused = publisher.pairs, publisher.refused
            self.sent.dropped, self.sent.lost = publisher.dropped, publisher.lost
        return self.sent
