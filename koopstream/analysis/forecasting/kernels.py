"""How the forecaster's loops are compiled. None of them allocates an array, so none need count references."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a function that is called from Python."""
    return compiled(function, allocates=False)


def helper(function: _Function, **more: Any) -> _Function:
    """Compile a function that only kernels call, and which therefore needs no wrapper for Python."""
    options: dict[str, Any] = {
        "error_model": "numpy",
        "_nrt": False,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return cast(_Function, numba.njit(**options, **more)(function))


def _dot(first: Array, start: int, second: Array, offset: int, count: int) -> float:
    """The product of `count` entries from these positions on, summed in whichever order is fastest."""
    total = 0.0
    for index in range(count):
        # Unsigned positions need no test for a negative index, which would keep the loop from being vectorised.
        total += first[np.uint64(start + index)] * second[np.uint64(offset + index)]
    return total


dot = helper(_dot, fastmath={"reassoc", "contract"}, forceinline=True)
