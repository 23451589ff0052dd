"""One producer, as its stream remembers it: how far it has come, and the rows that its next pair needs."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec import Struct

from koopstream.ingest.block import Block
from koopstream.ingest.road import Batch, Ingest
from koopstream.learning.arrays import LARGEST, Array, rows_in_range
from koopstream.learning.stream import Stream
from koopstream.wire.codec import DOUBLE, Count, Name, Number
from koopstream.wire.inbox import Inbox, Progress, Run

# The least seconds of silence before held rows are judged without the rows after them. A verdict should not depend on
# timing, so the wait is longer where the next rows exist already, as in a file or in a producer that is reconnecting.
_LIVE_PATIENCE, _REPLAY_PATIENCE, _RESTART_PATIENCE = 0.5, 5.0, 15.0
_LOCKSTEP_PATIENCE = 0.02  # for a producer that seems to wait for each sample's model before it sends the next
_FEWEST_STAMPS = 4  # that are trusted for a dt when their producer falls silent


class ProducerFacts(Struct):
    """A producer in a checkpoint."""

    id: Name
    named: bool
    instance: str
    position: Count
    lost: Count
    pairs: Count
    ended: bool
    tail: Count
    held: Count
    last_time: Number | None = None
    bookmark: tuple[Count, str] | None = None  # in hex


class ProducerState:
    def __init__(self, name: str, named: bool, stream: Stream, progress: Progress | None = None) -> None:
        self.name, self.named = name, named  # without a producer id it cannot come back, and may be forgotten
        self._channels = len(stream.layout.channels)
        self.inbox = Inbox(self._channels, progress)
        self.ingest = Ingest(stream.layout, stream)
        self.pairs = 0
        self._forwarded = 0
        self._pace = 0.0  # a slowly decaying maximum of the seconds between its messages
        self._served_at = time.monotonic()
        self._has_sent = False  # in this session
        self._patience = _RESTART_PATIENCE
        self._lockstep = False  # its last rows had to be released, and the rows since then are held again

    def note_open(self, replay: bool) -> None:
        self._patience = _REPLAY_PATIENCE if replay else _LIVE_PATIENCE
        self._served_at, self._has_sent, self._lockstep = time.monotonic(), False, False

    def batches(self, run: Run, with_rows: bool, now: float) -> Iterator[tuple[Batch, int]]:
        """What there is to learn from a run, each with the number of rows in it that had to be refused."""
        if run.kind != "samples" and (self.unjudged if run.kind == "flush" else self.ingest.held):
            self._served_at = now  # this wait is no part of the pace, as the producer may be waiting for a model
            self._lockstep = self._patience == _LIVE_PATIENCE
            yield self.ingest.flush(), 0
        if run.interrupted:
            self.ingest.interrupt()
        if not run.data:
            return
        if self._has_sent:
            self._pace = max(0.95 * self._pace, now - self._served_at)
        self._served_at, self._has_sent = now, True
        values = np.frombuffer(run.data[0], DOUBLE)
        if run.kind == "samples":
            batch, refused = self._from_samples(values.reshape(run.rows, -1), run)
            self._lockstep = self._lockstep and self.ingest.held == run.rows == 1
            yield batch, refused
        else:
            pairs = values.reshape(run.rows, 2, -1)
            valid = pairs if _surely_valid(pairs) else pairs[rows_in_range(pairs)]
            yield self.ingest.feed_pairs(valid, with_rows and len(valid) > 0), len(pairs) - len(valid)

    def _from_samples(self, samples: Array, run: Run) -> tuple[Batch, int]:
        times = None if run.times is None else np.frombuffer(run.times[0], DOUBLE)
        stamped, refused = times is not None and not run.labels, 0
        if not _surely_valid(samples) or (times is not None and not _surely_valid(times)):
            bad = ~rows_in_range(np.where(np.isnan(samples), 0.0, samples) if run.missing else samples)
            if times is not None:
                times = np.where(np.abs(times) <= LARGEST, times, np.nan)
                bad |= np.isnan(times) & stamped
            samples, refused = np.where(bad[:, None], np.nan, samples), int(bad.sum())
        return self.ingest.feed(Block.of(samples, times=times), stamped), refused

    @property
    def unjudged(self) -> int:
        """The held rows that a flush releases. It does not release those that wait for dt, which needs many stamps."""
        return 0 if self.ingest.held_for_dt else self.ingest.held

    @property
    def release_at(self) -> float:
        """When the held rows are to be judged as they are, if no more come."""
        if not self.ingest.held or 0 < self.ingest.held_for_dt < _FEWEST_STAMPS:
            return math.inf
        return self._served_at + max(_LOCKSTEP_PATIENCE if self._lockstep else self._patience, 3 * self._pace)

    def count_pairs(self, change: int) -> None:
        self.pairs = max(0, self.pairs + change)

    def next_index(self) -> int:
        """Numbers the batches for subscribers, who find gaps by it."""
        self._forwarded += 1
        return self._forwarded - 1

    def move_to(self, stream: Stream, afresh: bool) -> None:
        """Go on in the stream that replaces its own. No row may be held."""
        counts, state = self.ingest.counts, self.ingest.state()
        same = not afresh and _screens_alike(self.ingest, stream)
        self.ingest = Ingest(stream.layout, stream)
        if same:
            self.ingest.restore(state)
        elif not afresh:
            self.ingest.counts.add(counts)

    def saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its facts and the state of its rows, as they are once the rows learned so far are in."""
        progress, state = self.inbox.progress(), self.ingest.state()
        last = state["stamps"]["last"] if state["stamps"] else []
        facts = {
            "id": self.name,
            "named": self.named,
            "instance": progress.instance,
            "position": progress.position,
            "lost": progress.lost,
            "pairs": self.pairs,
            "ended": progress.ended,
            "last_time": float(last[0]) if len(last) and np.isfinite(last[0]) else None,
            "tail": len(state["tail"]),
            "held": self.ingest.held,
            "bookmark": progress.bookmark and (progress.bookmark[0], progress.bookmark[1].hex()),
        }
        return facts, state

    @classmethod
    def restored(cls, facts: ProducerFacts, stream: Stream) -> "ProducerState":
        """The state of its rows is still to be restored."""
        bookmark = None if facts.bookmark is None else (facts.bookmark[0], bytes.fromhex(facts.bookmark[1]))
        progress = Progress(facts.position, facts.lost, facts.instance, facts.ended, bookmark)
        producer = cls(facts.id, facts.named, stream, progress)
        producer.pairs = facts.pairs
        return producer


def _screens_alike(ingest: Ingest, stream: Stream) -> bool:
    old, new = ingest.layout.settings, stream.layout.settings
    return all(getattr(old, name) == getattr(new, name) for name in ("delays", "raw", "keep_outliers", "angles"))


def _surely_valid(values: Array) -> bool:
    """One quick pass. NaN fails it too."""
    return bool(np.vdot(values, values) <= LARGEST * LARGEST)
