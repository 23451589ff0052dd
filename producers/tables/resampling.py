"""Readings that come at uneven or mixed rates, put on one time grid."""

import math
from itertools import pairwise

import numpy as np

from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array, Mask

LONG_GAP = 5.0  # a gap of more than this many of a channel's usual intervals is not bridged
_NEAR = 0.1  # of a step: beside a gap, a reading this near to a point of the grid stands for it
_ANGLES = ((-180.0, 360.0), (0.0, 360.0), (-math.pi, math.tau), (0.0, math.tau))  # where each range starts, and a turn
_WRAP = 0.9  # of a turn: a larger leap within such a range is an angle that wraps


def longest_gaps(times: Array, values: Array, step: float) -> Array:
    """For each channel, the longest gap in seconds that may be bridged, judged on these first rows.

    It is five times the upper quartile of the channel's intervals, and at least two steps of the grid. A channel with
    too few readings to tell is given the longest gap of the others.
    """
    usual = np.zeros(values.shape[1])
    for rows, channels in _patterns(np.isfinite(values) & np.isfinite(times)[:, None]):
        intervals = np.diff(times[rows])
        if (intervals > 0).any():
            usual[channels] = np.quantile(intervals[intervals > 0], 0.75, method="lower")
    return np.maximum(LONG_GAP * np.where(usual > 0, usual, usual.max()), 2 * step)


class Resampler:
    """Gives a row at each time `origin + k * step`, from readings that arrive in order of time.

    A channel's value is interpolated linearly between its readings. Where two or more readings lie within half a step
    of the point, it is the mean of that interpolant over the step, which limits aliasing. Across a gap of more than
    `longest` seconds (one figure for each channel) the value is NaN. Rows without any value are left out, and the next
    row starts an episode, as it does after a step back in time of more than half a step.

    A row is given once no later reading can change it, so the rows do not depend on how the readings are divided.
    """

    def __init__(self, step: float, longest: Array, origin: float = 0.0) -> None:
        self._step, self._longest, self._origin = step, np.asarray(longest, dtype=np.float64), origin
        self._times, self._values = np.empty(0), np.empty((0, len(self._longest)))  # the readings still needed
        self._next = 0  # the first point of the grid that has not been given
        self._joined = False  # whether the point before it was given as a row

    def feed(self, times: Array, values: Array) -> Block:
        """Take readings, with times (m,) in seconds and values (m, channels) that are NaN where there is none."""
        given = np.isfinite(times) & np.isfinite(values).any(axis=1)
        times, values = times[given] - self._origin, values[given]
        steps = np.diff(times, prepend=self._times[-1] if len(self._times) else times[:1])
        breaks = np.flatnonzero((steps < -self._step / 2) | (steps > self._longest.max() + self._step))
        blocks = []
        for index, (first, stop) in enumerate(pairwise([0, *breaks.tolist(), len(times)])):
            if index:
                blocks.append(self.flush())
            if stop > first and not len(self._times):
                self._next = math.ceil(times[first] / self._step - _NEAR)
            self._times = np.maximum.accumulate(np.concatenate([self._times, times[first:stop]]))
            self._values = np.concatenate([self._values, values[first:stop]])
        return Block.joined([*blocks, self._settled(self._times[-1] if len(self._times) else -math.inf)])

    def advance(self, now: float) -> Block:
        """The rows that are settled because no reading from before the time `now` is still to come."""
        return self._settled(now - self._origin)

    def flush(self) -> Block:
        """The last rows of an episode. The next reading starts a new one."""
        block = self._settled(math.inf)
        self._times, self._values, self._joined = self._times[:0], self._values[:0], False
        return block

    def _settled(self, now: float) -> Block:
        times, values, step = self._times, self._values, self._step
        if not len(times):
            return Block.of(values)
        # A channel holds the rows back until it has a reading after them, or until its silence is too long to bridge.
        present = np.isfinite(values)
        latest = np.where(present, times[:, None], -math.inf).max(axis=0)
        until = min(now, latest[now <= latest + self._longest].min(initial=math.inf))
        stop = math.ceil(min(until / step - 0.5, times[-1] / step + _NEAR))
        if stop <= self._next:
            return Block.of(values[:0])
        grid = step * np.arange(self._next, stop)
        rows = np.full((len(grid), values.shape[1]), np.nan)
        for readings, channels in _patterns(present):
            if readings.any():
                longest = self._longest[channels]
                rows[:, channels] = _on_grid(times[readings], values[readings][:, channels], grid, step, longest)
        filled = np.asarray(np.isfinite(rows).any(axis=1))
        starts = ~np.concatenate([[self._joined], filled[:-1]])
        self._next, self._joined = stop, bool(filled[-1])
        needed = min(int(np.searchsorted(times, step * (stop - 1) - self._longest.max())), len(times) - 1)
        needed = int(np.searchsorted(times, times[needed]))
        self._times, self._values = times[needed:], values[needed:]
        return Block(rows, starts, grid + self._origin)[filled]


