"""What one subscriber is owed, and when it may be sent."""

from collections import deque
from collections.abc import Callable, Iterator

TOPICS = ("model", "samples", "status", "report", "alarm")
MOST_CREDIT = 4 << 20
_MOST_SAMPLES = 4 << 20  # bytes that wait for credit

Key = tuple[str, str, str]  # topic, stream, and an alarm's id


def charge(size: int) -> int:
    """The credit that a frame of `size` bytes costs. The floor makes a bound in bytes a bound in messages too."""
    return max(size, 1024)


class Subscription:
    """Samples wait in a bounded queue. For all else only the fact of a change waits, and the newest value is sent."""

    def __init__(self, topics: frozenset[str], streams: frozenset[str], credit: int, interval: float = 0.0) -> None:
        self.topics, self._streams, self._interval = topics, streams, interval
        self._credit = min(credit, MOST_CREDIT)
        self._samples: deque[bytes] = deque()
        self._sample_bytes = 0
        self._next_round = 0.0
        self.changed: dict[Key, None] = {}  # oldest first, so that no stream waits for ever

    def wants(self, topic: str, stream: str) -> bool:
        return topic in self.topics and (not self._streams or stream in self._streams)

    def grant(self, credit: int) -> None:
        self._credit = min(self._credit + credit, MOST_CREDIT)

    def release(self) -> None:
        """Let all that waits go out now, as the learner is stopping."""
        self._credit, self._next_round = 16 * MOST_CREDIT, 0.0

    def queue_samples(self, frame: bytes) -> None:
        self._samples.append(frame)
        self._sample_bytes += charge(len(frame))
        while self._sample_bytes > _MOST_SAMPLES and len(self._samples) > 1:
            self._sample_bytes -= charge(len(self._samples.popleft()))

    @property
    def next_due(self) -> float | None:
        """When `frames` will have something to give, if nothing else happens."""
        return self._next_round if self.changed and self._credit > 0 else None

    def frames(self, now: float, newest: Callable[[Key], bytes | None]) -> Iterator[bytes]:
        """All queued samples go first, so that no model overtakes samples that it has learned.

        They do not use up this round's allowance, or a flood of samples would leave none for models.
        """
        allowance = self._credit
        if allowance <= 0:
            return
        self._credit -= self._sample_bytes
        self._sample_bytes = 0
        while self._samples:
            yield self._samples.popleft()
        if not self.changed or now < self._next_round:
            return
        for key in list(self.changed):
            if allowance <= 0:
                return
            del self.changed[key]
            if (frame := newest(key)) is not None:
                allowance -= charge(len(frame))
                self._credit -= charge(len(frame))
                yield frame
        self._next_round = now + self._interval
