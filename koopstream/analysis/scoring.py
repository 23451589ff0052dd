"""The errors of forecasts beside those of persistence: the last value, held."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from koopstream.learning.arrays import Array, Mask

RECENT = 100  # forecasts behind the mean squared errors
STRETCHES = 40  # behind the verdict and the coverage

_LOPSIDED = 3.0  # no stretch weighs more in the verdict than errors e³ times those of persistence, or 1/e³
_PROMISING = 0.7  # a ratio below this that luck could still explain gets no verdict yet


@dataclass(frozen=True, eq=False)
class Scores:
    """Mean squared errors are in the user's units, over the last 100 scored forecasts. What is unknown is NaN."""

    horizon: int
    scored: int  # forecasts so far that met their truth
    diverged: int  # forecasts so far that diverged, which are in no mean
    mse: float
    persistence_mse: float
    mse_by_horizon: Array  # (horizon,)
    persistence_mse_by_horizon: Array
    mse_by_channel: Array  # (outputs,)
    persistence_mse_by_channel: Array
    # The rest goes by a longer record, since 100 overlapping forecasts hold only a few independent errors.
    relative_error: float  # median scaled squared error over that of persistence: below 1 is better
    beats_persistence: bool | None  # by more than luck would; None until there is enough to tell
    coverage: float  # the share of the truth that fell inside the 90% intervals


@dataclass
class _Stretch:
    """Totals of forecasts that were opened within about a horizon of each other."""

    start: int
    error: float = 0.0
    persistence: float = 0.0
    inside: float = 0.0
    checked: float = 0.0

    @property
    def ratio(self) -> float:
        if self.persistence and math.isfinite(self.error):
            return self.error / self.persistence
        return math.inf if self.error else 1.0


def stretch_length(horizon: int) -> int:
    return max(horizon, 25)


class Scorecard:
    def __init__(self, horizon: int, outputs: int, memory: int) -> None:
        self.scored = self.diverged = 0
        self.stretch_length = stretch_length(horizon)
        self._horizon, self._outputs = horizon, outputs
        # Rings of summed squares, the model's beside persistence's. A wide field has room for fewer by channel.
        self._steps = np.zeros(RECENT, dtype=np.intp)
        self._by_horizon = np.zeros((RECENT, 2, horizon))
        self._by_channel = np.zeros((min(RECENT, max(memory // (16 * outputs), 10)), 2, outputs))
        self._stretches: deque[_Stretch] = deque(maxlen=STRETCHES)

    def add(self, origin: int, errors: Array, held: Array, reached: Mask, scale: Array) -> None:
        """Enter forecasts' errors and persistence's, (m, horizon, outputs) and zero where not `reached`."""
        by_horizon = np.stack([np.einsum("mhc,mhc->mh", each, each) for each in (errors, held)], axis=1)
        by_channel = np.stack([np.einsum("mhc,mhc->mc", each, each) for each in (errors, held)], axis=1)
        numbers = self.scored + np.arange(len(errors))
        for ring, rows in (
            (self._steps, reached.sum(axis=1)),
            (self._by_horizon, by_horizon),
            (self._by_channel, by_channel),
        ):
            ring[numbers[-len(ring) :] % len(ring)] = rows[-len(ring) :]
        self.scored += len(errors)
        error, persistence = (by_channel.sum(axis=0) / scale / scale).sum(axis=1)
        stretch = self._stretch(origin)
        stretch.error += error
        stretch.persistence += persistence

    def add_diverged(self, origin: int, count: int) -> None:
        self.diverged += count
        self._stretch(origin).error = math.inf

    def add_coverage(self, origin: int, inside: float, checked: float) -> None:
        stretch = self._stretch(origin)
        stretch.inside += inside
        stretch.checked += checked

    def _stretch(self, origin: int) -> _Stretch:
        start = origin // self.stretch_length
        if not self._stretches or self._stretches[-1].start != start:
            self._stretches.append(_Stretch(start))
        return self._stretches[-1]

    @np.errstate(all="ignore")
    def scores(self) -> Scores:
        counts = (self._steps[:, None] > np.arange(self._horizon)).sum(axis=0) * self._outputs
        sums = self._by_horizon.sum(axis=0)
        mse, by_horizon = sums.sum(axis=1) / counts.sum(), sums / counts
        latest = (self.scored - 1 - np.arange(len(self._by_channel))) % RECENT
        by_channel = self._by_channel.sum(axis=0) / self._steps[latest].sum()
        # The first third of a young model's record says little about what it has become.
        stretches = list(self._stretches)[len(self._stretches) // 3 if len(self._stretches) < STRETCHES else 0 :]
        checked = sum(stretch.checked for stretch in stretches)
        return Scores(
            self._horizon,
            self.scored,
            self.diverged,
            float(mse[0]),
            float(mse[1]),
            by_horizon[0],
            by_horizon[1],
            by_channel[0],
            by_channel[1],
            *_verdict(np.array([stretch.ratio for stretch in stretches])),
            sum(stretch.inside for stretch in stretches) / checked if checked else math.nan,
        )


def _verdict(ratios: Array) -> tuple[float, bool | None]:
    """The typical ratio of the model's error to persistence's, and whether it is below 1 by more than luck."""
    if not len(ratios):
        return math.nan, None
    typical, logs = float(np.median(ratios)), np.log(ratios).clip(-_LOPSIDED, _LOPSIDED)
    if len(ratios) < 2:
        return typical, None
    if logs.mean() + 3 * max(logs.std(ddof=1), 0.3) / math.sqrt(len(logs)) < 0:
        return typical, True
    return typical, None if typical < _PROMISING else False
