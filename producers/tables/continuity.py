"""Which rows can be used, which of them follow each other, and a count of the rest."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.learning.arrays import Array, Mask
from producers.tables.clock import Clock
from producers.tables.source import Note, Rows, counted, listed

_EPISODE, _BACK, _REPEAT, _GAP = "new episodes", "steps back in time", "steps shorter than dt", "gaps in time"
_Marks = list[NDArray[Any]]  # for each row its seconds, its episode, and whether it is usable


@dataclass(frozen=True)
class Block:
    """Usable rows, in order."""

    values: Array  # (m, channels), all finite
    starts: Mask  # (m,): this row does not follow the one before
    times: Array  # (m,) seconds from the first selected row


@dataclass
class Tally:
    rows: int = 0
    incomplete: int = 0
    breaks: Counter[str] = field(default_factory=Counter)  # between consecutive rows, by the cause
    missing: Counter[int] = field(default_factory=Counter)  # values, by the channel

    def add(self, other: "Tally") -> None:
        self.rows += other.rows
        self.incomplete += other.incomplete
        self.breaks += other.breaks
        self.missing += other.missing

    def counts(self) -> dict[str, int]:
        return {"rows": self.rows, "incomplete_rows": self.incomplete, "gaps": self.breaks[_GAP]}

    def summary(self) -> str:
        text = counted(self.rows, "row")
        if self.incomplete:
            text += f", of which {self.incomplete:,} skipped for a missing value"
        causes = [f"{cause} ({count:,})" for cause, count in sorted(self.breaks.items()) if count]
        return text + (f"; no pair across {', '.join(causes)}" if causes else "")

    def warnings(self, channels: Sequence[str]) -> list[Note]:
        found = []
        # Where all channels fail together, none of them is to blame.
        shared = min(self.missing.values()) if len(self.missing) == len(channels) else 0
        sparse = [channels[at] for at, count in self.missing.most_common() if count - shared > max(5, 0.1 * self.rows)]
        if sparse:
            found.append(
                f"{max(self.missing.values()) / self.rows:.0%} of the rows are lost, with their pairs, to missing "
                f"values in {listed(sparse)}: to keep them, choose the other channels with --columns"
            )
        if self.breaks[_GAP] + self.breaks[_REPEAT] > max(5, 0.4 * self.rows):
            found.append("many rows are not one dt apart, and give no pair: if the rate changes, select with --rows")
        return [(logging.WARNING, text) for text in found]


class Continuity:
    """Turns consecutive rows into blocks. Whether a row follows depends on it and on the row before, and no more."""

    def __init__(self, clock: Clock, keep: bool = False) -> None:
        self._clock, self._keep, self._rows = clock, keep, 0
        self.tally = Tally()
        self._last: _Marks = []
        self._origin: Array | None = None
        self._ruled_out = np.zeros(len(clock.readings), dtype=bool)

    def feed(self, rows: Rows) -> Block:
        """The usable rows among the next one or more."""
        seconds = self._clock.seconds(rows.stamps)
        usable = self._usable(rows.values, seconds)
        now: _Marks = [seconds, rows.episodes, usable]
        before = self._last or [marks[:1] for marks in now]
        chain, episodes, valid = (np.concatenate(pair) for pair in zip(before, now, strict=True))
        links = self._clock.links(chain) if self._clock.readings else np.ones((len(rows), 1), dtype=bool)
        paired = valid[1:] & valid[:-1]
        paired[0] &= bool(self._last)
        same = (episodes[1:] == episodes[:-1]) | (episodes[1:] != episodes[1:]) & (episodes[:-1] != episodes[:-1])
        linked = links.any(axis=1)
        self._count(paired & ~same, np.diff(chain, axis=0)[paired & same & ~linked])
        times = self._times(seconds, links)
        self.tally.rows += len(rows)
        self._rows += len(rows)
        self._last = [marks[-1:] for marks in now]
        keep = slice(None) if usable.all() else usable
        values = np.where(np.isinf(rows.values), np.nan, rows.values)
        return Block(np.ascontiguousarray(values[keep]), ~(paired & same & linked)[keep], times[keep])

    def _usable(self, values: Array, seconds: Array) -> Mask:
        finite = np.isfinite(values)
        usable = finite.all(axis=1)
        if not usable.all():
            missing = len(values) - finite.sum(axis=0)
            self.tally.missing.update({int(at): int(missing[at]) for at in np.flatnonzero(missing)})
        if self._clock.readings:
            usable &= ~np.isnan(seconds).all(axis=1)
        self.tally.incomplete += len(values) - int(usable.sum())
        if self._keep:
            return ~np.isnan(seconds).all(axis=1) if self._clock.readings else np.ones(len(values), dtype=bool)
        return np.asarray(usable)

    def _count(self, new_episodes: Mask, odd_steps: Array) -> None:
        self.tally.breaks[_EPISODE] += int(new_episodes.sum())
        if len(odd_steps):
            steps = np.fmax.reduce(odd_steps, axis=1)
            back, short = int((steps < 0).sum()), int((steps < self._clock.step).sum())
            self.tally.breaks.update({_BACK: back, _REPEAT: short - back, _GAP: len(steps) - short})

    def _times(self, seconds: Array, links: Mask) -> Array:
        if not self._clock.readings:
            return (self._rows + np.arange(len(seconds), dtype=np.float64)) * (self._clock.dt or 1.0)
        stamped = ~np.asarray(np.isnan(seconds).all(axis=1))
        if self._origin is None and stamped.any():
            self._origin = seconds[stamped.argmax()]
        elapsed = seconds - (0.0 if self._origin is None else self._origin)
        if elapsed.shape[1] == 1:
            return elapsed[:, 0]
        # A reading of the dates is ruled out for good once it fails where another does not.
        fails = (np.isnan(seconds) & stamped[:, None]) | (~links & links.any(axis=1, keepdims=True))
        out = np.logical_or.accumulate(fails) | self._ruled_out
        self._ruled_out = out[-1]
        distance = np.where(out, 1e200, np.abs(elapsed))
        return np.asarray(elapsed[np.arange(len(elapsed)), np.nan_to_num(distance, nan=np.inf).argmin(axis=1)])
