"""One stream's oscillations, forecasts, alarms and advice. `Analyzer`, `fit` and the predictor all run this."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from koopstream.analysis import advice
from koopstream.analysis.alarms import Alarm
from koopstream.analysis.forecasting.forecast import IntervalForecast
from koopstream.analysis.forecasting.forecaster import Forecaster
from koopstream.analysis.forecasting.scoring import Scores
from koopstream.analysis.model_check import ModelCheck
from koopstream.analysis.options import AnalysisOptions
from koopstream.analysis.oscillations.oscillation import Oscillation
from koopstream.analysis.oscillations.tracker import OscillationTracker
from koopstream.analysis.sensor_alarms import SensorAlarms
from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.learning.archive import Record
from koopstream.learning.arrays import Array
from koopstream.learning.model import Model
from koopstream.learning.modes import Mode
from koopstream.state import State

_PARTS = "oscillations", "forecaster", "sensors", "model_check"
_WIDEST_STRIDE = 1000


class StreamAnalysis:
    """It is stepped by the samples alone, never by a clock, and it works with or without a model of K.

    Give it each row (`update`) before any model that has learned that row (`use`). `inputs` are positions among the
    `channels`, and `feedthrough` is the model setting of that name.
    """

    def __init__(
        self,
        channels: Sequence[str],
        inputs: Sequence[int] = (),
        *,
        dt: float | None = None,
        units: Sequence[str] | None = None,
        options: AnalysisOptions | None = None,
        feedthrough: bool = True,
    ) -> None:
        self.channels, self.inputs, self.units = tuple(channels), tuple(inputs), tuple(units) if units else None
        self.options, self.feedthrough = options or AnalysisOptions(), feedthrough
        self.outputs = sorted(set(range(len(self.channels))) - set(self.inputs))
        self.samples = 0  # rows so far
        self.time = math.nan  # of the newest
        self._output_names = tuple(self.channels[at] for at in self.outputs)
        self._oscillations = OscillationTracker(
            self.channels, self.inputs, dt=dt, units=self.units, damping=self.options.damping, band=self.options.band
        )
        self._forecaster = Forecaster(
            len(self.channels),
            self.inputs,
            horizon=self.options.horizon,
            method=self.options.method,
            feedthrough=feedthrough,
        )
        self._sensors = SensorAlarms(self.channels, self.inputs)
        self._model_check = ModelCheck(self._output_names, len(self.channels))
        self._active: dict[str, Alarm] = {}
        self._paused = False  # whether the forecaster has missed the newest rows

    @property
    def model(self) -> Model | None:
        return self._model_check.model

    @property
    def dt(self) -> float | None:
        return self._oscillations.dt

    @dt.setter
    def dt(self, dt: float | None) -> None:
        self._oscillations.dt = dt

    @property
    def memory(self) -> int:
        """About the most bytes of forecasts that wait for their truth. It may be changed at any time."""
        return self._forecaster.memory

    @memory.setter
    def memory(self, size: int) -> None:
        self._forecaster.memory = size

    @property
    def stride(self) -> int:
        """The least spacing, in rows, of the forecasts that are scored."""
        return self._forecaster.stride

    @stride.setter
    def stride(self, rows: int) -> None:
        self._forecaster.stride = rows

    @property
    def effort(self) -> float:
        """From 0 to 1. Lowering it scores fewer forecasts and refreshes the estimates less often; alarms go on.

        At 0 the forecasts pause, and later take the rows that they have missed for a gap.
        """
        return self._oscillations.effort

    @effort.setter
    def effort(self, share: float) -> None:
        self._oscillations.effort, self.stride = share, round(1 / max(share, 1 / _WIDEST_STRIDE))

    def fits(self, model: Model) -> bool:
        """Whether a model has this analysis's channels and inputs. Another one needs a new analysis."""
        return model.channels == self.channels and tuple(model.layout.inputs) == self.inputs

    def use(self, model: Model) -> None:
        """Go on with this model of K."""
        if not self.fits(model):
            raise InputError("the model has other channels or inputs than the analysis")
        self.dt = model.dt or self.dt
        self._forecaster.use(model)
        self._model_check.use(model, self.samples)

    def update(self, block: Block) -> list[Alarm]:
        """Take the next rows, and return the alarms that they raise or clear, in order."""
        if not len(block):
            return []
        if block.values.shape[1] != len(self.channels):
            raise InputError(f"the rows have {block.values.shape[1]} channels, not {len(self.channels)}")
        first = self.samples
        self._update_forecasts(block)
        found = self._sensors.update(block, first) + self._oscillations.update(block)
        found += self._model_check.update(block, first)
        self.samples, self.time = first + len(block), float(block.times[-1])
        alarms = [
            replace(alarm, time=float(block.times[max(alarm.sample - first, 0)])) if math.isnan(alarm.time) else alarm
            for alarm in sorted(found, key=lambda alarm: alarm.sample)
        ]
        for alarm in alarms:
            if alarm.state == "active":
                self._active[alarm.id] = alarm
            else:
                self._active.pop(alarm.id, None)
        return alarms

    def _update_forecasts(self, block: Block) -> None:
        was_paused, self._paused = self._paused, self.effort == 0
        if not self._paused:
            self._forecaster.update(replace(block, starts=np.r_[True, block.starts[1:]]) if was_paused else block)

    def active_alarms(self) -> list[Alarm]:
        """As they were raised, oldest first."""
        return list(self._active.values())

    def oscillations(self) -> list[Oscillation]:
        """The estimates with a long memory, strongest first."""
        return self._oscillations.oscillations()

    def recent_oscillations(self) -> list[Oscillation]:
        """The estimates with a short memory, on which the alarms rest."""
        return self._oscillations.recent()

    def spectrum(self) -> tuple[Array, Array]:
        """Frequencies, and the power density of the scaled signal at each."""
        return self._oscillations.spectrum()

    def forecast(self, inputs: Array | None = None) -> IntervalForecast | None:
        """From the newest row, with these planned inputs or else with the last ones held."""
        forecast = None if self._paused else self._forecaster.forecast(inputs)
        return forecast and replace(forecast, channels=self._output_names)

    def scores(self) -> Scores:
        return self._forecaster.scores()

    def weights(self) -> dict[str, float]:
        """The share of the forecast that each member of the blend carries."""
        return self._forecaster.weights()

    def modes(self, *, fresh: bool = False) -> list[Mode]:
        """K's own, strongest first. Unless `fresh`, they may be an earlier model's, which saves an eigen-solve."""
        return self._model_check.modes(fresh)

    def advice(self) -> list[str]:
        return advice.on_scores(self.scores(), bool(self.inputs))

    def state(self) -> State:
        """All that `from_state` needs to go on exactly, with the model of K that is in use."""
        return {
            **{name: getattr(self, name) for name in ("channels", "inputs", "units", "dt", "feedthrough")},
            "options": asdict(self.options),
            "samples": self.samples,
            "time": self.time,
            "paused": self._paused,
            "model": self.model and vars(self.model.record()),
            "active": [asdict(alarm) for alarm in self._active.values()],
            **{name: getattr(self, f"_{name}").state() for name in _PARTS},
        }

    @classmethod
    def from_state(cls, state: State, options: AnalysisOptions | None = None) -> "StreamAnalysis":
        """With other `options` than those stored, only another horizon or method makes the forecasts start again."""
        arguments = {name: state[name] for name in ("channels", "inputs", "units", "dt", "feedthrough")}
        stored = AnalysisOptions(**state["options"])
        analysis = cls(**arguments, options=options or stored)
        same_forecasts = (analysis.options.horizon, analysis.options.method) == (stored.horizon, stored.method)
        analysis.samples, analysis.time = state["samples"], state["time"]
        analysis._paused = state["paused"]
        analysis._active = {alarm["id"]: Alarm(**alarm) for alarm in state["active"]}
        for name in _PARTS:
            if name != "forecaster" or same_forecasts:
                getattr(analysis, f"_{name}").restore(state[name])
        if state["model"]:
            analysis._model_check.model = Model.from_record(Record(**state["model"]))
            analysis._forecaster.use(analysis._model_check.model)
        return analysis
