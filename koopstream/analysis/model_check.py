"""K held against the latest samples: its one-step errors, for the `change` alarm, and its modes' residuals."""

import numpy as np
from numpy.typing import NDArray

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.cusum import CusumDetector
from koopstream.ingest.block import Block
from koopstream.learning import forecasting
from koopstream.learning.arrays import Array
from koopstream.learning.model import Model
from koopstream.learning.modes import Mode, ranked
from koopstream.state import State

_REMEMBERED = 400  # samples behind the residuals
_PIECE_BYTES = 16 << 20  # of spans worked on at once


class ModelCheck:
    def __init__(self, outputs: tuple[str, ...], channels: int) -> None:
        self.model: Model | None = None
        self._outputs = outputs
        self._values = np.empty((0, channels))  # the latest rows
        self._runs = np.empty(0, dtype=np.int64)  # for each, the length of the unbroken run that it ends
        self._delays = 1
        self._cusum = CusumDetector(outputs, self._delays)
        self._used_at = 0  # the count of samples when the model came
        self._modes: list[Mode] | None = None

    def use(self, model: Model, samples: int) -> None:
        old, delays = self.model, model.layout.settings.delays
        if old is None or 2 * model.pairs < old.pairs or delays != self._delays:
            self._delays, self._modes = delays, None
            self._cusum.start_afresh(delays)  # the errors of another model say nothing about this one's
        self.model, self._used_at = model, samples

    def update(self, block: Block, first: int) -> list[Alarm]:
        """Take the next rows, of which the first has the number `first`."""
        row_bytes, alarms = 8 * block.values.shape[1], []
        piece = max(1, _PIECE_BYTES // (row_bytes * (self._delays + 1)))
        kept = max(self._delays + 1, min(_REMEMBERED + self._delays, _PIECE_BYTES // row_bytes))
        for start in range(0, len(block), piece):
            held = len(self._values)
            self._extend(block[start : start + piece])
            if self.model:
                alarms += self._test(self.model, held, first + start - held)
            self._values, self._runs = self._values[-kept:].copy(), self._runs[-kept:].copy()
        return alarms

    def _extend(self, block: Block) -> None:
        rows = np.arange(len(block))
        before = -1 - (self._runs[-1] if len(self._runs) else 0)
        breaks = np.where(np.isnan(block.values).any(axis=1), rows, np.where(block.starts, rows - 1, before))
        self._values = np.concatenate([self._values, block.values])
        self._runs = np.concatenate([self._runs, rows - np.maximum.accumulate(breaks)])

    def _span_ends(self, since: int) -> NDArray[np.int64]:
        since = max(since, self._delays)
        return since + np.flatnonzero(self._runs[since:] > self._delays)

    def _spans(self, ends: NDArray[np.int64]) -> Array:
        return self._values.take(ends[:, None] + np.arange(-self._delays, 1), axis=0)

    @np.errstate(all="ignore")
    def _test(self, model: Model, since: int, first: int) -> list[Alarm]:
        """`since` is a position among the rows that are held, of which the first has the number `first`."""
        ends, layout = self._span_ends(since), model.layout
        if layout.settings.forgetting < 1 or layout.settings.window:
            # A model with a short memory is partly luck. Held for long, one unlucky one would look like a change.
            ends = ends[first + ends < self._used_at + max(50, 2 * model.remembered)]
        # With fewer pairs than features a model's errors tell of its youth, not of the plant.
        if not len(ends) or model.pairs < min(layout.features, 200):
            return []
        spans = self._spans(ends)
        planned = model.lifting.split(spans[:, -1:])[1] if layout.inputs else None
        predicted = forecasting.one_step(model, spans[:, :-1], planned)
        errors = (spans[:, -1, layout.outputs] if layout.inputs else spans[:, -1]) - predicted
        return self._cusum.update(first + ends, errors, _scale(model))

    def modes(self, fresh: bool) -> list[Mode]:
        if self.model and (fresh or self._modes is None):
            count = min(_REMEMBERED, max(round(self.model.remembered), 50))
            count = min(count, _PIECE_BYTES // self.model.layout.span_bytes + 2)
            self._modes = ranked(self.model, self.model.dt or 1.0, self._spans(self._span_ends(0)[-count:]))
        return self._modes or []

    def state(self) -> State:
        """Without the model."""
        state = {"values": self._values, "runs": self._runs, "delays": self._delays, "used_at": self._used_at}
        return state | {"cusum": self._cusum.state()}

    def restore(self, state: State) -> None:
        self._values, self._runs = state["values"], state["runs"]
        self._delays, self._used_at = state["delays"], state["used_at"]
        self._cusum = CusumDetector(self._outputs, self._delays)
        self._cusum.restore(state["cusum"])


def _scale(model: Model) -> Array:
    """A size for each output, so that volts do not swamp hertz."""
    layout = model.layout
    if not layout.settings.raw:
        return np.asarray(model.lifting.scaling.scale[layout.outputs] if layout.inputs else model.lifting.scaling.scale)
    # A raw model has no scaling of its own, but its factor holds the sums of squares of what it has learned.
    size = layout.state_features
    sizes = np.linalg.norm(model.factor[:size, :size] @ model.readout.T, axis=0) / np.sqrt(model.remembered)
    sizes = np.full(len(layout.outputs), sizes.mean()) if layout.settings.rank else sizes
    return np.where(sizes > 0, sizes, 1.0)
