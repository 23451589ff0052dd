"""G = F R⁻¹ for a block of pairs. BLAS is slow on small triangles, so those are solved in compiled code."""

from typing import Any

import numpy as np
from numba import types

from koopstream.learning import triangles
from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled, inlined
from koopstream.learning.simd import LANES, at, load_four, put, splat, store_four, times, times_plus

_TILE = 4 * LANES  # pairs that are solved side by side
_MOST_FEATURES = 128  # beyond this a tile and R leave the nearest caches, and BLAS is as quick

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


def _whiten(features: Array, factor: Array, tile: Array, whitened: Array) -> None:
    """Forward substitution, two features at a time. `whitened` gets Gᵀ. There must be at least `_TILE` pairs."""
    pairs, size = features.shape
    for offset in range(0, pairs, _TILE):
        start = min(offset, pairs - _TILE)  # the last tile overlaps the one before
        for pair in range(_TILE):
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


def _scale(rows: Array, scales: Array, result: Array) -> None:
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            put(result, row, column, scales[row] * at(rows, row, column))


_scale_rows = compiled(_scale, types.void(_ROW_MAJOR, types.float64[::1], _MATRIX), allocates=False)
_whiten_tiles = compiled(_whiten, types.void(_ROW_MAJOR, _ROW_MAJOR, _MATRIX, _MATRIX), allocates=False)


def scaled(rows: Array, scales: Array) -> Array:
    """Each row times its scale. numpy is slow at this when the rows are short."""
    result = np.empty(rows.shape)
    _scale_rows(rows, scales, result)
    return result


def whitened(features: Array, factor: Array) -> Array:
    """G = F R⁻¹, in Fortran order."""
    result = np.empty(features.shape, order="F")
    if len(factor) <= _MOST_FEATURES and len(features) >= _TILE:
        _whiten_tiles(np.ascontiguousarray(features), factor, np.zeros((len(factor) + 1, _TILE)), result.T)
    else:
        result[...] = features
        triangles.divide(result, factor.T, transposed=True)
    return result
