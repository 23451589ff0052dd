"""From a row for each reading to a row for each sample."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.ingest.timing import estimate_dt
from koopstream.learning.arrays import Array, Mask
from producers.tables import names
from producers.tables.clock.clock import Clock, run_lengths
from producers.tables.shape.order import sorted_rows
from producers.tables.shape.tags import Census, numbered
from producers.tables.source import HEAD_ROWS, Rows, RowStream, joined, listed, peek, quoted
from producers.tables.tally import Tally

_TOGETHER = 0.25  # of the sensors' interval: readings that follow each other this closely belong to one sample
_RARE = 50  # a sensor that reports this many times less often than the others is left out
_FEWEST = 3  # readings of a sensor
_VALUES_AT_ONCE = 1 << 17


class Pivot:
    """Gives each sensor a channel, or one for each of the `quantities` where a row holds several.

    `rows` is the stream of samples. If the sensors are not read together, it has a row for each distinct stamp, and
    `step` is the step in seconds that it should be resampled to. `asked` names the channels, where the user has chosen.
    """

    def __init__(
        self,
        label: str,
        readings: RowStream,
        census: Census,
        clock: Clock,
        quantities: Sequence[str],
        asked: Sequence[str] | None,
        tally: Tally,
        *,
        live: bool,
        resampled: bool,
    ) -> None:
        self._clock, self._tally, self._live, self._width = clock, tally, live, len(quantities)
        readings = self._stamped(readings)
        if census.rises and census.falls and not live:
            readings = sorted_rows(readings, clock.readings[0])
        sensors = census.sensors()
        head, readings = peek(readings, census.rows if live else max(HEAD_ROWS, 20 * len(sensors)))
        if head is None or not sensors:
            raise InputError(f"{label} has no row with a stamp and the name of a sensor")
        own = self._own_times(head)
        intervals = {name: self._interval(own.get(name, np.empty(0)), census.spans[name]) for name in sensors}
        rare = np.inf if resampled else _RARE * float(np.median([*filter(None, intervals.values())] or [0]))
        usable = [name for name in sensors if census.spans[name][0] >= _FEWEST and intervals[name] <= rare]
        if asked is None:
            self._sensors = usable or sensors
        else:  # a pipe may still bring a sensor that its first rows did not
            self._sensors = [*sensors, *(name for name in asked if live and names.find(name, sensors) is None)]
        offered = [name if self._width == 1 else f"{name} {each}" for name in self._sensors for each in quantities]
        self._chosen = [_position(label, name, offered) for name in asked] if asked else list(range(len(offered)))
        if len(set(self._chosen)) < len(self._chosen):
            raise InputError("--columns names a column twice")
        self.channels = tuple(offered[at] for at in self._chosen)
        self.left_out = [name for name in sensors if name not in self._sensors]
        self.intervals = np.array([intervals.get(self._sensors[at // self._width], 0.0) for at in self._chosen])
        used = sorted({self._sensors[at // self._width] for at in self._chosen} & set(own), key=intervals.__getitem__)
        self._used = {self._sensors[at // self._width]: at // self._width for at in self._chosen}
        self._known = set(sensors)
        known = self.intervals[self.intervals > 0]
        self.mixed = bool(len(known)) and bool(known.max() > 1.5 * known.min())
        self._together = _TOGETHER * float(np.median(known)) if len(known) else 0.0
        self.step: float | None = None
        if used and len(known) and (resampled or self.mixed or not self._are_read_together(head, len(used))):
            middle = used[(len(used) - 1) // 2]
            usual, fitted = intervals[middle] or float(known.min()), estimate_dt(own[middle]) or 0.0
            self._together, self.step = 0.0, fitted if abs(fitted - usual) < 0.1 * usual else float(f"{usual:.1e}")
        self.rows = self._samples(readings)

    def _stamped(self, readings: RowStream) -> RowStream:
        for rows, done in readings:
            sound = rows.sound()
            usable = sound & ~np.isnan(self._seconds(rows))
            self._tally.add_faults(rows)
            self._tally.events["incomplete_rows"] += int(np.sum(sound & ~usable))
            if usable.any():
                yield rows if usable.all() else rows[np.flatnonzero(usable)], done

    def _seconds(self, rows: Rows) -> Array:
        return self._clock.seconds(rows.stamps)[:, 0]

    def _own_times(self, head: Rows) -> dict[str, Array]:
        found, tags = numbered(head.tags)
        times = self._seconds(head)[np.argsort(tags, kind="stable")]
        return dict(zip(found, np.split(times, np.cumsum(np.bincount(tags))[:-1]), strict=True))

    def _interval(self, times: Array, span: tuple[int, float, float]) -> float:
        """A sensor's usual interval in seconds, or 0 if it is unknown."""
        steps = np.diff(times)
        if np.sum(steps > 0) >= 2:
            return float(np.median(steps[steps > 0]))
        count, first, last = span
        return self._clock.unit * (last - first) / (count - 1) if count > 1 else 0.0

    def _are_read_together(self, head: Rows, sensors: int) -> bool:
        """Whether the readings fall into short clusters, most of which hold most of the sensors."""
        head = head[np.flatnonzero(self._slots(head) >= 0)]
        starts = self._cluster_starts(head)
        firsts = np.flatnonzero(starts)
        seconds, lasts = self._seconds(head), np.append(firsts[1:], len(head)) - 1
        short = np.median(seconds[lasts] - seconds[firsts]) <= 2 * self._together
        present = np.unique(np.cumsum(starts) * len(self._sensors) + self._slots(head))
        return bool(short and len(present) > 0.8 * sensors * len(firsts))

    def _slots(self, rows: Rows) -> NDArray[np.intp]:
        """Each reading's sensor by its position: -1 for one that is left out, and -2 for one that is new."""
        found, tags = numbered(rows.tags)
        return np.array([self._used.get(name, -1 if name in self._known else -2) for name in found], np.intp)[tags]

    def _cluster_starts(self, rows: Rows) -> Mask:
        apart = (np.abs(np.diff(self._seconds(rows))) > self._together) | (rows.episodes[1:] != rows.episodes[:-1])
        return np.concatenate([[True], apart])

    def _samples(self, readings: RowStream) -> RowStream:
        held: list[Rows] = []  # the last cluster, which the next readings may belong to
        for new, done in readings:
            slots = self._slots(new)
            self._tally.events["unknown_readings"] += int(np.sum(slots == -2))
            rows = joined([*held, new[np.flatnonzero(slots >= 0)]])
            if not len(rows):
                continue
            last = int(np.flatnonzero(self._cluster_starts(rows))[-1])
            complete = self._live and len(set(rows.tags[last:].tolist())) == len(rows) - last == len(self._used)
            ready = len(rows) if complete or len(rows) - last > _VALUES_AT_ONCE else last
            held = [rows[ready:]]
            yield from self._widened(rows[:ready], done)
        for rows in held:
            yield from self._widened(rows, 1.0)

    def _widened(self, rows: Rows, done: float) -> RowStream:
        """Whole clusters as samples. A sensor's second reading in a cluster goes into a second row, and so on."""
        if not len(rows):
            return
        slots, clusters = self._slots(rows), np.cumsum(self._cluster_starts(rows))
        order = np.lexsort((slots, clusters))
        again = np.concatenate([[False], (np.diff(clusters[order]) == 0) & (np.diff(slots[order]) == 0)])
        turn = np.empty(len(rows), dtype=np.intp)
        turn[order] = run_lengths(again)
        _, firsts, samples = np.unique(clusters * len(rows) + turn, return_index=True, return_inverse=True)
        step = max(1, _VALUES_AT_ONCE // (len(self._sensors) * self._width))
        for start in range(0, len(firsts), step):
            heads, within = rows[firsts[start : start + step]], (samples >= start) & (samples < start + step)
            values = np.full((len(heads), len(self._sensors), self._width), np.nan)
            values[samples[within] - start, slots[within]] = rows.values[within]
            chosen = values.reshape(len(heads), -1)[:, self._chosen]
            yield Rows(chosen, heads.stamps, heads.episodes, np.zeros(len(heads))), done


def _position(label: str, name: str, offered: Sequence[str]) -> int:
    position = names.find(name, offered)
    if position is None:
        raise InputError(f"{label} has no sensor {quoted(name)}; its sensors are {listed(offered, 40)}")
    return position
