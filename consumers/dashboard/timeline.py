"""The one time axis on which a stream's samples, estimates and alarms are drawn.

It is the samples' own time in seconds. A stream whose samples have no times counts its pairs instead, in steps of dt.
"""

import math
from typing import Literal, TypeGuard

import numpy as np

from consumers.report import Excerpt, Report
from koopstream.learning.arrays import Array
from koopstream.text import is_date

Clock = Literal["date", "seconds", "samples"]


def row_times(report: Report) -> Array:
    """The time of each row of `report.recent`."""
    counts = np.arange(1 - len(report.recent), 1, dtype=np.float64) + float(report.pairs)
    return _own_or_counted(report.times, counts, report.dt)


def excerpt_times(excerpt: Excerpt, pairs: int) -> Array:
    """The time of each row of the excerpt of an alarm that was raised at the pair count `pairs`."""
    counts = np.arange(len(excerpt.times), dtype=np.float64) + float(pairs - excerpt.alarm_row)
    return _own_or_counted(excerpt.times, counts, excerpt.dt)


def clock_of(times: Array, dt: float | None) -> Clock:
    """What the numbers in `times` are: seconds since 1970, seconds from some start, or a count of samples."""
    if len(times) and is_date(times[0]) and is_date(times[-1]):
        return "date"
    return "seconds" if dt else "samples"


def event_time(time: float | None, pairs: int | None, report: Report | None) -> float | None:
    """Where an alarm's raising or clearing lies on the axis, or None if that is unknown."""
    if time is not None and math.isfinite(time):
        return time
    if report is None or _is_known(report.times) or pairs is None:
        return None
    return pairs * (report.dt or 1.0)


def _is_known(times: Array | None) -> TypeGuard[Array]:
    return times is not None and bool(np.isfinite(times).all())


@np.errstate(all="ignore")
def _own_or_counted(times: Array | None, counts: Array, dt: float | None) -> Array:
    return times if _is_known(times) else counts * (dt or 1.0)