def _patterns(present: Mask) -> list[tuple[Mask, list[int]]]:
    """The channels in groups that have their readings in the same rows, each group with those rows."""
    groups: dict[bytes, list[int]] = {}
    for channel, rows in enumerate(np.packbits(present.T, axis=1)):
        groups.setdefault(rows.tobytes(), []).append(channel)
    return [(present[:, channels[0]], channels) for channels in groups.values()]


def _on_grid(times: Array, values: Array, grid: Array, step: float, longest: Array) -> Array:
    """The values (points, channels) of channels that have a reading at each of these rising times."""
    if (times[1:] == times[:-1]).any():  # readings with one stamp count as their mean
        times, firsts, counts = np.unique(times, return_index=True, return_counts=True)
        values = np.add.reduceat(values, firsts) / counts[:, None]
    result = _interpolated(times, values, grid, step, longest)
    low, high = np.minimum(values[1:], values[:-1]), np.maximum(values[1:], values[:-1])
    for least, turn in _ANGLES:
        # A leap from one end of an angle's range to the other goes the short way round, and not through the middle.
        wraps = (high - low > _WRAP * turn) & (low >= least) & (high <= least + turn)
        if wraps.any():
            turns = turn * np.cumsum(np.sign(np.diff(values, axis=0)) * wraps, axis=0)
            unwrapped = _interpolated(times, np.concatenate([values[:1], values[1:] - turns]), grid, step, longest)
            passing = np.abs((unwrapped - result + turn / 2) % turn - turn / 2) > 1e-9 * turn
            result = np.where(passing & wraps.any(axis=0), (unwrapped - least) % turn + least, result)
    return result


def _interpolated(times: Array, values: Array, grid: Array, step: float, longest: Array) -> Array:
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, grid)
    result = np.where((np.abs(times[nearest] - grid) <= _NEAR * step)[:, None], values[nearest], np.nan)
    if len(times) < 2:
        return result
    widths = np.diff(times)[:, None]
    slopes = np.where(widths <= longest, np.diff(values, axis=0) / widths, np.nan)

    def line(points: Array) -> Array:
        segment = np.clip(np.searchsorted(times, points, "right") - 1, 0, len(times) - 2)
        between = values[segment] + slopes[segment] * (points - times[segment])[:, None]
        return np.where(((points >= times[0]) & (points <= times[-1]))[:, None], between, np.nan)

    def preferring(better: Array, fallback: Array) -> Array:
        return np.where(np.isnan(better), fallback, better)

    result = preferring(line(grid), result)
    edges = np.append(grid - step / 2, grid[-1] + step / 2)
    before = np.searchsorted(times, edges)
    dense = np.diff(before) >= 2
    if dense.any():
        # The trapezoid rule over the readings and the steps' edges. Each step is summed alone, so that one huge
        # reading costs no other step its precision.
        knots, heights = np.insert(times, before, edges), np.insert(values, before, line(edges), axis=0)
        areas = np.diff(knots)[:, None] * (heights[1:] + heights[:-1]) / 2
        bounds = before + np.arange(len(edges))
        means = np.add.reduceat(areas[: bounds[-1]], bounds[:-1]) / np.diff(edges)[:, None]
        result[dense] = preferring(means, result)[dense]
    return result
