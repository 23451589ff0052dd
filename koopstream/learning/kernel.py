"""The compiled rank-one update, in O(features²): QR-decomposition recursive least squares.

A sweep of Givens rotations brings each pair into the factor R at once, and a back substitution gives its gain
g = φ⁻¹ψ. The correction of the weights W waits in a short queue, so that one pass over W serves several pairs.
"""

import math
from typing import Any, cast

import numba
import numpy as np
from numba import types

from koopstream.learning.arrays import LARGEST, Array
from koopstream.learning.compiling import compiled, inlined
from koopstream.learning.kernels.corrections import flush
from koopstream.learning.kernels.rotations import solve_gain, sweep
from koopstream.learning.kernels.state import (
    FACTS,
    FEATURE_COUNT,
    FEATURES,
    FORGETTING,
    GAIN,
    LENGTHS,
    PAIRS,
    QUEUE,
    REFILL,
    REFILLED,
    REMAINDER,
    STATE,
    TARGET_COUNT,
    TARGETS,
    WAITING,
    allocate,
    fact,
    padded_size,
    queued,
)
from koopstream.learning.simd import LANES, at, load, put, splat, store

__all__ = ["PAIRS", "allocate", "flush", "fold", "fold_unchecked", "in_range"]

_ANY_VECTOR = types.Array(types.float64, 1, "A", readonly=True, aligned=False)
_VECTOR = types.Array(types.float64, 1, "C", readonly=True)


@inlined
def _copy_in(state: Array, row: int, values: Array, start: int, count: int) -> bool:
    """Copy `count` of the `values` from `start` on into a row, and return whether all are in range."""
    outside = 0
    for column in range(count):
        put(state, row, column, values[np.uintp(start + column)])
    for column in range(count):
        outside += not abs(at(state, row, column)) <= LARGEST
    return outside == 0


def _fold(state: Array, features: Array, targets: Array, pairs: int) -> bool:
    """Learn so many pairs, whose features and targets follow each other in the two vectors.

    It stops and returns False if a length is wrong, or at a pair with a value out of range.
    """
    width, height, size = int(fact(state, FEATURE_COUNT)), int(fact(state, TARGET_COUNT)), padded_size(state)
    if len(features) != pairs * width or len(targets) != pairs * height:
        return False
    forgetting, facts, remainder = fact(state, FORGETTING), len(state) - FACTS, len(state) - REMAINDER
    refills = int(fact(state, REFILLED)) if forgetting < 1.0 else 0
    for index in range(pairs):
        place = int(fact(state, WAITING))
        pair = queued(state, place)
        fits = _copy_in(state, pair + FEATURES, features, index * width, width)
        if not (fits and _copy_in(state, pair + TARGETS, targets, index * height, height)):
            return False
        for column in range(width, size if refills else 0):
            put(state, column, column, 1.0)  # or the padding would be forgotten too, down to a division by zero
        # Forgetting takes regularisation away, and the first sweeps give it back to the coordinates whose turn it is.
        for turn in range(refills + 1):
            first, keep = 0, math.sqrt(forgetting)
            for column in range(0, size, LANES):
                store(state, remainder, column, splat(0.0) if turn < refills else load(state, pair + FEATURES, column))
            if turn < refills:
                first, keep = (int(fact(state, PAIRS)) * refills + turn) % width, 1.0
                put(state, remainder, first, fact(state, REFILL))
            sweep(state, pair, size, first, keep)
        put(state, len(state) - LENGTHS, place, solve_gain(state, pair + GAIN, size))
        put(state, facts, PAIRS, fact(state, PAIRS) + 1.0)
        put(state, facts, WAITING, place + 1.0)
        if place + 1 == QUEUE:
            flush(state, state[:0])
    return True


def _in_range(features: Array, targets: Array) -> bool:
    """Whether every value is finite, and small enough to learn from."""
    outside = 0
    for values in (features, targets):
        for index in range(len(values)):
            outside += not abs(values[index]) <= LARGEST
    return outside == 0


_FOLD = (STATE, _ANY_VECTOR, _ANY_VECTOR, types.intp)
fold = compiled(_fold, types.boolean(*_FOLD), allocates=False)
# The same function without numba's look at the arguments' types, which takes a tenth of a small update.
fold_unchecked = fold if numba.config.DISABLE_JIT else cast(Any, fold).get_overload(_FOLD)  # type: ignore[attr-defined]
in_range = compiled(_in_range, types.boolean(_VECTOR, _VECTOR), allocates=False)
