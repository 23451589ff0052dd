"""The state of an analysis as a file, in the archive format that also holds models."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.archive import PathLike, Record

State = dict[str, Any]  # nested dicts and lists of None, booleans, numbers, text and numeric arrays

_MEMBER = "analysis"
_ARRAY = "__array__"


def with_state(record: Record, state: State) -> Record:
    """`record` with a copy of `state` added. Its many small arrays become one member, which is quicker to write."""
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

    facts = {**record.facts, _MEMBER: packed(state)}
    content: Any = np.frombuffer(b"".join(pieces), np.uint8)
    return Record(record.settings, facts, {**record.arrays, _MEMBER: content})


def state_in(record: Record) -> State:
    """The state that `with_state` added to a record."""
    if _MEMBER not in record.arrays:
        raise InputError("it holds K alone, and no analysis: open it with Model.load")
    content = record.arrays[_MEMBER]

    def unpacked(value: Any) -> Any:
        if isinstance(value, list):
            return [unpacked(item) for item in value]
        if not isinstance(value, dict):
            return value
        if _ARRAY not in value:
            return {name: unpacked(item) for name, item in value.items()}
        dtype, shape, offset = value[_ARRAY]
        return np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape).copy()

    return dict(unpacked(record.facts[_MEMBER]))


def save(path: PathLike, state: State) -> None:
    """Write a state that has no model beside it, whole or not at all."""
    archive.write(path, with_state(Record({}, {}), state))


@contextmanager
def load(path: PathLike) -> Iterator[State]:
    """The state in a file. Whatever goes wrong within the block is an error that names the file."""
    record = archive.read(path)
    with archive.blaming(path):
        yield state_in(record)
