"""One stream's forecasts, intervals and scores, stepped by its rows alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopstream.analysis.forecasting.blend import Blend
from koopstream.analysis.forecasting.envelope import Envelope
from koopstream.analysis.forecasting.forecast import IntervalForecast
from koopstream.analysis.forecasting.k_member import KMember
from koopstream.analysis.forecasting.members import Members
from koopstream.analysis.forecasting.pending import FLOOR, HELD, Pending
from koopstream.analysis.forecasting.scorecard import Scorecard
from koopstream.analysis.forecasting.scoring import Scores
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import History, Numbers
from koopstream.analysis.options import AnalysisOptions, Method
from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.learning.arrays import LARGEST, Array, Mask, finite
from koopstream.learning.model import Model

_VERSION = 1  # of the state
_PIECE_VALUES = 1 << 20  # the most rows' values, or values of K's forecasts, that are worked on at once
_SPARE_SLOTS = 16  # beyond the open forecasts, so that several new ones can be made at once
_REPLAYED, _REPLAY_SPACING = 32, 4  # each replay starts from every fourth of at most 32 rows
_NEVER = 1 << 62
_KEPT_ROWS = 400  # before there is a model, for the delays that it may turn out to have


class Forecaster(Stored):
    """Forecasts every channel that is not an input, and scores those forecasts as their truth arrives.

    With the method "blend", a forecast is a weighted mean of K's own, of persistence and of a few autoregressions. With
    "linear" or "relift" it is K's own. A forecast that is scored is the one that `forecast` would have given just
    before the next row came, so it never rests on a later row.

    `stride` is the least spacing of the origins that are scored, and `memory` is about the most bytes of open
    forecasts, which may space them further. Both may be changed between calls.
    """

    STORED = ("_newest_origin", "_replayed", "_envelope", "_members", "_pending", "_held", "_planned", "_scorecard")

    def __init__(
        self,
        channels: int,
        inputs: Sequence[int] = (),
        *,
        horizon: int = 50,
        method: Method = "blend",
        memory: int = 8 << 20,
        feedthrough: bool = True,
    ) -> None:
        options = AnalysisOptions(horizon, method)
        self.horizon, self.method, self.memory, self.stride = options.horizon, method, memory, 1
        self._inputs, self._outputs = list(inputs), np.delete(np.arange(channels), list(inputs))
        outputs, self._alone = len(self._outputs), method != "blend"
        self._history, self._envelope = History(channels), Envelope(outputs)
        self._k = KMember(horizon, outputs, options.relift)
        members = None if self._alone else Members(self._outputs.tolist(), self._inputs, feedthrough)
        self._members = members if members and members.models else None
        self._names = ["K", *(model.name for model in (members.models if members else ()))]
        self._shape = len(self._names), horizon, outputs
        self._pending, self._held = Pending(1, *self._shape), Blend(*self._shape, self._alone)
        # Forecasts that know their inputs have other errors than those that hold them, and so other weights.
        replays = bool(inputs) and horizon * outputs <= _PIECE_VALUES
        self._planned = Blend(*self._shape, self._alone, planned=True) if replays else None
        self._scorecard = Scorecard(horizon, outputs, self._alone)
        self._newest_origin, self._replayed = -_NEVER, 0
        self._weights: Array | None = None  # in the forecast from the newest row, once that has been made

    def use(self, model: Model) -> None:
        """Go on with this model of K, which must have learned no row that `update` has not been given."""
        layout = model.layout
        if (len(layout.channels), layout.inputs) != (self._history.values.shape[1], self._inputs):
            raise InputError("the model has other channels or inputs than the rows that are being forecast")
        self._k.use(model)
        self._weights = None

    def update(self, block: Block) -> None:
        """Take the next rows. A value that is NaN, infinite or too large to square is missing."""
        channels = self._history.values.shape[1]
        if block.values.shape[1:] != (channels,) or block.starts.shape != (len(block),):
            raise InputError(f"the rows must have shape (m, {channels}), not {block.values.shape}")
        (capacity, spacing), self._weights = self._room(), None
        if capacity != self._pending.capacity:
            self._pending.resize(capacity)
        origins_at_once = max(1, _PIECE_VALUES // max(self.horizon * len(self._outputs), self._k.size))
        piece = max(1, min(_PIECE_VALUES // channels, origins_at_once * spacing))
        for start in range(0, len(block), piece):
            # These copies give the compiled loops one kind of array, so that they are compiled only once.
            values = np.array(block.values[start : start + piece], dtype=np.float64, order="C")
            values[np.abs(values) > LARGEST] = np.nan
            self._take(values, np.array(block.starts[start : start + piece], dtype=bool), spacing)

    def forecast(self, inputs: ArrayLike | None = None) -> IntervalForecast | None:
        """The forecast from the newest row. Asking for it changes no later result.

        `inputs` is (horizon, inputs) in the user's units, a row for each predicted sample; by default the last hold.
        The result is None before the first row, and for K alone while there is no model or no complete state.
        """
        return self._newest(None if inputs is None else self._checked_plan(inputs))

    def scores(self) -> Scores:
        return self._scorecard.scores()

    def weights(self) -> dict[str, float]:
        """Each member's weight in the newest forecast, averaged over its steps and channels. They add up to 1."""
        if self._alone:
            return {"K": 1.0}
        if self._weights is None:
            self._newest(None)
        weights = dict(zip(self._names, repeat(0.0) if self._weights is None else self._weights.tolist(), strict=False))
        return {**weights, "persistence": max(0.0, 1 - sum(weights.values()))}

    def state(self) -> dict[str, Any]:
        """All but K's model, which must be given to `use` again after `restore`."""
        return {"version": _VERSION, "stride": self.stride, "history": self._history.state(), **super().state()}

    def restore(self, state: dict[str, Any]) -> None:
        if state["version"] != _VERSION:
            raise InputError(f"its forecasts have format {state['version']}, which needs a later koopstream")
        super().restore(state)
        self._history.restore(state["history"])
        self.stride = int(state["stride"])
        self._k.forget()
        self._weights = None

    def _room(self) -> tuple[int, int]:
        """How many open forecasts there is room for, and the spacing of their origins."""
        capacity = max(1, min(self.horizon + _SPARE_SLOTS, self.memory // Pending.slot_bytes(*self._shape)))
        return capacity, max(self.stride, math.ceil(self.horizon / capacity))

    def _take(self, values: Array, starts: Mask, spacing: int) -> None:
        history, pending, members = self._history, self._pending, self._members
        first = done = history.count
        history.extend(values, starts)
        # A forecast is opened when the row after its origin arrives, so that it has K's latest model.
        origins = np.arange(max(self._newest_origin + spacing, first - 1, 0), history.count - 1, spacing)
        if not (members or self._k.model):  # there is nothing to score yet, and a wide field's slots stay untouched
            origins = origins[:0]
        if len(origins):
            self._newest_origin = int(origins[-1])
            origins = origins[~starts[origins + 1 - first]]
        own, diverged = self._k.forecast(history, origins)
        while done < history.count:
            fit_due, replay_due = members.next_fit(self.stride) if members else _NEVER, self._next_replay(done)
            end, free = min(fit_due, replay_due, history.count), pending.capacity - len(pending.slots)
            if len(origins) > free and origins[free] + 1 < end:
                end = int(origins[free]) + 1
                if end == done:  # every slot is taken, which happens only after `memory` was lowered
                    origins, own, diverged = origins[1:], own[1:], diverged[1:]
                    continue
            count = origins.searchsorted(end - 1)
            rows = slice(done - first, end - first)
            slots = pending.open(origins[:count], spacing, own[:count], diverged[:count])
            self._advance(values[rows], starts[rows], done, slots)
            if end == replay_due:
                self._replay(end)
            if members and end == fit_due:
                members.fit(self._replay_reach())
            origins, own, diverged, done = origins[count:], own[count:], diverged[count:], end
        kept = self._k.delays or min(_KEPT_ROWS, _PIECE_VALUES // values.shape[1] + 1)
        history.trim(kept + self._replay_reach())

    def _advance(self, values: Array, starts: Mask, first: int, slots: Numbers) -> None:
        """Take rows during which no member changes, and make the forecasts of these new slots on the way."""
        pending, rows = self._pending, values.take(self._outputs, axis=1) if self._inputs else values
        if starts.any():
            pending.cut(first + np.flatnonzero(starts))
        if self._members:
            self._members.extend(values, starts)
            if len(slots):
                self._members.forecast(pending.origins[slots], None, pending.members, slots)
        self._envelope.advance(rows, starts, first, pending, slots, self._k.settings.raw)
        self._held.advance(rows, first, pending, len(slots))
        self._scorecard.advance(rows, first, pending, self._k.settings.warmup)

    def _replay_reach(self) -> int:
        return self.horizon + _REPLAYED if self._planned else 0

    def _next_replay(self, done: int) -> int:
        """The count of rows at which the next replay is due."""
        if not self._planned:
            return _NEVER
        return max(self._replayed + max(_REPLAYED, self.horizon // 2, 64 * (self.stride - 1)), done + 1)

    def _replay(self, count: int) -> None:
        """Forecast again from a horizon ago, now with the inputs as they were, to learn how well that is done."""
        assert self._planned
        history, newest = self._history, count - 1 - self.horizon
        interval, self._replayed = count - self._replayed, count
        origins = np.arange(newest, max(newest - _REPLAYED, history.first - 1), -_REPLAY_SPACING)[::-1]
        origins = origins[-max(1, _PIECE_VALUES // math.prod(self._shape)) :]
        if not len(origins):
            return
        planned = history.runs(origins + self.horizon, self.horizon)[..., self._inputs].copy()
        batch, _ = self._batch(origins, planned, max(_REPLAY_SPACING, interval // len(origins)))
        batch.context[:, HELD] = history.values[origins - history.first][:, self._outputs]
        batch.ends[:] = origins + np.minimum(history.following(origins), self.horizon)
        rows = history.values[origins[0] + 1 - history.first : count - history.first].take(self._outputs, axis=1)
        self._planned.advance(rows, int(origins[0]) + 1, batch, len(origins))

    def _batch(self, origins: Numbers, planned: Array | None, spacing: int) -> tuple[Pending, Array | None]:
        """The members' forecasts from these origins, in slots of their own and with the present envelope.

        Also returns K's first forecast if it diverged, since the slots hold none that did.
        """
        batch, (own, diverged) = Pending(len(origins), *self._shape), self._k.forecast(self._history, origins, planned)
        slots, no_rows = batch.open(origins, spacing, own, diverged), np.empty((0, len(self._outputs)))
        if self._members:
            self._members.forecast(origins, planned, batch.members, slots)
        self._envelope.advance(no_rows, np.empty(0, bool), self._history.count, batch, slots, self._k.settings.raw)
        return batch, own[0] if diverged[0] else None

    def _newest(self, planned: Array | None) -> IntervalForecast | None:
        """The forecast from the newest row."""
        count = self._history.count
        if not count:
            return None
        batch, runaway = self._batch(np.array([count - 1]), planned, self._room()[1])
        blend = self._held if planned is None or not self._planned else self._planned
        shares = blend.advance(np.empty((0, len(self._outputs))), count, batch, 1)
        values, widths, floor = batch.values[0], batch.widths[0], batch.context[0, FLOOR]
        if planned is None:
            known = ~np.isnan(values[0])
            self._weights = shares @ known / max(1, known.sum())
        del batch  # which frees the members' forecasts before the bounds need their room
        if self._alone and runaway is not None:
            return IntervalForecast(runaway.copy(), widths, widths.copy(), diverged=True)
        if self._alone and np.isnan(values[0, 0]):
            return None
        lower = values - widths
        if not self._alone:
            np.maximum(lower, floor, out=lower)
        return IntervalForecast(values, lower, np.add(values, widths, out=widths), diverged=False)

    def _checked_plan(self, inputs: ArrayLike) -> Array:
        if not self._inputs:
            raise InputError("no channel is an input, so there are no inputs to plan")
        given, shape = finite(inputs, "inputs"), (self.horizon, len(self._inputs))
        a_vector_will_do = given.ndim < 2 and 1 in shape and given.size == math.prod(shape)
        if given.shape != shape and not a_vector_will_do:
            raise InputError(f"inputs must have shape {shape}, a row for each step of the horizon, not {given.shape}")
        return np.array(given.reshape(1, *shape), order="C")
