"""The compiled rank-one update, in O(features²): QR-decomposition recursive least squares.

A sweep of Givens rotations brings each pair into the factor R at once, and a back substitution gives its gain
g = φ⁻¹ψ. The correction of the weights W waits in a short queue, so that one pass over W serves several pairs.
"""

import math

from numba import types

from koopstream.learning.arrays import LARGEST, Array
from koopstream.learning.compiling import compiled, inlined
from koopstream.learning.kernels.corrections import flush
from koopstream.learning.kernels.rotations import refill, solve_gain, sweep
from koopstream.learning.kernels.state import (
    FACTS,
    FEATURE_COUNT,
    FEATURES,
    FORGETTING,
    GAIN,
    LENGTHS,
    PAIRS,
    QUEUE,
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
from koopstream.learning.simd import (
    LANES,
    at,
    load,
    put,
    store,
)

__all__ = ["PAIRS", "allocate", "flush", "fold", "fold_rows", "fold_unchecked", "in_range"]

_ANY_VECTOR = types.Array(types.float64, 1, "A", readonly=True, aligned=False)
_ROW_MAJOR = types.Array(types.float64, 2, "C", readonly=True)


def _learn_queued(state: Array) -> None:
    """Learn the pair whose features and targets stand at the end of the queue."""
    features, size, place = int(fact(state, FEATURE_COUNT)), padded_size(state), int(fact(state, WAITING))
    pair, forgetting = queued(state, place), fact(state, FORGETTING)
    if forgetting < 1.0:
        for column in range(features, size):
            state[column, column] = 1.0  # or the padding would be forgotten too, down to a division by zero
        refill(state, pair, features, size, forgetting)
    for column in range(0, size, LANES):
        store(state, len(state) - REMAINDER, column, load(state, pair + FEATURES, column))
    sweep(state, pair, size, 0, math.sqrt(forgetting))
    state[len(state) - LENGTHS, place] = solve_gain(state, pair + GAIN, size)
    state[len(state) - FACTS, PAIRS] += 1.0
    state[len(state) - FACTS, WAITING] += 1.0
    if place + 1 == QUEUE:
        flush(state, state[:0])


_learn = compiled(_learn_queued, allocates=False)


@inlined
def _copy_in(state: Array, row: int, values: Array) -> bool:
    """Copy `values` into a row, and return whether all are in range."""
    outside = 0
    for column in range(len(values)):
        put(state, row, column, values[column])
    for column in range(len(values)):
        outside += not abs(at(state, row, column)) <= LARGEST
    return outside == 0


def _fold(state: Array, features: Array, targets: Array) -> bool:
    """Learn one pair. False, with nothing learned, if a length is wrong or a value is out of range."""
    if len(features) != fact(state, FEATURE_COUNT) or len(targets) != fact(state, TARGET_COUNT):
        return False
    pair = queued(state, int(fact(state, WAITING)))
    if not (_copy_in(state, pair + FEATURES, features) and _copy_in(state, pair + TARGETS, targets)):
        return False
    _learn(state)
    return True


def _in_range(features: Array, targets: Array) -> bool:
    """Whether every value is finite, and small enough to learn from."""
    outside = 0
    for values in (features.reshape(-1), targets.reshape(-1)):
        for index in range(len(values)):
            outside += not abs(values[index]) <= LARGEST
    return outside == 0


in_range = compiled(_in_range, types.boolean(_ROW_MAJOR, _ROW_MAJOR))


def _fold_rows(state: Array, features: Array, targets: Array) -> bool:
    """Learn a pair a row: all of them, or none if a value is out of range. The caller vouches for the shapes."""
    if not in_range(features, targets):
        return False
    for row in range(len(features)):
        pair = queued(state, int(fact(state, WAITING)))
        _copy_in(state, pair + FEATURES, features[row])
        _copy_in(state, pair + TARGETS, targets[row])
        _learn(state)
    return True


fold = compiled(_fold, types.boolean(STATE, _ANY_VECTOR, _ANY_VECTOR), allocates=False)
# The same function without numba's look at the arguments' types, which takes a tenth of a small update.
fold_unchecked = getattr(fold, "get_overload", lambda _: fold)((STATE, _ANY_VECTOR, _ANY_VECTOR))
fold_rows = compiled(_fold_rows, types.boolean(STATE, _ROW_MAJOR, _ROW_MAJOR))
