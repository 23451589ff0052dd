"""Even samples whose stamps come in groups: because they are too coarse, or were given to packets on arrival."""

from dataclasses import dataclass

import numpy as np

from koopstream.ingest.timing import estimate_dt
from koopstream.learning.arrays import Array, Mask

_FEWEST, _FEWEST_DISTINCT = 3, 8  # groups, to tell them from gaps: more where each row has a stamp of its own
_SLOWEST_ARRIVAL = 0.5  # seconds between the rows of one packet


@dataclass(frozen=True)
class Groups:
    dt: float
    size: int  # the usual number of rows in one
    longest: float  # the longest step from one group to the next that has lost none between them
    smooth: bool  # the values run on across the groups, which confirms that the samples are even
    interleaved: bool  # the values resemble those of the group before far more than those of the row before


def find_groups(seconds: Array, values: Array, insist: bool) -> Groups | None:
    """The groups in the first stamps, which have no NaN. None if there are none, or if they are true bursts.

    A burst is told by its values, which jump from one burst to the next. `insist` turns that test off.
    """
    steps = np.diff(seconds)
    reach = max(len(steps) // 8, min(len(steps) // 2, 32), 1)
    mean = float(np.median(seconds[reach:] - seconds[:-reach])) / reach
    short = np.abs(steps) < 0.5 * mean if mean > 0 else steps == 0
    lasts = np.flatnonzero(~short)  # the last row of each group but the final one
    if not short.any() or len(lasts) < _FEWEST or not (short.mean() > 0.25 or _is_even(seconds, short)):
        return None
    within, tied = float(np.quantile(np.abs(steps[short]), 0.9)), not np.median(steps[short])
    if within > min(0.3 * np.quantile(np.abs(steps[~short]), 0.1), _SLOWEST_ARRIVAL):
        return None
    sizes, periods, span = np.diff(lasts), np.diff(seconds[lasts]), min(4, len(lasts) // 4 + 1)
    rates = (seconds[lasts[span:]] - seconds[lasts[:-span]]) / (lasts[span:] - lasts[:-span])
    dt, size = float(np.median(rates)), int(np.median(sizes))
    if dt <= 0 or np.mean(np.abs(rates - dt) < 0.3 * dt) < 0.6 or not (tied or len(lasts) >= _FEWEST_DISTINCT):
        return None
    longest = float(np.quantile(sizes, 0.98, method="higher")) + 0.5 * size
    # A packet that is late is made up for by the next ones. After one that is lost, all are late.
    delay = np.pad(seconds[lasts] - dt * lasts, 2, "edge")
    least = np.minimum.reduce([delay[:-2], delay[1:-1], delay[2:]])
    whole = (periods > 0) & ((periods < dt * longest) | (least[3:] - least[:-3] < 0.5 * size * dt))
    if not whole.any():
        return None
    rows, elapsed = np.cumsum([0, *sizes[whole]]), np.cumsum([0, *periods[whole]])
    dt = float(np.polyfit(rows, elapsed, 1)[0])
    rounded = estimate_dt(np.interp(np.arange(rows[-1] + 1), rows, elapsed))  # a round figure, if the stamps allow one
    dt = rounded if rounded and abs(rounded - dt) * rows[-1] < np.std(elapsed - dt * rows) + 1e-9 * dt else dt
    change = _change(values, 1, short)
    if not tied and not insist and _ratio(_change(values, 1, ~short), change) > 2:
        return None
    far = _change(values, len(values) // 3)
    interleaved = size > 1 and np.mean(sizes == size) > 0.8 and _ratio(_change(values, size), change) < 0.3
    return Groups(dt, size, dt * longest, _ratio(change, far) < 0.7, bool(interleaved))


def _is_even(seconds: Array, short: Mask) -> bool:
    """Whether a few short steps come so evenly that they are a matter of rounding."""
    rows, seconds = np.arange(len(seconds)), seconds - seconds[0]
    line = np.polyval(np.polyfit(rows, seconds, 1), rows)
    return bool(short.sum() > 4 and np.ptp(seconds - line) < 1.2 * np.median(np.diff(seconds)[~short]))


def _change(values: Array, lag: int, rows: Mask | slice = slice(None)) -> Array:
    """For each channel, the mean size of its changes over `lag` rows, without the largest twentieth of them."""
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = np.sort(np.abs(values[lag:, :100] - values[:-lag, :100])[rows], axis=0)
        counts = np.ceil(0.95 * np.isfinite(sizes).sum(axis=0))
        return np.asarray(np.where(np.arange(len(sizes))[:, None] < counts, sizes, 0).sum(axis=0) / counts)


def _ratio(above: Array, below: Array) -> float:
    """The median over the channels that change, or 1 if none does."""
    known = (below > 0) & np.isfinite(above)
    return float(np.median(above[known] / below[known])) if known.any() else 1.0
