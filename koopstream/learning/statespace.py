"""A linear model as A, B and an offset, in the user's units."""

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, frozen
from koopstream.learning.operator import Operator


def matrices(model: Operator) -> tuple[Array, Array, Array]:
    """See `Model.A`. The rows that only shift the history along are exact."""
    layout, scaling, settings = model.layout, model.lifting.scaling, model.settings
    if settings.dictionary not in ("linear", "poly:1") or settings.rank:
        raise InputError("A and B exist for the linear dictionary without rank; for this model, use K")
    outputs, inputs, history = len(layout.outputs), len(layout.inputs), layout.state_size
    channel = layout.outputs * settings.delays + layout.inputs * (settings.delays + 1)  # of each of K's columns
    rows = model.K[layout.constant :][:outputs] * scaling.scale[layout.outputs, None]
    gains = rows[:, layout.constant :] / scaling.scale[channel]

    size = settings.delays * (outputs + inputs)
    a, b, offset = np.zeros((size, size)), np.zeros((size, inputs)), np.zeros(size)
    a[:outputs, :history], a[:outputs, history:] = gains[:, :history], gains[:, history + inputs :]
    a[outputs:history, :history] = np.eye(history - outputs, history)
    a[history:, history:] = np.eye(size - history, k=-inputs)
    b[:outputs], b[history : history + inputs] = gains[:, history : history + inputs], np.eye(inputs)
    if layout.constant:
        offset[:outputs] = rows[:, 0] + scaling.centre[layout.outputs] - gains @ scaling.centre[channel]
    return frozen(a), frozen(b), frozen(offset)
