"""The whole analysis, for a user's own program."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from koopstream.analysis import storage
from koopstream.analysis.alarms import Alarm
from koopstream.analysis.forecasting.forecast import IntervalForecast
from koopstream.analysis.forecasting.scoring import Scores
from koopstream.analysis.local_pipeline import LocalPipeline
from koopstream.analysis.options import AnalysisOptions, Method
from koopstream.analysis.oscillations.oscillation import Oscillation
from koopstream.analysis.plotting import figure
from koopstream.analysis.plotting.time_axis import Calendar
from koopstream.analysis.samples import Samples, read_samples
from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.channels import channel_order
from koopstream.learning import archive, credibility
from koopstream.learning.archive import PathLike, Record
from koopstream.learning.arrays import Array, finite, positive
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.model import Model
from koopstream.learning.settings import Settings
from koopstream.learning.stream import MOST_FEATURES, Stream
from koopstream.state import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Analyzer:
    """Finds a signal's oscillations, forecasts it and raises alarms, as its rows arrive. `fit` runs the same analysis.

    It needs no settings, its memory does not grow with the rows, and its results do not depend on how the rows are cut
    into blocks. Bad readings are set aside, and K is learned beside the analysis. It is for one thread at a time.

    Args:
        dt: the seconds between samples. By default the rows' times show it. With neither, frequencies are in cycles
            a sample.
        channels: the channels' names. By default they are those of the first rows, or x0, x1, and so on.
        settings: K's `Settings`, or a dict of some of them. `inputs`, `angles` and `keep_outliers` there hold for the
            whole analysis.
        horizon: the steps that a forecast has.
        units: a unit for each channel, such as "kV". Channels with the same unit are compared in it.
        damping: the damping ratio below which an oscillation raises an alarm.
        band: the lowest and highest frequency, in Hz, at which oscillations raise alarms.
        forecast: "blend", or "linear" or "relift" for K's own forecast alone.

    Raises:
        ValueError: if an argument is out of range.

    >>> import numpy as np
    >>> seconds = np.arange(3000) / 50
    >>> noise = np.random.default_rng(0).normal(scale=0.3, size=3000)
    >>> analyzer = Analyzer(dt=0.02)
    >>> alarms = analyzer.update({"volts": 230 + np.sin(2 * np.pi * 1.2 * seconds) + noise})
    >>> strongest = analyzer.oscillations()[0]
    >>> print(f"{strongest.frequency_hz:.2f} Hz, {strongest.amplitude:.1f} RMS in {strongest.channel}")
    1.20 Hz, 0.7 RMS in volts
    >>> analyzer.forecast().values.shape
    (50, 1)
    """

    def __init__(
        self,
        dt: float | None = None,
        channels: Sequence[str] | None = None,
        settings: Settings | Mapping[str, Any] | None = None,
        horizon: int = 50,
        *,
        units: Sequence[str] | None = None,
        damping: float = 0.03,
        band: tuple[float, float] | None = None,
        forecast: Method = "blend",
    ) -> None:
        if not isinstance(settings, Settings | Mapping | None):
            raise InputError(f"settings must be a Settings or a dict, not {type(settings).__name__}")
        self._settings = settings if isinstance(settings, Settings) else Settings.from_map(settings or {})
        self._options = AnalysisOptions(horizon, forecast, damping, band)
        self._dt, self._units = None if dt is None else positive(dt, "dt"), _names(units, "units")
        self._calendar: Calendar | None = None
        self._pipeline: LocalPipeline | None = None
        self._flushed: LocalPipeline | None = None
        self._owed: list[Alarm] = []
        if (names := _names(channels, "channels")) is not None:
            self._pipeline = self._new_pipeline(names)

    def __repr__(self) -> str:
        if self._pipeline is None:
            return "<Analyzer with no rows yet>"
        rows = self._pipeline.analysis.samples + self._pipeline.ingest.held
        return f"<Analyzer of {len(self.channels)} channel(s), {rows:,} rows, dt {self.dt and f'{self.dt:g} s'}>"

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels' names, in the order of an array's columns. It is empty until they are known."""
        return self._pipeline.analysis.channels if self._pipeline else ()

    @property
    def dt(self) -> float | None:
        """The seconds between samples, as given or as the times have shown it. None while it is unknown."""
        return self._pipeline.stream.dt if self._pipeline else self._dt

    def update(self, rows: Any, times: ArrayLike | None = None) -> list[Alarm]:
        """Take the next sample or samples, and return the alarms that they raise or clear, in order.

        Args:
            rows: one sample, (channels,), or a block, (rows, channels); a dict from names to numbers or to columns;
                or a pandas DataFrame or Series. Names are matched to the channels in any order. NaN and None are
                missing values. A vector is a block if there is one channel, or if it comes first and has over 512
                values.
            times: each row's time, as seconds or dates. By default they are a pandas index of dates, durations or
                floats, or a column of dates or one named "time". No pair is formed across a gap in them.

        Raises:
            ValueError: if the rows are not real numbers, or have other channels than the first ones. Nothing of them
                is then learned.
        """
        samples = read_samples(rows, times, self.channels)
        if not len(samples.values):
            return []
        pipeline = self._pipeline or self._new_pipeline(samples.names or default_names(samples.values.shape[1]))
        values = _in_order(samples, pipeline.analysis.channels, "the block of rows")
        self._pipeline, self._flushed, stamps = pipeline, None, samples.times
        if stamps and stamps.dated:
            self._calendar = Calendar(0.0, stamps.utc_offset)
        alarms, self._owed = self._owed, []
        block = Block.of(np.array(values, order="C"), times=stamps.seconds if stamps else None)
        return alarms + pipeline.feed(block, stamped=stamps is not None)

    def new_episode(self) -> None:
        """Say that the next row does not follow the last one, as after a restart of the plant or in a new run."""
        if self._pipeline:
            self._owed += self._pipeline.new_episode()
            self._flushed = None

    def oscillations(self) -> list[Oscillation]:
        """The oscillations in the signal, strongest first. The list is empty where there is none."""
        return self._up_to_date().analysis.oscillations() if self._pipeline else []

    def alarms(self) -> list[Alarm]:
        """The alarms that `update` has raised and not yet cleared, oldest first."""
        return self._pipeline.analysis.active_alarms() if self._pipeline else []

    def forecast(self, inputs: Any = None) -> IntervalForecast:
        """The next `horizon` samples after the newest one, with their 90% intervals, in the channels' own units.

        Args:
            inputs: the planned inputs, (horizon, inputs), with a row for each predicted sample, in any form that
                `update` takes. By default the last inputs hold.

        Raises:
            ValueError: if there is no sample to start from, or if `inputs` does not have that shape.
        """
        pipeline = self._up_to_date(with_newest_k=self._options.method != "blend")
        analysis, forecast = pipeline.analysis, pipeline.forecast(None if inputs is None else self._planned(inputs))
        if forecast is None:
            raise InputError("there is no forecast yet, as there are too few rows to start from")
        if math.isnan(analysis.time):
            return forecast
        times = analysis.time + (analysis.dt or math.nan) * np.arange(1, len(forecast.values) + 1)
        return replace(forecast, times=self._calendar.dates(times) if self._calendar else times)

    def scores(self) -> Scores:
        """The errors of the recent forecasts, beside those of persistence and of K alone.

        Raises:
            ValueError: before the channels are known.
        """
        return self._up_to_date().analysis.scores()

    def weights(self) -> dict[str, float]:
        """The share of the forecast that each member of the blend carries, averaged over the channels."""
        return self._up_to_date().analysis.weights() if self._pipeline else {}

    def warnings(self) -> list[str]:
        """Sentences on what was set aside or unwrapped, on the times, and on why K may not be believed."""
        if self._pipeline is None:
            return []
        pipeline = self._up_to_date()
        doubts = credibility.doubts(pipeline.stream.model()) if pipeline.stream.pairs else []
        return pipeline.counts.notes(self.channels) + pipeline.ingest.warnings() + doubts + pipeline.stream.warnings()

    def model(self) -> Model:
        """K with every pair so far, frozen.

        Raises:
            ValueError: if no pair has been learned.
        """
        return self._up_to_date().stream.model()

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the signal, the forecast, the spectrum with the oscillations on it, and frequency and damping over time.

        Args:
            path: a .png, .pdf or .svg file to write. Without it, the figure is pyplot's, for `pyplot.show()`.

        Raises:
            ImportError: without the `plot` extra.
            ValueError: if there are no rows, or if the file's name has another ending.
        """
        figure.check(None if path is None else Path(path))
        pipeline = self._up_to_date(with_newest_k=True)
        if not pipeline.analysis.samples:
            raise InputError("there is nothing to draw, as no row has come")
        return figure.draw(pipeline, f"{pipeline.analysis.samples:,} rows", self._calendar, path)

    def save(self, path: PathLike) -> None:
        """Write everything to an `.npz` file, from which `load` goes on exactly. `Model.load` reads K from it too.

        Raises:
            OSError: if the file cannot be written. A file that was there is then left as it was.
        """
        storage.save(path, *self._stored())

    @classmethod
    def load(cls, path: PathLike) -> Analyzer:
        """The analyzer that `save` wrote to a file.

        Raises:
            ValueError: if the file is damaged, or holds K alone, as those of `fit --out` do.
        """
        record = archive.read(path)
        with archive.blaming(path):
            state = storage.state_of(record)
            analyzer = cls(state["dt"], settings=record.settings, units=state["units"])
            analyzer._options = AnalysisOptions(**state["options"])
            analyzer._owed = [Alarm(**alarm) for alarm in state["owed"]]
            analyzer._calendar = state["calendar"] and Calendar(**state["calendar"])
            if state["pipeline"]:
                analyzer._pipeline = LocalPipeline.from_state(Stream.from_record(record), state["pipeline"])
        return analyzer

    def _stored(self) -> tuple[State, Record]:
        state: State = {"dt": self._dt, "units": self._units, "options": asdict(self._options)}
        state |= {"calendar": self._calendar and asdict(self._calendar), "owed": [*map(asdict, self._owed)]}
        if self._pipeline is None:
            return state | {"pipeline": None}, Record(self._settings.to_map(), {})
        return state | {"pipeline": self._pipeline.state()}, self._pipeline.stream.record()

    def _new_pipeline(self, channels: tuple[str, ...]) -> LocalPipeline:
        if len(set(channels)) < len(channels):
            raise InputError("two channels have the same name")
        if self._units is not None and len(self._units) != len(channels):
            raise InputError(f"there are {len(self._units)} units for {len(channels)} channels")
        layout = Layout(self._settings, channels)
        layout.check_features(MOST_FEATURES)
        return LocalPipeline.on(Stream(layout, self._dt), self._options, self._units, traced=True)

    def _up_to_date(self, with_newest_k: bool = False) -> LocalPipeline:
        """The pipeline or, if it holds rows back, a copy that has taken them, as asking must change no later result."""
        if self._pipeline is None:
            raise InputError("the analyzer has had no rows yet")
        if not (self._pipeline.ingest.held or with_newest_k):
            return self._pipeline
        if self._flushed is None:
            self._flushed = self._pipeline.copy()
            self._flushed.flush()
        return self._flushed

    def _planned(self, inputs: Any) -> Array:
        analysis = self._up_to_date().analysis
        names = [analysis.channels[at] for at in analysis.inputs]
        if not names:
            raise InputError("this analyzer has no inputs: name them with settings={'inputs': [...]}")
        planned = finite(_in_order(read_samples(inputs, None, names), names, "the plan of the inputs"), "inputs")
        if len(planned) != self._options.horizon:
            raise InputError(
                f"inputs must have a row for each of the {self._options.horizon} steps, not {len(planned)}"
            )
        return planned


def _names(given: Sequence[str] | None, what: str) -> tuple[str, ...] | None:
    if isinstance(given, str | bytes) or not (given is None or hasattr(given, "__iter__")):
        raise InputError(f"{what} must be a list of names, not {given!r}")
    return None if given is None else tuple(map(str, given))


def _in_order(samples: Samples, channels: Sequence[str], source: str) -> Array:
    if samples.names is not None:
        return samples.values[:, channel_order(samples.names, channels, source)]
    if samples.values.shape[1] != len(channels):
        raise InputError(f"{source} has {samples.values.shape[1]} channels, but {len(channels)} are expected")
    return samples.values
