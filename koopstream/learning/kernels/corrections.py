"""The weights' part of the rank-one update: W += (t − Wψ) gᵀ for each pair in the queue, in one pass over W.

Each entry of W goes through the same arithmetic however long the queue is. So the moment of `flush` changes no bit of
any result.
"""

from typing import Any

from numba import types

from koopstream.learning.arrays import LARGEST_WEIGHT, Array
from koopstream.learning.compiling import compiled, inlined
from koopstream.learning.kernels.state import (
    FACTS,
    FEATURES,
    GAIN,
    LENGTHS,
    PAIRS,
    ROWS,
    STATE,
    TARGET_COUNT,
    TARGETS,
    WAITING,
    Four,
    dots,
    fact,
    padded_size,
    queued,
)
from koopstream.learning.simd import (
    LANES,
    at,
    load,
    load_four,
    prefetch,
    put,
    splat,
    store,
    store_four,
    times_plus,
    total,
)


@inlined
def _errors(state: Array, place: int, index: int, predicted: Four) -> tuple[Four, bool]:
    """The errors of a queued pair in the four targets from `index` on, and whether W can take their correction.

    Pairs whose sizes differ by more digits than a double has can make rounding errors in W grow. Rows that would
    outgrow every possible solution start again from zero: once infinite, they could never be mended.
    """
    wanted = queued(state, place) + TARGETS
    a, b = at(state, wanted, index) - predicted[0], at(state, wanted, index + 1) - predicted[1]
    c, d = at(state, wanted, index + 2) - predicted[2], at(state, wanted, index + 3) - predicted[3]
    return (a, b, c, d), (abs(a) + abs(b) + abs(c) + abs(d)) * at(state, len(state) - LENGTHS, place) <= LARGEST_WEIGHT


@inlined
def _corrected(weights: Any, errors: Four, gain: Any) -> Any:
    """Four vectors of W, each plus its error times the gain."""
    return (
        times_plus(splat(errors[0]), gain, weights[0]),
        times_plus(splat(errors[1]), gain, weights[1]),
        times_plus(splat(errors[2]), gain, weights[2]),
        times_plus(splat(errors[3]), gain, weights[3]),
    )


@inlined
def _predict(state: Array, row: int, size: int, pair: int, first: Four, second: Four, both: bool) -> Four:
    """What four rows of W, corrected for one queued pair or for two, predict for the next. It rounds as `dots` does.

    Stores are the scarce resource here, so the rows are written only with the second correction.
    """
    a = b = c = d = splat(0.0)
    for column in range(0, size, LANES):
        weights = _corrected(load_four(state, row, column, 1, 0), first, load(state, pair + GAIN, column))
        if both:
            weights = _corrected(weights, second, load(state, pair + 3 + GAIN, column))
            store_four(state, row, column, 1, 0, weights)
        following = load(state, pair + (6 if both else 3) + FEATURES, column)
        a, b = times_plus(weights[0], following, a), times_plus(weights[1], following, b)
        c, d = times_plus(weights[2], following, c), times_plus(weights[3], following, d)
    return total(a), total(b), total(c), total(d)


@inlined
def _correct(state: Array, size: int, index: int, waiting: int, ahead: int) -> None:
    """W += (t − Wψ) gᵀ for each pair in the queue, in the four rows of W from `index` on."""
    row, place = size + index, 0
    predicted = dots(state, row, queued(state, 0) + FEATURES, 0, size)
    while place < waiting:
        pair = queued(state, place)
        first, sound = _errors(state, place, index, predicted)
        place += 1
        if sound and place < waiting:
            second, sound = _errors(state, place, index, _predict(state, row, size, pair, first, first, False))
            place += 1
            predicted = _predict(state, row, size, pair, first, second, True)
        elif sound:
            for column in range(0, size, LANES):
                for offset in range(ROWS):
                    prefetch(state, row + ahead + offset, column)
                gain = load(state, pair + GAIN, column)
                store_four(state, row, column, 1, 0, _corrected(load_four(state, row, column, 1, 0), first, gain))
        if not sound:
            for column in range(0, size, LANES):
                store_four(state, row, column, 1, 0, (splat(0.0), splat(0.0), splat(0.0), splat(0.0)))
            predicted = 0.0, 0.0, 0.0, 0.0


def _flush(state: Array, copy: Array) -> None:
    """Bring W up to date, and write it into `copy`, which has W's shape or else no rows."""
    waiting, targets, size = int(fact(state, WAITING)), int(fact(state, TARGET_COUNT)), padded_size(state)
    # Passes run down and up in turn, so that each starts on the rows that the cache still holds.
    upward = int(fact(state, PAIRS)) // max(1, waiting) % 2
    last, step = (targets - 1) // ROWS * ROWS, (1 - 2 * upward) * ROWS
    for group in range(last // ROWS + 1):
        index = upward * last + group * step
        if waiting:
            _correct(state, size, index, waiting, step)
        for row in range(index, min(index + ROWS, len(copy))):
            whole = copy.shape[1] & -LANES
            for column in range(0, whole, LANES):
                store(copy, row, column, load(state, size + row, column))
            for column in range(whole, copy.shape[1]):
                put(copy, row, column, at(state, size + row, column))
    state[len(state) - FACTS, WAITING] = 0.0


flush = compiled(_flush, types.void(STATE, STATE), allocates=False)
