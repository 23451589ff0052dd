"""The `change` alarm: a one-sided CUSUM test (Page, 1954) on the logarithm of K's one-step error."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.cusum_kernel import BASELINE, SUM, THRESHOLD, USUAL, scan
from koopstream.learning.arrays import Array

_WINDOW = 25  # samples whose errors give one level
_RECOVERY = 4  # consecutive windows nearer to the earlier level than to the highest, which clear an alarm
_SETTLED = 10 * BASELINE  # windows after which a level that has not come down is accepted as the usual one
_GROUPS = 64  # neighbouring channels of a wider field are pooled


@dataclass
class _Rise:
    alarm: Alarm
    group: int
    earlier: float  # the usual level before the rise
    highest: float  # the level at the highest rise of this event
    windows: int = 0
    recovered: int = 0


class CusumDetector:
    """For each channel, a cumulative sum of how far the error's level is above the usual one."""

    def __init__(self, names: Sequence[str], delays: int) -> None:
        self._names = names
        self._edges = np.linspace(0, len(names), min(len(names), _GROUPS), endpoint=False).astype(np.intp)
        self._baseline = np.zeros((BASELINE, len(self._edges)))
        self._rise: _Rise | None = None
        self.start_afresh(delays)

    def start_afresh(self, delays: int) -> None:
        """Go on with the errors of another model. An active alarm stays until those clear it."""
        self._window = max(_WINDOW, delays)  # one bad sample spoils `delays` + 1 errors
        self._partial, self._filled = np.zeros(len(self._edges)), 0
        self._forget_baseline()

    def _forget_baseline(self) -> None:
        self._windows, self._statistics = 0, np.zeros((3, len(self._edges)))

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
        levels, at, alarms = np.ascontiguousarray(np.log(sums[:-1])), samples[ends - 1].tolist(), []
        done = 0
        while done < len(levels):
            run = levels[done : done + 1] if self._rise else levels[done:]
            alarms += self._follow_rise(run[0], at[done])
            calm = scan(run, self._windows, self._baseline, self._statistics)
            self._windows, done = self._windows + calm, done + calm
            if calm < len(run):
                alarms += self._raise(levels[done], at[done])
                done += 1
        return alarms

    def _raise(self, level: Array, sample: int) -> list[Alarm]:
        """A further rise while an alarm is active belongs to the same event."""
        usual = self._statistics[USUAL]
        rises = np.where(self._statistics[SUM] >= THRESHOLD, level - usual, -np.inf)
        group = int(rises.argmax())
        self._forget_baseline()
        if self._rise:
            self._rise.windows, self._rise.highest = 0, max(self._rise.highest, float(level[self._rise.group]))
            return []
        name, rise = self._names[self._edges[group]], math.exp(min(rises[group], 700.0))
        message = f"{self._subject(group)} has risen to {rise:.3g} times its usual level"
        alarm = Alarm("change", sample, message, {"rise": rise, "channel": name}, f"change:{sample}")
        self._rise = _Rise(alarm, group, float(usual[group]), float(level[group]))
        return [alarm]

    def _follow_rise(self, level: Array, sample: int) -> list[Alarm]:
        if (rise := self._rise) is None:
            return []
        rise.windows += 1
        rise.recovered = rise.recovered + 1 if level[rise.group] < (rise.earlier + rise.highest) / 2 else 0
        if rise.recovered >= _RECOVERY:
            outcome = "has come down again"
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
        arrays = {"partial": self._partial, "baseline": self._baseline, "statistics": self._statistics}
        return {**arrays, "filled": self._filled, "windows": self._windows, "rise": self._rise and asdict(self._rise)}

    def restore(self, state: dict[str, Any]) -> None:
        # Copying into the arrays checks their shapes, which the compiled loop relies on.
        self._partial[:], self._baseline[:] = state["partial"], state["baseline"]
        self._statistics[:] = state["statistics"]
        self._filled, self._windows, rise = int(state["filled"]), abs(int(state["windows"])), state["rise"]
        self._rise = rise and _Rise(**rise | {"alarm": Alarm(**rise["alarm"])})
