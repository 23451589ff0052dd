"""A long autoregression of each channel's changes, from the Yule-Walker equations.

It reaches back far enough for daily and weekly cycles. Its statistics are one sum of products for each lag rather than
a matrix, and the Levinson-Durbin recursion solves it in a time that grows with the square of the lags. That yields
the model of every order. Those of the upper half are averaged, which lessens the noise of the farthest lags.
"""

import numpy as np

from koopstream.analysis.forecasting.autoregression import Autoregression
from koopstream.analysis.forecasting.kernels import dot, kernel
from koopstream.analysis.forecasting.past import Past
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array

_ROWS_FOR_A_LAG = 3
_AVERAGED_EVERY = 8  # orders
_YOUNG = 100  # with fewer rows than this there is no model


class YuleWalker(Stored):
    """`model` has one channel in each group, and no inputs. The sums forget over about `memory` rows."""

    STORED = ("learned", "_products", "_rows", "model")

    def __init__(self, model: Autoregression, memory: float) -> None:
        self.model, self._memory = model, memory
        self.learned = 0  # the rows before this one are in the sums
        self._products = np.zeros((len(model.sources), model.lags + 1))
        self._rows = np.zeros(len(model.sources))

    def learn(self, past: Past) -> None:
        """Add the rows that have come since the last call, and fit the model again."""
        model, count = self.model, past.count - self.learned
        changes = past.changes(model.sources[:, 0], self.learned - model.lags)
        # Forgetting tapers the signal itself, so the sums stay the autocorrelation of a signal and the model stable.
        changes *= np.exp(np.arange(1 - changes.shape[1], 1) / (2 * self._memory))
        unit = 1 << (changes.shape[1].bit_length() - 3)  # a small multiple of a power of two is quick to transform
        size = unit * (changes.shape[1] // unit + 1)
        spectrum = np.fft.rfft(changes, size) * np.fft.rfft(changes[:, model.lags :], size).conj()
        kept = np.exp(-count / self._memory)
        self._products = kept * self._products + np.fft.irfft(spectrum, size)[:, model.lags :: -1]
        measured = past.measured[model.sources[:, 0], self.learned - past.first : past.count - past.first]
        self._rows = kept * self._rows + measured.sum(axis=1)
        self.learned = past.count
        model.coefficients[:] = 0.0
        forward, backward = np.empty((2, model.lags))
        _levinson(self._products, self._rows, model.first_lag, model.coefficients, model.orders, forward, backward)


@kernel
def _levinson(
    products: Array, rows: Array, first_lag: int, coefficients: Array, orders: Numbers, forward: Array, backward: Array
) -> None:
    """The coefficients of the present order start `forward`, and end `backward` in the opposite order."""
    lags = len(forward)
    for group in range(len(products)):
        sums, most = products[group], min(lags, int(rows[group] / _ROWS_FOR_A_LAG))
        residual, order, averaged = sums[0], 0, 0
        orders[group] = -1
        while rows[group] >= _YOUNG and order < most and residual > 1e-10 * sums[0] + 1e-290:
            reflection = (sums[order + 1] - dot(backward, lags - order, sums, 1, order)) / residual
            for lag in range(order):
                ahead, behind = np.uint64(lag), np.uint64(lags - order + lag)
                first, second = forward[ahead], backward[behind]
                forward[ahead], backward[behind] = first - reflection * second, second - reflection * first
            forward[order] = backward[lags - order - 1] = reflection
            residual *= 1 - reflection * reflection
            order += 1
            if 2 * order >= most and (most - order) % _AVERAGED_EVERY == 0 and residual > 0:
                averaged += 1
                orders[group] = first_lag + order
                for lag in range(order):
                    at = np.uint64(first_lag + lag)
                    coefficients[group, 0, at] += (forward[lag] - coefficients[group, 0, at]) * (1 / averaged)
