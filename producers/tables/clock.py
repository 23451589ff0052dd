"""What a table's time stamps mean: their unit, dt, and which rows follow each other."""

from dataclasses import dataclass, field, replace

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.timing import estimate_dt, follows, irregular
from koopstream.learning.arrays import LARGEST, Array, Mask
from producers.tables.names import time_unit

_UNITS = {1e-9: "ns", 1e-6: "µs", 1e-3: "ms", 1.0: "s", 60.0: "minutes", 3600.0: "hours", 86400.0: "days"}
_LOGGING_INTERVALS = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600)  # seconds


@dataclass(frozen=True)
class Clock:
    """Stamps, (m, readings), count `unit` seconds. The default is the clock of a table without stamps."""

    dt: float | None = None
    unit: float = 1.0
    readings: list[int] = field(default_factory=list)  # those that are still possible
    step: float = np.inf  # in seconds, or in rows where the stamps are row numbers
    tick: float = 0.0  # the stamps' resolution, where that is too coarse to show each step
    remark: str = ""  # on how the stamps were read
    doubt: str = ""  # a warning about them

    def seconds(self, stamps: Array) -> Array:
        return within_range(stamps[:, self.readings]) * self.unit

    def links(self, seconds: Array) -> Mask:
        """For each row but the first and each reading, whether it is one step after the row before."""
        if self.tick:
            return np.asarray(np.abs(np.diff(seconds, axis=0) - self.step) < 0.999 * self.tick)
        return np.array([follows(reading, None, self.step)[1:] for reading in seconds.T]).T


def within_range(stamps: Array) -> Array:
    """With NaN for the infinite, and for what is too large to reckon with."""
    return np.where(np.abs(stamps) <= LARGEST, stamps, np.nan)


def row_clock(dt: float | None) -> Clock:
    """For stamps that are row numbers."""
    return Clock(dt, dt or 1.0, [0], dt or 1.0)


def find_clock(stamps: Array, name: str, unit_cell: str, dt: float | None) -> Clock:
    """The clock that explains the first stamps, given `--dt` or not. A ValueError completes a sentence about them."""
    stamps = within_range(stamps)
    dated = stamps.shape[1] > 1
    readings = _plausible(stamps, dt) if dated else [0]
    unit = 1.0 if dated else time_unit(name, unit_cell) or _unit_by_size(stamps[:, 0], name)
    seconds = stamps[:, readings[0]] * unit
    clock = Clock(dt, unit, readings, dt or np.inf, remark="" if dated else f"in {_UNITS[unit]}")
    steps = np.diff(seconds[~np.isnan(seconds)])
    if not len(steps):
        return clock
    if np.mean(steps < 0) > 0.8:
        raise InputError("run backwards: sort the rows oldest first")
    step = estimate_dt(seconds)
    if dt is not None and (step is None or abs(step - dt) > 0.02 * dt):
        return _reconciled(clock, dt, steps, step)
    if step is None or np.mean(steps == 0) > 0.25:
        raise InputError(
            "repeat. If they are too coarse for the sampling, give --dt; if rows with one stamp belong to different "
            "sensors, give each sensor a column"
        )
    return replace(clock, dt=dt or step, step=dt or step, doubt=_doubt(seconds, step, dt))


def _doubt(seconds: Array, step: float, dt: float | None) -> str:
    if irregular(seconds, step):
        return "the sampling is too irregular for one K: resample it to an even rate"
    # Stamps of 80 Hz, rounded to 0.01 s, are exactly those of 100 Hz with every fifth row missing.
    mean = float(seconds[-1] - seconds[0]) / (len(seconds) - 1)
    even = np.ptp(seconds - mean * np.arange(len(seconds))) < 1.5 * step
    if dt is None and even and (mean / step - 1) * len(seconds) > 4:
        return (
            f"the gaps come so evenly that the stamps may only be rounded: if no row is missing, give --dt {mean:.3g}"
        )
    return ""


def _reconciled(clock: Clock, dt: float, steps: Array, step: float | None) -> Clock:
    """For stamps whose own step is not the dt that the user gave."""
    if step is None:
        return replace(clock, readings=[], remark="which never advances")
    tick = float(steps[steps > 0].min())
    near = steps[np.abs(steps - dt) < 0.999 * tick]
    if np.mean(steps == 0) > 0.25 or (len(near) > 0.9 * len(steps) and abs(near.mean() - dt) < 0.02 * dt):
        return replace(clock, step=min(dt, 2 * tick), tick=tick, remark="too coarse to show every gap")
    return replace(clock, unit=clock.unit * dt / step, remark=f"whose step of {step / clock.unit:g} is taken as --dt")


def _plausible(stamps: Array, dt: float | None) -> list[int]:
    """The readings of dates that explain the most rows."""
    steps = [estimate_dt(reading) or np.inf for reading in stamps.T]
    merits = [
        (np.count_nonzero(~np.isnan(reading)), np.count_nonzero(follows(reading, None, step)))
        for reading, step in zip(stamps.T, steps, strict=True)
    ]
    best = [reading for reading, merit in enumerate(merits) if merit == max(merits)]
    if dt is not None:
        best = [reading for reading in best if abs(steps[reading] - dt) < 0.1 * dt] or best
    if max(steps[reading] for reading in best) > 1.1 * min(steps[reading] for reading in best):
        raise InputError("do not show which part is the day: write dates as 2024-01-31, or give --dt")
    return best


def _unit_by_size(stamps: Array, name: str) -> float:
    """Counts since 1970, and a spreadsheet's serial dates, show their unit by their size."""
    first = next(iter(stamps[~np.isnan(stamps)]), 0.0)
    if 20_000 < first < 80_000:  # which may also be the seconds since midnight
        step = 86400 * (estimate_dt(stamps) or 0.0)
        if "dat" in name.casefold() or np.isclose(step, _LOGGING_INTERVALS, rtol=1e-3).any():
            return 86400.0
    return next((unit for unit in (1e-3, 1e-6, 1e-9) if 6e8 < first * unit < 4e9), 1.0)
