"""A long free run of a polynomial model, compiled. In numpy, each step costs some tens of microseconds."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled

_CUBE = types.Array(types.float64, 3, "C")
_MATRIX = types.Array(types.float64, 2, "C")
_INDICES = types.Array(types.intp, 2, "C")


def _simulate(path: Array, inputs: Array, delays: int, products: NDArray[np.intp], weights: Array) -> None:
    """Fill `path` (runs, delays + steps, coordinates) from its first `delays` samples on.

    `weights` has a row for each coordinate. Its columns are for the constant, the point (the state and then the inputs,
    each newest first), and the monomials. Each of those has a column in `products`: the earlier feature and the
    coordinate whose product it is, counted from the point's first.
    """
    coordinates, width = path.shape[2], inputs.shape[2]
    state, features = 1 + delays * coordinates, np.ones(weights.shape[1])
    point = state + (delays + 1) * width
    for run in range(len(path)):
        for now in range(delays, path.shape[1]):
            for age in range(delays + 1):
                for channel in range(coordinates if age else 0):
                    features[1 + (age - 1) * coordinates + channel] = path[run, now - age, channel]
                for channel in range(width):
                    features[state + age * width + channel] = inputs[run, now - age, channel]
            for at in range(products.shape[1]):
                features[point + at] = features[1 + products[0, at]] * features[1 + products[1, at]]
            for channel in range(coordinates):
                total = 0.0
                for at in range(len(features)):
                    total += weights[channel, at] * features[at]
                path[run, now, channel] = total


simulate = compiled(_simulate, types.void(_CUBE, _CUBE, types.intp, _INDICES, _MATRIX))
