"""What one subscriber is owed, and when it may be sent."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping

from koopstream.wire.codec import shard_of
from koopstream.wire.messages import AlarmPhase, Subscribe

TOPICS = ("model", "samples", "status", "report", "alarm", "alarm_state")
MOST_CREDIT = 4 << 20
_MOST_SAMPLES = 4 << 20  # bytes that wait for credit
_LONGEST_INTERVAL = 3600.0

Key = tuple[str, str, str]  # topic, stream, and an alarm's id


def charge(size: int) -> int:
    """The credit that a frame of `size` bytes costs. The floor makes a bound in bytes a bound in messages too."""
    return max(size, 1024)


class Subscription:
    """Samples wait in a bounded queue. For all else only the fact of a change waits, and the newest value is sent."""

    def __init__(self, request: Subscribe) -> None:
        self.topics, self._streams = frozenset(request.topics), frozenset(request.streams)
        self._partition, self.reader, self.takes_missing = request.partition, request.reader, request.missing
        self._credit = MOST_CREDIT if request.credit is None else min(request.credit, MOST_CREDIT)
        self._samples: deque[bytes] = deque()
        self._sample_bytes = 0
        self._next_round = 0.0
        self.set_interval(request.interval)
        self._announced: dict[tuple[str, str], AlarmPhase | None] = {}
        self._changed: dict[Key, None] = {}  # oldest first, so that no stream waits for ever

    def wants(self, topic: str, stream: str) -> bool:
        """The empty name stands for the learner as a whole, which concerns every subscriber."""
        if topic not in self.topics or (stream and self._streams and stream not in self._streams):
            return False
        return not stream or self._partition is None or shard_of(stream, self._partition[1]) == self._partition[0]

    def note(self, key: Key) -> None:
        """The value under this key has changed."""
        self._changed[key] = None

    def offer(self, key: Key) -> None:
        """As `note`, if the subscriber wants it."""
        if self.wants(key[0], key[1]):
            self._changed[key] = None

    def list_alarms(self, announced: Mapping[tuple[str, str], AlarmPhase | None], end: Key) -> None:
        """Owe these alarms, by stream and id, each with how far this reader has announced it; and then `end`."""
        self._announced = {key: phase for key, phase in announced.items() if self.wants("alarm_state", key[0])}
        self._changed |= dict.fromkeys([*(("alarm_state", *key) for key in self._announced), end])

    def take_announced(self, stream: str, id: str) -> AlarmPhase | None:
        return self._announced.pop((stream, id), None)

    def drop_alarm(self, stream: str, id: str) -> None:
        self._announced.pop((stream, id), None)
        for topic in ("alarm", "alarm_state", "excerpt"):
            self._changed.pop((topic, stream, id), None)

    def set_interval(self, seconds: float) -> None:
        self._interval, self._next_round = min(max(seconds, 0.0), _LONGEST_INTERVAL), 0.0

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
        return self._next_round if self._changed and self._credit > 0 else None

    def frames(self, now: float, newest: Callable[["Subscription", Key], bytes | None]) -> Iterator[bytes]:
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
        if not self._changed or now < self._next_round:
            return
        for key in list(self._changed):
            if allowance <= 0:
                return
            del self._changed[key]
            if (frame := newest(self, key)) is not None:
                allowance -= charge(len(frame))
                self._credit -= charge(len(frame))
                yield frame
        self._next_round = now + self._interval
