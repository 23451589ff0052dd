"""Forward validation: fit on the rows before a cut, forecast the rows after it, and move the cut on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.learning import forecasting
from koopstream.learning.arrays import Array, Mask, rows_in_range
from koopstream.learning.dictionaries import Linear
from koopstream.learning.factor import QRFactor
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from koopstream.learning.operator import Operator

Rows = NDArray[np.intp]

_CUTS = (4, 5, 6, 7)  # in eighths of the pairs
_LEAST_PAIRS = 16
_MOST_PAIRS = 30_000  # that a candidate learns; more are thinned evenly
_MOST_STEPS = 256  # of a scored free run; a record holds too few longer ones to tell candidates apart
_STRESS_STEPS, _STRESS = 10_000, 1.2  # the length of the test of stability, and how much larger its inputs are
_ORIGINS, _STEPS = 128, 8000  # the most forecasts in a trial, and about the most steps of all of them together
_DIVERGED = 1e3  # times the channels' spread
_PIECE = 1 << 20  # numbers that are lifted, or forecast, at once
_NEARLY = 1.02
_ROUNDING = 1e-9  # of a channel's spread
_FLOOR = 1e-5  # of a channel's spread: errors below it are as good as none


@dataclass(frozen=True)
class Score:
    """Errors are RMS, as a share of the channels' spread. They are infinite where forecasts diverge."""

    error: float  # the geometric mean over the lengths of forecast
    longest_error: float
    delta: float
    stable: bool  # under inputs that the record does not hold


@dataclass(frozen=True)
class _Trial:
    """Forecasts of one length, after one cut."""

    origins: Rows  # the newest row of each forecast's start
    ahead: Rows  # (origins, steps): the rows that are forecast
    known: Mask  # (origins, steps): which of them follow their origin without a break


