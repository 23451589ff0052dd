"""Dataclasses to message bodies and back, by their annotations. Nothing in a received body is trusted."""

import math
import types
import typing
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, Complex, real, whole
from koopstream.wire import codec

LONGEST_TEXT = 500  # characters; the rest is cut off
LONGEST_LIST = 1000
LARGEST_ARRAY = 100_000

Typed = TypeVar("Typed")
Reader = Callable[[Any, str], Any]


def to_body(value: Any) -> Any:
    """`value` in msgpack's types and real arrays. A complex number becomes its real and imaginary parts."""
    if isinstance(value, str):
        return value[:LONGEST_TEXT]
    if isinstance(value, np.ndarray):
        return np.ascontiguousarray(value).view(float).reshape(-1, 2) if value.dtype == np.complex128 else value
    if isinstance(value, tuple):
        return [to_body(item) for item in value]
    if hasattr(value, "__dataclass_fields__"):  # many times quicker than `is_dataclass`, for a hundred numbers
        return {name: to_body(item) for name, item in vars(value).items()}
    return value


def from_body(kind: type[Typed], body: Any, name: str) -> Typed:
    """The dataclass `kind` that `body` holds, or a ValueError that names the field. Unknown fields are ignored."""
    if not isinstance(body, dict):
        raise InputError(f"{name} must be a map")
    values = {}
    for field, read, required in _fields(typing.cast(type, kind)):
        if body.get(field) is not None:
            values[field] = read(body[field], f"{name}.{field}")
        elif required:
            raise InputError(f"{name}.{field} is missing")
    return kind(**values)


@cache
def _fields(kind: Any) -> list[tuple[str, Reader, bool]]:
    hints = typing.get_type_hints(kind)
    return [(each.name, _reader(hints[each.name]), each.default is MISSING) for each in fields(kind)]


def _reader(hint: Any) -> Reader:
    if typing.get_origin(hint) in (types.UnionType, typing.Union):  # X | None, and None never reaches a reader
        return _reader(typing.get_args(hint)[0])
    if typing.get_origin(hint) is tuple:
        read = _reader(typing.get_args(hint)[0])
        return lambda value, name: tuple(read(item, name) for item in _list(value, name))
    if is_dataclass(hint):
        return lambda value, name: from_body(typing.cast(type, hint), value, name)
    readers: dict[Any, Reader] = {int: _count, float: _number, bool: _flag, str: _text, Array: _array, Complex: _pairs}
    return readers[hint]


def _list(value: Any, name: str) -> list[Any] | tuple[Any, ...]:
    if not isinstance(value, list | tuple) or len(value) > LONGEST_LIST:
        raise InputError(f"{name} must be a list of at most {LONGEST_LIST} items")
    return value


def _count(value: Any, name: str) -> int:
    # JavaScript writes large integers as floats. Anything else is kept out of the message, as it may be huge.
    return whole(int(value) if math.isfinite(_number(value, name)) and value == int(value) else value, name, least=0)


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InputError(f"{name} must be a number")
    return float(value)


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false")
    return bool(value)


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text")
    return value[:LONGEST_TEXT]


def _array(value: Any, name: str) -> Array:
    array = real(codec.array(value) if isinstance(value, dict) else value, name)
    if array.size > LARGEST_ARRAY or max(array.shape, default=0) > LARGEST_ARRAY:
        raise InputError(f"{name} must hold at most {LARGEST_ARRAY} numbers")
    return array


def _pairs(value: Any, name: str) -> Complex:
    parts = _array(value, name)
    if parts.size and (parts.ndim != 2 or parts.shape[1] != 2):
        raise InputError(f"{name} must be rows of a real and an imaginary part")
    return np.ascontiguousarray(parts).reshape(-1).view(np.complex128)
