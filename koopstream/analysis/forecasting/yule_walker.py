"""A long autoregression of each channel's changes, from the Yule-Walker equations.

It reaches back far enough for daily and weekly cycles. Its statistics are one sum of products for each lag rather than
a matrix, and the Levinson-Durbin recursion solves it in a time that grows with the square of the lags. It is always
stable.
"""

import numpy as np

from koopstream.analysis.forecasting.autoregression import Autoregression, dot
from koopstream.analysis.forecasting.past import Past
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled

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
        size = 1 << (changes.shape[1] - 1).bit_length()
        spectrum = np.fft.rfft(changes, size) * np.fft.rfft(changes[:, model.lags :], size).conj()
        kept = np.exp(-count / self._memory)
        self._products = kept * self._products + np.fft.irfft(spectrum, size)[:, model.lags :: -1]
        measured = past.measured[model.sources[:, 0], self.learned - past.first : past.count - past.first]
        self._rows = kept * self._rows + measured.sum(axis=1)
        self.learned = past.count
        _levinson(self._products, self._rows, model.first_lag, model.coefficients, model.orders)


@compiled
def _levinson(products: Array, rows: Array, first_lag: int, coefficients: Array, orders: Numbers) -> None:
    lags = products.shape[1] - 1
    forward, backward = np.zeros(lags), np.zeros(lags)
    for group in range(len(products)):
        sums, count = products[group], rows[group]
        if count < _YOUNG or not sums[0] > 1e-290:
            orders[group] = -1
            continue
        residual, end, n, mean = sums[0], 0, 1, np.zeros(lags)
        while end < min(lags, count / 3) and residual > 1e-10 * sums[0]:
            reflection = (sums[end + 1] - dot(backward, lags - end, sums, 1, end)) / residual
            if not abs(reflection) < 1:
                break
            _raise_order(forward, backward, end, reflection)
            residual *= 1 - reflection * reflection
            end += 1
            if end % 8 == 0 and end >= (1 - 0.5) * min(lags, count / 3):
                n += 1
                for lag in range(end):
                    mean[lag] += forward[lag]
        orders[group] = first_lag + end
        for lag in range(lags):
            coefficients[group, 0, first_lag + lag] = (forward[lag] + mean[lag]) / n if lag < end else 0.0


@compiled
def _raise_order(forward: Array, backward: Array, order: int, reflection: float) -> None:
    """One step of the recursion. The coefficients start `forward`, and end `backward` in the opposite order."""
    ahead, behind = forward[:order], backward[len(backward) - order :]
    for index in range(order):
        first, second = ahead[index], behind[index]
        ahead[index], behind[index] = first - reflection * second, second - reflection * first
    forward[order] = backward[len(backward) - order - 1] = reflection
