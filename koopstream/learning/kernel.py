"""The compiled rank-one update, in O(features²).

All that it touches is one zero-padded matrix, made by `allocate`. From the top: the upper Cholesky factor R of φ, the
weights W (K and the read-out), and four scratch rows. Padding is positive on R's diagonal, and else zero.
"""

import math
from typing import Any

import numpy as np

from koopstream.learning.arrays import LARGEST, LARGEST_WEIGHT, RESOLUTION, Array
from koopstream.learning.compiling import compiled, inlined
from koopstream.learning.simd import LANES, at, from_lane, load, prefetch, splat, store, times, times_plus, total

_ROWS = 4  # rows that share one pass over a scratch vector
_FEATURES, _REMAINDER, _SINES, _TARGETS = range(1, 5)  # scratch rows, counted from the bottom


def allocate(features: int, targets: int) -> tuple[Array, Array, Array]:
    """The kernel's state, and views of R (features × features, the identity) and W (targets × features, zero)."""
    size = -(-features // LANES) * LANES
    height = -(-targets // LANES) * LANES
    width = max(size, height)
    if width % 128 == 0:
        width += LANES  # rows a power of two apart would evict each other from the cache
    count = (size + height + 4) * width
    memory = np.zeros(count + LANES)
    start = -memory.ctypes.data % (8 * LANES) // 8
    state = memory[start : start + count].reshape(-1, width)
    np.fill_diagonal(state[:size, :size], 1.0)
    return state, state[:features, :features], state[size : size + targets, :features]


@inlined
def _pivot(state: Array, row: int, left: float, keep: float, norm: float) -> tuple[float, float, float, float]:
    """The Givens rotation of `row`, where the remainder has `left`.

    The remainder is kept unnormalised, with `norm` = 1 + ‖R⁻ᵀψ‖² so far. That takes the square root out of the chain
    of steps that wait on each other. The sine is this row's entry of R⁻ᵀψ for the new R.
    """
    diagonal, least = at(state, row, row), RESOLUTION * abs(at(state, len(state) - _FEATURES, row))
    if diagonal < least:
        # Where δ is lost in rounding, dependent features would give a gain of noise, and K would grow at every pair.
        diagonal = state[row, row] = least
    ratio = left * (1.0 / diagonal)
    solved = ratio * (1.0 / keep)
    after = norm + solved * solved
    shrink = 1.0 / (math.sqrt(norm) * math.sqrt(after))
    state[len(state) - _SINES, row] = solved * shrink
    return ratio, keep * norm * shrink, solved * shrink, after


@inlined
def _left_at(state: Array, row: int, column: int, r0: float, r1: float, r2: float) -> float:
    """The remainder's entry after the rotations of the rows from `row` up to `column`.

    This must round exactly as `_rotate` does. Duplicate channels then stay duplicates, and K keeps three more digits.
    """
    left: float = times_plus(-r0, at(state, row, column), at(state, len(state) - _REMAINDER, column))
    if column > row + 1:
        left = times_plus(-r1, at(state, row + 1, column), left)
    if column > row + 2:
        left = times_plus(-r2, at(state, row + 2, column), left)
    return left


@inlined
def _rotate(state: Array, row: int, column: int, left: Any, ratio: float, cosine: float, sine: float) -> Any:
    entry = load(state, row, column)
    store(state, row, column, times_plus(splat(cosine), entry, times(splat(sine), left)))
    return times_plus(splat(-ratio), entry, left)


@inlined
def _sweep(state: Array, size: int, first: int, keep: float) -> None:
    """RᵀR ← keep² RᵀR + x xᵀ, for the vector x in the remainder row, which is zero before `first`."""
    remainder = len(state) - _REMAINDER
    norm = 1.0
    for row in range(first // _ROWS * _ROWS, size, _ROWS):
        r0, c0, s0, norm = _pivot(state, row, at(state, remainder, row), keep, norm)
        r1, c1, s1, norm = _pivot(state, row + 1, _left_at(state, row, row + 1, r0, 0.0, 0.0), keep, norm)
        r2, c2, s2, norm = _pivot(state, row + 2, _left_at(state, row, row + 2, r0, r1, 0.0), keep, norm)
        r3, c3, s3, norm = _pivot(state, row + 3, _left_at(state, row, row + 3, r0, r1, r2), keep, norm)
        lane = row & (LANES - 1)
        start = row - lane  # the vector that holds the diagonal, left of which R must stay zero
        left = load(state, remainder, start)
        left = _rotate(state, row, start, from_lane(left, lane), r0, c0, s0)
        left = _rotate(state, row + 1, start, from_lane(left, lane + 1), r1, c1, s1)
        left = _rotate(state, row + 2, start, from_lane(left, lane + 2), r2, c2, s2)
        left = _rotate(state, row + 3, start, from_lane(left, lane + 3), r3, c3, s3)
        store(state, remainder, start, from_lane(left, lane + 4))
        for column in range(start + LANES, size, LANES):
            left = load(state, remainder, column)
            left = _rotate(state, row, column, left, r0, c0, s0)
            left = _rotate(state, row + 1, column, left, r1, c1, s1)
            left = _rotate(state, row + 2, column, left, r2, c2, s2)
            left = _rotate(state, row + 3, column, left, r3, c3, s3)
            store(state, remainder, column, left)


@inlined
def _dots(state: Array, row: int, other: int, start: int, end: int) -> tuple[float, float, float, float]:
    """Four rows from `row` on, each times row `other`, over the columns from `start` to `end`."""
    a = b = c = d = splat(0.0)
    for column in range(start, end, LANES):
        shared = load(state, other, column)
        a = times_plus(load(state, row, column), shared, a)
        b = times_plus(load(state, row + 1, column), shared, b)
        c = times_plus(load(state, row + 2, column), shared, c)
        d = times_plus(load(state, row + 3, column), shared, d)
    return total(a), total(b), total(c), total(d)


@inlined
def _solve_gain(state: Array, size: int) -> None:
    """φ⁻¹ψ from R⁻ᵀψ, which the sweep has left as its sines, into the remainder row, now zero."""
    known, gain = len(state) - _SINES, len(state) - _REMAINDER
    for row in range(size - _ROWS, -1, -_ROWS):
        a, b, c, d = _dots(state, row, gain, (row + _ROWS) & -LANES, size)
        d = (at(state, known, row + 3) - d) * (1.0 / at(state, row + 3, row + 3))
        c = at(state, known, row + 2) - c - at(state, row + 2, row + 3) * d
        c *= 1.0 / at(state, row + 2, row + 2)
        b = at(state, known, row + 1) - b - at(state, row + 1, row + 3) * d - at(state, row + 1, row + 2) * c
        b *= 1.0 / at(state, row + 1, row + 1)
        a = at(state, known, row) - a - at(state, row, row + 3) * d - at(state, row, row + 2) * c
        a = (a - at(state, row, row + 1) * b) * (1.0 / at(state, row, row))
        state[gain, row], state[gain, row + 1], state[gain, row + 2], state[gain, row + 3] = a, b, c, d


@inlined
def _add(state: Array, row: int, column: int, error: float, gain: Any, ahead: int) -> None:
    prefetch(state, row + ahead, column)
    store(state, row, column, times_plus(splat(error), gain, load(state, row, column)))


@inlined
def _correct(state: Array, size: int, targets: int, upward: bool) -> None:
    """W += (t − Wψ) gᵀ.

    Pairs whose sizes differ by more digits than a double has can make rounding errors in W grow. Rows that would
    outgrow every possible solution start again from zero: once infinite, they could never be mended.
    """
    wanted = len(state) - _TARGETS
    squares = splat(0.0)
    for column in range(0, size, LANES):
        gain = load(state, len(state) - _REMAINDER, column)
        squares = times_plus(gain, gain, squares)
    length = math.sqrt(total(squares))
    last, step = (targets - 1) // _ROWS * _ROWS, -_ROWS if upward else _ROWS
    for done in range(0, targets, _ROWS):
        index = last - done if upward else done
        row = size + index
        a, b, c, d = _dots(state, row, len(state) - _FEATURES, 0, size)
        a, b = state[wanted, index] - a, state[wanted, index + 1] - b
        c, d = state[wanted, index + 2] - c, state[wanted, index + 3] - d
        if not (abs(a) + abs(b) + abs(c) + abs(d)) * length <= LARGEST_WEIGHT:
            for column in range(size):
                state[row, column] = state[row + 1, column] = state[row + 2, column] = state[row + 3, column] = 0.0
            continue
        for column in range(0, size, LANES):
            gain = load(state, len(state) - _REMAINDER, column)
            _add(state, row, column, a, gain, step)
            _add(state, row + 1, column, b, gain, step)
            _add(state, row + 2, column, c, gain, step)
            _add(state, row + 3, column, d, gain, step)


@inlined
def _in_range(values: Array) -> bool:
    outside = 0
    for index in range(len(values)):
        outside += not abs(values[index]) <= LARGEST
    return outside == 0


@inlined
def _refill(state: Array, features: int, size: int, forgetting: float, delta: float, pairs: int) -> None:
    """Give back the regularisation that forgetting takes, to the coordinates whose turn it is."""
    # So many a step that none decays by more than e⁻⁷ between its turns.
    count = min(features, max(1, math.ceil(-features * math.log(forgetting) / 7.0)))
    amount = math.sqrt(features * (1.0 - forgetting) * delta / (count * forgetting))
    for turn in range(pairs * count, (pairs + 1) * count):
        for column in range(size):
            state[len(state) - _REMAINDER, column] = 0.0
        state[len(state) - _REMAINDER, turn % features] = amount
        _sweep(state, size, turn % features, 1.0)


@compiled
def fold(state: Array, features: Array, targets: Array, forgetting: float, delta: float, pairs: int) -> bool:
    """Learn one pair, after `pairs` others. False, with nothing changed, if a value is out of range."""
    if not (_in_range(features) and _in_range(targets)):
        return False
    size = -(-len(features) // LANES) * LANES
    for column in range(len(features)):
        state[len(state) - _FEATURES, column] = features[column]
    if forgetting < 1.0:
        for column in range(len(features), size):
            state[column, column] = 1.0  # or the padding would be forgotten too, down to a division by zero
        _refill(state, len(features), size, forgetting, delta, pairs)
    for column in range(0, size, LANES):
        store(state, len(state) - _REMAINDER, column, load(state, len(state) - _FEATURES, column))
    for column in range(len(targets)):
        state[len(state) - _TARGETS, column] = targets[column]
    _sweep(state, size, 0, math.sqrt(forgetting))
    _solve_gain(state, size)
    _correct(state, size, len(targets), pairs % 2 == 1)
    return True


@compiled
def fold_rows(state: Array, features: Array, targets: Array, forgetting: float, delta: float, pairs: int) -> bool:
    """`fold` for each row in turn: all of them, or none."""
    for row in range(len(features)):
        if not (_in_range(features[row]) and _in_range(targets[row])):
            return False
    for row in range(len(features)):
        fold(state, features[row], targets[row], forgetting, delta, pairs + row)
    return True
