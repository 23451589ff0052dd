"""K's own forecast, as a member of the blend."""

import numpy as np

from koopstream.analysis.history import History, Numbers
from koopstream.learning import forecasting
from koopstream.learning.arrays import Array, Mask
from koopstream.learning.model import Model
from koopstream.learning.settings import Settings

_USUAL = Settings()


class KMember:
    """Runs K's newest model. `relift` is as `Model.forecast` takes it."""

    def __init__(self, horizon: int, outputs: int, relift: bool | None) -> None:
        self.model: Model | None = None
        self._shape, self._relift = (horizon, outputs), relift
        # A forecast that the user has asked for is scored when the next row comes, and need not be made twice.
        self._latest: tuple[int, Array, Mask] | None = None

    @property
    def delays(self) -> int:
        """How many rows a state has, or 0 without a model."""
        return self.model.layout.settings.delays if self.model else 0

    @property
    def size(self) -> int:
        """About how many values one step of a forecast works on."""
        return max(self.model.layout.features, self.model.layout.span_bytes // 8) if self.model else 0

    @property
    def settings(self) -> Settings:
        return self.model.layout.settings if self.model else _USUAL

    def use(self, model: Model) -> None:
        if model is not self.model:
            self.model, self._latest = model, None

    def forget(self) -> None:
        self.model = self._latest = None

    def forecast(self, history: History, origins: Numbers, planned: Array | None = None) -> tuple[Array, Mask]:
        """Forecasts of (origins, horizon, outputs), and which diverged. One without a complete state is NaN."""
        single = len(origins) == 1 and planned is None
        if single and self._latest and self._latest[0] == origins[0]:
            return self._latest[1:]
        values, diverged = self._run(history, origins, planned)
        if single and values.nbytes < 1 << 20:
            self._latest = origins[0], values, diverged
        return values, diverged

    @np.errstate(all="ignore")
    def _run(self, history: History, origins: Numbers, planned: Array | None) -> tuple[Array, Mask]:
        model, usable = self.model, np.zeros(len(origins), dtype=bool)
        if model and len(origins):
            usable = history.unbroken(origins, self.delays)
            states = history.runs(origins[usable], self.delays)
            if planned is not None:
                inputs, scaling = model.layout.inputs, model.lifting.scaling
                planned = (planned[usable] - scaling.centre[inputs]) / scaling.scale[inputs]
            complete = ~np.isnan(states).any(axis=(1, 2))
            usable[usable] = complete
            if usable.all():
                return forecasting.run(model, states, self._shape[0], planned, self._relift)
        values, diverged = np.full((len(origins), *self._shape), np.nan), np.zeros(len(origins), dtype=bool)
        if model and usable.any():
            planned = None if planned is None else planned[complete]
            values[usable], diverged[usable] = forecasting.run(
                model, states[complete], self._shape[0], planned, self._relift
            )
        return values, diverged
