"""The errors of forecasts beside those of persistence, which holds the last value."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from koopstream.learning.arrays import Array

RECENT = 100  # forecasts behind the mean squared errors
STRETCHES = 40  # stretches behind the verdict and the coverage

_LOPSIDED = 3.0  # no stretch weighs more in the verdict than errors e³ times those of persistence, or 1/e³
_PROMISING = 0.7  # a ratio below this that luck could still explain gets no verdict yet


@dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """How well the forecasts have done, beside persistence, which holds the last value.

    Mean squared errors are in the square of the user's units. They cover the last 100 scored forecasts, unless their
    name starts with `overall`. Whatever is not known yet is NaN.

    Attributes:
        horizon: The steps in each forecast.
        scored: How many forecasts have been compared with the truth so far.
        diverged: How many forecasts have run away so far. They are in no mean, and the blend has none.
        mse: The mean over steps and channels. `persistence_mse` is the same for persistence, and so on below.
        mse_by_horizon: (horizon,), the mean over channels.
        mse_by_channel: (outputs,), the mean over steps.
        relative_error: The median ratio of the error to persistence's over the last 40 horizons, with each channel
            divided by its spread. Below 1 is better.
        beats_persistence: Whether that ratio is below 1 by more than luck. None means that it is too early to tell.
        coverage: The share of the truth that fell inside the 90% intervals over the last 40 horizons.
        k_mse: The `mse` of K's own forecast, which is one member of the blend.
        k_diverged: How many of K's own forecasts have run away so far. They are left out of `k_mse`.
        overall_mse_by_channel: (outputs,), the mean over the whole record after the warm-up.

    >>> import numpy as np
    >>> from koopstream import Analyzer
    >>> analyzer = Analyzer(horizon=10)
    >>> _ = analyzer.update(np.sin(0.3 * np.arange(1000))[:, None])
    >>> scores = analyzer.scores()
    >>> scores.beats_persistence, scores.mse < scores.persistence_mse / 100
    (True, True)
    """

    horizon: int
    scored: int
    diverged: int
    mse: float
    persistence_mse: float
    mse_by_horizon: Array
    persistence_mse_by_horizon: Array
    mse_by_channel: Array
    persistence_mse_by_channel: Array
    relative_error: float
    beats_persistence: bool | None
    coverage: float
    k_mse: float
    k_diverged: int
    overall_mse_by_channel: Array
    overall_persistence_mse_by_channel: Array

    def __repr__(self) -> str:
        return (
            f"<Scores of {self.scored} forecasts of {self.horizon} steps: mse {self.mse:.3g}, "
            f"persistence {self.persistence_mse:.3g}, K {self.k_mse:.3g}, coverage {self.coverage:.2f}>"
        )


def stretch_length(horizon: int) -> int:
    """Forecasts that start within this many rows share most of their luck, so the verdict counts them as one."""
    return max(horizon, 25)


@np.errstate(all="ignore")
def verdict(errors: Array, persistence: Array) -> tuple[float, bool | None]:
    """The median ratio of the stretches' errors to persistence's, and whether it is below 1 by more than luck."""
    if not len(errors):
        return math.nan, None
    ratios = np.sort(np.where(errors == persistence, 1.0, errors / persistence))
    count, logs = len(ratios), np.log(ratios).clip(-_LOPSIDED, _LOPSIDED)
    typical, mean = float(ratios[count // 2] + ratios[(count - 1) // 2]) / 2, logs.sum() / count
    if count < 2:
        return typical, None
    spread = math.sqrt((logs - mean) @ (logs - mean) / (count - 1))
    if mean + 3 * max(spread, 0.3) / math.sqrt(count) < 0:
        return typical, True
    return typical, None if typical < _PROMISING else False
