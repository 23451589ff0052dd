"""The findings of one stream's analysis in the form of a report, thinned to a size that any reader accepts."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from consumers.predictor.description import Description
from consumers.predictor.recent_rows import RecentRows, breaks_in
from consumers.report import (
    MOST_EIGENVALUES,
    MOST_MODES,
    MOST_OSCILLATIONS,
    MOST_ROWS,
    MOST_VALUES,
    SHRUNK,
    Latency,
    Report,
    ReportedForecast,
    ReportedMode,
    ReportedOscillation,
    ReportedScores,
    Spectrum,
    Weight,
    evenly,
)
from koopstream.analysis.forecasting.forecast import IntervalForecast
from koopstream.analysis.forecasting.scoring import Scores
from koopstream.analysis.oscillations.oscillation import Oscillation
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.learning.arrays import Complex

_TIMED = 500  # messages behind the latency figures

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Position:
    """How far the analysis has come in the stream."""

    epoch: int = 0
    pairs: int = 0
    model_pairs: int = 0
    due: float | None = None  # of the newest sample


class Reporter:
    """`report` is cheap enough for every turn. It repeats what the last `review` has worked out."""

    def __init__(self, analysis: StreamAnalysis, recent: RecentRows) -> None:
        self._analysis, self._recent = analysis, recent
        self._steps = evenly(analysis.options.horizon, MOST_VALUES // len(recent.kept_outputs))
        self._reviewed = 0, analysis.dt  # the rows and the dt behind the oscillations
        self._oscillations: tuple[ReportedOscillation, ...] = ()
        self._recent_oscillations: tuple[ReportedOscillation, ...] = ()
        self._spectrum: Spectrum | None = None
        self._eigenvalues: Complex = np.empty(0, dtype=complex)
        self._modes: tuple[ReportedMode, ...] = ()
        self._advice: tuple[str, ...] = ()
        self._unanswered: list[float] = []  # when each message was due that no forecast has taken in yet
        self._latencies = np.empty(0, dtype=np.float32)

    def expect(self, dues: Iterable[float | None]) -> None:
        """Every message is timed, not just the newest, or a predictor that fell behind would look prompt."""
        self._unanswered += [due for due in dues if due is not None]
        del self._unanswered[:-_TIMED]

    def review(self) -> None:
        """Bring the oscillations, the spectrum, K's modes and the advice up to date."""
        analysis, kept = self._analysis, self._recent.kept_outputs
        if self._reviewed != (analysis.samples, analysis.dt):
            self._reviewed = analysis.samples, analysis.dt
            self._oscillations = _oscillations(analysis.oscillations(), kept)
            self._recent_oscillations = _oscillations(analysis.recent_oscillations(), kept)
            frequencies, density = analysis.spectrum()
            self._spectrum = Spectrum(frequencies, density) if len(frequencies) else None
        modes = analysis.modes(fresh=True)
        # The eigenvalues are read off the modes, as the model's own would cost a second eigen-solve.
        upper = np.array([mode.eigenvalue for mode in modes], dtype=complex)
        both = np.concatenate([upper, upper[upper.imag != 0].conj()])
        self._eigenvalues = both[np.argsort(-np.abs(both), kind="stable")[:MOST_EIGENVALUES]]
        self._modes = tuple(
            ReportedMode(m.frequency_hz, m.growth_rate, m.damping_ratio, m.amplitude, m.shape[kept], m.residual)
            for m in modes[:MOST_MODES]
        )
        self._advice = tuple(analysis.advice())

    def report(self, description: Description, position: Position, notes: Sequence[str]) -> Report:
        """`notes` are the predictor's own, and follow the analysis's advice."""
        analysis, recent = self._analysis, self._recent
        kept, width = recent.kept_outputs, len(recent.kept_outputs)
        start = max(recent.begin, recent.end - min(MOST_ROWS, MOST_VALUES // width))
        rows, names = recent.between(start, recent.end), [description.channels[at] for at in recent.positions]
        forecast, scores = analysis.forecast(), analysis.scores()
        weights = sorted(analysis.weights().items(), key=lambda item: -item[1])
        return Report(
            **vars(position),
            horizon=analysis.options.horizon,
            steps=(self._steps + 1).astype(float),
            channels=tuple(names[:width]),
            positions=tuple(recent.positions[:width]),
            outputs=len(description.channels) - len(description.inputs),
            samples=recent.end,
            recent=rows.values[:, :width],
            times=rows.times,
            breaks=breaks_in(rows),
            set_aside=recent.set_aside_between(start, recent.end, recent.positions),
            input_channels=tuple(names[width:]),
            input_positions=tuple(recent.positions[width:]),
            recent_inputs=rows.values[:, width:] if names[width:] else None,
            oscillations=self._oscillations,
            recent_oscillations=self._recent_oscillations,
            spectrum=self._spectrum,
            damping_threshold=analysis.options.damping,
            forecast=_forecast(forecast, self._steps, kept) if forecast else None,
            scores=_scores(scores, self._steps, kept),
            k_mse=_known(scores.k_mse),
            weights=tuple(Weight(member, float(weight)) for member, weight in weights),
            eigenvalues=self._eigenvalues,
            modes=self._modes,
            advice=(*self._advice, *notes),
            shrunk=SHRUNK in notes,
            dt=description.dt,
            latency_ms=self._latency(answered=forecast is not None),
        )

    def _latency(self, answered: bool) -> Latency | None:
        if answered and self._unanswered:
            waits = 1e3 * (time.time() - np.array(self._unanswered))
            self._latencies = np.concatenate([self._latencies, waits], dtype=np.float32)[-_TIMED:]
            self._unanswered.clear()
        if not len(self._latencies):
            return None
        ordered = np.sort(self._latencies)
        return Latency(*(float(ordered[-1 - int(above * len(ordered))]) for above in (0.5, 0.01, 0.0)))


def _oscillations(found: Sequence[Oscillation], kept: Indices) -> tuple[ReportedOscillation, ...]:
    return tuple(
        ReportedOscillation(
            each.frequency_hz,
            each.frequency_interval_hz,
            each.damping_ratio,
            each.damping_interval,
            each.amplitude,
            each.channel,
            each.shape[kept],
            each.share,
            each.harmonic_of,
        )
        for each in found[:MOST_OSCILLATIONS]
    )


def _forecast(forecast: IntervalForecast, steps: Indices, kept: Indices) -> ReportedForecast:
    values, lower, upper = (array[np.ix_(steps, kept)] for array in (forecast.values, forecast.lower, forecast.upper))
    if np.isnan(lower).all():
        return ReportedForecast(values, forecast.diverged)
    return ReportedForecast(values, forecast.diverged, lower, upper)


def _scores(scores: Scores, steps: Indices, kept: Indices) -> ReportedScores:
    if not scores.scored:
        return ReportedScores(0, scores.diverged)
    return ReportedScores(
        scores.scored,
        scores.diverged,
        scores.mse,
        scores.persistence_mse,
        scores.relative_error,
        _known(scores.coverage),
        scores.mse_by_channel[kept],
        scores.persistence_mse_by_channel[kept],
        scores.mse_by_horizon[steps],
        scores.persistence_mse_by_horizon[steps],
    )


def _known(value: float | None) -> float | None:
    return None if value is None or math.isnan(value) else value
