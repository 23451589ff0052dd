"""BLAS's operations on lower triangles, in place and in halves, which is quicker than one call."""

from functools import cache
from importlib import import_module
from typing import Any

from koopstream.learning.arrays import Array

_DIVIDED_AT_ONCE, _MULTIPLIED_AT_ONCE = 48, 256  # columns


@cache
def linalg() -> Any:
    """`scipy.linalg`, imported at first use. A client that only reads models should not wait for it."""
    return import_module("scipy.linalg")


def divide(columns: Array, lower: Array, transposed: bool) -> None:
    """columns ← columns L⁻¹, or columns L⁻ᵀ, for `columns` in Fortran order.

    It is still substitution, but mostly by matrix products, which OpenBLAS does up to three times as fast.
    """
    blas = linalg().blas
    if len(lower) <= _DIVIDED_AT_ONCE:
        blas.dtrsm(1.0, lower, columns, side=1, lower=True, trans_a=transposed, overwrite_b=True)
        return
    top, bottom = _halves(lower)
    first, second = (top, bottom) if transposed else (bottom, top)
    divide(columns[:, first], lower[first, first], transposed)
    blas.dgemm(
        -1.0, columns[:, first], lower[bottom, top], 1.0, columns[:, second], trans_b=transposed, overwrite_c=True
    )
    divide(columns[:, second], lower[second, second], transposed)


def multiply(left: Array, right: Array) -> None:
    """left ← left right. BLAS knows of only one triangle, and would multiply the other's zeros."""
    blas = linalg().blas
    if len(left) <= _MULTIPLIED_AT_ONCE:
        left[...] = blas.dtrmm(1.0, right, left, side=1, lower=True, overwrite_b=True)
        return
    top, bottom = _halves(left)
    corner = blas.dtrmm(1.0, right[top, top], left[bottom, top], side=1, lower=True)
    left[bottom, top] = corner + blas.dtrmm(1.0, left[bottom, bottom], right[bottom, top], lower=True)
    multiply(left[top, top], right[top, top])
    multiply(left[bottom, bottom], right[bottom, bottom])


def _halves(square: Array) -> tuple[slice, slice]:
    middle = len(square) // 16 * 8  # whole vectors of eight
    return slice(middle), slice(middle, None)
