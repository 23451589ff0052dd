"""The `change` alarm: the one-step error rises and stays up."""

import math
from collections.abc import Sequence

import numpy as np

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array

_WINDOW = 25  # samples whose errors give one level
_REMEMBERED = 40  # windows that say what is usual
_LEAST = 6  # windows before anything is usual
_LEAST_SPREAD = 0.15  # that of the ln of a level, for independent normal errors
_ALLOWED, _MOST, _ENOUGH = 1.5, 4.0, 10.0  # in spreads: so no fewer than four windows raise an alarm
_GROUPS = 64  # neighbouring channels of a wider field are pooled


class CusumDetector:
    """A one-sided cumulative sum for each channel, of how far its error's level is above the usual one."""

    def __init__(self, names: Sequence[str], delays: int) -> None:
        self._names = names
        self._window = max(_WINDOW, delays)  # one bad sample spoils `delays` + 1 errors
        self._edges = np.linspace(0, len(names), min(len(names), _GROUPS), endpoint=False).astype(np.intp)
        self._partial, self._filled = np.zeros(len(self._edges)), 0
        self._levels = np.zeros((_REMEMBERED, len(self._edges)))
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._windows = 0
        self._usual, self._spread, self._evidence = np.zeros((3, len(self._edges)))

    def step(self, samples: Numbers, errors: Array, scale: Array, floor: Array) -> list[Alarm]:
        """Take the one-step errors, (m, outputs), at these samples. Errors below `floor` are as good as none."""
        sizes = np.fmin(np.abs(errors), 1e150) + floor
        # A lone channel is compared only with itself, so it needs no scale, and is safe from a provisional one.
        if len(self._edges) < len(self._names):
            sizes = np.add.reduceat(sizes / scale, self._edges, axis=1)
        ends = np.arange(self._window - self._filled, len(sizes) + 1, self._window)
        sums = np.add.reduceat(np.vstack([sizes, np.zeros(sizes.shape[1])]), np.concatenate([[0], ends]), axis=0)
        sums[0] += self._partial
        self._partial, self._filled = sums[-1].copy(), (self._filled + len(sizes)) % self._window
        judged = (self._judge(level, int(at)) for level, at in zip(np.log(sums[:-1]), samples[ends - 1], strict=True))
        return [alarm for alarm in judged if alarm]

    def _judge(self, level: Array, sample: int) -> Alarm | None:
        if self._windows >= _LEAST:
            excess = np.minimum((level - self._usual) / self._spread, _MOST) - _ALLOWED
            self._evidence = np.maximum(self._evidence + excess, 0.0)
            if self._evidence.max() >= _ENOUGH:
                alarm = self._alarm(level, sample)
                self._start_afresh()  # the new level becomes the usual one, so the event is over
                return alarm
        self._levels[self._windows % _REMEMBERED] = level
        self._windows += 1
        if self._windows % _LEAST == 0:
            low, usual, high = _quartiles(self._levels[: self._windows])
            calm = self._evidence == 0  # what is under suspicion must not become usual meanwhile
            self._usual[calm] = usual[calm]
            self._spread[calm] = np.maximum((high - low) / 1.349, _LEAST_SPREAD)[calm]
        return None

    def _alarm(self, level: Array, sample: int) -> Alarm:
        rises = np.where(self._evidence >= _ENOUGH, level - self._usual, -np.inf)
        group = int(rises.argmax())
        name, rise = self._names[self._edges[group]], math.exp(min(rises[group], 700.0))
        where = "of" if len(self._edges) == len(self._names) else "near"
        message = f"the one-step error {where} {name} has risen to {rise:.3g} times its usual level"
        return Alarm("change", sample, message, {"rise": rise, "channel": name})


def _quartiles(rows: Array) -> Array:
    last = len(rows) - 1
    return np.sort(rows, axis=0)[[last // 4, (last + 1) // 2, last - last // 4]]
