"""What a predictor says about a stream: the bodies of its reports and excerpts, as docs/reports.md gives them.

Every float, and every array, may hold NaN or infinity unless its comment says otherwise.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, Complex, positive
from koopstream.wire import bodies
from koopstream.wire.bodies import SHORT, Count, Text

MOST_CHANNELS = 200
MOST_ROWS = 300  # of measured samples
MOST_VALUES = 40_000  # in one array of rows by channels
MOST_EIGENVALUES = 1000
MOST_MODES = 12
MOST_OSCILLATIONS = 12
LARGEST_ARRAY = 100_000  # numbers, in a body that is received
SHRUNK = "The predictor is short of time, so it does less of the analysis and serves alarms first."  # a piece of advice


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

    scored: Count = 0
    diverged: Count = 0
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
    """One of K's own modes."""

    frequency_hz: float  # in cycles a sample where the stream has no dt
    growth_rate: float
    damping_ratio: float
    amplitude: float
    shape: Complex  # (channels,)
    residual: float | None = None


@dataclass(frozen=True, eq=False)
class ReportedOscillation:
    """An oscillation of the signal. The intervals are (low, high), at 90%."""

    frequency_hz: float  # in cycles a sample where the stream has no dt
    frequency_interval_hz: tuple[float, float]
    damping_ratio: float
    damping_interval: tuple[float, float]
    amplitude: float  # RMS, in the units of `channel`
    channel: Text  # where it is strongest
    shape: Complex | None = None  # (channels,): its amplitude and phase in each, in the user's units
    share: float | None = None  # of the scaled signal
    harmonic_of: float | None = None  # the frequency of the fundamental


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The power density of the scaled signal."""

    frequencies_hz: Array  # (n,), rising; in cycles a sample where the stream has no dt
    density: Array  # (n,)


@dataclass(frozen=True)
class Weight:
    """The share of the blended forecast that one member carries, averaged over the channels."""

    member: Text
    weight: float


@dataclass(frozen=True)
class SetAside:
    """A bad reading that reached neither K nor the analysis. The samples hold NaN in its place."""

    row: Count
    channel: Text
    value: float


@dataclass(frozen=True, eq=False)
class Report:
    """Arrays have a column for each of `channels`, and those about the future a row for each of `steps`."""

    epoch: Count
    pairs: Count  # the stream's pair count at the newest sample, which is the forecast's origin
    model_pairs: Count  # the pairs that K had learned; 0 while there is no model
    horizon: Count
    steps: Array  # the steps ahead that are kept: 1, 2, ..., horizon unless that would be too large
    channels: Annotated[
        tuple[Text, ...], SHORT
    ]  # the predicted channels that are kept: all, unless the stream is very wide
    positions: Annotated[tuple[Count, ...], SHORT]  # where each of those stands among the stream's channels
    outputs: Count  # how many channels are predicted, kept or not
    recent: Array  # (rows, channels): measured samples, oldest first, of which the last is the origin
    scores: ReportedScores
    eigenvalues: Complex  # largest first
    breaks: Annotated[tuple[Count, ...], SHORT] = ()  # the rows of `recent` that do not follow the row before
    forecast: ReportedForecast | None = None  # None until there are enough samples to start from
    modes: Annotated[tuple[ReportedMode, ...], SHORT] = ()  # strongest first
    advice: Annotated[tuple[Text, ...], SHORT] = ()
    dt: float | None = None  # positive and finite
    due: float | None = None  # when the newest sample was due at its producer, in seconds since 1970
    latency_ms: Latency | None = None  # from sample to forecast, over the recent messages
    oscillations: Annotated[tuple[ReportedOscillation, ...], SHORT] | None = (
        None  # strongest first; None if they were not looked for
    )
    recent_oscillations: Annotated[
        tuple[ReportedOscillation, ...], SHORT
    ] = ()  # the short-memory estimates that alarms rest on
    spectrum: Spectrum | None = None
    damping_threshold: float | None = None  # the damping ratio below which an alarm is raised
    k_mse: float | None = None  # the error of K's own forecast, as `scores.mse` is that of the forecast shown
    weights: Annotated[tuple[Weight, ...], SHORT] = ()  # heaviest first
    samples: Count = 0  # the rows that the analysis has seen; the last row of `recent` is number `samples - 1`
    times: Array | None = None  # (rows,): the own time of each row of `recent`, in seconds
    input_channels: Annotated[tuple[Text, ...], SHORT] = ()
    input_positions: Annotated[tuple[Count, ...], SHORT] = ()
    recent_inputs: Array | None = None  # (rows, input channels)
    set_aside: Annotated[tuple[SetAside, ...], SHORT] = ()  # among the rows of `recent`
    shrunk: bool = False  # the predictor is short of time, and does less than the whole analysis

    def __post_init__(self) -> None:
        width, steps = len(self.channels), self.steps.size
        if not width or len(self.positions) != width or len(self.modes) > MOST_MODES:
            raise InputError(f"a report needs channels, a position for each, and at most {MOST_MODES} modes")
        if self.dt is not None:
            positive(self.dt, "report.dt")
        rows = self.recent.size // width
        _expect((rows, width), recent=self.recent)
        _expect_rows(rows, self.breaks, self.set_aside)
        if len(self.input_positions) != len(self.input_channels):
            raise InputError("a report needs a position for each of its input_channels")
        _expect((rows,), times=self.times)
        _expect((rows, len(self.input_channels)), recent_inputs=self.recent_inputs)
        if self.spectrum is not None:
            spectrum = self.spectrum
            _expect((spectrum.density.size,), frequencies_hz=spectrum.frequencies_hz, density=spectrum.density)
        _expect((steps,), steps=self.steps)
        _expect((self.eigenvalues.size,), eigenvalues=self.eigenvalues)
        scores, forecast = self.scores, self.forecast
        _expect((steps,), step_mse=scores.step_mse, step_persistence_mse=scores.step_persistence_mse)
        _expect((width,), channel_mse=scores.channel_mse, channel_persistence_mse=scores.channel_persistence_mse)
        for mode in self.modes:
            _expect((width,), shape=mode.shape)
        for oscillation in (*(self.oscillations or ()), *self.recent_oscillations):
            _expect((width,), shape=oscillation.shape)
        if forecast is not None:
            _expect((steps, width), values=forecast.values, lower=forecast.lower, upper=forecast.upper)
            if (forecast.lower is None) != (forecast.upper is None):
                raise InputError("report.forecast needs both ends of its interval, or neither")

    @property
    def spectral_radius(self) -> float | None:
        with np.errstate(over="ignore"):
            return float(np.abs(self.eigenvalues).max()) if len(self.eigenvalues) else None

    @property
    def weakest_oscillation(self) -> ReportedOscillation | None:
        """The least damped oscillation that is no harmonic."""
        fundamentals = [each for each in self.oscillations or () if each.harmonic_of is None]
        return min(fundamentals, key=lambda each: each.damping_ratio, default=None)

    def to_body(self) -> dict[str, Any]:
        return dict(bodies.to_body(self))

    @classmethod
    def from_body(cls, body: Any) -> "Report":
        """Raises InputError, and nothing else, for a body that is not a report."""
        return bodies.from_body(cls, body, "report")


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The samples before and after an alarm."""

    channels: Annotated[tuple[Text, ...], SHORT]  # inputs too; a wide stream keeps the alarm's channel and a few others
    positions: Annotated[tuple[Count, ...], SHORT]  # where each of those stands among the stream's channels
    values: Array  # (rows, channels), oldest first, in the user's units
    times: Array  # (rows,): each row's own time in seconds
    alarm_row: Count  # the row at which the alarm was raised
    complete: bool = False  # no more rows will be added
    breaks: Annotated[tuple[Count, ...], SHORT] = ()  # the rows that do not follow the row before
    set_aside: Annotated[tuple[SetAside, ...], SHORT] = ()
    dt: float | None = None
    units: Annotated[tuple[Text, ...], SHORT] = ()  # one for each channel, or none

    def __post_init__(self) -> None:
        width = len(self.channels)
        if not width or len(self.positions) != width or len(self.units) not in (0, width):
            raise InputError("an excerpt needs channels, a position for each, and a unit for each or for none")
        if self.dt is not None:
            positive(self.dt, "excerpt.dt")
        rows = self.times.size
        _expect((rows,), times=self.times)
        _expect((rows, len(self.channels)), values=self.values)
        _expect_rows(rows, (self.alarm_row, *self.breaks), self.set_aside)

    def to_body(self) -> dict[str, Any]:
        return dict(bodies.to_body(self))

    @classmethod
    def from_body(cls, body: Any) -> "Excerpt":
        """Raises InputError, and nothing else, for a body that is not an excerpt."""
        return bodies.from_body(cls, body, "excerpt")


def _expect_rows(rows: int, breaks: tuple[int, ...], set_aside: tuple[SetAside, ...]) -> None:
    if any(row >= rows for row in breaks) or any(reading.row >= rows for reading in set_aside):
        raise InputError(f"breaks, set_aside and alarm_row must name rows among the {rows} that are given")


def _expect(shape_wanted: tuple[int, ...], /, **arrays: NDArray[Any] | None) -> None:
    for name, array in arrays.items():
        if array is not None and array.shape != shape_wanted:
            raise InputError(f"{name} must have shape {shape_wanted}, not {array.shape}")
        if array is not None and max(array.size, *array.shape) > LARGEST_ARRAY:
            raise InputError(f"{name} must hold at most {LARGEST_ARRAY:,} numbers")
