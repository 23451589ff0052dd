"""One stream's scores, intervals, modes, alarms and advice. `fit` and the live predictor both run this."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from koopstream.analysis import advice
from koopstream.analysis.alarms import Alarm
from koopstream.analysis.cusum import CusumDetector
from koopstream.analysis.forecasts import OpenForecasts
from koopstream.analysis.history import History
from koopstream.analysis.oscillation import OscillationWatch
from koopstream.analysis.scoring import RECENT, Scorecard, Scores
from koopstream.errors import InputError
from koopstream.learning import forecasting, modes
from koopstream.learning.arrays import Array, Mask, real, rows_in_range, whole
from koopstream.learning.model import Model

_REMEMBERED = 400  # samples behind the residuals and the advice
_PIECE_BYTES = 16 << 20  # of spans worked on at once


@dataclass(frozen=True, eq=False)
class IntervalForecast:
    """A forecast from the newest sample, with the inputs held. Arrays are (horizon, outputs), in the user's units."""

    origin: int  # the newest sample, counting all that the analyst has observed from 0
    values: Array
    widths: Array | None  # the 90% interval is values ± widths; None, or NaN at a horizon, until errors are known
    diverged: bool


class StreamAnalysis:
    """Judges one stream's models against its samples. It is stepped by the samples alone, never by a clock.

    Give it each sample (`observe`) before any model that has learned that sample (`use`).

    `damping` is the damping ratio below which a strong mode raises an alarm. `memory`, which may be changed at any
    time, is about the most bytes of open forecasts: where one from every sample would take more, they are opened at
    every second sample, or third, and so on.
    """

    def __init__(
        self, horizon: int = 50, relift: bool | None = None, damping: float = 0.03, memory: int = 8 << 20
    ) -> None:
        if not 0 <= damping < 1:
            raise InputError(f"damping must be a ratio from 0 to below 1 (0.03 is 3%), not {damping!r}")
        self.horizon, self.relift, self.damping, self.memory = whole(horizon, "horizon"), relift, damping, memory
        self.model: Model | None = None
        self._history = History(0)
        self._broken = False  # the newest sample was unusable, so the next one follows nothing
        self._oscillations = OscillationWatch(damping)
        self._modes: list[modes.Mode] | None = None
        self._looked = 0  # the count of samples when the modes were last looked at
        self._used = 0  # and when the model came

    @property
    def samples(self) -> int:
        """How many have been observed."""
        return self._history.count

    def use(self, model: Model) -> None:
        """Go on with this model. If it has other channels or has started from nothing, the scores start again."""
        old, layout = self.model, model.layout
        if self._history.values.shape[1] != len(layout.channels) or (old and old.channels != model.channels):
            self._forget(len(layout.channels))
        if (
            self.model is None
            or 2 * model.pairs < self.model.pairs
            or (layout.span, layout.inputs) != (self.model.layout.span, self.model.layout.inputs)
        ):
            self._forecasts = OpenForecasts(self.horizon, layout.outputs, self.memory)
            self._changes = CusumDetector(model.outputs, layout.settings.delays)
            self._modes = None
        self.model, self._used = model, self.samples

    def observe(self, values: ArrayLike, starts: ArrayLike | None = None, *, forecast: bool = True) -> list[Alarm]:
        """Take the next samples, (m, channels), and return the alarms that they raise.

        `starts` (m,) marks the rows that do not follow the one before. A row that is not finite counts as a break.
        Without `forecast`, no forecast is opened from these samples, which saves most of the work.
        """
        rows = real(values, "samples")
        breaks = np.zeros(rows.shape[:1], dtype=bool) if starts is None else np.asarray(starts, dtype=bool)
        if rows.ndim != 2 or not rows.shape[1] or breaks.shape != rows.shape[:1]:
            raise InputError(f"samples must be (m, channels) and starts (m,), not {rows.shape} and {breaks.shape}")
        if not len(rows):
            return []
        if rows.shape[1] != self._history.values.shape[1]:
            self._forget(rows.shape[1])
        rows, breaks = self._usable(rows, breaks)
        span = self.model.layout.span_bytes if self.model else 8 * rows.shape[1]
        piece = max(1, min(self._room() * self._stride(), _PIECE_BYTES // span))
        # Of a large block, only the last forecasts could be among the last that are scored. A break costs a few.
        lost = int(breaks.sum()) * (self.model.layout.settings.delays if self.model else 0)
        wanted = self.horizon + (RECENT + lost) * self._stride() if forecast else 0
        worthwhile = self.samples + len(rows) - wanted
        alarms = []
        for start in range(0, len(rows), piece):
            since = self.samples
            self._history.extend(rows[start : start + piece], breaks[start : start + piece])
            if self.model:
                alarms += self._judge(self.model, since, max(since, worthwhile))
            self._history.trim(self._rows_to_keep())
        return alarms + self._look()

    def scores(self) -> Scores:
        return (self._forecasts.scorecard if self.model else Scorecard(self.horizon, 1, 0)).scores()

    def forecast(self) -> IntervalForecast | None:
        """From the newest model and sample; None without a model, or while the episode is shorter than its delays."""
        if self.model is None or self._broken:
            return None
        delays = self.model.layout.settings.delays
        origins = self._history.ends(delays, self.samples - 1)
        if not len(origins):
            return None
        states = self._history.runs(origins, delays)
        values, diverged = forecasting.run(self.model, states, self.horizon, relift=self.relift)
        return IntervalForecast(self.samples - 1, values[0], self._forecasts.calibration.widths, bool(diverged[0]))

    def modes(self, *, fresh: bool = False) -> list[modes.Mode]:
        """Strongest first, with residuals on the latest samples.

        Unless `fresh`, they are those that the alarm last looked at, which costs no eigen-solve.
        """
        if self.model and (fresh or self._modes is None):
            layout, history = self.model.layout, self._history
            count = min(_REMEMBERED, max(round(self.model.remembered), 50), _PIECE_BYTES // layout.span_bytes + 2)
            spans = history.runs(history.ends(layout.span[0], 0)[-count:], layout.span[0])
            self._modes = modes.ranked(self.model, self.model.dt or 1.0, spans)
        return self._modes or []

    def advice(self) -> list[str]:
        """Sentences for the user. They may quote a channel's name, so print them as untrusted text."""
        if self.model is None or not len(self._history.values):
            return []
        latest = self._history.longest_episode()[-_REMEMBERED:]
        return advice.on_scores(self.scores(), self.model) + advice.on_delays(self.model, latest)

    def _forget(self, channels: int) -> None:
        self._history, self.model, self._modes = History(channels, self.samples), None, None
        self._oscillations = OscillationWatch(self.damping)

    def _usable(self, rows: Array, breaks: Mask) -> tuple[Array, Mask]:
        """With each unusable row made an episode of its own, in which nothing can be scored."""
        bad = ~rows_in_range(rows)
        if self._broken or bad.any():
            breaks = breaks | bad | np.concatenate([[self._broken], bad[:-1]])
            rows, self._broken = np.where(bad[:, None], 0.0, rows), bool(bad[-1])
        return rows, breaks

    def _room(self) -> int:
        """How many forecasts fit into `memory`."""
        return max(1, self.memory // (8 * self.horizon * self._history.values.shape[1]))

    def _stride(self) -> int:
        return math.ceil(self.horizon / self._room())

    def _rows_to_keep(self) -> int:
        needed = self.horizon + (self.model.layout.settings.delays if self.model else 1)
        return max(needed, min(_REMEMBERED, _PIECE_BYTES // (8 * self._history.values.shape[1])))

    @np.errstate(all="ignore")
    def _judge(self, model: Model, since: int, first_origin: int) -> list[Alarm]:
        history, delays, stride = self._history, model.layout.settings.delays, self._stride()
        scale = self._scale(model)
        self._forecasts.score(history, scale, stride)
        origins = history.ends(delays, first_origin)
        origins = origins[(origins % stride == 0) & ((history.following(origins) > 0) | (origins == self.samples - 1))]
        if len(origins):
            self._forecasts.open(model, history, origins, self.relift)
            self._forecasts.score(history, scale, stride)
        ends = history.ends(delays + 1, since)
        if model.layout.settings.forgetting < 1 or model.layout.settings.window:
            # A model with a short memory is partly luck. Held for long, one unlucky one would look like a change.
            ends = ends[ends < self._used + max(50, 2 * model.remembered)]
        # With fewer pairs than features a model's errors tell of its youth, not of the plant.
        if not len(ends) or model.pairs < min(model.layout.features, 200):
            return []
        errors = advice.one_step_errors(model, history.runs(ends, delays + 1))
        return self._changes.step(ends, errors, scale, 1e-6 * scale)

    def _scale(self, model: Model) -> Array:
        """A size for each output, so that volts do not swamp hertz. A raw model has none of its own."""
        if not model.layout.settings.raw:
            scale = model.lifting.scaling.scale
        else:
            scale = self._history.values.std(axis=0)
            scale = np.where(scale > 1e-12 * np.abs(self._history.values[-1]), scale, 1.0)
        return scale[model.layout.outputs] if model.layout.inputs else scale

    def _look(self) -> list[Alarm]:
        if self.model is None or self._used < self._looked:
            return []
        # An eigen-solve grows with the cube of the size, and all else with its square.
        size = self.model.layout.state_features
        if self.samples - self._looked < max(25, min(size * size // 200, 2 * size)):
            return []
        self._looked = self.samples
        return self._oscillations.step(self.samples - 1, self.model, self.modes(fresh=True))
