"""The learner's side of exactly-once delivery, for one producer. See outbox.py for the other."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from koopstream.errors import InputError
from koopstream.wire.codec import BadMessage
from koopstream.wire.messages import Rows
from koopstream.wire.outbox import OVERHEAD, WINDOW

MOST_WAITING = 8 * WINDOW  # bytes; a producer that sends past this is asked to open again


class OutOfStep(Exception):
    """These rows follow a gap or the end, or there is no room for them. A new session puts that right."""


@dataclass(slots=True)
class Run:
    """Consecutive rows of one kind that wait to be learned, from one message or many."""

    kind: str  # "pairs" or "samples"; "skip" for rows that are passed over; "flush" or "end" for those requests
    rows: int
    interrupted: bool  # the first row does not follow the one before it
    data: list[bytes] = field(default_factory=list)
    times: list[bytes] | None = None
    dues: list[float] = field(default_factory=list)
    size: int = 0
    dropped: int = 0
    lost: int = 0
    missing: bool = False  # NaN in its samples is a missing value, and is not to be refused
    labels: bool = False  # its times only label the rows, as the producer marks the breaks itself
    bookmark: bytes | None = None  # belongs to its first row
    error: str = ""  # of an end


class Progress(NamedTuple):
    """How far a producer has come once the rows learned so far are in, which is what a checkpoint holds."""

    position: int = 0
    lost: int = 0
    instance: str = ""
    ended: bool = False
    bookmark: tuple[int, bytes] | None = None  # a row's number, and what the producer sent with it
    held: int = 0  # the last rows are not yet in K, as they wait for later ones
    session: int = -1


class Inbox:
    """durable ≤ learned ≤ position: the counts of rows that are on disk, in K, and accepted."""

    def __init__(self, channels: int, start: Progress | None = None) -> None:
        start = start or Progress()
        self._sizes = {"samples": 8 * channels, "pairs": 16 * channels}
        self.position = self.learned = self.durable = start.position
        self.lost, self.instance = start.lost, start.instance
        self.ended = start.ended  # its end has been learned
        self.bookmark = self._learned_bookmark = start.bookmark  # the newest that has been accepted, and learned
        self.session = -1
        self.runs: deque[Run] = deque()
        self.waiting = 0  # bytes in `runs`
        self._ending = self._end_is_durable = self._after_refusal = False
        self._wanted = 0  # the producer is waiting for a checkpoint of so many rows
        self._ousted = ""  # the instance before this one

    @property
    def finished(self) -> bool:
        """Whether this session's end, and so every row, is durable."""
        return self._ending and self._end_is_durable

    @property
    def awaited(self) -> bool:
        """Whether the producer is waiting for a checkpoint of rows that have been learned."""
        return (self.ended and self._ending and not self._end_is_durable) or self.durable < self._wanted <= self.learned

    def hurry(self, seq: int, flush: bool) -> None:
        """The producer is waiting until the rows before `seq` are durable. With `flush`, none may be held back."""
        self._wanted = seq
        if flush and seq == self.position and self.durable < seq and not (self.runs and self.runs[-1].kind == "flush"):
            self.runs.append(Run("flush", 0, False))

    def progress(self, held: int = 0) -> Progress:
        lost, bookmark = self.lost - sum(run.lost for run in self.runs), self._learned_bookmark
        return Progress(self.learned, lost, self.instance, self.ended, bookmark, held, self.session)

    def saved(self, progress: Progress) -> None:
        """A checkpoint with this progress has reached the disk.

        Held rows do not count as durable, so that a producer that flushes asks for them to be learned.
        """
        self.durable = progress.position - progress.held
        self._end_is_durable = progress.ended and progress.session == self.session

    def saved_in_memory(self, held: int) -> None:
        """As `saved`, for a learner that has no disk."""
        self.durable, self._end_is_durable = self.learned - held, self.ended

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
        self.instance, self.session = instance, session
        self.ended = self._ending = self._end_is_durable = self._after_refusal = False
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

    def end(self, seq: int, error: str = "") -> None:
        self.reach(seq)
        if not self._ending:
            self._ending = True
            self.runs.append(Run("end", 0, False, error=error))

    def pass_over(self, seq: int) -> None:
        """The message at `seq` is bad. Its count of rows cannot be trusted, so the next `seq` says how many to skip."""
        self.reach(seq)
        self._after_refusal = self._after_refusal or seq == self.position

    def accept(self, message: Rows, merge: bool = True) -> None:
        """Queue a message's rows, less those that are here already. After a BadMessage, call `pass_over`."""
        rows, data, times, size = message.rows, message.data, message.times, self._sizes[message.type]
        if message.seq != self.position or self._after_refusal:
            self.reach(message.seq)
        if not 0 < len(data) == rows * size:
            raise BadMessage(
                f"it has {len(data):,} bytes for {rows:,} {message.type}, and one takes {size:,} bytes "
                f"with this stream's {self._sizes['samples'] // 8:,} channels"
            )
        if times and (message.type != "samples" or len(times) != 8 * rows):
            raise BadMessage("its times must be one number for each of its samples")
        if known := self.position - message.seq:
            if known >= rows:
                return
            rows, data, times = rows - known, data[known * size :], times[8 * known :]
        if self.waiting > MOST_WAITING or self._ending:
            raise OutOfStep
        run = self.runs[-1] if self.runs and merge else None
        if (
            run is None
            or message.interrupted
            or message.dropped
            or message.bookmark is not None
            or run.kind != message.type
            or run.missing != message.missing
            or run.labels != message.labels
            or (run.times is None) == bool(times)
        ):
            run = self._begin_run(message, whole=not known)
        run.data.append(data)
        if run.times is not None:
            run.times.append(times)
        if message.due is not None:
            run.dues.append(message.due)
        charge = len(data) + OVERHEAD
        run.rows += rows
        run.size += charge
        self.waiting += charge
        self.position += rows

    def _begin_run(self, message: Rows, whole: bool) -> Run:
        """A break, dropped rows and a bookmark belong to a message's first row, so they count only if that is new."""
        interrupted = whole and (message.interrupted or message.dropped > 0)
        run = Run(message.type, 0, interrupted, [], [] if message.times else None, [])
        run.missing, run.labels = message.missing, message.labels
        if whole:
            run.dropped, run.bookmark = message.dropped, message.bookmark
        if run.bookmark is not None:
            self.bookmark, run.size = (self.position, run.bookmark), len(run.bookmark)
            self.waiting += run.size
        self.runs.append(run)
        return run

    def take(self, most: int) -> Run:
        """The oldest run, or its first `most` rows, in one piece. They count as learned from here on."""
        run = self.runs.popleft()
        if len(run.data) > 1:
            run.data, run.times = [b"".join(run.data)], run.times and [b"".join(run.times)]
        if run.data and run.rows > most:
            self.runs.appendleft(_cut(run, most))
        if run.bookmark is not None:
            self._learned_bookmark = self.learned, run.bookmark
        if run.data or run.kind == "end":
            self.ended = run.kind == "end"
        self.waiting -= run.size
        self.learned += run.rows
        return run


def _cut(run: Run, rows: int) -> Run:
    """Shorten a run of one piece to `rows`, and return the rest. Views keep this from copying the rest each time."""
    data, messages = memoryview(run.data[0]), len(run.dues) * rows // run.rows
    cut = len(data) // run.rows * rows
    rest = Run(run.kind, run.rows - rows, False, dues=run.dues[messages:], size=run.size - run.size * rows // run.rows)
    rest.missing, rest.labels = run.missing, run.labels
    run.data, rest.data = [data[:cut]], [data[cut:]]  # type: ignore[list-item]
    if run.times:
        run.times, rest.times = [run.times[0][: 8 * rows]], [run.times[0][8 * rows :]]
    run.rows, run.size, run.dues = rows, run.size - rest.size, run.dues[:messages]
    return rest
