"""How the stamps are to be read: their unit, their direction, and which part of a date is the day."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.timing import estimate_dt, follows
from koopstream.learning.arrays import Array
from producers.tables.clock.clock import DAY, YEAR, Clock, within_range
from producers.tables.decode import calendar
from producers.tables.names import time_unit
from producers.tables.source import Columns, Kind, Selection

_UNITS = {1e-9: "ns", 1e-6: "µs", 1e-3: "ms", 1.0: "s", 60.0: "minutes", 3600.0: "hours", DAY: "days"}
_LOGGING_INTERVALS = (1, 2, 5, 10, 15, 20, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600)  # seconds
# Serial dates: the least and the largest that is likely, and the one of 1970-01-01.
_SPREADSHEET, _MATLAB = (20_000, 80_000, 25_569), (710_000, 770_000, 719_529)
_ORDERS = ("the day", "the month", "the year")


def runs_backwards(stamps: Array) -> bool:
    """Whether stamps (m,) or (m, readings) fall wherever they change, but for a few new starts."""
    stamps = stamps[:, None] if stamps.ndim == 1 else stamps
    stamps = within_range(stamps[:, np.isnan(stamps).sum(axis=0).argmin()])
    stamps = stamps[~np.isnan(stamps)]
    # Readings of one moment may be in any order among themselves, so rows that are further apart have a say too.
    changes = [stamps[lag:] - stamps[:-lag] for lag in (1, max(1, len(stamps) // 50))]
    near, far = (np.sum(change < 0) / max(1, np.sum(change != 0)) for change in changes)
    return bool(near > 0.8 or (near > 0.3 and far > 0.9))


def read_stamps(stamps: Array, columns: Columns, selection: Selection, dt: float | None) -> Clock:
    """A clock that turns the stamps into seconds, from the first of them, oldest first. It has no step yet.

    An `InputError` completes a sentence about the stamps.
    """
    stamps, at = within_range(stamps), selection.time[0]
    if calendar.NUMBER not in selection.parts:
        offset = next((columns.offsets[at] for at in selection.time if at in columns.offsets), None)
        has_date = columns.kinds[at] is not Kind.CLOCK and selection.parts[0] != "hour"
        readings = _plausible(stamps, dt) if at in columns.unordered else (0,)
        return Clock(dt, 1.0, readings, epoch=0.0 if has_date else None, utc_offset=offset, dated=True)
    name = columns.names[at]
    first = next(iter(stamps[~np.isnan(stamps)]), 0.0)
    serial = next((kind for kind in (_SPREADSHEET, _MATLAB) if kind[0] < first < kind[1]), None)
    unit = time_unit(name, columns.units[at] if columns.units else "")
    if unit is None and serial:  # such a number may also be the seconds since midnight
        step = DAY * (estimate_dt(stamps[:, 0]) or 0.0)
        if "dat" in name.casefold() or np.isclose(step, _LOGGING_INTERVALS, rtol=1e-3).any():
            return Clock(dt, DAY, (0,), epoch=-DAY * serial[2], remark="in days")
    if unit is None and "dat" in name.casefold() and 1700 < first < 2200:
        return Clock(dt, YEAR, (0,), remark="in years")
    unit = unit or next((unit for unit in (1e-3, 1e-6, 1e-9) if 6e8 < first * unit < 4e9), 1.0)
    return Clock(dt, unit, (0,), epoch=0.0 if 6e8 < first * unit < 4e9 else None, remark=f"in {_UNITS[unit]}")


def settled(clock: Clock, samples: Iterable[Array]) -> Clock:
    """With the likeliest reading of the dates first, judged on stamps from all along the table, in its order.

    The right reading makes a date of every stamp, and takes the shortest way through them. The samples are read only
    until that is clear. If it never is, the clock says which reading it took.
    """
    failures, way = np.zeros((2, len(clock.readings)))
    last, order, rivals = np.empty((0, len(clock.readings))), np.arange(len(clock.readings)), False
    for stamps in samples:
        seconds = clock.seconds(stamps)
        seconds = np.concatenate([last, seconds[~np.isnan(seconds).all(axis=1)]])
        failures += np.isnan(seconds).sum(axis=0)
        way += np.nansum(np.abs(np.diff(seconds, axis=0)), axis=0)
        last, order = seconds[-1:], np.lexsort((way // DAY, failures))
        tied = (failures == failures[order[0]]) & (way < way[order[0]] + 20 * DAY)
        rivals = bool(len(last)) and bool((last[0, tied] != last[0, order[0]]).any())
        if tied.sum() == 1:
            break
    readings = tuple(clock.readings[at] for at in order)
    doubt = f"the dates do not show which part is the day, so {_ORDERS[readings[0]]} is taken to come first"
    return replace(clock, readings=readings, doubts=(doubt,) * rivals)


def _plausible(stamps: Array, dt: float | None) -> tuple[int, ...]:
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
    return tuple(best)
