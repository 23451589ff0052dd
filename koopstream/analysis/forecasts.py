"""Forecasts from when they are made until the truth is in."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from koopstream.analysis.history import History, Numbers
from koopstream.analysis.intervals import Calibration
from koopstream.analysis.scoring import Scorecard
from koopstream.learning import forecasting
from koopstream.learning.arrays import Array, Mask
from koopstream.learning.model import Model

_ROUNDING = 1e-13  # errors this small beside the values say nothing about the next ones


@dataclass(frozen=True, eq=False)
class _Batch:
    origins: Numbers  # the last sample that each forecast knew
    values: Array  # (m, horizon, outputs)
    diverged: Mask
    widths: Array | None  # of the intervals, as they stood when the forecasts were made

    def __getitem__(self, rows: Mask) -> "_Batch":
        return _Batch(self.origins[rows], self.values[rows], self.diverged[rows], self.widths)


class OpenForecasts:
    """A forecast is scored once its horizon has passed or, if its episode ends first, on the steps that it got."""

    def __init__(self, horizon: int, outputs: list[int], memory: int) -> None:
        self.scorecard = Scorecard(horizon, len(outputs), memory)
        self.calibration = Calibration(horizon, len(outputs))
        self._horizon, self._outputs = horizon, np.array(outputs)
        self._open: deque[_Batch] = deque()

    def open(self, model: Model, history: History, origins: Numbers, relift: bool | None) -> None:
        states = history.runs(origins, model.layout.settings.delays)
        values, diverged = forecasting.run(model, states, self._horizon, relift=relift)
        self._open.append(_Batch(origins, values, diverged, self.calibration.widths))

    def score(self, history: History, scale: Array, stride: int) -> None:
        """Score, oldest first, every forecast that will get no more truth."""
        while self._open:
            batch = self._open[0]
            following = history.following(batch.origins)
            done = int(((following >= self._horizon) | (batch.origins + following < history.count - 1)).sum())
            met = np.flatnonzero(following[:done])
            stretches = batch.origins[met] // self.scorecard.stretch_length
            for rows in np.split(met, np.flatnonzero(np.diff(stretches)) + 1) if len(met) else ():
                self._enter(batch, rows, following[rows], history, scale, stride)
            if done < len(following):
                if done:  # a copy, so that the scored ones can be freed
                    self._open[0] = batch[np.arange(len(following)) >= done]
                return
            self._open.popleft()

    def _enter(
        self, batch: _Batch, rows: Numbers, following: Numbers, history: History, scale: Array, stride: int
    ) -> None:
        origin, valid = int(batch.origins[rows[0]]), ~batch.diverged[rows]
        if not valid.all():
            self.scorecard.add_diverged(origin, int((~valid).sum()))
            rows, following = rows[valid], following[valid]
            if not len(rows):
                return
        steps = np.arange(1, self._horizon + 1)
        reached = steps <= following[:, None]
        starts = batch.origins[rows, None] - history.first
        # Past its episode's end a forecast is set against its own start, which leaves persistence no error there.
        truth, last = history.values[starts + steps * reached], history.values[starts]
        if len(self._outputs) < truth.shape[-1]:
            truth, last = truth[..., self._outputs], last[..., self._outputs]
        errors = batch.values[rows]
        errors -= truth
        errors[~reached] = 0.0
        self.scorecard.add(origin, errors, np.subtract(truth, last, out=truth), reached, scale)
        sizes = np.abs(errors, out=errors)
        misses = None if batch.widths is None else self._check(origin, sizes, reached, batch.widths, truth)
        sizes += _ROUNDING * (np.abs(last) + scale)
        self.calibration.learn(sizes, reached, misses, stride)

    def _check(self, origin: int, sizes: Array, reached: Mask, widths: Array, moves: Array) -> Array | None:
        """Count the truth inside the intervals, and give each channel's share of misses."""
        checked = int((reached & ~np.isnan(widths[:, 0])).sum())
        if not checked:
            return None
        misses: Array = (sizes > widths).sum(axis=(0, 1)) / checked
        telling = moves.any(axis=(0, 1)) | sizes.any(axis=(0, 1))  # a constant channel would flatter the coverage
        self.scorecard.add_coverage(origin, float((1 - misses[telling]).sum() * checked), int(telling.sum()) * checked)
        return misses
