"""Running a model forward."""

import numpy as np

from koopstream.learning.arrays import Array, Mask
from koopstream.learning.dictionaries import Polynomial
from koopstream.learning.operator import Operator

_DIVERGED = 100.0  # times the size of the start, the inputs and the remembered data
_SMALL = 64  # features
_MOST_GAIN = 100.0  # squaring a power of K with larger entries would lose digits that single steps keep
_LONG = 200  # steps from which a run is worth compiled code


@np.errstate(all="ignore")
def run(
    model: Operator, states: Array, steps: int, planned: Array | None = None, relift: bool | None = None
) -> tuple[Array, Mask]:
    """Forecasts (m, steps, outputs) in the user's units from states (m, delays, channels), and which diverged.

    `planned` is (m, steps, inputs), scaled; by default the last inputs hold.
    """
    layout = model.layout
    delays, size = layout.settings.delays, layout.state_features
    path, inputs = _path(model, states, steps, planned, relift)
    data = np.linalg.norm(model.factor[:size, :size] @ model.readout.T, axis=0).max() / np.sqrt(model.remembered)
    reach = np.maximum(np.abs(path[:, :delays]).max(axis=(1, 2)), np.abs(inputs).max(axis=(1, 2), initial=data))
    values = model.lifting.outputs(path[:, delays:])
    bounded = np.abs(path).max(axis=(1, 2)) <= _DIVERGED * reach
    return values, ~(bounded & np.isfinite(values).all(axis=(1, 2)))


@np.errstate(all="ignore")
def one_step(model: Operator, states: Array, planned: Array | None) -> Array:
    """The first step of `run`, as (m, outputs), without the test for divergence, which costs more than the step."""
    path, _ = _path(model, states, 1, planned, None)
    return model.lifting.outputs(path[:, -1:])[:, 0]


def _path(
    model: Operator, states: Array, steps: int, planned: Array | None, relift: bool | None
) -> tuple[Array, Array]:
    """The scaled coordinates and the scaled inputs, from the start of each state to its last step."""
    lifting, layout = model.lifting, model.layout
    start, past = lifting.split(states)
    inputs = np.concatenate([past, np.repeat(past[:, -1:], steps, axis=1) if planned is None else planned], axis=1)
    path = np.concatenate([start, np.empty((len(states), steps, layout.coordinates))], axis=1)
    if not (bool(layout.inputs) if relift is None else relift):
        if layout.inputs or not _propagate_by_squaring(model, path):
            _propagate(model, path, inputs)
    elif steps >= _LONG and isinstance(lifting.dictionary, Polynomial):
        path = _simulated(model, lifting.dictionary, path, inputs)
    else:
        _relift(model, path, inputs)
    return path, inputs


def _propagate(model: Operator, path: Array, inputs: Array) -> None:
    """Fill `path` by C Kⁿ ψ(x₀). Only the features that depend on an input are computed afresh."""
    layout, delays = model.layout, model.layout.settings.delays
    lifted = None
    for step in range(path.shape[1] - delays):
        if layout.inputs or lifted is None:
            features = model.lifting.features(path[:, step : step + delays], inputs[:, step : step + delays + 1])
            if lifted is not None:
                features[:, : layout.state_features] = lifted
        else:
            features = lifted
        lifted = features @ model.K.T
        lifted[:, : layout.constant] = 1.0  # δ lets the constant decay a little, and it should not
        path[:, delays + step] = lifted @ model.readout.T


def _propagate_by_squaring(model: Operator, path: Array) -> bool:
    """`_propagate` in log₂(steps) products, where K is so small that numpy's calls are the cost. False if not done."""
    layout, delays = model.layout, model.layout.settings.delays
    size, steps = layout.features, path.shape[1] - delays
    if size > _SMALL or steps < 8 or len(path) * steps * size > 1 << 20:
        return False
    power = model.K.T.copy()
    power[:, : layout.constant] = np.eye(size, layout.constant)
    lifted, done = np.empty((steps, len(path), size)), 1
    lifted[0] = model.lifting.state_features(path[:, :delays]) @ power
    while done < steps:
        if not np.abs(power).max() <= _MOST_GAIN:
            return False
        count = min(done, steps - done)
        np.matmul(lifted[:count].reshape(-1, size), power, out=lifted[done : done + count].reshape(-1, size))
        power, done = power @ power, done + count
    path[:, delays:] = (lifted.reshape(-1, size) @ model.readout.T).reshape(steps, len(path), -1).swapaxes(0, 1)
    return True


def _relift(model: Operator, path: Array, inputs: Array) -> None:
    """Fill `path` by reading the state out and lifting it again at each step."""
    delays, ahead = model.layout.settings.delays, (model.readout @ model.K).T
    for step in range(path.shape[1] - delays):
        features = model.lifting.features(path[:, step : step + delays], inputs[:, step : step + delays + 1])
        path[:, delays + step] = features @ ahead


def _simulated(model: Operator, dictionary: Polynomial, path: Array, inputs: Array) -> Array:
    """The path that `_relift` would fill in, from compiled code."""
    from koopstream.learning.kernels.simulation import simulate

    layout = model.layout
    dimension = layout.state_size + layout.input_size
    products = dictionary.products(dimension).astype(np.intp)
    # K has the monomials of the state alone first. The kernel has all monomials in the dictionary's own order.
    order = np.argsort(np.concatenate([np.arange(dimension), products[1]]) >= layout.state_size, kind="stable")
    weights = np.zeros((layout.coordinates, 1 + len(order)))
    weights[:, np.append(0, 1 + order)[1 - layout.constant :]] = model.K[layout.constant :][: layout.coordinates]
    path = np.ascontiguousarray(path)
    simulate(path, np.ascontiguousarray(inputs), layout.settings.delays, products, weights)
    return path
