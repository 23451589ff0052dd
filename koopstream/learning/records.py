"""A model as a `Record`, and back. A record may come from anywhere, so nothing in it is trusted."""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.archive import Record
from koopstream.learning.arrays import positive, shaped, whole
from koopstream.learning.dictionaries import Custom, Dictionary
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from koopstream.learning.operator import Operator
from koopstream.learning.settings import CUSTOM, Settings

_Kind = TypeVar("_Kind", bound=Operator)


def describe(layout: Layout, dt: float | None) -> Record:
    """The part of a record that is known before the first pair."""
    return Record(layout.settings.to_map(), {"channels": layout.channels, "dt": dt})


def record_of(model: Operator) -> Record:
    record = describe(model.layout, model.dt)
    record.facts |= {"pairs": model.pairs, "delta": model.delta, "provisional": model.provisional}
    record.arrays = {"K": model.K, "factor": model.factor, **model.lifting.arrays()}
    if len(model.weights) > len(model.K):
        record.arrays["readout"] = model.weights[len(model.K) :]
    if model.stream is not None:
        record.facts["stream"] = model.stream
    return record


def model_of(record: Record, kind: type[_Kind], custom: Dictionary | None) -> _Kind:
    if "K" not in record.arrays:
        raise InputError("its stream had learned no pair yet")
    layout, facts, arrays = layout_of(record, custom), record.facts, record.arrays
    weights = shaped(arrays, "K", (layout.state_features, layout.features))
    if not layout.dictionary.holds_state:
        weights = np.vstack([weights, shaped(arrays, "readout", (layout.coordinates, layout.features))])
    factor = shaped(arrays, "factor", (layout.features, layout.features))
    if not factor.diagonal().all():
        raise InputError("its factor is singular")
    if not isinstance(facts.get("stream", ""), str):
        raise InputError("its stream's name is not text")
    return kind(
        Lifting.from_arrays(layout, arrays),
        factor,
        weights,
        whole(facts["pairs"], "pairs", least=0),
        positive(facts["delta"], "delta"),
        dt_of(record),
        bool(facts["provisional"]),
        facts.get("stream"),
    )


def dt_of(record: Record) -> float | None:
    return None if record.facts["dt"] is None else positive(record.facts["dt"], "dt")


def layout_of(record: Record, custom: Dictionary | None) -> Layout:
    settings = Settings.from_map(record.settings)
    if custom is not None and settings.dictionary != CUSTOM:
        raise InputError(f"it holds its own dictionary, {settings.dictionary}: leave out dictionary=")
    if isinstance(custom, Custom):
        custom = Custom(custom.function, len(record.arrays["K"]))
    if not isinstance(record.facts["channels"], list | tuple):
        raise InputError("its channels are not a list of names")
    return Layout(settings, record.facts["channels"], custom)
