"""The state of the rank-one update: one zero-padded matrix, made by `allocate`.

From the top it holds the upper Cholesky factor R of φ, the weights W (K and the read-out), a queue of pairs whose
corrections of W are still to be made, three scratch rows and a row of facts. The padding is positive on R's diagonal,
and zero elsewhere.
"""

import math

import numpy as np
from numba import types

from koopstream.learning.arrays import Array
from koopstream.learning.compiling import inlined
from koopstream.learning.simd import (
    LANES,
    at,
    load,
    splat,
    times_plus,
    total,
)

ROWS = 4  # rows that share one pass over a vector
_LINE = 8  # doubles in a cache line
QUEUE = 16  # pairs whose corrections may wait
FACTS, REMAINDER, SINES, LENGTHS = range(1, 5)  # rows, counted from the bottom
PAIRS, WAITING, FEATURE_COUNT, TARGET_COUNT, FORGETTING, REFILL, REFILLED = range(7)  # columns of the row of facts
FEATURES, GAIN, TARGETS = range(3)  # the rows of one pair in the queue

Four = tuple[float, float, float, float]
STATE = types.Array(types.float64, 2, "C")


def allocate(features: int, targets: int, forgetting: float, delta: float) -> tuple[Array, Array, Array]:
    """The state before any pair, and views of its R (features × features) and W (targets × features).

    The number of pairs learned is `state[-1, PAIRS]`. W is up to date only after `flush`.
    """
    size = -(-features // LANES) * LANES
    height = -(-targets // LANES) * LANES
    width = -(-max(size, height, QUEUE) // _LINE) * _LINE
    if width % 128 == 0:
        width += _LINE  # rows a power of two apart would evict each other from the cache
    count = (size + height + 3 * QUEUE + LENGTHS) * width
    memory = np.zeros(count + _LINE)
    start = -memory.ctypes.data % (8 * _LINE) // 8
    state = memory[start : start + count].reshape(-1, width)
    np.fill_diagonal(state[:size, :size], 1.0)
    np.fill_diagonal(state[:features, :features], math.sqrt(delta))
    # So many coordinates are refilled at each pair that none fades by more than e⁻⁷ between its turns.
    refilled = min(features, max(1, math.ceil(-features * math.log(forgetting) / 7.0)))
    refill = math.sqrt(features * (1.0 - forgetting) * delta / (refilled * forgetting))
    state[-FACTS, FEATURE_COUNT : REFILLED + 1] = features, targets, forgetting, refill, refilled
    return state, state[:features, :features], state[size : size + targets, :features]


@inlined
def fact(state: Array, column: int) -> float:
    value: float = at(state, len(state) - FACTS, column)
    return value


@inlined
def padded_size(state: Array) -> int:
    return (int(fact(state, FEATURE_COUNT)) + LANES - 1) & -LANES


@inlined
def queued(state: Array, place: int) -> int:
    """The first of the three rows of the pair at `place` in the queue."""
    return len(state) - LENGTHS - 3 * (QUEUE - place)


@inlined
def dots(state: Array, row: int, other: int, start: int, end: int) -> tuple[float, float, float, float]:
    """Four rows from `row` on, each times row `other`, over the columns from `start` to `end`."""
    a = b = c = d = splat(0.0)
    for column in range(start, end, LANES):
        shared = load(state, other, column)
        a = times_plus(load(state, row, column), shared, a)
        b = times_plus(load(state, row + 1, column), shared, b)
        c = times_plus(load(state, row + 2, column), shared, c)
        d = times_plus(load(state, row + 3, column), shared, d)
    return total(a), total(b), total(c), total(d)
