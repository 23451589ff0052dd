"""G = F R⁻¹ for few features, compiled. BLAS solves such small triangles at a third of the processor's speed."""

from typing import Any

import numpy as np
from numba import types

from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled, inlined
from koopstream.learning.simd import LANES, at, load_four, put, splat, store_four, times, times_plus

TILE = 4 * LANES  # pairs that are solved side by side
MOST_FEATURES = 128  # beyond this a tile and R leave the nearest caches, and BLAS is as quick

_ROW_MAJOR = types.Array(types.float64, 2, "C", readonly=True)
_MATRIX = types.Array(types.float64, 2, "C")


@inlined
def _less(vectors: Any, number: float, others: Any) -> Any:
    """`vectors` − `number` × `others`, for four vectors each."""
    minus = splat(-number)
    a, b = times_plus(minus, others[0], vectors[0]), times_plus(minus, others[1], vectors[1])
    return a, b, times_plus(minus, others[2], vectors[2]), times_plus(minus, others[3], vectors[3])


@inlined
def _over(vectors: Any, number: float) -> Any:
    inverse = splat(1.0 / number)
    a, b = times(inverse, vectors[0]), times(inverse, vectors[1])
    return a, b, times(inverse, vectors[2]), times(inverse, vectors[3])


def _whiten(features: Array, factor: Array, whitened: Array) -> None:
    """Forward substitution, two features at a time. `whitened` gets Gᵀ. There must be at least `TILE` pairs."""
    pairs, size = features.shape
    tile = np.zeros((size + 1, TILE))
    for offset in range(0, pairs, TILE):
        start = min(offset, pairs - TILE)  # the last tile overlaps the one before
        for pair in range(TILE):
            for column in range(size):
                put(tile, column, pair, at(features, start + pair, column))
        for column in range(0, size, 2):
            other = min(column + 1, size - 1)
            first, second = load_four(tile, column, 0, 0, LANES), load_four(tile, column + 1, 0, 0, LANES)
            for row in range(column):
                solved = load_four(tile, row, 0, 0, LANES)
                first = _less(first, at(factor, row, column), solved)
                second = _less(second, at(factor, row, other), solved)
            first = _over(first, at(factor, column, column))
            store_four(tile, column, 0, 0, LANES, first)
            store_four(whitened, column, start, 0, LANES, first)
            if other > column:
                second = _over(_less(second, at(factor, column, other), first), at(factor, other, other))
                store_four(tile, other, 0, 0, LANES, second)
                store_four(whitened, other, start, 0, LANES, second)


def _scaled(rows: Array, scales: Array) -> Array:
    """Each row times its scale. numpy is slow at this when the rows are short."""
    result = np.empty(rows.shape)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            put(result, row, column, scales[row] * at(rows, row, column))
    return result


scaled = compiled(_scaled, _MATRIX(_ROW_MAJOR, types.float64[::1]))
whiten = compiled(_whiten, types.void(_ROW_MAJOR, _ROW_MAJOR, _MATRIX))
