"""The nested state of an object, as part of a stored record."""

import math
from typing import Any

import numpy as np

from koopstream.learning.archive import Record

State = dict[str, Any]  # nested dicts and lists of None, booleans, numbers, text and numeric arrays

_ARRAY = "__array__"
_VERSION = 2  # the first format with such a member


def with_state(record: Record, member: str, state: State) -> Record:
    """`record` with a copy of `state` as the fact `member`. Its arrays are joined in one, which is quick to write."""
    pieces: list[bytes] = []
    size = 0

    def packed(value: Any) -> Any:
        nonlocal size
        if isinstance(value, np.ndarray):
            dtype = value.dtype.newbyteorder("<")
            pieces.append(value.astype(dtype, copy=False).tobytes())
            size += len(pieces[-1])
            return {_ARRAY: [dtype.str, value.shape, size - len(pieces[-1])]}
        if isinstance(value, dict):
            return {name: packed(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [packed(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    facts = {**record.facts, member: packed(state)}
    content: Any = np.frombuffer(b"".join(pieces), np.uint8)
    return Record(record.settings, facts, {**record.arrays, member: content}, max(record.version, _VERSION))


def state_in(record: Record, member: str) -> State:
    """The state that `with_state` added to a record."""
    content = record.arrays[member]

    def unpacked(value: Any) -> Any:
        if isinstance(value, list):
            return [unpacked(item) for item in value]
        if not isinstance(value, dict):
            return value
        if _ARRAY not in value:
            return {name: unpacked(item) for name, item in value.items()}
        dtype, shape, offset = value[_ARRAY]
        return np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape).copy()

    return dict(unpacked(record.facts[member]))
