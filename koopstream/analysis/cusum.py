"""The `change` alarm: a one-sided CUSUM test (Page, 1954) on the logarithm of K's one-step error."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.analysis.alarms import Alarm
from koopstream.learning.arrays import Array

_WINDOW = 25  # samples whose errors give one level
_BASELINE = 40  # windows whose median and spread say what is usual
_LEAST = 6  # windows before anything is usual
_LEAST_SPREAD = 0.15  # that of the ln of a level, for independent normal errors
_ALLOWANCE, _CLIP, _THRESHOLD = 1.5, 4.0, 10.0  # in spreads, so that no fewer than four windows raise an alarm
_RECOVERY = 4  # consecutive windows near the earlier level that clear an alarm
_SETTLED = 10 * _BASELINE  # windows after which a level that has not come down is accepted as the usual one
_GROUPS = 64  # neighbouring channels of a wider field are pooled
_ARRAYS = "_partial", "_levels", "_usual", "_spread", "_sums"


@dataclass
class _Rise:
    alarm: Alarm
    group: int
    halfway: float  # between the earlier level and the risen one
    windows: int = 0
    recovered: int = 0


class CusumDetector:
    """For each channel, a cumulative sum of how far the error's level is above the usual one."""

    def __init__(self, names: Sequence[str], delays: int) -> None:
        self._names = names
        self._edges = np.linspace(0, len(names), min(len(names), _GROUPS), endpoint=False).astype(np.intp)
        self._levels = np.zeros((_BASELINE, len(self._edges)))
        self._rise: _Rise | None = None
        self.start_afresh(delays)

    def start_afresh(self, delays: int) -> None:
        """Go on with the errors of another model. An active alarm stays until those clear it."""
        self._window = max(_WINDOW, delays)  # one bad sample spoils `delays` + 1 errors
        self._partial, self._filled = np.zeros(len(self._edges)), 0
        self._forget_baseline()

    def _forget_baseline(self) -> None:
        self._windows = 0
        self._usual, self._spread, self._sums = np.zeros((3, len(self._edges)))

    def update(self, samples: NDArray[np.int64], errors: Array, scale: Array) -> list[Alarm]:
        """Take the one-step errors, (m, outputs), at these samples. `scale` is the size of each output."""
        sizes = np.fmin(np.abs(errors), 1e150) + 1e-6 * scale  # smaller errors are as good as none
        # A lone channel is compared only with itself, so it needs no scale, and is safe from a provisional one.
        if len(self._edges) < len(self._names):
            sizes = np.add.reduceat(sizes / scale, self._edges, axis=1)
        ends = np.arange(self._window - self._filled, len(sizes) + 1, self._window)
        sums = np.add.reduceat(np.vstack([sizes, np.zeros(sizes.shape[1])]), np.concatenate([[0], ends]), axis=0)
        sums[0] += self._partial
        self._partial, self._filled = sums[-1].copy(), (self._filled + len(sizes)) % self._window
        levels, at, alarms = np.log(sums[:-1]), samples[ends - 1].tolist(), []
        done = 0
        while done < len(levels):
            # The baseline changes only every few windows, so those between can be tested together.
            run = levels[done : done + _LEAST - self._windows % _LEAST]
            if self._rise is None and self._is_calm(run):
                self._remember(run)
                done += len(run)
            else:
                alarms += self._follow_rise(levels[done], at[done]) + self._test(levels[done], at[done])
                done += 1
        return alarms

    def _is_calm(self, levels: Array) -> bool:
        if self._windows < _LEAST:
            return True
        return not self._sums.any() and bool((levels <= self._usual + _ALLOWANCE * self._spread).all())

    def _test(self, level: Array, sample: int) -> list[Alarm]:
        if self._windows >= _LEAST:
            excess = np.minimum((level - self._usual) / self._spread, _CLIP) - _ALLOWANCE
            self._sums = np.maximum(self._sums + excess, 0.0)
            if self._sums.max() >= _THRESHOLD:
                return self._raise(level, sample)
        self._remember(level[None])
        return []

    def _remember(self, levels: Array) -> None:
        self._levels[(self._windows + np.arange(len(levels))) % _BASELINE] = levels
        self._windows += len(levels)
        if self._windows % _LEAST == 0:
            low, usual, high = _quartiles(self._levels[: self._windows])
            calm = self._sums == 0  # a level that is under suspicion must not become the usual one meanwhile
            np.copyto(self._usual, usual, where=calm)
            np.copyto(self._spread, np.maximum((high - low) / 1.349, _LEAST_SPREAD), where=calm)

    def _raise(self, level: Array, sample: int) -> list[Alarm]:
        """A further rise while an alarm is active belongs to the same event."""
        rises = np.where(self._sums >= _THRESHOLD, level - self._usual, -np.inf)
        group = int(rises.argmax())
        halfway = float(self._usual[group] + rises[group] / 2)
        self._forget_baseline()
        if self._rise:
            self._rise.windows = 0
            return []
        name, rise = self._names[self._edges[group]], math.exp(min(rises[group], 700.0))
        message = f"{self._subject(group)} has risen to {rise:.3g} times its usual level"
        alarm = Alarm("change", sample, message, {"rise": rise, "channel": name}, f"change:{sample}")
        self._rise = _Rise(alarm, group, halfway)
        return [alarm]

    def _follow_rise(self, level: Array, sample: int) -> list[Alarm]:
        if (rise := self._rise) is None:
            return []
        rise.windows += 1
        rise.recovered = rise.recovered + 1 if level[rise.group] < rise.halfway else 0
        if rise.recovered >= _RECOVERY:
            outcome = "is back near its earlier level"
            self._forget_baseline()
        elif rise.windows >= _SETTLED:
            outcome = "has settled at its higher level, which now counts as usual"
        else:
            return []
        self._rise = None
        return [rise.alarm.cleared(sample, f"{self._subject(rise.group)} {outcome}")]

    def _subject(self, group: int) -> str:
        where = "of" if len(self._edges) == len(self._names) else "near"
        return f"the one-step error {where} {self._names[self._edges[group]]}"

    def state(self) -> dict[str, Any]:
        arrays = {name[1:]: getattr(self, name) for name in _ARRAYS}
        return {**arrays, "filled": self._filled, "windows": self._windows, "rise": self._rise and asdict(self._rise)}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _ARRAYS:
            setattr(self, name, np.array(state[name[1:]]))
        self._filled, self._windows, rise = state["filled"], state["windows"], state["rise"]
        self._rise = rise and _Rise(**rise | {"alarm": Alarm(**rise["alarm"])})


def _quartiles(rows: Array) -> Array:
    last = len(rows) - 1
    return np.sort(rows, axis=0)[[last // 4, (last + 1) // 2, last - last // 4]]
