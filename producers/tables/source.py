"""What every file format provides: a look at its columns, and then its rows in parts."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array

HEAD_ROWS = 2000  # from which a table is understood
HEAD_BYTES = 16 << 20

Note = tuple[int, str]  # a logging level, and a remark on a table


class Kind(Enum):
    NUMBER = "number"
    DATE = "date"  # with or without a time of day
    CLOCK = "clock"  # a time of day, or a duration
    TEXT = "text"
    EMPTY = "empty"


@dataclass(frozen=True)
class Columns:
    """All columns of a file, as its first rows show them."""

    names: Sequence[str]  # as written: "" for none, and not always distinct
    kinds: Sequence[Kind]
    head: Array  # (rows, columns): numbers, and dates and clocks in seconds; NaN for all else
    units: Sequence[str] | None = None
    dt: float | None = None  # where the file declares one


@dataclass(frozen=True)
class Selection:
    """The positions of the columns to read."""

    channels: NDArray[np.intp]
    time: tuple[int, ...] = ()  # two where the date and the time of day stand apart
    episode: int | None = None


@dataclass(frozen=True)
class Rows:
    """Consecutive data rows, with NaN for what is missing."""

    values: Array  # (m, channels)
    stamps: Array  # (m, readings): no reading without a time column, several for dates (see dates.py)
    episodes: NDArray[Any]  # (m,) labels
    faults: dict[int, str] = field(default_factory=dict)  # why a row cannot be read; an error only if it is selected

    def __len__(self) -> int:
        return len(self.values)

    def cut(self, start: int, stop: int) -> "Rows":
        """Rows `start` to `stop`, neither of them negative."""
        faults = {row - start: why for row, why in self.faults.items() if start <= row < stop}
        return Rows(self.values[start:stop], self.stamps[start:stop], self.episodes[start:stop], faults)

    def read(self) -> "Rows":
        """Rows are a `Part` that has been read already."""
        return self


def joined(pieces: Sequence[Rows]) -> Rows:
    """A copy of rows without faults, one piece after the other."""
    return Rows(
        np.concatenate([rows.values for rows in pieces]),
        np.concatenate([rows.stamps for rows in pieces]),
        np.concatenate([rows.episodes for rows in pieces]),
    )


class Part(Protocol):
    """Rows still to be read, here or, once pickled, in any process that sees the same files."""

    def read(self) -> Rows: ...


class Source(Protocol):
    columns: Columns
    live: bool  # it can be read only once, and the next row may be long in coming
    notes: list[str]  # what the user should know about how it is read

    def parts(self, selection: Selection, size: int) -> Iterator[tuple[Part, float]]:
        """All data rows in parts of about `size` bytes, each with the share of the file that is done after it."""
        ...


@contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """Around a library that reads a binary file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # these libraries fail in many ways on a damaged file
        raise InputError(f"{path} cannot be read as {form}: {error}") from error


def quoted(text: str) -> str:
    """A name or a cell, for a message."""
    return f'"{text}"' if len(text) <= 60 else f'"{text[:57]}…"'


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few of what may be very many."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def few_rows(count: int) -> str:
    """The note on a table that is wider than it is long."""
    return f"only {counted(count, 'row')} (if each row is a channel, give --transpose)"
