"""The state of an analysis as a file, in the archive format that also holds models."""

from collections.abc import Iterator
from contextlib import contextmanager

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.archive import PathLike, Record
from koopstream.state import State, state_in, with_state

_MEMBER = "analysis"


def save(path: PathLike, state: State, beside: Record | None = None) -> None:
    """Write a state, whole or not at all. A model's record `beside` it lets the file open as a model too."""
    archive.write(path, with_state(beside or Record({}, {}), _MEMBER, state))


@contextmanager
def load(path: PathLike) -> Iterator[State]:
    """The state in a file. Whatever goes wrong within the block is an error that names the file."""
    record = archive.read(path)
    with archive.blaming(path):
        yield state_of(record)


def state_of(record: Record) -> State:
    if _MEMBER not in record.arrays:
        raise InputError("it holds K alone, and no analysis: open it with Model.load")
    return state_in(record, _MEMBER)
