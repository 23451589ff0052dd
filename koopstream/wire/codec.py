"""Messages as bytes: one msgpack map a frame. docs/protocol.md is the specification."""

import math
import zlib
from typing import Any, TypeVar

import msgpack
import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array

VERSION = 1
DOUBLE = np.dtype("<f8")
LONGEST_NAME = 256  # characters
MOST = 2**53  # whole numbers stay exact in every language

_SMALL_FRAME = 1 << 16
_MOST_ITEMS = 1 << 21  # a one-byte item can take sixty bytes once unpacked

Message = dict[str, Any]
_Value = TypeVar("_Value")
_WORDS = {str: "text", bytes: "binary", bool: "true or false", list: "an array", dict: "a map"}


class BadMessage(InputError):
    """What a peer sent cannot be used. The text says why, and is fit to send back."""


def shard_of(stream: str, shards: int) -> int:
    return zlib.crc32(stream.encode()) % shards


def encode(kind: str, /, **fields: Any) -> bytes:
    return pack({"v": VERSION, "type": kind, **fields})


def pack(value: Any) -> bytes:
    try:
        return bytes(msgpack.packb(value, default=_packable, buf_size=1024))
    except (TypeError, OverflowError, UnicodeError) as error:
        raise InputError(f"this cannot be sent: {error}") from None


def _packable(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"shape": value.shape, "data": value.astype(DOUBLE, copy=False).tobytes()}
    if isinstance(value, np.bool_ | np.integer | np.floating):
        return value.item()
    raise TypeError(f"{type(value).__name__} has no form on the wire")


def unpack(frame: bytes) -> Message:
    try:
        value = msgpack.unpackb(frame) if len(frame) < _SMALL_FRAME else _unpack_counting(frame)
    except Exception as error:  # msgpack raises more than its own exceptions
        raise BadMessage(f"it is not one whole msgpack value ({str(error)[:80] or type(error).__name__})") from None
    if type(value) is not dict:
        raise BadMessage("it is not a msgpack map")
    return value


def _unpack_counting(frame: bytes) -> Any:
    left = _MOST_ITEMS

    def count(container: Any) -> Any:
        nonlocal left
        left -= 1 + len(container)
        if left < 0:
            raise InputError("too many items")
        return container

    return msgpack.unpackb(frame, list_hook=count, object_hook=count, max_array_len=_MOST_ITEMS, max_map_len=1 << 16)


def decode(frame: bytes) -> Message:
    """A map of this protocol version, with a textual `type`. Its other fields are still to be checked."""
    message = unpack(frame)
    version = message.get("v")
    if version != VERSION or type(version) is not int:
        raise BadMessage(f"its protocol version is {brief(version)}, and this side speaks {VERSION}")
    if type(message.get("type")) is not str:
        raise BadMessage("it has no type")
    return message


def brief(value: Any) -> str:
    """A peer's value, short enough to quote."""
    if isinstance(value, list | dict | bytes):
        return _WORDS[type(value)]
    return repr(value[:40] if isinstance(value, str) else value)[:60]


def typed(message: Message, name: str, kind: type[_Value], default: _Value | None = None) -> _Value:
    """A field of this type. Absent and nil are the same; without a default, they are an error."""
    value = message.get(name)
    if type(value) is kind:
        return value
    if value is None and default is not None:
        return default
    raise BadMessage(f"its field {name!r} must be {_WORDS[kind]}, not {brief(value)}")


def count(message: Message, name: str, default: int | None = None) -> int:
    value = message.get(name)
    if value is None:
        value = default
    if type(value) is float and value.is_integer():  # JavaScript has no other kind of number
        value = int(value)
    if type(value) is not int or not 0 <= value <= MOST:
        raise BadMessage(f"its field {name!r} must be a whole number from 0 to 2^53, not {brief(value)}")
    return value


def number(message: Message, name: str) -> float | None:
    """An optional finite number."""
    value = message.get(name)
    if value is None:
        return None
    if type(value) not in (int, float) or not math.isfinite(value):
        raise BadMessage(f"its field {name!r} must be a finite number, not {brief(value)}")
    return float(value)


def name(message: Message, field: str) -> str:
    return checked_name(message.get(field), f"its field {field!r}", BadMessage)


def names(message: Message, field: str, least: int = 1) -> list[str]:
    return [checked_name(each, f"each of its {field}", BadMessage, least) for each in typed(message, field, list, [])]


def checked_name(value: Any, what: str, error: type[InputError] = InputError, least: int = 1) -> str:
    if not isinstance(value, str) or not least <= len(value) <= LONGEST_NAME:
        raise error(f"{what} must be text of {least} to {LONGEST_NAME} characters, not {brief(value)}")
    if not value.isascii() and any("\ud800" <= each <= "\udfff" for each in value):  # as in an undecodable file name
        raise error(f"{what} must be valid Unicode, not {brief(value)}")
    return value


def array(value: Any, what: str) -> Array:
    """The read-only array in a map of `shape` and `data`."""
    if type(value) is not dict:
        raise BadMessage(f"its field {what!r} must be a map of shape and data, not {brief(value)}")
    shape, data = typed(value, "shape", list), typed(value, "data", bytes)
    if len(shape) > 4 or any(type(length) is not int or not 0 <= length < 1 << 31 for length in shape):
        raise BadMessage(f"the shape of {what!r} is not a list of lengths")
    if 8 * math.prod(shape) != len(data):
        raise BadMessage(f"the shape {shape} of {what!r} disagrees with its {len(data)} bytes")
    try:
        # Unpacking has copied the bytes out of the frame, so they are aligned and nobody else's.
        return np.frombuffer(data, DOUBLE).reshape(shape)
    except ValueError:
        raise BadMessage(f"the shape {shape} of {what!r} is too large") from None


def with_arrays(value: Any, depth: int = 8) -> Any:
    """`value`, with each map of `shape` and `data` in it as an array."""
    if type(value) not in (dict, list):
        return value
    if not depth:
        raise BadMessage("it is nested too deeply")
    if type(value) is list:
        return [with_arrays(item, depth - 1) for item in value]
    if value.keys() == {"shape", "data"}:
        return array(value, "an array")
    return {key: with_arrays(item, depth - 1) for key, item in value.items()}
