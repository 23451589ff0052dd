"""The factor's part of the rank-one update: a sweep of Givens rotations, and a back substitution for the gain."""

import math
from typing import Any

from koopstream.learning.arrays import RESOLUTION, Array
from koopstream.learning.compiling import inlined
from koopstream.learning.kernels.state import (
    FEATURES,
    REMAINDER,
    ROWS,
    SINES,
    dots,
)
from koopstream.learning.simd import (
    LANES,
    at,
    from_lane,
    load,
    put,
    splat,
    store,
    times,
    times_plus,
)


@inlined
def _pivot(
    state: Array, pair: int, row: int, left: float, keep: float, norm: tuple[float, float]
) -> tuple[float, float, float, tuple[float, float]]:
    """The Givens rotation of `row`, where the remainder has `left`: its ratio, cosine and sine, and the new `norm`.

    The remainder is kept unnormalised, and `norm` is 1 + ‖R⁻ᵀψ‖² so far with its root. That takes the square root out
    of the chain of steps that wait on each other. The sine is this row's entry of R⁻ᵀψ for the new R.
    """
    diagonal, least = at(state, row, row), RESOLUTION * abs(at(state, pair + FEATURES, row))
    if diagonal < least:
        # Where δ is lost in rounding, dependent features would give a gain of noise, and K would grow at every pair.
        diagonal = state[row, row] = least
    ratio = left * (1.0 / diagonal)
    solved = ratio * (1.0 / keep)
    after = norm[0] + solved * solved
    root = math.sqrt(after)
    shrink = 1.0 / (norm[1] * root)
    put(state, len(state) - SINES, row, solved * shrink)
    return ratio, keep * norm[0] * shrink, solved * shrink, (after, root)


@inlined
def _left_at(state: Array, row: int, column: int, r0: float, r1: float, r2: float) -> float:
    """The remainder's entry after the rotations of the rows from `row` up to `column`.

    This must round exactly as `_rotate` does. Duplicate channels then stay duplicates, and K keeps three more digits.
    """
    left: float = times_plus(-r0, at(state, row, column), at(state, len(state) - REMAINDER, column))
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
def sweep(state: Array, pair: int, size: int, first: int, keep: float) -> None:
    """RᵀR ← keep² RᵀR + x xᵀ, for the vector x in the remainder row, which is zero before `first`."""
    remainder = len(state) - REMAINDER
    norm = 1.0, 1.0
    for row in range(first // ROWS * ROWS, size, ROWS):
        r0, c0, s0, norm = _pivot(state, pair, row, at(state, remainder, row), keep, norm)
        r1, c1, s1, norm = _pivot(state, pair, row + 1, _left_at(state, row, row + 1, r0, 0.0, 0.0), keep, norm)
        r2, c2, s2, norm = _pivot(state, pair, row + 2, _left_at(state, row, row + 2, r0, r1, 0.0), keep, norm)
        r3, c3, s3, norm = _pivot(state, pair, row + 3, _left_at(state, row, row + 3, r0, r1, r2), keep, norm)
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
def solve_gain(state: Array, gain: int, size: int) -> float:
    """Put φ⁻¹ψ into row `gain` and return its length. The sweep has left R⁻ᵀψ as its sines."""
    known, squares = len(state) - SINES, 0.0
    for column in range(0, size, LANES):
        store(state, gain, column, splat(0.0))
    for row in range(size - ROWS, -1, -ROWS):
        a, b, c, d = dots(state, row, gain, (row + ROWS) & -LANES, size)
        d = (at(state, known, row + 3) - d) * (1.0 / at(state, row + 3, row + 3))
        c = at(state, known, row + 2) - c - at(state, row + 2, row + 3) * d
        c *= 1.0 / at(state, row + 2, row + 2)
        b = at(state, known, row + 1) - b - at(state, row + 1, row + 3) * d - at(state, row + 1, row + 2) * c
        b *= 1.0 / at(state, row + 1, row + 1)
        a = at(state, known, row) - a - at(state, row, row + 3) * d - at(state, row, row + 2) * c
        a = (a - at(state, row, row + 1) * b) * (1.0 / at(state, row, row))
        state[gain, row], state[gain, row + 1], state[gain, row + 2], state[gain, row + 3] = a, b, c, d
        squares += (a * a + b * b) + (c * c + d * d)
    return math.sqrt(squares)
