"""What counts as a usable number, or array of numbers."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from koopstream.errors import InputError

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Complex = NDArray[np.complex128]

FLOAT = np.dtype(np.float64)
LARGEST = 1e100  # sums of squares of larger values, divided by δ, come too near the end of the double range
RESOLUTION = 1e-14  # a pivot of R below this share of its feature is rounding noise, and is raised to it
LARGEST_WEIGHT = 1e170  # no ridge solution for values up to LARGEST comes near this


def real(values: ArrayLike, name: str) -> Array:
    """`values` as doubles, without a copy where they already are. Anything but real numbers is an `InputError`."""
    if type(values) is np.ndarray and values.dtype is FLOAT:
        return values
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked values")
    try:
        array: NDArray[Any] = np.asarray(values)
        if array.dtype.kind == "O" and not all(isinstance(item, Real | Decimal) for item in array.flat):
            raise TypeError("it holds other objects")
        if array.dtype.kind in "biufO":
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} is not a regular array of real numbers: {error}") from None
    raise InputError(
        f"{name} must hold real numbers, not {'complex' if array.dtype.kind == 'c' else array.dtype} values"
    )


def finite(values: ArrayLike, name: str) -> Array:
    """Like `real`, and refuses NaN and infinity too, saying where."""
    array = real(values, name)
    if not np.isfinite(array).all():
        where = tuple(int(index) for index in np.argwhere(~np.isfinite(array))[0])
        place = f" at {list(where)}" if where else ""
        raise InputError(f"{name} holds {'NaN' if np.isnan(array[where]) else 'infinity'}{place}; it must be finite")
    return array


def rows_in_range(*blocks: Array) -> Mask:
    """For each row, whether every value of it in every block is finite and small enough to learn from."""
    fits = np.ones(len(blocks[0]), dtype=bool)
    for block in blocks:
        if not (block.size and -LARGEST <= block.min() <= block.max() <= LARGEST):
            fits &= (np.abs(block) <= LARGEST).all(axis=tuple(range(1, block.ndim)))
    return fits


def frozen(array: NDArray[Any]) -> Array:
    """A read-only copy in C order."""
    copy = np.array(array, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy


def shaped(arrays: Mapping[str, Any], name: str, shape: tuple[int | None, ...]) -> Array:
    """A read-only copy of a stored or received array, which must be finite and of this shape (None: any length)."""
    if name not in arrays:
        raise InputError(f"the array {name!r} is missing")
    array = finite(arrays[name], name)
    if array.ndim != len(shape) or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True)):
        raise InputError(f"the array {name!r} has shape {array.shape}, where {shape} is needed")
    return frozen(array)


def whole(value: object, name: str, least: int = 1, most: int = 2**53) -> int:
    """`value` as an int, if it is a whole number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"from {least} to {most}" if most < 2**53 else f"of at least {least}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}")
    return int(value)


def positive(value: object, name: str) -> float:
    """`value` as a float, if it is a positive number that is safe to square and to divide by."""
    if isinstance(value, bool) or not isinstance(value, Real) or value <= 1 / LARGEST or not value < LARGEST:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)
