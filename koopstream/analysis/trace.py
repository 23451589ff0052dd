"""The course of an analysis, kept for its picture in bounded memory."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array

_BINS = 512  # of the envelope; between half as many and this many are in use
_CHANNELS = 64  # of a wider field, evenly spaced ones are kept
_POINTS = 400  # moments at which the estimates and the errors are noted
_FOLLOWED = 3  # oscillations at each of those
_ALARMS = 200


class Trace:
    """Rows are counted from 0. Whenever a series is full, its resolution is halved, so it always spans the record."""

    def __init__(self, outputs: list[int], horizon: int) -> None:
        self.kept = np.unique(np.linspace(0, len(outputs) - 1, _CHANNELS).round().astype(np.intp))  # among the outputs
        self._columns, self._last_rows = np.array(outputs)[self.kept], min(max(4 * horizon, 200), 4000)
        self.rows, self.bin_rows = 0, 1
        self.low, self.high = np.full((2, _BINS, len(self.kept)), np.nan)
        self.times = np.full(_BINS, np.nan)  # of each bin's first row
        self.last = Block.of(np.empty((0, len(self.kept))))
        self.estimates: Array = np.empty((0, _FOLLOWED, 4))  # frequency, damping, and the ends of its interval
        self.errors: Array = np.empty((0, 4))  # the row, and the MSE of the forecast, of K alone and of persistence
        self.alarms: list[Alarm] = []
        self._spacing = 1

    def add_rows(self, block: Block, alarms: list[Alarm]) -> None:
        values = block.values[:, self._columns]
        while self.rows + len(block) > _BINS * self.bin_rows:
            self._halve_envelope()
        bins, firsts = np.unique((self.rows + np.arange(len(block))) // self.bin_rows, return_index=True)
        self.low[bins] = np.fmin(self.low[bins], np.fmin.reduceat(values, firsts))
        self.high[bins] = np.fmax(self.high[bins], np.fmax.reduceat(values, firsts))
        self.times[bins] = np.where(np.isnan(self.times[bins]), block.times[firsts], self.times[bins])
        newest = Block(values, block.starts, block.times)[-self._last_rows :]
        self.last = Block.joined([self.last, newest])[-self._last_rows :]
        self.rows += len(block)
        self.alarms = [*self.alarms, *alarms][-_ALARMS:] if alarms else self.alarms

    def _halve_envelope(self) -> None:
        for series, merge in ((self.low, np.fmin), (self.high, np.fmax), (self.times, lambda first, _: first)):
            series[: _BINS // 2] = merge(series[0::2], series[1::2])
            series[_BINS // 2 :] = np.nan
        self.bin_rows *= 2

    def note(self, analysis: StreamAnalysis) -> None:
        """Note the analysis's present estimates and errors, unless the last ones are too recent."""
        if len(self.errors) and self.rows - self.errors[-1, 0] < max(self._spacing, self.rows / _POINTS):
            return
        found = np.full((1, _FOLLOWED, 4), np.nan)
        fundamentals = [each for each in analysis.recent_oscillations() if each.harmonic_of is None]
        for place, each in enumerate(fundamentals[:_FOLLOWED]):
            found[0, place] = each.frequency_hz, each.damping_ratio, *each.damping_interval
        scores = analysis.scores()
        self.estimates = np.concatenate([self.estimates, found])
        self.errors = np.vstack([self.errors, [self.rows, scores.mse, scores.k_mse, scores.persistence_mse]])
        if len(self.errors) > _POINTS:
            self._spacing = math.ceil(2 * self.rows / _POINTS)
            kept = np.unique(self.errors[:, 0] // self._spacing, return_index=True)[1]
            self.estimates, self.errors = self.estimates[kept], self.errors[kept]

    def state(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("rows", "bin_rows", "low", "high", "times")}
        plain |= {"estimates": self.estimates, "errors": self.errors, "spacing": self._spacing}
        return {**plain, "last": vars(self.last), "alarms": [asdict(alarm) for alarm in self.alarms]}

    def restore(self, state: dict[str, Any]) -> None:
        for name in ("low", "high", "times", "estimates", "errors"):
            setattr(self, name, np.array(state[name]))
        self.rows, self.bin_rows, self._spacing = state["rows"], state["bin_rows"], state["spacing"]
        self.last, self.alarms = Block(**state["last"]), [Alarm(**alarm) for alarm in state["alarms"]]
