"""Messages as bytes: one msgpack map a frame. docs/protocol.md is the specification."""

import math
import re
import sys
import types
import typing
import zlib
from typing import Annotated, Any, TypeVar

import msgpack
import msgspec
import numpy as np
from msgspec import Meta

from koopstream.errors import InputError
from koopstream.learning.arrays import LARGEST, Array, Complex, real

VERSION = 1
DOUBLE = np.dtype("<f8")
LONGEST_NAME = 256  # characters
MOST = 2**53  # whole numbers stay exact in every language

_SMALL_FRAME = 1 << 16
_MOST_ITEMS = 1 << 21  # a one-byte item can take sixty bytes once unpacked

Fields = dict[str, Any]
Count = Annotated[int, Meta(ge=0, le=MOST, description="a whole number from 0 to 2^53")]
Number = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max, description="a finite number")]
Positive = Annotated[float, Meta(gt=1 / LARGEST, lt=LARGEST, description="a positive number")]
Time = Annotated[float, Meta(ge=0, lt=MOST, description="a finite number of seconds since 1970")]
Name = Annotated[str, Meta(min_length=1, max_length=LONGEST_NAME, description="text of 1 to 256 characters")]
NameOrEmpty = Annotated[str, Meta(max_length=LONGEST_NAME, description="text of at most 256 characters")]

_Typed = TypeVar("_Typed")
_BINARY = (bytes,)  # or msgspec would take text for base64
_VERBATIM = ("settings", "body")  # maps that are passed on, and in which nil can have a meaning
_WORDS: dict[Any, str] = {str: "text", bytes: "binary", bool: "true or false", list: "an array", dict: "a map"}


class BadMessage(InputError):
    """What a peer sent cannot be used. The text says why, and is fit to send back."""


def shard_of(stream: str, shards: int) -> int:
    return zlib.crc32(stream.encode()) % shards


def encode(kind: str, /, **fields: Any) -> bytes:
    return pack({"v": VERSION, "type": kind, **fields})


def pack(value: Any, room: int = 1024) -> bytes:
    """`room` is the expected size. A buffer that is too small is copied each time that it grows."""
    try:
        return bytes(msgpack.packb(value, default=_packable, buf_size=room))
    except (TypeError, OverflowError, UnicodeError) as error:
        raise InputError(f"this cannot be sent: {error}") from None


def _packable(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"shape": value.shape, "data": np.ascontiguousarray(value, DOUBLE).reshape(-1).data}
    if isinstance(value, np.bool_ | np.integer | np.floating):
        return value.item()
    raise TypeError(f"{type(value).__name__} has no form on the wire")


def unpack(frame: bytes) -> Fields:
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


def decode(frame: bytes) -> Fields:
    """A map of this protocol version, with a textual `type`. `checked` makes a typed message of it."""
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


def checked_name(value: Any, what: str, least: int = 1) -> str:
    if not isinstance(value, str) or not least <= len(value) <= LONGEST_NAME:
        raise InputError(f"{what} must be text of {least} to {LONGEST_NAME} characters, not {brief(value)}")
    if not value.isascii() and any("\ud800" <= each <= "\udfff" for each in value):  # as in an undecodable file name
        raise InputError(f"{what} must be valid Unicode, not {brief(value)}")
    return value


def checked(kind: type[_Typed], fields: Any, name: str = "", longest_text: int | None = None) -> _Typed:
    """The struct or dataclass `kind` that unpacked `fields` hold, or a BadMessage that names the wrong field.

    Unknown fields are ignored. `name` goes before a field's name in the error. With `longest_text`, longer text is
    cut where it would otherwise be refused.
    """
    try:
        return msgspec.convert(fields, kind, builtin_types=_BINARY, dec_hook=_array_field)
    except msgspec.ValidationError:
        pass
    try:
        return msgspec.convert(_relaxed(fields, longest_text), kind, builtin_types=_BINARY, dec_hook=_array_field)
    except msgspec.ValidationError as error:
        raise BadMessage(_explained(str(error), kind, fields, name)) from None


def _relaxed(value: Any, longest_text: int | None, depth: int = 6) -> Any:
    """The protocol is more lenient than msgspec: nil is the same as absent, and a count may be sent as a float."""
    if type(value) is float and value.is_integer() and abs(value) <= MOST:
        return int(value)
    if type(value) is str:
        return value[:longest_text]
    if type(value) in (list, tuple) and depth:
        return [_relaxed(item, longest_text, depth - 1) for item in value]
    if type(value) is dict and depth:
        return {
            key: item if key in _VERBATIM else _relaxed(item, longest_text, depth - 1)
            for key, item in value.items()
            if item is not None and type(key) is str
        }
    return value.item() if isinstance(value, np.generic) else value


def _explained(error: str, kind: type, fields: Any, name: str) -> str:
    """msgspec's error in the words of docs/protocol.md, where the field's type has such words."""
    reason, _, path = error.partition(" - at `$")
    path = path.removesuffix("`")
    if missing := re.fullmatch(r"Object missing required field `(.*)`", reason):
        return f"its field {(name + path + '.' + missing[1]).lstrip('.')!r} is missing"
    hint = typing.get_type_hints(kind, include_extras=True).get(path[1:])
    if words := _words(hint):
        reason = f"must be {words}, not {brief(fields.get(path[1:]))}"
    elif not path:
        return reason[:300] if type(fields) is dict else f"{name or 'it'} must be a map"
    elif not reason.startswith("must"):
        reason = f"is wrong: {reason[:1].lower()}{reason[1:300]}"
    return f"its field {(name + path).lstrip('.')!r} {reason}"


def _words(hint: Any) -> str | None:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated:
        return parts[-1].description or _words(parts[0])
    if origin in (typing.Union, types.UnionType):
        return " or ".join(words for part in parts if (words := _words(part)))
    return _WORDS.get(hint) or (_WORDS[dict] if origin is dict else None)


def _array_field(kind: Any, value: Any) -> Any:
    if kind != Complex:
        return array(value)
    parts = array(value)
    if parts.size and (parts.ndim != 2 or parts.shape[1] != 2):
        raise BadMessage("must be rows of a real and an imaginary part")
    return np.ascontiguousarray(parts).reshape(-1).view(np.complex128)


def array(value: Any) -> Array:
    """The array in a map of `shape` and `data`. The text of its errors follows a field's name."""
    if type(value) in (list, np.ndarray):  # nested arrays of numbers, or a body that has not travelled
        return real(value, "it")
    if type(value) is not dict or type(value.get("shape")) is not list or type(value.get("data")) is not bytes:
        raise BadMessage(f"must be a map of shape and data, not {brief(value)}")
    shape, data = value["shape"], value["data"]
    if len(shape) > 4 or any(type(length) is not int or not 0 <= length < 1 << 31 for length in shape):
        raise BadMessage("must have a list of lengths as its shape")
    if 8 * math.prod(shape) != len(data):
        raise BadMessage(f"must have the bytes of its shape {shape}, not {len(data):,} bytes")
    try:
        # Unpacking has copied the bytes out of the frame, so they are aligned and not shared.
        return np.frombuffer(data, DOUBLE).reshape(shape)
    except ValueError:
        raise BadMessage(f"must have a smaller shape than {shape}") from None
