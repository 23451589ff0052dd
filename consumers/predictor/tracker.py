"""One stream's StreamAnalysis, and its findings in the form of reports."""

import itertools
import time

import numpy as np

from consumers.predictor.backlog import Piece
from consumers.report import (
    MOST_CHANNELS,
    MOST_EIGENVALUES,
    MOST_MODES,
    MOST_ROWS,
    MOST_VALUES,
    Latency,
    Report,
    ReportedForecast,
    ReportedMode,
    ReportedScores,
    evenly,
)
from koopstream.analysis.alarms import Alarm
from koopstream.analysis.history import Numbers
from koopstream.analysis.scoring import Scores
from koopstream.analysis.stream_analysis import IntervalForecast, StreamAnalysis
from koopstream.learning.arrays import Array, Complex, Mask
from koopstream.learning.modes import Mode
from koopstream.wire.alarms import AlarmBody
from koopstream.wire.events import Samples

_TIMED = 500  # messages behind the latency figures


class Tracker:
    def __init__(self, analysis: StreamAnalysis) -> None:
        self.analysis = analysis
        self._recent = _Recent(0)
        self._advice: tuple[str, ...] = ()
        self._origin: tuple[int, int, float | None] = (0, 0, None)  # the newest samples' epoch, pairs and due
        self._unanswered: list[float] = []  # when each message was due that no forecast has taken in yet
        self._latencies = np.empty(0, dtype=np.float32)
        self._described: tuple[list[Mode], Complex, tuple[ReportedMode, ...]] | None = None

    def step(self, pieces: list[Piece]) -> list[AlarmBody]:
        alarms = []
        for piece in pieces:
            if piece.before:
                self.analysis.use(piece.before)
            for _, run in itertools.groupby(piece.samples, key=lambda samples: samples.values.shape[1]):
                alarms += self._observe(list(run))
            if piece.after:
                self.analysis.use(piece.after)
        return alarms

    def review(self) -> None:
        """Bring up to date what is too slow to work out for each report."""
        self.analysis.modes(fresh=True)
        self._advice = tuple(self.analysis.advice())

    def report(self) -> Report | None:
        """None until there is a model."""
        model, horizon = self.analysis.model, self.analysis.horizon
        if model is None:
            return None
        recent = self._recent_of(len(model.channels))
        _, outputs, columns = np.intersect1d(model.layout.outputs, recent.positions, True, return_indices=True)
        positions = recent.positions[columns].tolist()
        steps = evenly(horizon, MOST_VALUES // len(recent.positions))
        eigenvalues, modes = self._modes(outputs)
        outlook = self.analysis.forecast()
        epoch, sampled, due = self._origin
        return Report(
            epoch=model.epoch,
            pairs=max(model.pairs, sampled * (epoch == model.epoch)),
            model_pairs=model.pairs,
            horizon=horizon,
            steps=(steps + 1).astype(float),
            channels=tuple(model.channels[position] for position in positions),
            positions=tuple(positions),
            outputs=len(model.layout.outputs),
            recent=recent.values[:, columns],
            breaks=tuple((np.flatnonzero(recent.starts[1:]) + 1).tolist()),
            forecast=_forecast(outlook, steps, outputs) if outlook else None,
            scores=_scores(self.analysis.scores(), steps, outputs),
            eigenvalues=eigenvalues,
            modes=modes,
            advice=self._advice,
            dt=model.dt,
            due=due,
            latency_ms=self._latency(answered=outlook is not None),
        )

    def _observe(self, run: list[Samples]) -> list[AlarmBody]:
        values, starts = np.concatenate([each.values for each in run]), np.concatenate([each.starts for each in run])
        self._recent_of(values.shape[1]).extend(values, starts)
        self._origin = run[-1].epoch, run[-1].pairs, run[-1].due
        self._unanswered += [each.due for each in run if each.due is not None]
        del self._unanswered[:-_TIMED]
        alarms = self.analysis.observe(values, starts)
        return [_alarm(alarm, run[-1].pairs - (self.analysis.samples - 1 - alarm.sample)) for alarm in alarms]

    def _recent_of(self, width: int) -> "_Recent":
        if width != self._recent.width:
            self._recent, self._described = _Recent(width), None
        return self._recent

    def _modes(self, outputs: Numbers) -> tuple[Complex, tuple[ReportedMode, ...]]:
        """The eigenvalues are read off the modes, as the newest model's own would cost an eigen-solve each time."""
        modes = self.analysis.modes()
        if self._described is None or self._described[0] is not modes:
            upper = np.array([mode.eigenvalue for mode in modes], dtype=complex)
            both = np.concatenate([upper, upper[upper.imag != 0].conj()])
            strongest = tuple(
                ReportedMode(m.frequency_hz, m.growth_rate, m.damping_ratio, m.amplitude, m.shape[outputs], m.residual)
                for m in modes[:MOST_MODES]
            )
            self._described = modes, both[np.argsort(-np.abs(both), kind="stable")[:MOST_EIGENVALUES]], strongest
        return self._described[1:]

    def _latency(self, answered: bool) -> Latency | None:
        """Every message is timed, not just the newest, or a predictor that fell behind would look prompt."""
        if answered and self._unanswered:
            waits = 1e3 * (time.time() - np.array(self._unanswered))
            self._latencies = np.concatenate([self._latencies, waits], dtype=np.float32)[-_TIMED:]
            self._unanswered.clear()
        if not len(self._latencies):
            return None
        ordered = np.sort(self._latencies)
        return Latency(*(float(ordered[-1 - int(above * len(ordered))]) for above in (0.5, 0.01, 0.0)))


class _Recent:
    """The last rows of the channels that a report has room for."""

    def __init__(self, width: int) -> None:
        self.width, self.positions = width, evenly(width, MOST_CHANNELS)
        self.values: Array = np.empty((0, len(self.positions)))
        self.starts: Mask = np.empty(0, dtype=bool)

    def extend(self, values: Array, starts: Mask) -> None:
        rows = min(MOST_ROWS, MOST_VALUES // len(self.positions))
        self.values = np.concatenate([self.values, values[-rows:, self.positions]])[-rows:]
        self.starts = np.concatenate([self.starts, starts[-rows:]])[-rows:]


def _forecast(outlook: IntervalForecast, steps: Numbers, outputs: Numbers) -> ReportedForecast:
    kept = np.ix_(steps, outputs)
    values = outlook.values[kept]
    if outlook.widths is None:
        return ReportedForecast(values, outlook.diverged)
    return ReportedForecast(values, outlook.diverged, values - outlook.widths[kept], values + outlook.widths[kept])


def _scores(scores: Scores, steps: Numbers, outputs: Numbers) -> ReportedScores:
    if not scores.scored:
        return ReportedScores(0, scores.diverged)
    return ReportedScores(
        scores.scored,
        scores.diverged,
        scores.mse,
        scores.persistence_mse,
        scores.relative_error,
        None if np.isnan(scores.coverage) else scores.coverage,
        scores.mse_by_channel[outputs],
        scores.persistence_mse_by_channel[outputs],
        scores.mse_by_horizon[steps],
        scores.persistence_mse_by_horizon[steps],
    )


def _alarm(alarm: Alarm, pairs: int) -> AlarmBody:
    numbers = {name: float(alarm.details[name]) for name in ("frequency_hz", "damping_ratio") if name in alarm.details}
    return AlarmBody(alarm.kind, alarm.message, max(pairs, 0), time.time(), **numbers)
