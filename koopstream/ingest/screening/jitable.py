"""Functions that run as they are when Python calls them, and are compiled into any kernel that calls them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])


def jitable(function: _Function) -> _Function:
    """The function must not allocate arrays, and must give the same result either way."""
    register: Any = register_jitable
    return cast(_Function, register(forceinline=True, error_model="numpy", _nrt=False)(function))
