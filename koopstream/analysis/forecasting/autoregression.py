"""A linear model of the next change of some channels, and its forecasts.

The channels are split into *groups*, each with a model of its own. A group predicts its *targets* from its *sources*,
which are the targets followed by the inputs. Its features, in order, are:

1. the constant 1;
2. the newest value of each source, less its anchor;
3. the change of each input into the predicted row;
4. the last changes of all sources, newest first. Those from before a channel's episode count as zero.

This is the error-correction form of an autoregression. With all coefficients zero it is persistence, so that leaving
features out shrinks it towards persistence.
"""

import math

import numpy as np

from koopstream.analysis.forecasting.kernels import dot, helper, kernel
from koopstream.analysis.forecasting.past import Ages, Past
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array


class Autoregression(Stored):
    """`sources` is (groups, targets + inputs) of channel positions. Group by group, the targets are all the outputs."""

    STORED = ("coefficients", "orders", "anchors")

    def __init__(self, name: str, sources: Numbers, inputs: int, lags: int) -> None:
        self.name, self.sources, self.inputs, self.lags = name, np.ascontiguousarray(sources), inputs, lags
        groups, width = sources.shape
        self.first_lag = 1 + width + inputs  # where the last group of features starts
        self.coefficients = np.zeros((groups, width - inputs, self.first_lag + lags * width))
        self.orders = np.full(groups, -1, dtype=np.int64)  # how many leading features count; -1 while it is too young
        self.anchors = np.zeros((groups, width))

    def forecast(self, past: Past, origins: Numbers, planned: Array, out: Array, slots: Numbers, member: int) -> None:
        """Put the forecast from each origin in `out[slot, member]`, with NaN for a channel that it cannot forecast.

        `planned` is (origins, steps, inputs). With no steps, the inputs are held.
        """
        model = self.sources, self.anchors, self.coefficients.reshape(-1), self.orders
        width, features = self.sources.shape[1], self.coefficients.shape[2]
        work = np.empty(self.first_lag), np.empty(out.shape[2] * width + features), np.empty(width)
        _forecast(past.levels, past.ages, *model, origins - past.first, planned, out, slots, member, *work)


@helper
def gather(levels: Array, ages: Ages, sources: Numbers, column: int, lags: int, out: Array, start: int) -> None:
    """Write the last changes of the sources up to this column into `out`, from position `start` on."""
    width = len(sources)
    for index in range(width):
        channel = sources[index]
        known = max(0, min(lags, ages[channel, column]))
        for lag in range(known):
            at = np.uint64(column - lag - 1)
            out[np.uint64(start + lag * width + index)] = levels[channel, at + np.uint64(1)] - levels[channel, at]
        for lag in range(known, lags):
            out[start + lag * width + index] = 0.0


@kernel
def _forecast(
    levels: Array,
    ages: Ages,
    sources: Numbers,
    anchors: Array,
    coefficients: Array,
    orders: Numbers,
    columns: Numbers,
    planned: Array,
    out: Array,
    slots: Numbers,
    member: int,
    head: Array,
    changes: Array,
    level: Array,
) -> None:
    """The last three arrays are room to work in. `head` takes the features before the lags.

    Time runs backwards in `changes`, so the lags of each step are a window that moves towards its start.
    """
    (groups, width), horizon, first_lag = sources.shape, out.shape[2], len(head)
    targets, features = 1 + 2 * width - first_lag, len(changes) - horizon * width
    for origin in range(len(columns)):
        column, slot = columns[origin], slots[origin]
        for group in range(groups):
            used = max(0, orders[group] - first_lag)
            gather(levels, ages, sources[group], column, (used + width - 1) // width, changes, horizon * width)
            for index in range(width):
                value = levels[sources[group, index], column]
                level[index] = anchors[group, index] if math.isnan(value) else value
            head[0] = 1.0
            for step in range(horizon):
                at = (horizon - 1 - step) * width
                for index in range(width):
                    head[1 + index] = level[index] - anchors[group, index]
                for index in range(targets, width):
                    change = planned[origin, step, index - targets] - level[index] if planned.shape[1] else 0.0
                    change = 0.0 if math.isnan(change) else change
                    head[1 + width + index - targets] = changes[at + index] = change
                    level[index] += change
                for index in range(targets):
                    row = (group * targets + index) * features
                    change = dot(coefficients, row + first_lag, changes, at + width, used) + dot(
                        coefficients, row, head, 0, first_lag
                    )
                    alive = ages[sources[group, index], column] >= 0
                    changes[at + index] = change if alive else 0.0
                    level[index] += changes[at + index]
                    ready = alive and orders[group] >= 0
                    out[slot, member, step, group * targets + index] = level[index] if ready else math.nan
