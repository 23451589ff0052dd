"""Autoregressions fitted by least squares, with their order chosen by the data.

The leading block of a Cholesky factor is the factor of the leading features, so one factorisation holds the model of
every order. They are averaged with Akaike weights, which lets a model be useful after a dozen rows and grow
as the rows come.
"""

import math

import numpy as np

from koopstream.analysis.forecasting.autoregression import Autoregression, gather
from koopstream.analysis.forecasting.kernels import dot, kernel
from koopstream.analysis.forecasting.past import Ages, Past
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array, Mask

LEARNED_ROWS = 128  # the most that are learned at once

_DESIGN_VALUES = 1 << 22
_DEPENDENT = 1e-11  # a feature is dropped if those before it explain all but this share of it
_EXACT = 1e-13  # a residual below this share of the target is rounding
_TEMPERATURE = 2.0  # spreads the Akaike weights over more orders, which suits forecasts of many steps
_NEGLIGIBLE = 40.0  # an order whose criterion is this far above the best gets no weight
_ROWS_FOR_A_FEATURE = 3
_KNOWN_LAGS = 4  # a row is learned once its episode has this many changes before it
_JUMP = 5.0  # times the usual change
_YOUNG = 8  # with fewer rows than this there is no model


class LeastSquares(Stored):
    """The Gram matrices of one autoregression's features and targets, which forget over about `memory` rows.

    `of_changes` names a second model that is fitted from the same matrices, without the constant and the levels.
    """

    STORED = ("_gram", "_rows", "models")

    def __init__(self, model: Autoregression, memory: float, feedthrough: bool, of_changes: str | None = None) -> None:
        self.models = [model]
        if of_changes:
            self.models.append(Autoregression(of_changes, model.sources, model.inputs, model.lags))
        self._memory, self._feedthrough = memory, feedthrough
        groups, targets, features = model.coefficients.shape
        self._gram = np.zeros((groups, features + targets, features + targets))
        self._rows = np.zeros(groups)  # how many are remembered

    def learn(self, past: Past, start: int) -> None:
        """Learn to predict each row from `start` on, or only the latest of many, and fit the models again."""
        model, gram = self.models[0], self._gram
        start = max(start, past.count - min(LEARNED_ROWS, _DESIGN_VALUES // (len(gram) * gram.shape[1])))
        design, counts = np.zeros((len(gram), past.count - start, gram.shape[1])), np.zeros(len(gram))
        arrays = past.levels, past.ages, past.measured, model.sources, model.anchors, gram, design, counts
        _design(*arrays, start - past.first, model.inputs, model.lags, self._feedthrough)
        kept = np.exp(-counts / self._memory)
        self._rows = kept * self._rows + counts
        gram *= kept[:, None, None]
        gram += design.transpose(0, 2, 1) @ design
        for each, skipped in zip(self.models, (0, 1 + model.sources.shape[1]), strict=False):
            factor, vectors = np.zeros(gram[0].size), np.zeros((4, gram.shape[1]))
            _solve(gram, self._rows, skipped, each.coefficients, each.orders, factor, *vectors)


@kernel
def _design(
    levels: Array,
    ages: Ages,
    measured: Mask,
    sources: Numbers,
    anchors: Array,
    gram: Array,
    design: Array,
    counts: Array,
    start: int,
    inputs: int,
    lags: int,
    feedthrough: bool,
) -> None:
    """Fill in a row of features and targets for each row that a group can learn, and count them."""
    groups, width = sources.shape
    targets, size = width - inputs, design.shape[2]
    for group in range(groups):
        # Each anchor follows its channel's mean, as a level far from zero would cost the Gram matrix its precision.
        for index in range(width):
            at, newest = 1 + index, levels[sources[group, index], start + design.shape[1] - 1]
            if gram[group, at, at] > 0:
                shift = gram[group, 0, at] / gram[group, 0, 0]
                shift = (anchors[group, index] + shift) - anchors[group, index]
                anchors[group, index] += shift
                for other in range(size):
                    gram[group, at, other] -= shift * gram[group, 0, other]
                for other in range(size):
                    gram[group, other, at] -= shift * gram[group, other, 0]
            elif not gram[group, 0, 0] and not math.isnan(newest):
                anchors[group, index] = newest
        for row in range(design.shape[1]):
            column, out, usable = start + row, design[group, row], False
            for index in range(targets):
                channel = sources[group, index]
                known = measured[channel, column] and measured[channel, column - 1]
                usable |= known and ages[channel, column] > _KNOWN_LAGS
            if not usable:
                continue
            counts[group] += 1
            out[0] = 1.0
            for index in range(width):
                channel = sources[group, index]
                before, now = levels[channel, column - 1], levels[channel, column]
                change = now - before if ages[channel, column] > 0 else 0.0
                out[1 + index] = 0.0 if math.isnan(before) else before - anchors[group, index]
                if index < targets:
                    out[size - targets + index] = change
                elif feedthrough:
                    out[1 + width + index - targets] = change
            gather(levels, ages, sources[group], column - 1, lags, out, 1 + width + inputs)
            # A row with a jump in it is weighted down, or one jump would spoil the model for the whole of its memory.
            excess = 1.0
            for index in range(targets):
                at = size - targets + index
                largest, usual = out[at] * out[at], gram[group, at, at] / gram[group, 0, 0]
                for position in range(1 + width + inputs + index, size - targets, width):
                    largest = max(largest, out[position] * out[position])
                if usual > 0:
                    excess = max(excess, largest / (_JUMP * _JUMP * usual))
            for position in range(size if excess > 1 else 0):
                out[position] *= 1 / math.sqrt(excess)


@kernel
def _solve(
    gram: Array,
    rows: Array,
    skipped: int,
    coefficients: Array,
    orders: Numbers,
    factor: Array,
    inverses: Array,
    counted: Array,
    criteria: Array,
    solution: Array,
) -> None:
    """Fit each group's coefficients, without the first `skipped` features. The last five arrays are room to work."""
    groups, targets, features = coefficients.shape
    size = features + targets
    for group in range(groups):
        count, end = rows[group], skipped
        if count < _YOUNG:
            continue
        # Cholesky's method, column by column. Below the features' rows it leaves the targets' projections.
        while end < features and counted[end] + 1 <= count / _ROWS_FOR_A_FEATURE:
            pivot = gram[group, end, end] - dot(factor, end * size, factor, end * size, end)
            independent = pivot > _DEPENDENT * gram[group, end, end] and pivot > 1e-290
            inverses[end] = 1 / math.sqrt(pivot) if independent else 0.0
            for row in range(end + 1, size):
                rest = gram[group, end, row] - dot(factor, row * size, factor, end * size, end)
                factor[row * size + end] = rest * inverses[end]
            counted[end + 1] = counted[end] + independent
            end += 1
        orders[group] = 0
        for target in range(targets):
            row = features + target
            total = residual = gram[group, row, row] + 1e-290
            best = criteria[skipped] = 0.0
            for order in range(skipped + 1, end + 1):
                residual -= factor[row * size + order - 1] * factor[row * size + order - 1]
                penalty = 2 * counted[order] * count / (count - counted[order] - 1)
                criteria[order] = count * math.log(max(residual / total, _EXACT)) + penalty
                best = min(best, criteria[order])
            # A feature counts by the total weight of the orders that include it.
            weight = 0.0
            for order in range(end, skipped - 1, -1):
                if order < end:
                    solution[order] = weight * factor[row * size + order]
                if criteria[order] - best < _NEGLIGIBLE and (order == skipped or inverses[order - 1]):
                    weight += math.exp((best - criteria[order]) / (2 * _TEMPERATURE))
                    orders[group] = max(orders[group], order)
            for index in range(features - 1, skipped - 1, -1):
                value = solution[index] * inverses[index] if index < end else 0.0
                coefficients[group, target, index] = value / weight
                if value:
                    for other in range(index):
                        solution[other] -= value * factor[np.uint64(index * size + other)]