class ForwardValidation:
    """Scores settings on one record. All candidates are judged on the same rows, whatever their delays.

    A model with inputs runs freely, with the true inputs, for some hundreds of steps. One without forecasts `horizon`
    steps. `work` counts the arithmetic so far, so that a search can stop without a clock.
    """

    def __init__(self, rows: Block, layout: Layout, most_delays: int, horizon: int) -> None:
        self._values, self._outputs, self.work = rows.values, layout.outputs, 0.0
        self._history = _run_lengths(rows_in_range(rows.values), rows.starts)
        ends = np.flatnonzero(self._history > layout.settings.delays)
        if len(ends) < _LEAST_PAIRS:
            raise InputError(f"--auto needs at least {_LEAST_PAIRS} pairs to choose from, and there are {len(ends)}")
        self.pairs = len(ends)
        # At least half of the pairs must have the history that the longest candidate needs.
        reach = min(most_delays, int(np.median(self._history[ends])) - 1, len(ends) // 8)
        self.most_delays = max(reach, layout.settings.delays)
        usable = np.flatnonzero(self._history > self.most_delays)
        self._cuts = [int(usable[len(usable) * eighths // 8]) for eighths in _CUTS]
        self._starts = usable - 1
        complete = rows.values[ends[:: -(-len(ends) * len(layout.channels) // _PIECE)]][:, layout.outputs]
        spread = complete.std(axis=0)
        self._weights = np.divide(1.0, spread, out=np.zeros_like(spread), where=spread > 0)
        self.steps = 0
        self.run_for(min(len(usable) // 4, _MOST_STEPS) if layout.inputs else min(horizon, len(usable) // 8))

    def run_for(self, steps: int) -> None:
        """From now on, judge forecasts of so many steps, of a quarter as many, and of a quarter of that."""
        longest = min(int(self._history.max()) - self.most_delays, _PIECE // self._values.shape[1])
        self.steps = max(1, min(steps, longest))
        lengths = sorted({max(1, self.steps // 4**power) for power in range(3)})
        ranges = list(pairwise([*self._cuts, len(self._values)]))
        self._trials = [[self._trial(*rows, length, _ORIGINS) for length in lengths] for rows in ranges]
        self._single_steps = [self._trial(*rows, 1, 8 * _ORIGINS) for rows in ranges]

    def _trial(self, cut: int, following: int, steps: int, most: int) -> _Trial:
        origins = self._starts[(self._starts >= cut - 1) & (self._starts < max(following - 1, cut))]
        room = _PIECE // (self._values.shape[1] * (steps + self.most_delays))
        count = max(1, min(most, max(4, _STEPS // steps), room, len(origins)))
        origins = origins[_spread_out(len(origins), count)]
        offsets = np.arange(1, steps + 1)
        ahead = np.minimum(origins[:, None] + offsets, len(self._values) - 1)
        unbroken = self._history[ahead] == self._history[origins, None] + offsets
        return _Trial(origins, ahead, unbroken & (origins[:, None] + offsets == ahead))

    def cost(self, layout: Layout, deltas: int) -> float:
        """About how many multiplications `score` takes, with the slower steps weighted by their time."""
        size, targets = layout.features, self._target_count(layout)
        learning = min(self.pairs, _MOST_PAIRS) * (size * (size + targets + 300) + 30 * layout.span_bytes)
        step = size * targets * (30 if layout.inputs else 1) + 60 * size + 300 * len(layout.channels)
        steps = sum(trial.ahead.size for trials in self._trials for trial in trials)
        steps += deltas * sum(len(trial.origins) for trial in self._single_steps)
        return float(learning + steps * step + deltas * len(_CUTS) * (5 * size**3 + 2e7))

    def score(self, layout: Layout, deltas: Sequence[float]) -> Score:
        """How well these settings forecast, with the best of `deltas`.

        δ is the one that predicts one step ahead best, or the first if that does nearly as well. Longer forecasts would
        reward a δ whose bias happens to cancel a flaw of the model on this record.

        """
        self.work += self.cost(layout, len(deltas))
        ends = np.flatnonzero(self._history > layout.settings.delays)
        lifting = Lifting.fit(layout, self._spans(ends[: max(1, layout.warmup)], layout))
        if lifting.scaling.flat.any():  # each gets its scale from its first move, as it will in the stream
            lifting = lifting.with_flat_channels_scaled(self._values[self._history > 0])
        problems = list(self._problems(lifting, ends))

        def errors(delta: float, trials: Sequence[Sequence[_Trial]], floor: float) -> Array:
            """For each length, the geometric mean over the cuts, so that no single hard stretch decides."""
            models = (_model(lifting, problem, pairs, delta) for problem, pairs in problems)
            table = [[self._error(model, each) for each in some] for model, some in zip(models, trials, strict=True)]
            return np.asarray(np.exp(np.log(np.hypot(table, floor)).mean(axis=0)))

        near = [errors(delta, [[trial] for trial in self._single_steps], _ROUNDING)[0] for delta in deltas]
        chosen = deltas[0 if near[0] <= _NEARLY * min(near) else int(np.argmin(near))]
        by_length = errors(chosen, self._trials, _FLOOR)
        nonlinear = layout.inputs and not isinstance(layout.dictionary, Linear)
        stable = not nonlinear or self._withstands_other_inputs(_model(lifting, *problems[-1], chosen))
        return Score(float(np.exp(np.log(by_length).mean())), float(by_length[-1]), chosen, stable)

    def _withstands_other_inputs(self, model: Operator) -> bool:
        """Whether a long free run stays bounded when the inputs are played backwards, and somewhat larger.

        A polynomial can fit every trajectory of the record, and still blow up on the first that it has not seen.
        """
        layout = model.layout
        rows = np.flatnonzero(self._history > 0)[::-1][: min(_STRESS_STEPS, _PIECE // len(layout.channels))]
        inputs = model.lifting.split(self._values[rows])[1]
        inputs += (_STRESS - 1) * (inputs - inputs.mean(axis=0))
        state = self._spans(self._starts[-1:] + 1, layout)[:, 1:]
        return not forecasting.run(model, state, len(rows), inputs[None])[1][0]

    def _spans(self, ends: Rows, layout: Layout) -> Array:
        return np.asarray(self._values[ends[:, None] + np.arange(-layout.settings.delays, 1)])

    def _target_count(self, layout: Layout) -> int:
        """A free run needs only those rows of K that give the next sample."""
        if layout.inputs and layout.dictionary.holds_state:
            return layout.constant + layout.coordinates
        return layout.targets

    def _problems(self, lifting: Lifting, ends: Rows) -> Iterator[tuple[QRFactor, int]]:
        """For each cut, the pairs before it without regularisation, and their number."""
        layout, settings = lifting.layout, lifting.layout.settings
        targets, fading = self._target_count(layout), 0.5 * math.log(settings.forgetting)
        memory = settings.window or (len(ends) if not fading else min(len(ends), math.ceil(-10 / fading)))
        stride = -(-min(memory, len(ends)) // _MOST_PAIRS)
        piece = max(1, _PIECE // (layout.features + layout.span_bytes // 8))
        problem, done = QRFactor.prior(layout.features, targets, 0.0), 0
        for cut in self._cuts:
            stop = int(np.searchsorted(ends, cut))
            if settings.window:
                problem, done = QRFactor.prior(layout.features, targets, 0.0), 0
            kept = math.exp(fading * (stop - done))
            problem = QRFactor(kept * problem.factor, kept * problem.projected)
            first = max(done, stop - memory)
            chosen = first + _spread_out(stop - first, -((first - stop) // stride))
            for start in range(0, len(chosen), piece):
                some = chosen[start : start + piece]
                features, wanted = lifting.rows(self._spans(ends[some], layout))
                fits = rows_in_range(features, wanted)
                scales = math.sqrt(stride) * np.exp(fading * (stop - 1 - some[fits]))[:, None]
                problem = problem.plus(scales * features[fits], scales * wanted[fits, :targets])
            done = stop
            yield problem, stop

    @np.errstate(all="ignore")
    def _error(self, model: Operator, trial: _Trial) -> float:
        layout, truth = model.layout, np.where(trial.known[..., None], self._values[trial.ahead], np.nan)
        states = self._values[trial.origins[:, None] + np.arange(1 - layout.settings.delays, 1)]
        planned = np.nan_to_num(model.lifting.split(truth)[1]) if layout.inputs else None
        values, _ = forecasting.run(model, states, trial.ahead.shape[1], planned)
        misses = (values - truth[..., self._outputs])[trial.known] * self._weights
        error = math.sqrt(np.mean(misses**2))
        return error if error < _DIVERGED else math.inf


def _model(lifting: Lifting, problem: QRFactor, pairs: int, delta: float) -> Operator:
    layout = lifting.layout
    prior = QRFactor.prior(layout.features, problem.projected.shape[1], delta)
    solved = problem.plus_by_reflections(prior.factor, prior.projected)
    weights = np.zeros((layout.targets, layout.features))
    weights[: solved.projected.shape[1]] = solved.weights()
    return Operator(lifting, solved.factor, weights, pairs, delta)


def _spread_out(total: int, count: int) -> Rows:
    """One number from each of `count` equal parts of range(total). Its place varies, so that no cycle is missed."""
    edges = np.arange(count + 1) * total // max(1, count)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def _run_lengths(complete: Mask, starts: Mask) -> Rows:
    """For each row, how many complete rows in a row end with it, within its episode."""
    rows = np.arange(len(complete))
    return rows - np.maximum.accumulate(np.where(~complete, rows, np.where(starts, rows - 1, -1)))
