"""Rows through the ingest, the analysis and K in one process, in the order that a live pipeline keeps."""

import copy
import math
from dataclasses import replace

import numpy as np

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.forecasting.forecast import IntervalForecast
from koopstream.analysis.options import AnalysisOptions
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.analysis.trace import Trace
from koopstream.ingest.block import Block
from koopstream.ingest.counts import Counts
from koopstream.ingest.road import Batch, Ingest
from koopstream.learning.arrays import Array
from koopstream.learning.stream import Stream
from koopstream.state import State

LONGEST_STEP = 8192  # rows
_STEP_BYTES = 16 << 20
_STALEST = 200  # rows to a step, for a model with a short memory
_ROWS_A_STRIDE = 20_000  # so many rows are all origins of a scored forecast; of the next as many, every second is


class LocalPipeline:
    """K learns every pair at once, but the analysis gets a new model of it only after each step of several rows.

    Steps lengthen as the record goes on, and fewer of its forecasts are scored, which keeps a long record quick. Both
    depend on the count of rows alone, so no result depends on how the rows are cut into blocks.
    """

    def __init__(self, stream: Stream, analysis: StreamAnalysis, traced: bool) -> None:
        self.stream, self.analysis, self.ingest = stream, analysis, Ingest(stream.layout, stream)
        self.trace = Trace(analysis.outputs, analysis.options.horizon) if traced else None
        self.most_rows = max(2, _STEP_BYTES // (8 * len(analysis.channels)))  # that are worth holding at once
        self.refused = 0  # pairs that overflow when they are lifted
        self.rows_a_stride, self.longest_stride, self.longest_step = _ROWS_A_STRIDE, analysis.options.horizon, math.inf
        self._earlier = Counts()  # of the sources before the present one
        self._rows = self._step_ends = 0

    @classmethod
    def on(
        cls, stream: Stream, options: AnalysisOptions, units: tuple[str, ...] | None, traced: bool
    ) -> "LocalPipeline":
        """A pipeline that learns this stream, with a new analysis."""
        layout = stream.layout
        analysis = StreamAnalysis(
            layout.channels,
            layout.inputs,
            dt=stream.dt,
            units=units,
            options=options,
            feedthrough=layout.settings.feedthrough,
        )
        return cls(stream, analysis, traced)

    @property
    def counts(self) -> Counts:
        total = Counts()
        total.add(self._earlier)
        total.add(self.ingest.counts)
        return total

    def feed(self, block: Block, stamped: bool = False) -> list[Alarm]:
        """Take the next rows. If `stamped`, their times show the gaps and dt."""
        alarms = []
        while len(block):
            if self._rows >= self._step_ends:
                self.begin_step()
            piece, block = block[: self._step_ends - self._rows], block[self._step_ends - self._rows :]
            alarms += self._take(self.ingest.feed(piece, stamped))
            self._rows += len(piece)
            if self._rows >= self._step_ends and self._is_worth_a_model():
                self.analysis.use(self.stream.model())
        return alarms

    def begin_step(self) -> None:
        """Start the next step here, with the present limits on its length and on the stride."""
        layout, settings = self.stream.layout, self.stream.layout.settings
        remembered = settings.window or (1 / (1 - settings.forgetting) if settings.forgetting < 1 else math.inf)
        # A model that forgets goes stale, and a short event would slip between two that are far apart.
        longest = min(max(_STALEST, remembered / 2), LONGEST_STEP)
        usual = max(25, layout.features // 3, min(self._rows // 50, longest))
        self._step_ends = self._rows + int(min(max(5, self._rows // 8), usual, self.longest_step, self.most_rows))
        stretches = self._rows // self.rows_a_stride
        self.analysis.stride = min(1 + stretches + (stretches // 10) ** 2, self.longest_stride)
        if self.trace and self.analysis.samples:
            self.trace.note(self.analysis)

    def flush(self) -> list[Alarm]:
        """Take the rows that the ingest holds back, and give the analysis K as it stands."""
        alarms = self._take(self.ingest.flush())
        if self.stream.pairs:
            self.analysis.use(self.stream.model())
        return alarms

    def new_source(self) -> list[Alarm]:
        """The next rows come from another file, and are not judged by these."""
        alarms = self._take(self.ingest.flush())
        self._earlier.add(self.ingest.counts)
        self.ingest = Ingest(self.stream.layout, self.stream)
        return alarms

    def new_episode(self) -> list[Alarm]:
        alarms = self._take(self.ingest.flush())
        self.ingest.interrupt()
        return alarms

    def forecast(self, inputs: Array | None = None) -> IntervalForecast | None:
        """The analysis's forecast, in which an angle goes on from its last reading as that was given."""
        analysis, added = self.analysis, self.ingest.unwrapping()
        forecast = analysis.forecast(None if inputs is None else inputs + added[list(analysis.inputs)])
        if forecast is None or not added.any():
            return forecast
        values, lower, upper = np.array([forecast.values, forecast.lower, forecast.upper]) - added[analysis.outputs]
        return replace(forecast, values=values, lower=lower, upper=upper)

    def _take(self, batch: Batch) -> list[Alarm]:
        self.analysis.dt = self.stream.dt
        alarms = self.analysis.update(batch.rows)
        self.refused += self.stream.learn(batch.spans)
        if self.trace and len(batch.rows):
            self.trace.add_rows(batch.rows, alarms)
        return alarms

    def _is_worth_a_model(self) -> bool:
        known = self.analysis.model.pairs if self.analysis.model else 0
        if self.stream.lifting:
            return self.stream.pairs > known
        # Each model of the warm-up is fitted from the start, so there are few, and a wide field has room for none.
        return self.stream.pairs > 1.5 * known and self.stream.layout.warmup < 2 * self.most_rows

    def copy(self) -> "LocalPipeline":
        return self.from_state(Stream.from_record(self.stream.record()), copy.deepcopy(self.state()))

    def state(self) -> State:
        """All but the stream, which has a record of its own."""
        return {
            "analysis": self.analysis.state(),
            "ingest": self.ingest.state(),
            "earlier": self._earlier.state(),
            "trace": self.trace and self.trace.state(),
            "refused": self.refused,
            "rows": self._rows,
            "step_ends": self._step_ends,
            "stride": self.analysis.stride,
        }

    @classmethod
    def from_state(cls, stream: Stream, state: State) -> "LocalPipeline":
        pipeline = cls(stream, StreamAnalysis.from_state(state["analysis"]), state["trace"] is not None)
        pipeline.ingest.restore(state["ingest"])
        pipeline._earlier.restore(state["earlier"])
        if pipeline.trace:
            pipeline.trace.restore(state["trace"])
        pipeline.refused, pipeline._rows, pipeline._step_ends = state["refused"], state["rows"], state["step_ends"]
        pipeline.analysis.stride = state["stride"]
        return pipeline
