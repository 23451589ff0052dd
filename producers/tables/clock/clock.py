"""What a table's time stamps mean, and the rule for which rows follow each other."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.learning.arrays import LARGEST, Array, Mask
from koopstream.text import date_text

DAY = 86400.0
YEAR = 365.2425 * DAY
LOOK_BACK = 256  # rows: no verdict on a row depends on any that are further back
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Clock:
    """Stamps, (m, readings), count `unit` seconds. The default is the clock of a table without stamps."""

    dt: float | None = None
    unit: float = 1.0
    readings: tuple[int, ...] = ()  # the readings of the dates that are possible, the likeliest first
    origin: tuple[float, ...] = ()  # the first row's seconds, by each of those
    steps: tuple[float, float] = (-np.inf, np.inf)  # a row follows the one before by a step between these, in seconds
    grouped: bool = False  # the stamps come in groups, as they are too coarse or were given on arrival
    workdays: tuple[bool, ...] | None = None  # from Monday, where a daily table leaves some days of each week out
    months: int = 0  # from one row to the next, in a table that steps by the calendar
    epoch: float | None = None  # what to add to the seconds for seconds since 1970, if they tell the date
    utc_offset: float | None = None
    dated: bool = False  # the stamps are written as dates or as times of day, and not as numbers
    remark: str = ""  # on how the stamps were read
    doubts: tuple[str, ...] = ()  # warnings about them

    @property
    def start(self) -> float | None:
        """The first row's time in seconds since 1970, if the stamps tell it."""
        return self.origin[0] + self.epoch if self.origin and self.epoch is not None else None

    def seconds(self, stamps: Array) -> Array:
        """(m, possible readings)."""
        return within_range(stamps[:, list(self.readings)]) * self.unit

    def regular(self, steps: Array) -> Mask:
        return (steps > self.steps[0]) & (steps < self.steps[1])

    def links(self, seconds: Array) -> Mask:
        """For each row but the first, whether its time is one step after that of the row before."""
        steps = np.diff(seconds)
        linked = self.regular(steps)
        if linked.all() or self.grouped or self.dt is None:
            return linked
        if self.workdays:
            days = self.days(seconds)
            return np.asarray(linked | ((np.busday_count(days[:-1], days[1:], self.workdays) == 1) & (steps > DAY)))
        # Stamps may turn coarse on the way, as when they are printed with six digits. They then stand still on a round
        # value, and make up for it in one step.
        repeats = steps == 0
        run = np.concatenate([[0], run_lengths(repeats)[:-1]]) + 1  # the rows that share the earlier stamp
        made_up = steps < (run + 0.99) * self.dt
        rounded = self.is_tick(steps, seconds[1:]) & ((steps < 3 * run * self.dt) | (run >= LOOK_BACK))
        stands = repeats & ((run > 1) | self.is_round(seconds[1:]))
        jumps = (run > 1) & (steps > 0) & (made_up | rounded)
        return np.asarray(linked | stands | jumps | (np.abs(steps - self.dt) < 0.999 * self._resolution(seconds)))

    def _resolution(self, seconds: Array) -> Array:
        """For each step, the resolution of its stamps where that is near dt or is single precision's, and else 0."""
        assert self.dt is not None
        stamps = np.clip(seconds / self.unit, -1e38, 1e38)
        single = stamps.astype(np.float32)
        binary = np.where(single == stamps, np.spacing(np.abs(single)), 0.0) * self.unit
        binary = np.where(binary[:-1] > 0, binary[1:], 0.0) * (np.abs(stamps[1:]) < 2**23)
        # Rounding to a tick that is just below dt makes some steps two ticks long.
        tick = self.unit * 10 ** np.floor(np.log10(self.dt / self.unit))
        whole = run_lengths(_is_multiple(seconds, tick))[1:] > 2
        return np.asarray(np.maximum(binary, tick * (whole & (1.05 * tick < self.dt))))

    def is_round(self, seconds: Array) -> Mask:
        """Whether each stamp may have been rounded to something coarser than dt."""
        step = 1.01 * (self.dt or self.unit)
        tick = self.unit * 10 ** np.ceil(np.log10(step / self.unit))
        return _is_multiple(seconds, tick) | (_is_multiple(seconds, 60.0) & (self.dated and step < 60))

    def is_tick(self, steps: Array, seconds: Array) -> Mask:
        """Whether each step, which ends at that stamp, is one in the last digit of stamps that are coarser than dt."""
        with np.errstate(divide="ignore", invalid="ignore"):
            tick = np.where(self.dated & (steps == 60), 60.0, self.unit * 10 ** np.round(np.log10(steps / self.unit)))
            whole = np.abs(steps / tick - 1) < 1e-3
            return np.asarray(whole & _is_multiple(seconds, tick) & (tick > 1.01 * (self.dt or self.unit)))

    def days(self, seconds: Array) -> NDArray[Any]:
        """The local dates. A stamp just before midnight, as after a change to summer time, counts for the next day."""
        return ((seconds + (self.epoch or 0.0) + (self.utc_offset or 0.0) + 3600) // DAY).astype("datetime64[D]")

    def times_after(self, time: float, count: int) -> Array:
        """The times of the next rows. Like `time`, they are in seconds from the first row."""
        ahead = np.arange(1, count + 1)
        if self.workdays:
            day = self.days(np.array([time + self.origin[0]]))
            days: Any = np.busday_offset(day, ahead, "backward", self.workdays)
            return np.asarray(time + DAY * (days - day).astype(np.float64))
        if self.months:
            day = self.days(np.array([time + self.origin[0]]))
            month = day.astype("datetime64[M]")
            later = month + self.months * ahead
            last = (later + 1).astype("datetime64[D]") - 1
            at_end = (day + 1).astype("datetime64[M]") != month
            days = np.where(at_end, last, np.minimum(last, later.astype("datetime64[D]") + (day - month)))
            return np.asarray(time + DAY * (days - day).astype(np.float64))
        return np.asarray(time + (self.dt or 1.0) * ahead)

    def stamp_text(self, time: float) -> str:
        """A time from the first row as an ISO date or a time of day, or as a number in the stamps' own unit."""
        seconds = time + self.origin[0]
        if self.dated:
            with suppress(OverflowError):  # a date beyond the year 9999 is given as a number
                if self.epoch is not None:
                    return date_text(seconds, self.utc_offset)
                return (_EPOCH + timedelta(seconds=seconds + (self.utc_offset or 0.0))).time().isoformat()
        stamp = float(f"{seconds / self.unit:.15g}")
        return np.format_float_positional(stamp, trim="-") if abs(stamp) >= 1e15 else f"{stamp:.15g}"


def within_range(stamps: Array) -> Array:
    """With NaN for the infinite, and for what is too large to reckon with."""
    return np.where(np.abs(stamps) <= LARGEST, stamps, np.nan)


def run_lengths(flags: Mask) -> Array:
    """For each flag, how many in a row are set, up to and with it."""
    positions = np.arange(1.0, len(flags) + 1)
    return np.asarray(positions - np.maximum.accumulate(np.where(flags, 0.0, positions)))


def _is_multiple(seconds: Array, tick: Array | float) -> Mask:
    ticks = seconds / tick
    return np.asarray(np.abs(ticks - np.round(ticks)) < 1e-3)
