"""The test of a finished model: from an episode's first samples, with the true inputs and no other help."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from koopstream.analysis.plotting.present_panels import ShownRun
from koopstream.ingest.block import Block
from koopstream.learning.arrays import LARGEST, Array
from koopstream.learning.model import Model

_LEG_BYTES = 32 << 20  # a longer episode is run in legs, each from the last one's own final samples
_SHOWN = 1000  # rows kept for the plot


class FreeRun:
    def __init__(self, model: Model, relift: bool | None, drawn: Sequence[int] = ()) -> None:
        """`drawn` are the positions, among the outputs, of those that a plot may show."""
        self._model, self._relift, self._drawn, layout = model, relift, list(drawn), model.layout
        self.steps = self.episodes = 0
        self.diverged = False
        self.shown: ShownRun | None = None  # the start of the longest run
        self._squares = np.zeros((2, len(layout.outputs)))  # the model's, and persistence's
        self._leg = layout.settings.delays + max(1, _LEG_BYTES // (8 * (len(layout.channels) + 1)))
        self._waiting: list[Block] = []
        self._start: Array | None = None  # the episode's last true sample that the model was given

    @property
    def rmse_by_channel(self) -> Array:
        return np.where(self.diverged, np.nan, np.sqrt(self._squares[0] / self.steps))

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.rmse_by_channel**2)))

    @property
    def persistence_rmse(self) -> float:
        return float(np.sqrt(self._squares[1].mean() / self.steps))

    def feed(self, rows: Block) -> None:
        """Take the next rows, which have no missing value."""
        if not len(rows):
            return
        edges = [0, *(np.flatnonzero(rows.starts[1:]) + 1), len(rows)]
        for start, stop in pairwise(edges):
            if start < stop and rows.starts[start]:
                self.finish()
            self._waiting.append(rows[start:stop])
            while sum(map(len, self._waiting)) >= self._leg:
                self._run()

    def finish(self) -> None:
        """End the episode."""
        if sum(map(len, self._waiting)) > self._model.layout.settings.delays:
            self._run()
        self._waiting, self._start = [], None

    @np.errstate(all="ignore")
    def _run(self) -> None:
        layout, waiting = self._model.layout, Block.joined(self._waiting)
        delays, rows = layout.settings.delays, waiting[: self._leg]
        state, truth = rows.values[:delays], rows.values[delays:, layout.outputs]
        if self._start is None:
            self._start = state[-1, layout.outputs]
            self.episodes += 1
        inputs = rows.values[delays:, layout.inputs] if layout.inputs else None
        forecast = self._model.forecast(state, len(truth), inputs=inputs, relift=self._relift)
        self.diverged |= forecast.diverged
        self.steps += len(truth)
        self._squares += [np.sum((guess - truth) ** 2, axis=0) for guess in (forecast.values, self._start)]
        if self.shown is None or len(self.shown.truth) < min(len(truth), _SHOWN):
            self.shown = ShownRun(truth[:_SHOWN, self._drawn], forecast.values[:_SHOWN, self._drawn])
        rows.values[delays:, layout.outputs] = np.nan_to_num(forecast.values).clip(-LARGEST, LARGEST)
        self._waiting = [waiting[len(rows) - delays :]]
