"""`Lifting.rows`, compiled, for the liftings without inputs, rank or a user's function.

For one pair, numpy's dozen calls take ten times as long as the update that follows. A test holds the two together.
"""

import math
from typing import Any

import numpy as np
from numba import types

from koopstream.learning.arrays import LARGEST, Array
from koopstream.learning.compiling import compiled, inlined
from koopstream.learning.dictionaries import LEAST_EXPONENT, RBF, Fourier, Polynomial
from koopstream.learning.lifting import Lifting
from koopstream.learning.simd import times_plus

_PRODUCTS, _GAUSSIANS, _COSINES = range(3)
_MATRIX = types.Array(types.float64, 2, "C")
_ANY_SPANS = types.Array(types.float64, 3, "A", readonly=True)  # so that one compilation serves every caller

_LOG2_E, _ROUNDER = 1 / math.log(2), 1.5 * 2.0**52
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094172e-06  # ln 2 in two parts, so that k times the first is exact
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


class CompiledLifting:
    def __init__(self, lifting: Lifting) -> None:
        layout, scaling, dictionary = lifting.layout, lifting.scaling, lifting.dictionary
        if isinstance(dictionary, Polynomial):
            kind, table, number = _PRODUCTS, dictionary.products(layout.state_size), 0.0
        elif isinstance(dictionary, RBF):
            assert dictionary.parameters is not None and dictionary.sigma is not None
            kind, table, number = _GAUSSIANS, dictionary.parameters.T, -1 / dictionary.sigma**2
        else:
            assert dictionary.parameters is not None
            kind, table, number = _COSINES, dictionary.parameters.T, math.sqrt(2 / len(dictionary.parameters))
        channels = np.array([scaling.centre, scaling.scale, scaling.flat])
        self._recipe = channels, np.array(table, dtype=np.float64, order="C"), kind, number, layout.constant
        self._features, self._targets = layout.features, layout.targets

    @classmethod
    def of(cls, lifting: Lifting) -> "CompiledLifting | None":
        plain = not lifting.layout.inputs and lifting.scaling.basis is None
        return cls(lifting) if plain and isinstance(lifting.dictionary, Polynomial | RBF | Fourier) else None

    def rows(self, spans: Array) -> tuple[Array, Array] | None:
        """None if a value is out of range, or a flat channel moves. The caller vouches for the spans' shape."""
        features, targets = np.empty((len(spans), self._features)), np.empty((len(spans), self._targets))
        return (features, targets) if _lift(spans, features, targets, *self._recipe) else None


@inlined
def _gather(spans: Array, row: int, newest: int, channels: Array, point: Array) -> bool:
    """The scaled state that ends at sample `newest` of a span, newest first."""
    width, unusable = spans.shape[2], 0
    for age in range(spans.shape[1] - 1):
        for channel in range(width):
            value = spans[row, newest - age, channel]
            unusable += (not abs(value) <= LARGEST) | ((channels[2, channel] != 0) & (value != channels[0, channel]))
            point[age * width + channel] = (value - channels[0, channel]) / channels[1, channel]
    return unusable == 0


@inlined
def _exp(x: float) -> float:
    """eˣ for x from −700 to 0, to the last digit or two. Unlike the C library's, a loop over it can use vectors."""
    shifted = x * _LOG2_E + _ROUNDER  # its last bits now hold the nearest whole number k
    whole = shifted - _ROUNDER
    rest, series = x - whole * _LN2_HIGH - whole * _LN2_LOW, 0.0
    for coefficient in _TAYLOR:
        series = times_plus(series, rest, coefficient)
    power: Any = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52)  # the bits of 2ᵏ
    return series * float(power.view(np.float64))


@inlined
def _evaluate(point: Array, table: Array, kind: int, number: float, lifted: Array) -> None:
    count = table.shape[1]
    if kind == _PRODUCTS:
        for at in range(len(point)):
            lifted[at] = point[at]
        for at in range(count):
            lifted[len(point) + at] = lifted[int(table[0, at])] * point[int(table[1, at])]
    elif kind == _GAUSSIANS:
        for at in range(count):
            lifted[at] = 0.0
        for axis in range(len(point)):
            for at in range(count):
                lifted[at] += (point[axis] - table[axis, at]) * (point[axis] - table[axis, at])
        for at in range(count):
            lifted[at] = _exp(max(number * lifted[at], LEAST_EXPONENT))
    else:
        for at in range(count):
            lifted[at] = table[0, at]
        for axis in range(len(point)):
            for at in range(count):
                lifted[at] += point[axis] * table[1 + axis, at]
        for at in range(count):
            lifted[at] = number * math.cos(lifted[at])


@inlined
def _differ(a: Array, b: Array) -> bool:
    differences = 0
    for at in range(len(a)):
        differences += a[at] != b[at]
    return differences > 0


def _lift_rows(
    spans: Array,
    features: Array,
    targets: Array,
    channels: Array,
    table: Array,
    kind: int,
    number: float,
    constant: int,
) -> bool:
    delays, size = spans.shape[1] - 1, features.shape[1]
    before, after = np.empty(delays * spans.shape[2]), np.empty(delays * spans.shape[2])
    for row in range(len(spans)):
        if not _gather(spans, row, delays - 1, channels, before):
            return False
        if kind == _PRODUCTS or row == 0 or _differ(before, after):
            _evaluate(before, table, kind, number, features[row, constant:])
        else:  # this pair starts where the last one ended
            for at in range(size):
                features[row, at] = targets[row - 1, at]
        if not _gather(spans, row, delays, channels, after):
            return False
        _evaluate(after, table, kind, number, targets[row, constant:])
        if constant:
            features[row, 0] = targets[row, 0] = 1.0
        for at in range(targets.shape[1] - size):  # the read-out's targets
            targets[row, size + at] = before[at]
    return True


# It shares nothing, so it lets go of the GIL. That is when a busy learner's checkpoint thread gets its turns.
_lift = compiled(
    _lift_rows, types.boolean(_ANY_SPANS, *[_MATRIX] * 4, types.intp, types.float64, types.intp), nogil=True
)
