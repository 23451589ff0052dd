"""Rows and times as positions on an axis: dates where the rows have them, and else a unit that is easy to read."""

from dataclasses import dataclass
from datetime import timedelta, timezone
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from koopstream.analysis.trace import Trace
from koopstream.learning.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS = (86400.0, "days"), (3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")


@dataclass(frozen=True)
class Calendar:
    """How the rows' times become dates."""

    start: float  # the date of time 0, in seconds since 1970
    utc_offset: float | None = None  # in seconds, if the dates have a zone

    def dates(self, times: Array) -> NDArray[np.datetime64]:
        """In UTC if there is a zone, to the microsecond."""
        return np.asarray(np.datetime64(0, "us") + np.round(1e6 * (self.start + times)).astype("m8[us]"))


class TimeAxis:
    """Where the rows' own times are unknown or step back, as from one file to the next, rows are laid end to end."""

    def __init__(self, trace: Trace, dt: float | None, calendar: Calendar | None) -> None:
        used = np.arange(0, trace.rows, trace.bin_rows)
        first_of_last = trace.rows - len(trace.last)
        earlier = used[used < first_of_last]
        self._rows = np.concatenate([earlier, np.arange(first_of_last, trace.rows)])
        self._times = np.concatenate([trace.times[: len(earlier)], trace.last.times])
        self._dt, self._calendar = dt or 1.0, calendar
        if not (np.isfinite(self._times).all() and (np.diff(self._times) > 0).all()):
            self._times, self._calendar = self._rows * self._dt, None
        latest = np.abs(self._times).max()
        self._unit, name = next((unit for unit in _UNITS if latest > 10 * unit[0]), _UNITS[3]) if dt else (1.0, "")
        self._label = f"time ({name})" if dt else "row"

    def of_rows(self, rows: Any) -> NDArray[Any]:
        """The positions of these row numbers, which may lie beyond the last row."""
        rows = np.asarray(rows, dtype=np.float64)
        times = np.interp(rows, self._rows, self._times) + self._dt * np.maximum(rows - self._rows[-1], 0)
        return self._calendar.dates(times) if self._calendar else np.asarray(times / self._unit)

    def label(self, axes: "Axes") -> None:
        if self._calendar is None:
            axes.set_xlabel(self._label)
            return
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        zone = timezone(timedelta(seconds=self._calendar.utc_offset or 0))
        ticks = AutoDateLocator(zone, 3, 8)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks, zone))  # type: ignore[no-untyped-call]
        axes.set_xlabel("time" if self._calendar.utc_offset is None else f"time ({zone})")
