"""Running a model forward."""

import numpy as np

from koopstream.learning.arrays import Array, Mask
from koopstream.learning.operator import Operator

_DIVERGED = 100.0  # times the size of the start, the inputs and the remembered data


@np.errstate(all="ignore")
def run(
    model: Operator, states: Array, steps: int, planned: Array | None = None, relift: bool | None = None
) -> tuple[Array, Mask]:
    """Forecasts (m, steps, outputs) in the user's units from states (m, delays, channels), and which diverged.

    `planned` is (m, steps, inputs), scaled; by default the last inputs hold.
    """
    lifting, layout = model.lifting, model.layout
    delays, size = layout.settings.delays, layout.state_features
    start, past = lifting.split(states)
    inputs = np.concatenate([past, np.repeat(past[:, -1:], steps, axis=1) if planned is None else planned], axis=1)
    path = np.concatenate([start, np.empty((len(states), steps, layout.coordinates))], axis=1)
    if relift is None:
        relift = bool(layout.inputs)
    ahead = (model.readout @ model.K).T if relift else model.K.T
    lifted = None
    for step in range(steps):
        if relift or layout.inputs or lifted is None:
            features = lifting.features(path[:, step : step + delays], inputs[:, step : step + delays + 1])
            if lifted is not None:
                features[:, :size] = lifted
        else:
            features = lifted
        if relift:
            path[:, delays + step] = features @ ahead
            continue
        lifted = features @ ahead
        lifted[:, : layout.constant] = 1.0  # δ lets the constant decay a little, and it should not
        path[:, delays + step] = lifted @ model.readout.T
    data = np.linalg.norm(model.factor[:size, :size] @ model.readout.T, axis=0).max() / np.sqrt(model.remembered)
    reach = np.maximum(np.abs(start).max(axis=(1, 2)), np.abs(inputs).max(axis=(1, 2), initial=data))
    values = lifting.outputs(path[:, delays:])
    bounded = np.abs(path).max(axis=(1, 2)) <= _DIVERGED * reach
    return values, ~(bounded & np.isfinite(values).all(axis=(1, 2)))
