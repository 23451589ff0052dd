"""A producer's side of exactly-once delivery.

Rows are numbered. Each is *unsent*, then *sent*, then *learned*, and is let go once it is *durable*. Whatever goes
wrong, the cure is the same: open a new session, and send again all that is not known to be learned.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgpack

from koopstream.errors import Refused, Rewind
from koopstream.text import printable
from koopstream.wire import codec
from koopstream.wire.codec import VERSION, Fields
from koopstream.wire.messages import Ack, Opened, Refusal, Reopen

WINDOW = 1 << 20  # bytes that may be on their way, not yet learned
OVERHEAD = 256  # bytes charged for a message besides its numbers

# The number of its first row, counted from this outbox's start; its rows; its charge in bytes; type; data; due; the
# optional fields. A plain tuple, as a hundred thousand are made each second.
_Piece = tuple[int, int, int, str, bytes, float, dict[str, Any] | None]


@dataclass
class Hold:
    """The bytes held by all the outboxes of one connection."""

    limit: int
    used: int = 0
    unlearned: int = 0  # kept to an eighth, so that there is room to go on while a checkpoint is written

    @property
    def full(self) -> bool:
        return self.used >= self.limit or 8 * self.unlearned >= self.limit

    @property
    def needs_checkpoint(self) -> bool:
        return 2 * (self.used - self.unlearned) >= self.limit


class Outbox:
    def __init__(self, opening: Fields, hold: Hold, sessions: Iterator[int]) -> None:
        """`opening` has the fields of the `open` message that never change. `sessions` gives rising numbers."""
        self._opening, self._hold, self._sessions = opening, hold, sessions
        self._pack = msgpack.Packer(buf_size=256).pack
        self._unsent: deque[_Piece] = deque()
        self._sent: deque[_Piece] = deque()
        self._learned: deque[_Piece] = deque()
        self._sent_bytes = self._lost_before = self._pairs_before = 0
        self._request: str | None = None
        self._hurried_to = self._flushed_to = self._progress = 0
        self._stalled_at = -1
        self._epoch: int | None = None
        self.session = 0
        self.is_open = self.ending = self.ended = False
        self.start: int | None = None  # the learner's number for our first row
        self.rows = self.unlearned_bytes = 0
        self.pairs = self.lost = self.refused = 0
        self.bookmark: tuple[int, bytes] | None = None  # the learner's newest, when this outbox first opened
        self._error = ""
        self.failure: Exception | None = None
        self._notices: list[str] = []

    @property
    def held_rows(self) -> int:
        first = self._learned or self._sent or self._unsent
        return self.rows - first[0][0] if first else 0

    @property
    def full(self) -> bool:
        return self.unlearned_bytes >= WINDOW or self._hold.full

    def put(self, kind: str, rows: int, data: bytes, due: float, extra: Fields | None = None) -> bytes | None:
        """Take rows to deliver, and return their frame if it is to go out at once."""
        size = len(data) + OVERHEAD + (len(extra.get("times", b"")) if extra else 0)
        piece = self.rows, rows, size, kind, data, due, extra
        self.rows += rows
        self.unlearned_bytes += size
        self._hold.used += size
        self._hold.unlearned += size
        if self.is_open and not self._unsent and self._sent_bytes < WINDOW:
            return self._frame(piece)
        self._unsent.append(piece)
        return None

    def _frame(self, piece: _Piece) -> bytes:
        first, rows, size, kind, data, due, extra = piece
        self._sent.append(piece)
        self._sent_bytes += size
        seq = first + (self.start or 0)
        message = {"v": VERSION, "type": kind, "session": self.session, "seq": seq, "rows": rows, "data": data}
        message["due"] = due
        if extra:
            message.update(extra)
        frame: bytes = self._pack(message)
        return frame

    def reopen(self) -> None:
        """Start a new session: the connection is new, or the learner has asked for it."""
        self.session, self.is_open, self._request = next(self._sessions), False, "open"

    def suspend(self) -> None:
        """The connection has gone."""
        self.is_open, self._request = False, None

    def hurry(self) -> None:
        """Ask for a checkpoint now, rather than in the learner's own time."""
        if self.is_open and self.held_rows and self._hurried_to <= self.rows - self.held_rows:
            self._hurried_to, self._request = self.rows, self._request or "sync"

    def flush(self) -> None:
        """As `hurry`, and ask the learner to decide now on the rows that it holds back to judge by later ones."""
        if self.held_rows:
            self._hurried_to = self._flushed_to = self.rows
            if self.is_open:
                self._request = "sync"

    def is_flushed(self) -> bool:
        return self._flushed_to <= self.rows - self.held_rows

    def fail(self, failure: Exception) -> None:
        self.failure, self.is_open = failure, False

    def take_notices(self) -> list[str]:
        """What the user is to be told, since the last call."""
        notices, self._notices = self._notices, []
        return notices

    def end(self, error: str = "") -> None:
        """No more rows will come. `error` says why, if the source has failed."""
        self.ending, self._error = True, self._error or printable(error)[:500]
        if self.is_open:
            self._request = "sync"

    def nudge(self) -> None:
        """To be called about once a second while connected: asks again for whatever has had no answer."""
        if self._stalled_at == self._progress and not self.failure:
            if not self.is_open:
                self._request = "open"
            elif self.held_rows or (self.ending and not self.ended):
                self._request = "sync"
        self._stalled_at = self._progress

    def frames(self) -> list[bytes]:
        """What is to be sent now."""
        if self.failure:
            return []
        if self._request == "open":
            self._request = None
            first = None if self.start is None else self.start + self.rows - self.held_rows
            return [codec.encode("open", session=self.session, first=first, **self._opening)]
        frames = []
        while self.is_open and self._unsent and self._sent_bytes < WINDOW:
            frames.append(self._frame(self._unsent.popleft()))
        if self.is_open and (self._request or (frames and not self._unsent and (self.ending or not self.is_flushed()))):
            self._request = None
            frames.append(self._sync_frame())
        return frames

    def _sync_frame(self) -> bytes:
        seq = (self.start or 0) + (self._unsent[0][0] if self._unsent else self.rows)
        fields: Fields = {"session": self.session, "seq": seq, "hurry": self._hurried_to > self.rows - self.held_rows}
        if self.ending and not self._unsent:
            return codec.encode("end", **fields, **({"error": self._error} if self._error else {}))
        if fields["hurry"] and (self._unsent or self.is_flushed()):
            fields["keep_held"] = True  # what is learned must not depend on when the hold happens to fill
        return codec.encode("sync", **fields)

    def receive(self, message: Ack | Reopen | Refusal) -> None:
        """Take a message of the current session."""
        if isinstance(message, Opened):
            if not self.is_open:
                self._opened(message)
        elif isinstance(message, Ack):
            if self.is_open:
                self._advance(message)
        elif isinstance(message, Reopen):
            self.reopen()
        elif message.final:
            self.fail(Refused(f"the learner refused {self._label}: {message.reason[:1000]}"))
        elif message.count:
            self.refused += message.count
            self._notices.append(f"the learner refused data of {self._label}: {message.reason[:1000]}")
        else:
            self._notices.append(f"news of {self._label}: {message.reason[:1000]}")

    @property
    def _label(self) -> str:
        return f"the stream {self._opening['stream']!r}"

    def _opened(self, message: Opened) -> None:
        position, lost, epoch = message.position, message.lost, message.epoch
        if self.start is None:
            self.start, self._lost_before, self._pairs_before = position, lost, message.pairs
            self.bookmark = message.bookmark
        if self._epoch not in (None, epoch) and not message.keeps:
            self._notices.append(
                f"the learner has restarted empty, as it has no --state-dir: {self._label} starts anew"
            )
        self._epoch = epoch
        first = self.start + self.rows - self.held_rows
        if position < first:
            self.fail(Rewind(f"the learner has only the first {position:,} of {first:,} rows of {self._label}"))
            return
        if lost - self._lost_before > self.lost:
            missing, self.lost = lost - self._lost_before - self.lost, lost - self._lost_before
            self._notices.append(
                f"the learner has lost {missing:,} rows of {self._label} that it had acknowledged "
                f"(rows {first - missing:,} to {first - 1:,}); going on from there"
            )
        self._count_unlearned(sum(piece[2] for piece in self._learned))
        self._unsent = self._learned + self._sent + self._unsent
        self._learned, self._sent, self._sent_bytes = deque(), deque(), 0
        while self._unsent and self.start + self._unsent[0][0] + self._unsent[0][1] <= position:
            self._sent_bytes += self._unsent[0][2]
            self._sent.append(self._unsent.popleft())
        self.is_open = True
        self._request = "sync" if self.ending or self._hurried_to > self.rows - self.held_rows else None
        self._advance(message)

    def _advance(self, message: Ack) -> None:
        start = self.start or 0
        learned, durable = message.learned - start, message.durable - start
        sent, kept, before = self._sent, self._learned, self._sent_bytes
        while sent and sent[0][0] + sent[0][1] <= learned:
            self._sent_bytes -= sent[0][2]
            kept.append(sent.popleft())
        freed = 0
        while kept and kept[0][0] + kept[0][1] <= durable:
            freed += kept.popleft()[2]
        self._count_unlearned(self._sent_bytes - before)
        self._hold.used -= freed
        self._progress += bool(freed or before != self._sent_bytes)
        self.pairs = max(0, message.pairs - self._pairs_before)
        self.ended = self.ended or (self.ending and not self.held_rows and message.ended)

    def _count_unlearned(self, change: int) -> None:
        self.unlearned_bytes += change
        self._hold.unlearned += change

    def discard(self) -> None:
        """Let go of all that is held."""
        for pieces in (self._unsent, self._sent, self._learned):
            self._hold.used -= sum(piece[2] for piece in pieces)
            pieces.clear()
        self._count_unlearned(-self.unlearned_bytes)
        self._sent_bytes = 0
        self.suspend()
