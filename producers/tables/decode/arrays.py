"""Tables that are arrays: one or several side by side, in one run or in several, in memory or still in their file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from producers.tables.decode import calendar
from producers.tables.source import HEAD_BYTES, HEAD_ROWS, Columns, Kind, Part, Rows, Selection, few_rows, reading

_MAPPED_BYTES = 64 << 20  # of a file at once: what has been touched counts as the process's memory
_USABLE = "biufM"  # numpy's kinds for truth values, numbers and dates


class Stored(Protocol):
    """A numpy array, or a small picklable object that reads slices of one from its file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: tuple[slice, ...], /) -> NDArray[Any]: ...


class Matrix:
    """An array seen as samples × columns of floats. `label` starts the error for an array that is no table."""

    def __init__(self, array: Stored, label: str, transpose: bool = False) -> None:
        shape, dtype = array.shape, array.dtype
        self.fields = [name for name in dtype.names or () if dtype[name].kind in _USABLE and not dtype[name].shape]
        if dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i")):
            raise InputError(f"{label} holds complex values: save their real and imaginary parts as channels")
        if dtype.kind not in _USABLE and not (self.fields and len(shape) == 1):
            raise InputError(f"{label} holds {dtype} values, not numbers")
        if len(shape) not in (1, 2) or not all(shape):
            raise InputError(f"{label} has the shape {shape}, where samples × channels is needed")
        self.array, self._across = array, len(shape) == 2 and shape[1] > 1 and (transpose or shape[0] == 1)
        self.count = shape[self._across]
        self.width = len(self.fields) or (shape[not self._across] if len(shape) == 2 else 1)
        dtypes = [dtype[name] for name in self.fields] or [dtype] * self.width
        self.kinds = [Kind.DATE if each.kind == "M" else Kind.NUMBER for each in dtypes]

    def __getitem__(self, rows: slice) -> Array:
        block = self.array[slice(None), rows].T if self._across else self.array[(rows,)]
        if self.fields:
            return np.column_stack([as_floats(block[name]) for name in self.fields])
        return as_floats(block).reshape(len(block), self.width)


def as_floats(array: NDArray[Any]) -> Array:
    """Numbers as they are, dates in seconds since 1970, and durations in seconds."""
    if array.dtype.kind == "M":
        array = array.astype("datetime64[us]") - np.datetime64(0, "us")
    return np.asarray(array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array, dtype=np.float64)


@dataclass(frozen=True)
class _ArrayPart:
    matrices: Sequence[Matrix]
    run: int
    rows: range
    selection: Selection

    def read(self) -> Rows:
        block, selection = _side_by_side(self.matrices, slice(self.rows.start, self.rows.stop)), self.selection
        whole = np.array_equal(selection.channels, np.arange(block.shape[1]))
        stamps = calendar.stamps(selection.parts, [block[:, [at]] for at in selection.time], len(block))
        episodes = np.full(len(block), complex(0, self.run))  # the run and the label, so that either marks a change
        if selection.episode is not None:
            episodes += np.nan_to_num(block[:, selection.episode], nan=np.inf)
        tags = np.zeros(len(block)) if selection.tag is None else block[:, selection.tag].copy()
        return Rows(block if whole else block[:, selection.channels], stamps, episodes, tags)

    def tail(self, count: int) -> Rows:
        return _ArrayPart(self.matrices, self.run, self.rows[-count:], self.selection).read()


class ArraySource:
    """Each of the `runs` is an episode: matrices of one length, whose columns stand side by side."""

    live = False

    def __init__(
        self,
        runs: Sequence[Sequence[Matrix]],
        names: Sequence[str] = (),
        notes: Sequence[str] = (),
        dt: float | None = None,
        units: Sequence[str] | None = None,
    ) -> None:
        self._runs, self.notes, self.doubts = runs, list(notes), list[str]()
        kinds = [kind for matrix in runs[0] for kind in matrix.kinds]
        self._count, self._width = sum(run[0].count for run in runs), len(kinds)
        if runs[0][0].count < self._width:
            self.notes.append(few_rows(runs[0][0].count))
        head, wanted = [], max(8, min(HEAD_ROWS, HEAD_BYTES // (8 * self._width)))
        for run in runs:
            if wanted > 0:
                head.append(_side_by_side(run, slice(0, wanted)))
                wanted -= len(head[-1])
        self.columns = Columns(names or [""] * self._width, kinds, np.concatenate(head), units, dt)

    def parts(self, selection: Selection, size: int) -> Iterator[tuple[Part, float]]:
        # A part has several rows even where one would fill it: in a file stored by channel, each visits every page.
        step, done = max(1, size // (8 * self._width), min(16, size >> 14)), 0
        for number, run in enumerate(self._runs):
            loaded = any(isinstance(matrix.array, np.ndarray) for matrix in run)
            for first in range(0, run[0].count, step):
                part = _ArrayPart(run, number, range(first, min(first + step, run[0].count)), selection)
                done += len(part.rows)
                yield part.read() if loaded else part, done / self._count


def _side_by_side(matrices: Sequence[Matrix], rows: slice) -> Array:
    return matrices[0][rows] if len(matrices) == 1 else np.hstack([matrix[rows] for matrix in matrices])


@dataclass(frozen=True)
class _Mapped:
    """The array in an .npy file, which is never loaded whole."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    fortran: bool

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        def mapped() -> NDArray[Any]:
            with reading(self.path, ".npy"):
                return np.memmap(self.path, self.dtype, "r", self.offset, self.shape, "F" if self.fortran else "C")[
                    index
                ]

        # A new map is made for each stretch of the file, so that the pages of the one before are given back.
        block = np.empty(mapped().shape, self.dtype)
        outer = block.ndim - 1 if self.fortran else 0
        step = max(1, _MAPPED_BYTES // max(1, mapped().strides[outer]))
        for first in range(0, block.shape[outer], step):
            stretch = (slice(None),) * outer + (slice(first, first + step),)
            block[stretch] = mapped()[stretch]
        return block


def open_npy(path: Path, transpose: bool) -> ArraySource:
    with reading(path, ".npy"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    mapped = _Mapped(path.resolve(), array.offset, array.dtype, array.shape, not array.flags.c_contiguous)
    matrix = Matrix(mapped, str(path), transpose)
    return ArraySource([[matrix]], matrix.fields)
