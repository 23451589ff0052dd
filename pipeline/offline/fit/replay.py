"""Rows through the analyst and then the learner's own `Stream`, as a live pipeline would take them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.scoring import RECENT, STRETCHES, stretch_length
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.ingest.pairing import Pairing
from koopstream.learning.arrays import Array, Mask
from koopstream.learning.stream import Stream
from pipeline.offline.fit.trace import Trace

_HELD_BYTES = 32 << 20
_LONGEST_STEP = 4096
_STALEST = 200  # rows to a step, for a model with a short memory


@dataclass(frozen=True)
class Rows:
    values: Array
    starts: Mask
    times: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(self.values[part], self.starts[part], self.times[part])

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.starts for part in parts]),
            np.concatenate([part.times for part in parts]),
        )


class Replay:
    """K is that of every pair, but the analyst gets a new model only after each step of several rows.

    Steps depend on the count of rows alone, so no result depends on how a file was read. They lengthen as a file goes
    on, and only some of them open forecasts, which keeps a long file quick. The reported scores come from the last
    rows, so those are held back, to be taken in short steps and with every forecast.
    """

    def __init__(self, stream: Stream, analysis: StreamAnalysis, trace: Trace | None = None) -> None:
        self.stream, self.analysis, self._trace = stream, analysis, trace
        self.refused = 0
        self.alarms: list[tuple[Alarm, float]] = []  # each with the time of its row
        layout = stream.layout
        self._pairing = Pairing(layout.settings.delays, len(layout.channels))
        self._held = Rows(np.empty((0, len(layout.channels))), np.empty(0, dtype=bool), np.empty(0))
        self._most_rows = max(1, _HELD_BYTES // (8 * len(layout.channels)))
        self._scored = min((STRETCHES + 5) * stretch_length(analysis.horizon), self._most_rows)
        self._ending = min(max(4 * analysis.horizon, analysis.horizon + RECENT), self._scored)
        self._forecast_at = 0
        self._arrived: list[Rows] = []  # joined to the held rows only when a step is due, as that copies them all
        self._arrived_rows = 0

    def feed(self, rows: Rows) -> None:
        self._arrived.append(rows)
        self._arrived_rows += len(rows)
        if len(self._held) + self._arrived_rows >= self._scored + self._step():
            self._gather()
        while len(self._held) >= self._scored + (step := self._step()):
            due = self.analysis.samples + step >= self._forecast_at
            self._take(step, forecast=due)
            if due:
                self._forecast_at = self.analysis.samples + min(self.analysis.samples // 100, _LONGEST_STEP)

    def finish(self) -> None:
        """Take the rows that were held back, and leave the analyst with the final model."""
        self._gather()
        while (spare := len(self._held) - self._ending) > 0:
            self._take(min(self._step(), self.analysis.horizon + RECENT, spare))
        if self._trace:
            self._trace.end_with(self._held.values, self._held.starts, self._held.times, self.analysis.samples)
        while len(self._held):
            if self._trace:
                self._trace.note_forecast(self.analysis)
            self._take(min(self._step(), max(5, self._ending // 40)))
        if self.stream.pairs:
            self.analysis.use(self.stream.model())

    def _gather(self) -> None:
        self._held, self._arrived, self._arrived_rows = Rows.joined([self._held, *self._arrived]), [], 0

    def _step(self) -> int:
        done, layout = self.analysis.samples, self.stream.layout
        forgetting, window = layout.settings.forgetting, layout.settings.window
        remembered = window or (1 / (1 - forgetting) if forgetting < 1 else np.inf)
        # A model that forgets goes stale, and a short event would slip between two that are far apart.
        longest = min(max(_STALEST, remembered / 2), _LONGEST_STEP)
        usual = max(25, layout.features // 3, min(done // 100, longest))
        return int(min(max(5, done // 8), usual, max(1, self._most_rows // 2)))

    def _take(self, count: int, forecast: bool = True) -> None:
        rows, self._held = self._held[:count], self._held[count:]
        first = self.analysis.samples
        for alarm in self.analysis.observe(rows.values, rows.starts, forecast=forecast):
            self.alarms.append((alarm, float(rows.times[alarm.sample - first])))
        self.refused += self.stream.learn(self._pairing.from_samples(rows.values, rows.starts))
        if self._worth_a_model():
            self.analysis.use(self.stream.model())
        if self._trace and forecast:
            self._trace.note_scores(self.analysis, float(rows.times[-1]))

    def _worth_a_model(self) -> bool:
        known = self.analysis.model.pairs if self.analysis.model else 0
        if self.stream.lifting:
            return self.stream.pairs > known
        # Each model of the warm-up is fitted from the start, so there are few, and a wide field has room for none.
        return self.stream.pairs > 1.5 * known and self.stream.layout.warmup < self._most_rows
