"""The learner's side of exactly-once delivery, for one producer. See outbox.py for the other."""

from collections import deque
from dataclasses import dataclass, field

from koopstream.errors import InputError
from koopstream.wire import codec
from koopstream.wire.codec import MOST, BadMessage, Message
from koopstream.wire.outbox import OVERHEAD, WINDOW

MOST_WAITING = 8 * WINDOW  # bytes; a producer that sends past this is asked to open again


class OutOfStep(Exception):
    """These rows follow a gap or the end, or there is no room for them. A new session puts that right."""


@dataclass(slots=True)
class Run:
    """Consecutive rows of one kind that wait to be learned, from one message or many."""

    kind: str  # "pairs" or "samples"; "skip" for rows that are passed over, "end" for the producer's end
    rows: int
    interrupted: bool  # the first row does not follow the one before it
    data: list[bytes] = field(default_factory=list)
    times: list[bytes] | None = None
    dues: list[float] = field(default_factory=list)
    size: int = 0
    dropped: int = 0
    lost: int = 0


class Inbox:
    """durable ≤ learned ≤ position: the counts of rows that are on disk, in K, and accepted."""

    def __init__(self, channels: int, position: int = 0, lost: int = 0, instance: str = "") -> None:
        self._sizes = {"samples": 8 * channels, "pairs": 16 * channels}
        self.position = self.learned = self.durable = position
        self.lost, self.instance = lost, instance
        self.session = -1
        self.ending = False
        self.runs: deque[Run] = deque()
        self.waiting = 0  # bytes in `runs`
        self._after_refusal = False
        self._ousted = ""  # the instance before this one

    def open(self, instance: str, session: int, first: int | None, replay: bool) -> bool:
        """Start a session. False for a late copy of an older `open`, which is to be ignored."""
        if instance == self.instance and session < self.session:
            return False
        if instance != self.instance:
            if instance == self._ousted or (first is not None and self.instance and self.position > first):
                raise InputError("another producer with the same id has taken over")
            self._ousted = self.instance
            if not replay:
                self._skip(0)  # a live signal did not stand still while its producer was away
        if first is not None and first > self.position and not replay:
            self.lost += first - self.position
            self._skip(first - self.position, lost=True)
        self.instance, self.session, self.ending, self._after_refusal = instance, session, False, False
        return True

    def _skip(self, rows: int, lost: bool = False) -> None:
        if not (self.runs and self.runs[-1].kind == "skip"):
            self.runs.append(Run("skip", 0, True))
        self.runs[-1].rows += rows
        self.runs[-1].lost += rows * lost
        self.position += rows

    def reach(self, seq: int) -> None:
        """The producer says that it has sent all rows before `seq`."""
        if seq > self.position:
            if not self._after_refusal:
                raise OutOfStep
            self._skip(seq - self.position)
        if seq >= self.position:
            self._after_refusal = False

    def end(self, seq: int) -> None:
        self.reach(seq)
        if not self.ending:
            self.ending = True
            self.runs.append(Run("end", 0, False))

    def accept(self, message: Message, merge: bool = True) -> None:
        """Queue the rows of a `pairs` or `samples` message, less those that it has already."""
        kind, rows, data, due = message["type"], message.get("rows"), message.get("data"), message.get("due")
        if (  # by far the commonest case: a sound message with no optional field but `due`, next in line
            len(message) == 7
            and type(rows) is int
            and type(data) is bytes
            and type(due) is float
            and message.get("seq") == self.position
            and 0 < len(data) == rows * self._sizes[kind]
            and 0 <= due < MOST
            and not self._after_refusal
        ):
            self._queue(kind, rows, data, None, due, False, merge)
            return
        seq = codec.count(message, "seq")
        self.reach(seq)
        try:
            self._accept_checked(message, self.position - seq, merge)
        except BadMessage:
            # Its own count of rows cannot be trusted, so the next message's `seq` says how many to pass over.
            self._after_refusal = self._after_refusal or seq == self.position
            raise

    def _accept_checked(self, message: Message, known: int, merge: bool) -> None:
        kind, rows, data = message["type"], codec.count(message, "rows"), codec.typed(message, "data", bytes)
        size, due, dropped = self._sizes[kind], codec.number(message, "due"), codec.count(message, "dropped", 0)
        times, interrupted = codec.typed(message, "times", bytes, b""), codec.typed(message, "break", bool, False)
        if not rows or len(data) != rows * size:
            raise BadMessage(
                f"it has {len(data):,} bytes for {rows:,} {kind}, and one takes {size:,} bytes "
                f"with this stream's {self._sizes['samples'] // 8:,} channels"
            )
        if times and (kind != "samples" or len(times) != 8 * rows):
            raise BadMessage("its times must be one number for each of its samples")
        if due is not None and not 0 <= due < MOST:
            raise BadMessage("its due time must be in seconds since 1970")
        if known < rows:
            fresh = (interrupted or dropped > 0) and not known
            self._queue(kind, rows - known, data[known * size :], times[8 * known :] or None, due, fresh, merge)
            self.runs[-1].dropped += 0 if known else dropped

    def _queue(
        self, kind: str, rows: int, data: bytes, times: bytes | None, due: float | None, interrupted: bool, merge: bool
    ) -> None:
        if self.waiting > MOST_WAITING or self.ending:
            raise OutOfStep
        run = self.runs[-1] if self.runs else None
        if run is None or interrupted or not merge or run.kind != kind or (run.times is None) != (times is None):
            run = Run(kind, 0, interrupted, [], None if times is None else [], [])
            self.runs.append(run)
        run.data.append(data)
        if run.times is not None and times is not None:
            run.times.append(times)
        if due is not None:
            run.dues.append(due)
        size = len(data) + OVERHEAD
        run.rows += rows
        run.size += size
        self.waiting += size
        self.position += rows

    def take(self, most: int) -> Run:
        """The oldest run, or its first `most` rows, in one piece. They count as learned from here on."""
        run = self.runs.popleft()
        if len(run.data) > 1:
            run.data, run.times = [b"".join(run.data)], run.times and [b"".join(run.times)]
        if run.data and run.rows > most:
            self.runs.appendleft(_cut(run, most))
        self.waiting -= run.size
        self.learned += run.rows
        return run


def _cut(run: Run, rows: int) -> Run:
    """Shorten a run of one piece to `rows`, and return the rest. Views keep this from copying the rest each time."""
    data, messages = memoryview(run.data[0]), len(run.dues) * rows // run.rows
    cut = len(data) // run.rows * rows
    rest = Run(run.kind, run.rows - rows, False, dues=run.dues[messages:], size=run.size - run.size * rows // run.rows)
    run.data, rest.data = [data[:cut]], [data[cut:]]  # type: ignore[list-item]
    if run.times:
        run.times, rest.times = [run.times[0][: 8 * rows]], [run.times[0][8 * rows :]]
    run.rows, run.size, run.dues = rows, run.size - rest.size, run.dues[:messages]
    return rest
