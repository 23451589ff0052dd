"""One octave's two memories: a long one for precise estimates, and its newest samples for timely ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from koopstream.analysis.oscillations.moments import Embedding, Moments, choose_embedding, moments_of
from koopstream.analysis.oscillations.octaves import NYQUIST, WINDOW, Octave, Stretch, band
from koopstream.analysis.oscillations.subspace import Pole, find_poles

T = TypeVar("T")

_KEEP = 1 - 1 / 32  # the long memory fades over 32 windows, which is 2,600 to 6,500 cycles
_LONG_SIZE, _SHORT_SIZE = (8, 64, 12), (3, 16, 8)  # see `choose_embedding`
_REVIEW = 8  # the long memory's embedding is reviewed after this many windows
_MARGIN = 1.25  # short estimates look this far past their band, so as not to lose a known oscillation at its edge
_SLOWEST = 0.01  # cycles a sample: an octave looks this far down, in case the slower ones have too little data


def short_estimate(stretch: Stretch, around: float | None = None) -> list[Pole]:
    """The poles of a stretch near its octave's band. Of many channels, it favours those that peak at `around`."""
    focus = band(stretch.level) if around is None else (0.8 * around, 1.25 * around)
    embedding = choose_embedding(stretch, _SHORT_SIZE, focus)
    if embedding is None:
        return []
    low, high = band(stretch.level)
    return find_poles(moments_of(stretch, embedding), stretch.level, (low / _MARGIN, min(high * _MARGIN, NYQUIST)))


class Memory:
    """Estimates are made at round sample counts only, so they can be cached without depending on who asked when."""

    def __init__(self, octave: Octave) -> None:
        self.octave = octave
        self._moments: Moments | None = None
        self._folded = 0  # the samples that `_moments` covers
        # The poles are noted whenever the samples have doubled. The octaves take turns, so that no one row is slow.
        self.noted: list[Pole] = []
        self._next_note = 272 + 32 * (octave.level % 8)
        self._band = _SLOWEST, band(octave.level)[1]
        self._cache: dict[str, tuple[int, Any]] = {}

    def catch_up(self, noting: bool) -> None:
        """Do what has fallen due among the new samples, in order."""
        while min(self._folded + WINDOW, self._next_note) <= self.octave.count:
            if self._folded + WINDOW <= self._next_note:
                self._fold(min(self.octave.count, self._next_note))
                continue
            if noting:
                self.noted = [pole for pole in self._long(self._next_note)[1] if pole.at_home]
            self._next_note += min(self._next_note, 128 * WINDOW)

    def _fold(self, until: int) -> None:
        """Move whole windows of samples into the long memory: those before `until`, or before the next review."""
        start = self._folded
        review = start + WINDOW if self._moments is None else start - start % (_REVIEW * WINDOW) + _REVIEW * WINDOW
        review = 2 * WINDOW if start == WINDOW else review
        self._folded = min(until - until % WINDOW, review)
        if self._moments is not None:
            windows, embedding = (self._folded - start) // WINDOW, self._moments.embedding
            stretch = self.octave.stretch(self._folded, self._folded - start + embedding.span - 1)
            weights = np.repeat(_KEEP ** np.arange(windows)[::-1], WINDOW)
            self._moments = self._moments.plus(moments_of(stretch, embedding, weights), _KEEP**windows)
        if self._folded == review:
            stretch = self.octave.stretch(review, WINDOW)
            fresh = choose_embedding(stretch, _LONG_SIZE, repeats=8)
            if fresh and (self._moments is None or self._is_better(fresh, self._moments.embedding, stretch)):
                self._moments = moments_of(stretch, fresh)

    def _newest(self, embedding: Embedding, end: int, windows: int) -> Moments:
        return moments_of(self.octave.stretch(end, windows + embedding.span - 1), embedding)

    def _is_better(self, fresh: Embedding, old: Embedding, stretch: Stretch) -> bool:
        """Whether the signal has changed so much that the long memory should start again with another embedding."""
        if fresh.basis is None and old.basis is None and fresh.delays == old.delays:
            return False
        new, known = moments_of(stretch, fresh), moments_of(stretch, old)
        if new.weight > 4 * known.weight or fresh.delays * fresh.outputs > 2 * old.delays * old.outputs:
            return True
        seen = find_poles(known.supported(), stretch.level, self._band)
        return any(
            pole.strength > 3 and not any(abs(other.frequency / pole.frequency - 1) < 0.1 for other in seen)
            for pole in find_poles(new.supported(), stretch.level, band(stretch.level))
        )

    def long(self) -> tuple[float, list[Pole]]:
        """The number of windows in the long memory, and its poles."""
        return self._cached("long", self._round(256, 32), self._long)

    def _long(self, end: int) -> tuple[float, list[Pole]]:
        moments = self._moments
        if moments is None:
            return self.window(end)
        if end > self._folded:
            moments = moments.plus(self._newest(moments.embedding, end, end - self._folded))
        return moments.windows, find_poles(moments.supported(), self.octave.level, self._band)

    def window(self, end: int) -> tuple[float, list[Pole]]:
        """Like `long`, for only the window of samples before `end`."""
        stretch = self.octave.stretch(end, WINDOW)
        embedding = choose_embedding(stretch, _LONG_SIZE)
        if embedding is None:
            return 0.0, []
        moments = moments_of(stretch, embedding)
        return moments.windows, find_poles(moments, self.octave.level, self._band)

    def latest(self) -> list[Pole]:
        """The poles of the newest window, once that is only the lesser part of the long memory."""
        if self.octave.count < 2 * WINDOW:
            return []
        return self._cached("latest", self._round(256, 1), self.window)[1]

    def recent(self) -> list[Pole]:
        """The poles of the newest half window."""
        return self._cached(
            "recent", self._round(64, 2), lambda end: short_estimate(self.octave.stretch(end, WINDOW // 2))
        )

    def _round(self, longest: int, parts: int) -> int:
        """The sample count, rounded down to a power of two that is at most `longest` and at most one of its `parts`."""
        count = self.octave.count
        return count - count % min(longest, 1 << max((count // parts).bit_length() - 1, 0))

    def _cached(self, name: str, end: int, estimate: Callable[[int], T]) -> T:
        if name not in self._cache or self._cache[name][0] != end:
            self._cache[name] = end, estimate(end)
        result: T = self._cache[name][1]
        return result

    def state(self) -> dict[str, Any]:
        return {
            "folded": self._folded,
            "moments": None if self._moments is None else self._moments.state(),
            "noted": [pole.state() for pole in self.noted],
            "next_note": self._next_note,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._folded, self._next_note = state["folded"], state["next_note"]
        self.noted = [Pole.restored(saved) for saved in state["noted"]]
        self._moments = None if state["moments"] is None else Moments.restored(state["moments"])
        self._cache.clear()
