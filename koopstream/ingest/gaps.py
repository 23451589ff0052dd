"""A live source's time stamps, turned into the starts of episodes."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from koopstream.ingest import timing
from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array, Mask

_ENOUGH = 32  # stamps from which an unknown dt is first estimated
_REMEMBERED = 1024  # stamps from which it is last estimated


class Timed(Protocol):
    """Whatever holds a stream's sampling interval, which all of its sources share."""

    dt: float | None


class GapFinder:
    """Marks the rows that come after a gap. While dt is unknown, rows are held until their stamps have shown it."""

    def __init__(self, channels: int, clock: Timed) -> None:
        self._clock = clock
        self.held = Block.of(np.empty((0, channels)))
        self._last: float | None = None
        self._recent = np.empty(0)
        self._undated = 0  # samples whose stamps gave no dt
        self._next_estimate = _REMEMBERED + 1  # out of reach, as dt is refined only if it was estimated here

    def mark(self, block: Block) -> Block:
        """The rows that can go on now, with a start wherever a stamp is not one dt after the one before."""
        if self._clock.dt is None or len(self.held):
            self.held = Block.joined([self.held, block])
            return self.release() if len(self.held) >= _ENOUGH else block[:0]
        return Block(block.values, block.starts | self._gaps(block.times), block.times)

    def release(self) -> Block:
        """As `mark`, for the rows that are held, with the best dt that they give."""
        held, self.held = self.held, Block.joined([self.held[:0]])
        if self._clock.dt is None and len(held):
            self._clock.dt, self._next_estimate = timing.estimate_dt(held.times[:_ENOUGH]), _ENOUGH
        return Block(held.values, held.starts | self._gaps(held.times), held.times)

    def _gaps(self, times: Array) -> Mask:
        dt = self._clock.dt
        if dt is None or not len(times):
            self._undated += len(times)
            return np.ones(len(times), dtype=bool)
        gaps = ~timing.follows(times, self._last, dt)
        self._last, self._recent = float(times[-1]), np.concatenate([self._recent, times])[-_REMEMBERED:].copy()
        if len(self._recent) >= self._next_estimate:  # the more rounded stamps there are, the more exact dt becomes
            self._clock.dt = timing.estimate_dt(self._recent) or dt
            full = len(self._recent) == _REMEMBERED
            self._next_estimate = _REMEMBERED + 1 if full else min(2 * len(self._recent), _REMEMBERED)
        return gaps

    def warnings(self) -> list[str]:
        dt = self._clock.dt
        if dt is None:
            return ["the time stamps do not advance, so no pairs form"] if self._undated > 1 else []
        if len(self._recent) < _ENOUGH:
            return []
        if timing.follows(self._recent, None, dt).mean() < 0.1:
            return ["hardly any time stamps are one dt apart, so hardly any pairs form: stamps and dt are in seconds"]
        return ["the sampling is too irregular for one K: resample it"] if timing.irregular(self._recent, dt) else []

    def state(self) -> dict[str, Any]:
        refining = self._next_estimate <= _REMEMBERED
        return {
            "held": self.held.table(),
            "last": np.array([] if self._last is None else [self._last]),
            "recent": self._recent if refining else self._recent[:0],
            "next_estimate": self._next_estimate if refining else None,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.held = Block.from_table(state["held"], self.held.values.shape[1])
        self._last = float(state["last"][0]) if len(state["last"]) else None
        self._recent = np.array(state["recent"], dtype=np.float64).ravel()
        self._next_estimate = int(state["next_estimate"] or _REMEMBERED + 1)
