"""What every file format provides: a look at its columns, and then its rows in parts."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, Mask

HEAD_ROWS = 2000  # a table is understood from this many first rows, or from as many as fit in HEAD_BYTES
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
    labels: Mapping[int, Sequence[str]] = field(default_factory=dict)  # the first cells of each column of text
    offsets: Mapping[int, float] = field(default_factory=dict)  # from UTC, in seconds, where a first date gives one
    unordered: frozenset[int] = frozenset()  # the columns of dates that do not show which part is the day


@dataclass(frozen=True)
class Selection:
    """The positions of the columns to read."""

    channels: NDArray[np.intp]
    time: tuple[int, ...] = ()  # several where a date is spread over columns
    parts: tuple[str, ...] = ()  # what each of those holds, as `decode.calendar` names it
    episode: int | None = None
    tag: int | None = None  # in long format, the column that says which sensor a row is from


class Fault(NamedTuple):
    """Why a line is no sample. A bad line is an error only if it is selected, and the others never are."""

    kind: Literal["bad", "footer", "header"]
    message: str = ""


@dataclass(frozen=True)
class Rows:
    """Consecutive data rows, with NaN for what is missing. They are also a `Part` that has been read already."""

    values: Array  # (m, channels)
    stamps: Array  # (m, readings): no reading without a time column, one for numbers, three for dates (see dates.py)
    episodes: NDArray[Any]  # (m,) labels
    tags: NDArray[Any]  # (m,) labels
    faults: dict[int, Fault] = field(default_factory=dict)  # by the row

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | NDArray[np.intp]) -> "Rows":
        faults = {}
        if self.faults:
            chosen = np.arange(len(self))[rows].tolist()
            faults = {new: self.faults[old] for new, old in enumerate(chosen) if old in self.faults}
        return Rows(self.values[rows], self.stamps[rows], self.episodes[rows], self.tags[rows], faults)

    def read(self) -> "Rows":
        return self

    def tail(self, count: int) -> "Rows":
        return joined([self[-count:]])  # a copy, as a view would keep all the rows alive

    def sound(self) -> Mask:
        """Whether each row has no fault."""
        sound = np.ones(len(self), dtype=bool)
        sound[list(self.faults)] = False
        return sound

    def first_bad(self) -> int | None:
        return min((row for row, fault in self.faults.items() if fault.kind == "bad"), default=None)


def joined(pieces: Sequence[Rows]) -> Rows:
    """A copy of one or more pieces, one after the other."""
    firsts = accumulate(map(len, pieces), initial=0)
    return Rows(
        np.concatenate([rows.values for rows in pieces]),
        np.concatenate([rows.stamps for rows in pieces]),
        np.concatenate([rows.episodes for rows in pieces]),
        np.concatenate([rows.tags for rows in pieces]),
        {first + row: why for first, rows in zip(firsts, pieces, strict=False) for row, why in rows.faults.items()},
    )


# Rows in order, each piece with the share of the work that is done after it.
RowStream = Iterator[tuple[Rows, float]]


def peek(stream: RowStream, count: int) -> tuple[Rows | None, RowStream]:
    """Up to `count` first rows, or None if there are none, and a stream that still gives every row."""
    ahead: list[tuple[Rows, float]] = []
    seen = 0
    while seen < count and (piece := next(stream, None)):
        ahead.append(piece)
        seen += len(piece[0])
    return joined([rows[:count] for rows, _ in ahead])[:count] if seen else None, chain(ahead, stream)


class Part(Protocol):
    """Rows still to be read, here or, once pickled, in any process that sees the same files."""

    def read(self) -> Rows: ...

    def tail(self, count: int) -> Rows:
        """The last `count` rows, or all if there are fewer, at less cost than reading them all."""
        ...


class Source(Protocol):
    columns: Columns
    live: bool  # it can be read only once, and the next row may be long in coming
    notes: list[str]  # what the user should know about how it is read
    doubts: list[str]  # guesses that deserve a warning

    def parts(self, selection: Selection, size: int) -> Iterator[tuple[Part, float]]:
        """All data rows in parts of about `size` bytes, each with the share of the file that is done after it."""
        ...


@contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """Turn whatever a library raises on a binary file into an `InputError` that names the file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (MemoryError, InputError):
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
