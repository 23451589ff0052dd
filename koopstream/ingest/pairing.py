"""From consecutive samples to spans. A span is one pair, with the earlier samples that its delays need."""

import numpy as np

from koopstream.learning.arrays import Array, Mask


class Pairing:
    """Remembers one producer's last samples, so that pairs and delays run on from one block into the next."""

    def __init__(self, delays: int, channels: int) -> None:
        self._delays = delays
        self.tail = np.empty((0, channels))  # the last `delays` samples of the episode, or as many as it has

    def interrupt(self) -> None:
        """Note that the next sample does not follow the last."""
        self.tail = self.tail[:0]

    def from_samples(self, samples: Array, starts: Mask | None = None) -> Array:
        """The spans, (m, delays + 1, channels), that these rows complete. None reaches back past a row in `starts`.

        The result may be a read-only view of overlapping rows.
        """
        delays, held = self._delays, len(self.tail)
        chain = np.ascontiguousarray(np.concatenate([self.tail, samples]))
        # This is what sliding_window_view gives, but a call of that takes longer than learning a short block.
        shape = max(0, len(chain) - delays), delays + 1, chain.shape[1]
        spans: Array = np.ndarray(shape, chain.dtype, chain, strides=(chain.strides[0], *chain.strides))
        spans.flags.writeable = False
        first = 0
        if starts is not None and np.count_nonzero(starts):
            episode = np.concatenate([np.zeros(held, dtype=np.intp), np.cumsum(starts)])
            spans = spans[episode[delays:] == episode[: len(spans)]]
            first = held + int(np.flatnonzero(starts)[-1])
        self.tail = chain[max(first, len(chain) - delays) :].copy()
        return spans

    def from_pairs(self, pairs: Array) -> Array:
        """The spans of pairs (m, 2, channels). With delays, only pairs whose x is the y before them give a history."""
        if not len(pairs):
            return self.from_samples(pairs[:, 0])
        if self._delays > 1:
            return self.from_samples(*self.unchain(pairs))
        self.tail = pairs[-1, 1:].copy()
        return pairs

    def unchain(self, pairs: Array) -> tuple[Array, Mask]:
        """The pairs as samples that go on from the tail, and the rows among them where an episode starts."""
        new = np.ones((len(pairs), 2), dtype=bool)
        new[1:, 0] = (pairs[1:, 0] != pairs[:-1, 1]).any(axis=1)
        new[:1, 0] = not len(self.tail) or (pairs[:1, 0] != self.tail[-1]).any()
        return pairs[new], np.nonzero(new)[1] == 0
