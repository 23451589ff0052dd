"""What a predictor says about a stream: the bodies of report and alarm messages, as docs/reports.md gives them.

Every float, and every array, may hold NaN or infinity unless its comment says otherwise.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from consumers import bodies
from koopstream.errors import InputError
from koopstream.learning.arrays import Array, Complex, positive

MOST_CHANNELS = 200
MOST_ROWS = 300  # of measured samples
MOST_VALUES = 40_000  # in one array of rows by channels
MOST_EIGENVALUES = 1000
MOST_MODES = 12


def evenly(count: int, most: int) -> NDArray[np.intp]:
    """At most `most` evenly spaced positions among `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


@dataclass(frozen=True)
class Latency:
    """In milliseconds."""

    p50: float
    p99: float
    max: float


@dataclass(frozen=True, eq=False)
class ReportedForecast:
    values: Array  # (steps, channels), in the user's units
    diverged: bool = False
    lower: Array | None = None  # the 90% interval, shaped like `values`; None until errors have calibrated it
    upper: Array | None = None


@dataclass(frozen=True, eq=False)
class ReportedScores:
    """Over the recent scored forecasts, in the user's units. The errors are None until one has been scored."""

    scored: int = 0
    diverged: int = 0
    mse: float | None = None
    persistence_mse: float | None = None
    relative_error: float | None = None  # of the scaled errors, ours over persistence's: below 1 is better
    coverage: float | None = None  # the share of measured values that fell inside their 90% interval
    channel_mse: Array | None = None  # (channels,)
    channel_persistence_mse: Array | None = None
    step_mse: Array | None = None  # (steps,)
    step_persistence_mse: Array | None = None


@dataclass(frozen=True, eq=False)
class ReportedMode:
    frequency_hz: float  # in cycles a sample where the stream has no dt
    growth_rate: float
    damping_ratio: float
    amplitude: float
    shape: Complex  # (channels,)
    residual: float | None = None


@dataclass(frozen=True, eq=False)
class Report:
    """Arrays have a column for each of `channels`, and those about the future a row for each of `steps`."""

    epoch: int
    pairs: int  # the stream's pair count at the newest sample, which is the forecast's origin
    model_pairs: int  # the pairs that the model had learned
    horizon: int
    steps: Array  # the steps ahead that are kept: 1, 2, ..., horizon unless that would be too large
    channels: tuple[str, ...]  # the predicted channels that are kept: all, unless the stream is very wide
    positions: tuple[int, ...]  # where each of those stands among the stream's channels
    outputs: int  # how many channels are predicted, kept or not
    recent: Array  # (rows, channels): measured samples, oldest first, of which the last is the origin
    scores: ReportedScores
    eigenvalues: Complex  # largest first
    breaks: tuple[int, ...] = ()  # the rows of `recent` that do not follow the row before
    forecast: ReportedForecast | None = None  # None until there are enough samples to start from
    modes: tuple[ReportedMode, ...] = ()  # strongest first
    advice: tuple[str, ...] = ()
    dt: float | None = None  # positive and finite
    due: float | None = None  # when the newest sample was due at its producer, in seconds since 1970
    latency_ms: Latency | None = None  # from sample to forecast, over the recent messages

    def __post_init__(self) -> None:
        width, steps = len(self.channels), self.steps.size
        if not width or len(self.positions) != width or len(self.modes) > MOST_MODES:
            raise InputError(f"a report needs channels, a position for each, and at most {MOST_MODES} modes")
        if self.dt is not None:
            positive(self.dt, "report.dt")
        rows = self.recent.size // width
        if any(row >= rows for row in self.breaks):
            raise InputError("report.breaks must be rows of report.recent")
        _expect((steps,), steps=self.steps)
        _expect((rows, width), recent=self.recent)
        scores, forecast = self.scores, self.forecast
        _expect((steps,), step_mse=scores.step_mse, step_persistence_mse=scores.step_persistence_mse)
        _expect((width,), channel_mse=scores.channel_mse, channel_persistence_mse=scores.channel_persistence_mse)
        for mode in self.modes:
            _expect((width,), shape=mode.shape)
        if forecast is not None:
            _expect((steps, width), values=forecast.values, lower=forecast.lower, upper=forecast.upper)
            if (forecast.lower is None) != (forecast.upper is None):
                raise InputError("report.forecast needs both ends of its interval, or neither")

    @property
    def spectral_radius(self) -> float | None:
        with np.errstate(over="ignore"):
            return float(np.abs(self.eigenvalues).max()) if len(self.eigenvalues) else None

    def to_body(self) -> dict[str, Any]:
        return dict(bodies.to_body(self))

    @classmethod
    def from_body(cls, body: Any) -> "Report":
        """Raises ValueError, and nothing else, for a body that is not a report."""
        return bodies.from_body(cls, body, "report")


@dataclass(frozen=True)
class AlarmReport:
    kind: str  # "oscillation" or "change"; a reader shows other kinds as they come
    message: str
    pairs: int  # the stream's pair count when it was raised
    raised: float  # in seconds since 1970; finite
    frequency_hz: float | None = None  # of an oscillation
    damping_ratio: float | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.raised) and 0 <= self.raised < 1e11):
            raise InputError("alarm.raised must be a time in seconds since 1970")

    def to_body(self) -> dict[str, Any]:
        return dict(bodies.to_body(self))

    @classmethod
    def from_body(cls, body: Any) -> "AlarmReport":
        """Raises ValueError, and nothing else, for a body that is not an alarm."""
        return bodies.from_body(cls, body, "alarm")


def _expect(shape_wanted: tuple[int, ...], /, **arrays: NDArray[Any] | None) -> None:
    for name, array in arrays.items():
        if array is not None and array.shape != shape_wanted:
            raise InputError(f"a report's {name} must have shape {shape_wanted}, not {array.shape}")
