"""The step of a clock, fitted to the first rows."""

from dataclasses import replace

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.timing import estimate_dt, irregular
from koopstream.learning.arrays import Array
from producers.tables.clock.clock import DAY, YEAR, Clock
from producers.tables.clock.continuity import ECHO, same_rows
from producers.tables.clock.groups import Groups, find_groups
from producers.tables.source import Rows

_MONTH = YEAR / 12
_DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_REPEAT = (
    "repeat. If they are too coarse for the sampling, give --dt; if rows with one stamp belong to different sensors, "
    "give --long NAME_COLUMN,VALUE_COLUMN"
)


def row_clock(head: Rows, dt: float | None) -> Clock:
    """For stamps that are row numbers."""
    unit = dt or 1.0
    return _started(Clock(dt, unit, (0,), steps=(0.5 * unit, 1.5 * unit)), head)[0]


def fit_clock(clock: Clock, head: Rows, resample: float | None) -> Clock:
    """The clock with its origin and its step, from the first rows. Its `dt` so far is the user's, if any.

    If the table is to be resampled, any step forward will do. An `InputError` completes a sentence about the stamps.
    """
    clock, seconds, values = _started(clock, head)
    if len(seconds) < 2:
        return _stepping(clock, clock.dt) if clock.dt else clock
    changed, steps = ~same_rows(values[1:], values[:-1]), np.diff(seconds)
    repeats = (steps >= 0) & (steps <= ECHO * max(0.0, np.quantile(steps, 0.75)))
    if np.sum(repeats & changed) <= 0.1 * changed.sum():  # the repeats are rows that were logged twice
        once = np.concatenate([[True], changed | ~repeats])
        seconds, values = seconds[once], values[once]
    fitted = _fitted(clock, seconds, values, resample is not None)
    if resample is None or fitted.grouped or not fitted.readings:
        return fitted
    forward = (-0.5 * resample, np.inf)
    return replace(clock, unit=fitted.unit, origin=fitted.origin, epoch=fitted.epoch, dt=None, steps=forward)


def _started(clock: Clock, head: Rows) -> tuple[Clock, Array, Array]:
    """The clock with its origin, and the seconds and the values of the rows that have a stamp."""
    seconds = clock.seconds(head.stamps)
    stamped = head.sound() & ~np.isnan(seconds[:, 0])
    origin = tuple(seconds[stamped.argmax()].tolist()) if stamped.any() else (0.0,) * len(clock.readings)
    return replace(clock, origin=origin), seconds[stamped, 0], head.values[stamped]


def _stepping(clock: Clock, dt: float) -> Clock:
    return replace(clock, dt=dt, steps=(0.5 * dt, 1.5 * dt))


def _fitted(clock: Clock, seconds: Array, values: Array, lenient: bool) -> Clock:
    given, steps, step = clock.dt, np.diff(seconds), estimate_dt(seconds)
    matches = step is not None and (given is None or abs(step - given) <= 0.02 * given)
    if step is not None and matches:
        plain = _stepping(clock, given or step)
        linked = plain.links(seconds)
        turns_coarse = (steps == 0).any() and linked.mean() > 0.98 and abs(steps[linked].mean() - step) < 0.02 * step
        if turns_coarse or (given is not None and np.mean(steps == 0) <= 0.25):
            return _by_calendar(plain, seconds, given)
    groups = find_groups(seconds, values, insist=given is not None) if len(steps) else None
    if groups and (given is None or abs(groups.dt - given) < 0.05 * given):
        return _grouped(clock, groups)
    if given is not None:
        return _reconciled(clock, given, steps, step)
    if not steps.any() and not lenient:
        return Clock(remark="which never advances")
    if step is None or np.mean(steps == 0) > 0.25:
        if lenient:
            return clock
        raise InputError(_REPEAT)
    return _by_calendar(plain, seconds, given)


def _grouped(clock: Clock, groups: Groups) -> Clock:
    given, dt = clock.dt, clock.dt or groups.dt
    if groups.interleaved and given is None:
        raise InputError(_REPEAT)
    doubt = (
        f"the stamps come in groups of about {groups.size}, and the rows are taken to be evenly {dt:.6g} s apart: if "
        "they are not, give --dt, or --long if they belong to different sensors"
    )
    return replace(
        clock,
        dt=dt,
        steps=(-0.5 * dt, groups.longest),
        grouped=True,
        remark=f"{clock.remark}, which come in groups of about {groups.size}, so short gaps cannot be seen",
        doubts=clock.doubts + (doubt,) * (given is None and not groups.smooth),
    )


def _reconciled(clock: Clock, dt: float, steps: Array, step: float | None) -> Clock:
    """For stamps whose own step is not the dt that the user gave."""
    if step is None:
        return Clock(dt, remark="which never advances")
    tick = float(steps[steps > 0].min())
    near = steps[np.abs(steps - dt) < 0.999 * tick]
    if np.mean(steps == 0) > 0.25 or (len(near) > 0.9 * len(steps) and abs(near.mean() - dt) < 0.02 * dt):
        middle = min(dt, 2 * tick)
        bounds = (middle - 0.999 * tick, max(middle + 0.999 * tick, 1.5 * tick))
        return replace(clock, steps=bounds, grouped=True, remark="too coarse to show every gap")
    scale, remark = dt / step, f"whose step of {step / clock.unit:g} is taken as --dt"
    origin = tuple(scale * seconds for seconds in clock.origin)
    scaled = replace(clock, unit=clock.unit * scale, origin=origin, epoch=None, dated=False, remark=remark)
    return _stepping(scaled, dt)


def _by_calendar(clock: Clock, seconds: Array, given: float | None) -> Clock:
    """With the working days or the months that dates step by, or else with any doubt about their evenness."""
    assert clock.dt is not None
    months = round(clock.dt / _MONTH)
    if clock.epoch is not None and months:
        steps = np.diff(clock.days(seconds).astype("datetime64[M]").astype(np.int64))
        if np.all(steps[clock.regular(np.diff(seconds))] == months) and abs(clock.dt / _MONTH - months) < 0.04 * months:
            return replace(_stepping(clock, given or months * _MONTH), months=months, remark="by calendar months")
    if clock.epoch is not None and abs(clock.dt - DAY) < 0.02 * DAY and np.ptp(seconds) >= 14 * DAY:
        counts = np.bincount((clock.days(seconds).astype(np.int64) + 3) % 7, minlength=7)  # 1970 began on a Thursday
        worked = counts > 0.05 * counts.max()
        if 4 <= worked.sum() < 7:
            closed = " or ".join(name for name, is_open in zip(_DAY_NAMES, worked, strict=True) if not is_open)
            return replace(clock, workdays=tuple(worked.tolist()), remark=f"with no {closed}, which is no gap")
    doubt = _doubt(seconds, clock.dt, given)
    return replace(clock, doubts=clock.doubts + (doubt,) * bool(doubt))


def _doubt(seconds: Array, step: float, given: float | None) -> str:
    if irregular(seconds, step):
        return f"the sampling is too irregular for one K: give --resample, such as --resample {step:.2g}"
    # Stamps of 80 Hz, rounded to 0.01 s, are exactly those of 100 Hz with every fifth row missing.
    mean = float(seconds[-1] - seconds[0]) / (len(seconds) - 1)
    even = np.ptp(seconds - mean * np.arange(len(seconds))) < 1.5 * step
    if given is None and even and (mean / step - 1) * len(seconds) > 4:
        return (
            f"the gaps come so evenly that the stamps may only be rounded: if no row is missing, give --dt {mean:.3g}"
        )
    return ""
