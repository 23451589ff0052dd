"""The sampling interval that time stamps show, and which stamps are one interval apart."""

import numpy as np
from numpy.typing import ArrayLike

from koopstream.learning.arrays import Array, Mask

_OFF_BEAT = 0.2  # of dt: a step further than this from every multiple of dt is not explained by missing rows


def follows(times: ArrayLike, previous: float | None, dt: float) -> Mask:
    """For each stamp, whether it comes one step after the one before it, which for the first is `previous`.

    A step is anything nearer to dt than to 0 or 2 dt. NaN follows nothing, and nothing follows it.
    """
    return np.asarray(np.abs(_steps(times, previous) - dt) < 0.5 * dt)


def estimate_dt(times: ArrayLike) -> float | None:
    """The sampling interval, in spite of rounding, jitter, gaps, NaN and steps back. None if no stamp advances."""
    stamps = np.asarray(times, dtype=np.float64)
    steps = _steps(stamps, None)
    forward = np.sort(steps[(steps > 1e-100) & (steps < 1e100)])
    if not len(forward):
        return None
    # Start from the commonest step, as the median is 2 dt once half of the rows are missing.
    neighbours = np.searchsorted(forward, 1.4 * forward) - np.arange(len(forward))
    first = int(neighbours.argmax())
    dt = float(forward[first + neighbours[first] // 2])
    for _ in range(3):
        dt = float(forward[np.abs(forward - dt) <= 0.5001 * dt].mean())
    slope, error = _slope(stamps, np.abs(steps - dt) <= 0.5001 * dt)
    return _simplest(slope, error)


def irregular(times: ArrayLike, dt: float) -> bool:
    """Whether the steps vary too much for one K to stand for them all. Missing rows alone do not count."""
    steps = _steps(times, None) / dt
    steps = steps[(steps > 0) & (steps < 10)]
    single = steps[np.abs(steps - 1) < 0.5]
    if len(single) and np.ptp(single) > 0:
        ticks = single / np.ptp(single)
        if np.abs(ticks - np.round(ticks)).max() < 1e-3:  # the steps differ only because stamps are rounded
            steps = np.where(np.abs(steps - 1) < 0.5, 1.0, steps)
    off_beat = np.abs(steps - np.maximum(1, np.round(steps))) > _OFF_BEAT * 1.001
    return bool(off_beat.sum() > max(1, 0.1 * len(steps)))


def _steps(times: ArrayLike, previous: float | None) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.diff(np.asarray(times, dtype=np.float64), prepend=np.nan if previous is None else previous)


def _slope(stamps: Array, linked: Mask) -> tuple[float, float]:
    """The least-squares step that all runs of linked stamps share, and a bound on its error."""
    in_run = linked | np.append(linked[1:], False)
    stamps, heads = stamps[in_run], ~linked[in_run]
    run = np.cumsum(heads) - 1

    def centred(values: Array) -> Array:
        values = values - values[heads][run]
        return np.asarray(values - (np.bincount(run, values) / np.bincount(run))[run])

    index, elapsed = centred(np.arange(len(stamps), dtype=np.float64)), centred(stamps)
    slope = float(index @ elapsed / (index @ index))
    noise = 3 * np.std(elapsed - slope * index) + np.spacing(np.abs(stamps).max())
    return slope, float(noise / np.sqrt(index @ index) + 1e-14 * slope)


def _simplest(dt: float, error: float) -> float:
    """The interval or rate with the fewest digits that the stamps allow: clocks are set to round numbers."""
    for digits in range(6):
        candidates = float(f"{dt:.{digits}e}"), 1 / float(f"{1 / dt:.{digits}e}")
        nearest = min(candidates, key=lambda candidate: abs(candidate - dt))
        if abs(nearest - dt) <= min(error, 0.01 * dt):
            return candidates[0] if abs(candidates[0] - nearest) < 1e-14 * dt else nearest
    return dt
