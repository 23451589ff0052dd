"""A live producer's time stamps, turned into breaks."""

import numpy as np

from koopstream.ingest import timing
from koopstream.learning.arrays import Array, Mask
from koopstream.learning.stream import Stream

_ENOUGH = 32  # stamps from which an unknown dt is first estimated
_REMEMBERED = 1024


class Stamps:
    """Where the stream has no dt yet, the first samples are held until their stamps have shown it."""

    def __init__(self, channels: int) -> None:
        self.held = np.empty((0, channels + 2))  # a sample's stamp, whether it starts an episode, and its values
        self.last: float | None = None
        self._recent = np.empty(0)
        self._undated = 0  # samples whose stamps gave no dt
        self._next_estimate = _REMEMBERED + 1  # dt is refined only where it was estimated here

    def mark(self, stream: Stream, samples: Array, starts: Mask, times: Array) -> tuple[Array, Mask]:
        """The samples that can be learned now, and which of them do not follow the one before."""
        if stream.dt is None or len(self.held):
            self.held = np.concatenate([self.held, np.column_stack([times, starts, samples])])
            return self.release(stream) if len(self.held) >= _ENOUGH else (samples[:0], starts[:0])
        return samples, starts | self._gaps(stream, times)

    def release(self, stream: Stream) -> tuple[Array, Mask]:
        """As `mark`, for those that are held, with the best dt that they give."""
        held, self.held = self.held, self.held[:0].copy()
        if stream.dt is None:
            stream.dt, self._next_estimate = timing.estimate_dt(held[:_ENOUGH, 0]), _ENOUGH
        return held[:, 2:], (held[:, 1] != 0) | self._gaps(stream, held[:, 0])

    def _gaps(self, stream: Stream, times: Array) -> Mask:
        if stream.dt is None or not len(times):
            self._undated += len(times)
            return np.ones(len(times), dtype=bool)
        gaps = ~timing.follows(times, self.last, stream.dt)
        self.last, self._recent = float(times[-1]), np.concatenate([self._recent, times])[-_REMEMBERED:].copy()
        if len(self._recent) >= self._next_estimate:  # rounded stamps give dt ever more exactly
            stream.dt, self._next_estimate = timing.estimate_dt(self._recent) or stream.dt, 2 * len(self._recent)
            self._next_estimate = min(self._next_estimate, _REMEMBERED + (len(self._recent) == _REMEMBERED))
        return gaps

    def warnings(self, dt: float | None) -> list[str]:
        if dt is None:
            return ["the time stamps do not advance, so no pairs form"] * (self._undated > 1)
        if len(self._recent) < _ENOUGH:
            return []
        if timing.follows(self._recent, None, dt).mean() < 0.1:
            return ["hardly any time stamps are one dt apart, so hardly any pairs form: stamps and dt are in seconds"]
        return ["the sampling is too irregular for one K: resample it"] * timing.irregular(self._recent, dt)
