"""The autoregressions that the blend runs beside K and persistence, and when they learn."""

from collections.abc import Sequence

import numpy as np

from koopstream.analysis.forecasting.autoregression import Autoregression
from koopstream.analysis.forecasting.least_squares import LEARNED_ROWS, LeastSquares
from koopstream.analysis.forecasting.past import Past
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.forecasting.yule_walker import YuleWalker
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array, Mask

_FEATURES = 170  # the most in one regression
_GRAM_ENTRIES = 1 << 20  # the most in all the Gram matrices of one regression, which leaves a wide field fewer members
_LONG_LAGS = 720
_LONG_ENTRIES = 1 << 15
_WAITING_VALUES = 1 << 18  # the most that wait to be learned


class Members(Stored):
    """They are fitted again at rows that depend only on the count of rows and the stride, never on the blocks."""

    STORED = ("_fitted", "_past", "_regressions", "_long")

    def __init__(self, outputs: Sequence[int], inputs: Sequence[int], feedthrough: bool) -> None:
        channels = len(outputs) + len(inputs)
        self._outputs, self._past, self._fitted = np.array(outputs, dtype=np.int64), Past(channels), 0
        self._regressions: list[LeastSquares] = []
        self._long: list[YuleWalker] = []
        driving = np.array(inputs, dtype=np.int64)
        alone = np.column_stack([self._outputs, np.tile(driving, (len(outputs), 1))])
        together = np.concatenate([self._outputs, driving])[None]

        def regress(name: str, sources: Numbers, lags: int, memory: float, of_changes: str | None = None) -> None:
            groups, width = sources.shape
            lags = min(lags, (_FEATURES - 1 - width - len(inputs)) // width)
            if lags > 0 and groups * ((lags + 2) * width + 1) ** 2 <= _GRAM_ENTRIES:
                model = Autoregression(name, sources, len(inputs), lags)
                self._regressions.append(LeastSquares(model, memory, feedthrough, of_changes))

        regress("recent past", alone, lags=8, memory=150)
        regress("own past", alone, lags=48, memory=2000, of_changes="own changes")
        if len(outputs) > 1:
            regress("all channels", together, lags=24, memory=5000)
        if (lags := min(_LONG_LAGS, _LONG_ENTRIES // len(outputs))) >= 100:
            self._long.append(YuleWalker(Autoregression("long past", alone[:, :1], 0, lags), memory=20_000))
        self.models = [model for each in self._regressions for model in each.models]
        self.models += [each.model for each in self._long]
        self._most_waiting = max(LEARNED_ROWS, _WAITING_VALUES // channels)
        self._filler = self._own_lags()

    def next_fit(self, stride: int) -> int:
        """The count of rows at which `fit` is due, which is beyond those that it has."""
        interval = min(max(4, self._fitted // 8), max(32, 16 * stride), self._most_waiting)
        return max(self._fitted + interval, self._past.count + 1)

    def extend(self, values: Array, starts: Mask) -> None:
        self._past.extend(values, starts, self._filler)

    @np.errstate(all="ignore")
    def fit(self, reach: int) -> None:
        """Learn the waiting rows, or only the latest of many. Forecasts may later start up to `reach` rows back."""
        past = self._past
        for regression in self._regressions:
            regression.learn(past, self._fitted)
        needed = past.count - reach
        for each in self._long:
            interval = min(past.count // 16, 8 * (past.count - self._fitted), self._most_waiting)
            if past.count - each.learned >= interval:
                each.learn(past)
            needed = min(needed, each.learned)
        past.release(needed - max(model.lags for model in self.models) - 2)
        self._fitted, self._filler = past.count, self._own_lags()

    def forecast(self, origins: Numbers, planned: Array | None, out: Array, slots: Numbers) -> None:
        """Put the forecasts in `out[slot, 1:]`. `planned` is (origins, horizon, inputs), or None to hold the inputs."""
        inputs = np.empty((0, 0, 0)) if planned is None else planned
        for member, model in enumerate(self.models, start=1):
            if planned is None or model.inputs:
                model.forecast(self._past, origins, inputs, out, slots, member)
            else:
                out[slots, member] = np.nan

    def restore(self, state: dict[str, object]) -> None:
        super().restore(state)
        self._filler = self._own_lags()

    def _own_lags(self) -> Array:
        """How each output's next change follows from its last ones, which is how its missing values are filled in."""
        channels = len(self._past.levels)
        for model in (each.models[1] for each in self._regressions if len(each.models) > 1):
            filler = np.zeros((channels, model.lags))
            filler[self._outputs] = np.nan_to_num(model.coefficients[:, 0, model.first_lag :: model.sources.shape[1]])
            return filler
        return np.zeros((channels, 0))
