"""One stream's learning, from its warm-up on. `fit`, the live learner and `RecursiveEDMD` all run this."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.archive import Record
from koopstream.learning.arrays import LARGEST, Array, rows_in_range, shaped
from koopstream.learning.blocks import piece_rows
from koopstream.learning.dictionaries import RBF, Dictionary
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from koopstream.learning.model import Model
from koopstream.learning.records import describe, dt_of, layout_of
from koopstream.learning.regression import RecursiveRidge
from koopstream.learning.regularisation import choose_delta
from koopstream.learning.window import WindowedRidge

if TYPE_CHECKING:
    from koopstream.learning.kernels.lifting import CompiledLifting

MOST_FEATURES = 20_000  # where no learner sets a limit: the state alone is then 6 GB

_SLICE_BYTES = 16 << 20  # of spans worked on at once
_RECENT = 32  # samples on which `warnings` judges


class Stream:
    """Takes spans, (m, delays + 1, channels), and gives models. How the spans are cut into blocks does not matter.

    The first `layout.warmup` spans fix the lifting and δ, and are then learned like the rest. Until then `lifting` is
    None, and a model is fitted afresh whenever one is asked for.
    """

    def __init__(self, layout: Layout, dt: float | None = None) -> None:
        self.layout, self.dt = layout, dt
        self.lifting: Lifting | None = None
        self.regression: RecursiveRidge | WindowedRidge | None = None
        self._waiting: list[Array] = []
        self._waiting_pairs = 0
        self._draft: Stream | None = None
        self._any_flat = False
        self._compiled: CompiledLifting | None = None
        self._slice = 1
        watched = layout.settings.rank or (isinstance(layout.dictionary, RBF) and not layout.settings.centres)
        recent = max(2, min(_RECENT, _SLICE_BYTES // layout.span_bytes))
        self._recent: deque[Array] = deque(maxlen=recent if watched else 0)

    @property
    def pairs(self) -> int:
        return self._waiting_pairs if self.regression is None else self.regression.pairs

    def learn(self, spans: Array) -> int:
        """Learn every span that is finite and does not overflow when lifted, and return how many were not."""
        refused = 0
        while self.lifting is None and len(spans):
            room = max(1, self.layout.warmup) - self._waiting_pairs
            refused += self._collect(spans[:room])
            spans = spans[room:]
        slices = -(-len(spans) // self._slice)  # of equal length, as a short last one would go pair by pair
        for index in range(slices):
            refused += self._fold(spans[index * len(spans) // slices : (index + 1) * len(spans) // slices])
        return refused

    def learn_whole(self, spans: Array) -> bool:
        """Learn all of the spans or, if `learn` would refuse any, none."""
        if self._compiled is not None and spans.shape[1:] == self.layout.span and (rows := self._compiled.rows(spans)):
            return self._add(rows, spans)
        if not np.abs(spans).max() <= LARGEST:
            return False
        if self.lifting is not None:
            return self._try(spans)
        first = [*self._waiting, spans[: max(1, self.layout.warmup) - self._waiting_pairs]]
        if not self.layout.warmup:  # nothing is chosen from the data, so all spans can go in as one block
            lifting = Lifting.fit(self.layout, first[0])
            if not rows_in_range(*(rows := lifting.rows(spans))).all():
                return False
            self._adopt(lifting, float(self.layout.settings.delta))
            return self._add(rows, spans)
        if sum(map(len, first)) >= self.layout.warmup or not self.layout.adaptive:
            lifting = Lifting.fit(self.layout, np.concatenate(first))
            if not rows_in_range(*lifting.with_flat_channels_scaled(spans).rows(spans)).all():
                return False
        self.learn(spans)
        return True

    def _collect(self, spans: Array) -> int:
        valid = spans[rows_in_range(spans)]
        if len(valid):
            self._waiting.append(valid)
            self._waiting_pairs += len(valid)
            self._draft = None
        lost = self.settle() if self._waiting_pairs >= max(1, self.layout.warmup) else 0
        return len(spans) - len(valid) + lost

    def settle(self) -> int:
        """End the warm-up with the spans that it has. Returns how many of them overflow when lifted."""
        spans = self._joined()
        lifting = Lifting.fit(self.layout, spans)
        features, targets = lifting.rows(spans)
        fits = rows_in_range(features, targets)
        features, targets = features[fits], targets[fits]
        delta = self.layout.settings.delta
        self._adopt(lifting, choose_delta(lifting, features, targets) if delta == "auto" else delta)
        assert self.regression is not None
        self.regression.add(features, targets)
        return len(spans) - len(features)

    def _joined(self) -> Array:
        """The warm-up's spans as one array, which takes the place of its pieces: a wide field's are large."""
        if len(self._waiting) > 1:
            # Pages of the new array become resident only as they are filled, and each piece is freed in turn.
            joined, stop = np.empty((self._waiting_pairs, *self.layout.span)), self._waiting_pairs
            while self._waiting:
                piece = self._waiting.pop()
                joined[stop - len(piece) : stop] = piece
                stop -= len(piece)
            self._waiting = [joined]
        return self._waiting[0]

    def _adopt(self, lifting: Lifting, delta: float) -> None:
        layout, settings = lifting.layout, self.layout.settings
        if settings.window:
            self.regression = WindowedRidge(layout.features, layout.targets, delta, settings.window)
        else:
            self.regression = RecursiveRidge(layout.features, layout.targets, delta, settings.forgetting)
        self.layout = layout
        self._slice = max(1, min(2 * piece_rows(layout.features), _SLICE_BYTES // layout.span_bytes))
        self._waiting, self._waiting_pairs, self._draft = [], 0, None
        self._use(lifting)

    def _use(self, lifting: Lifting) -> None:
        from koopstream.learning.kernels.lifting import CompiledLifting

        self.lifting, self._compiled = lifting, CompiledLifting.of(lifting)
        self._any_flat = bool(lifting.scaling.flat.any())

    def _fold(self, spans: Array) -> int:
        if self.learn_whole(spans):
            return 0
        assert self.lifting is not None
        valid = spans[rows_in_range(spans)]
        if not self._any_flat:
            valid = valid[rows_in_range(*self.lifting.rows(valid))]
        if len(valid) and not self._try(valid):
            # Whether a span fits depends on the scales that the ones before it gave to flat channels.
            return len(spans) - sum(self._try(span[None]) for span in valid)
        return len(spans) - len(valid)

    def _try(self, spans: Array) -> bool:
        assert self.lifting is not None
        lifting = self.lifting.with_flat_channels_scaled(spans)
        if not self._add(lifting.rows(spans), spans):
            return False
        if lifting is not self.lifting:
            self._use(lifting)
        return True

    def _add(self, rows: tuple[Array, Array], spans: Array) -> bool:
        assert self.regression is not None
        if not self.regression.add(*rows):
            return False
        if self._recent.maxlen:
            self._recent.extend(span[1:].copy() for span in spans[-self._recent.maxlen :])
        return True

    def settled(self) -> Stream:
        """This stream or, during the warm-up, a twin whose warm-up was cut short."""
        if self.lifting is not None:
            return self
        if not self._waiting:
            raise InputError("there is no model yet, as no pair has been learned")
        if self._draft is None:
            draft = Stream(self.layout, self.dt)
            draft._waiting = [self._joined()]
            draft.settle()
            self._draft = draft
        return self._draft

    def model(self) -> Model:
        """The model as it stands, frozen. Taking it changes nothing."""
        settled = self.settled()
        assert settled.lifting is not None and settled.regression is not None
        factor, weights = settled.regression.solution()
        return Model(
            settled.lifting, factor, weights, self.pairs, settled.regression.delta, self.dt, settled is not self
        )

    def warnings(self) -> list[str]:
        """What the latest samples say against the choices of the warm-up."""
        if self.lifting is None or len(self._recent) < (self._recent.maxlen or 1):
            return []
        found, histories, layout = [], np.array(self._recent), self.layout
        with np.errstate(all="ignore"):
            outputs, _ = self.lifting.split(histories)
            if layout.settings.rank:
                whole = np.mean(self.lifting.scaling.apply(histories[:, -1])[:, layout.outputs] ** 2)
                if np.mean(np.sum(outputs[:, -1] ** 2, axis=1)) < 0.8 * whole:
                    found.append(
                        f"the rank-{layout.settings.rank} basis no longer fits: it misses over 20% of the recent "
                        "signal; start again with a higher --rank or a longer --warmup"
                    )
            if isinstance(layout.dictionary, RBF):
                nearest = self.lifting.state_features(outputs)[:, layout.constant :].max(axis=1)
                if np.median(nearest) < np.exp(-4):
                    found.append(
                        "the samples have left the RBF centres (most are over 2σ from any); "
                        "start again with a longer --warmup or a wider σ"
                    )
        return found

    def record(self) -> Record:
        """A copy of all that is needed to go on. With no pair yet, it holds no model."""
        if self.lifting is None and not self._waiting:
            return describe(self.layout, self.dt)
        record = self.model().record()
        record.settings = self.layout.settings.to_map()  # as they were asked for: δ may be "auto"
        if self.lifting is None:
            record.arrays["warmup"] = self._joined()
        elif isinstance(self.regression, WindowedRidge):
            record.arrays["window"] = self.regression.rows()
        elif self.regression is not None:
            record.arrays |= self.regression.unfinished()
        return record

    @classmethod
    def from_record(cls, record: Record, custom: Dictionary | None = None) -> Stream:
        layout = layout_of(record, custom)
        stream = cls(layout, dt_of(record))
        if "K" not in record.arrays and "pairs" not in record.facts:
            return stream
        model = Model.from_record(record, custom)  # first, as only the arrays' shapes vouch for the settings' sizes
        if "warmup" in record.arrays:
            stream.learn(shaped(record.arrays, "warmup", (model.pairs, *layout.span)))
            return stream
        stream._adopt(replace(model.lifting, layout=layout), model.delta)
        if isinstance(stream.regression, RecursiveRidge):
            stream.regression.restore(model.factor, model.weights, model.pairs, record.arrays)
        elif stream.regression is not None:
            if "window" not in record.arrays:
                raise InputError("it holds a windowed model without the window's pairs, so it cannot learn on")
            shape = min(model.pairs, layout.settings.window or 0), layout.features + layout.targets
            stream.regression.restore(shaped(record.arrays, "window", shape), model.pairs)
        return stream
