"""What the plot needs from a run, in bounded memory."""

from dataclasses import dataclass

import numpy as np

from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.learning.arrays import Array, Mask
from koopstream.learning.layout import Layout

_POINTS = 600
_DRAWN = 4  # channels


def drawn_outputs(layout: Layout) -> list[int]:
    """Positions among the outputs of the few that are drawn, spread over all of them."""
    count = min(len(layout.outputs), _DRAWN)
    return [(2 * index + 1) * len(layout.outputs) // (2 * count) for index in range(count)]


@dataclass(frozen=True)
class Shown:
    """A forecast of the drawn outputs, cut where its episode ends."""

    first: int  # among the last rows, the one that it predicts first
    values: Array
    widths: Array | None


class Trace:
    """The error over the whole run, and the last rows with forecasts that follow each other through them."""

    def __init__(self, layout: Layout) -> None:
        self.errors: list[tuple[float, float, float]] = []  # time, mse, persistence's mse
        self.forecasts: list[Shown] = []
        self._drawn = drawn_outputs(layout)
        self._channels = [layout.outputs[index] for index in self._drawn]
        self._spacing, self._noted = 1, 0

    def note_scores(self, analysis: StreamAnalysis, time: float) -> None:
        if analysis.samples - self._noted < self._spacing:
            return
        self._noted, scores = analysis.samples, analysis.scores()
        if scores.scored:
            self.errors.append((time, scores.mse, scores.persistence_mse))
        if len(self.errors) > _POINTS:
            self.errors = self.errors[::2]
            self._spacing = analysis.samples // len(self.errors)

    def end_with(self, values: Array, starts: Mask, times: Array, first_sample: int) -> None:
        self.truth, self.starts, self.times, self._first = values[:, self._channels], starts, times, first_sample

    def note_forecast(self, analysis: StreamAnalysis) -> None:
        first = analysis.samples - self._first
        if self.forecasts and first < self.forecasts[-1].first + len(self.forecasts[-1].values):
            return
        steps = int(np.append(self.starts[first : first + analysis.horizon], True).argmax())
        if steps and (outlook := analysis.forecast()) and not outlook.diverged:
            widths = None if outlook.widths is None else outlook.widths[:steps, self._drawn]
            self.forecasts.append(Shown(first, outlook.values[:steps, self._drawn], widths))
