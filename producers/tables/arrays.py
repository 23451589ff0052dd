"""Tables in .npy, .npz and .mat files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from producers.tables.options import TableOptions
from producers.tables.source import (
    HEAD_BYTES,
    HEAD_ROWS,
    Columns,
    Kind,
    Part,
    Rows,
    Selection,
    few_rows,
    listed,
    quoted,
    reading,
)

_MAPPED_BYTES = 64 << 20  # of a file at once: what has been touched counts as the process's memory


@dataclass(frozen=True)
class _Stored:
    """A matrix in an .npy file, which is never loaded whole."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, int]
    by_channel: bool  # each channel's samples lie together

    def __getitem__(self, rows: slice) -> Array:
        def mapped() -> NDArray[Any]:
            return np.memmap(self.path, self.dtype, "r", self.offset, self.shape, "F" if self.by_channel else "C")

        count, width = self.shape
        step = max(1, _MAPPED_BYTES // (count * self.dtype.itemsize)) if self.by_channel else width
        block = np.empty((len(range(count)[rows]), width))
        for first in range(0, width, step):
            block[:, first : first + step] = mapped()[rows, first : first + step]
        return block


@dataclass(frozen=True)
class _ArrayPart:
    matrix: NDArray[Any] | _Stored
    rows: slice
    selection: Selection

    def read(self) -> Rows:
        block, selection = np.asarray(self.matrix[self.rows], dtype=np.float64), self.selection
        whole = np.array_equal(selection.channels, np.arange(block.shape[1]))
        episodes = np.zeros(len(block)) if selection.episode is None else block[:, selection.episode].copy()
        return Rows(block if whole else block[:, selection.channels], block[:, list(selection.time)], episodes)


class ArraySource:
    live = False

    def __init__(self, matrix: NDArray[Any] | _Stored, names: Sequence[str] | None, notes: list[str]) -> None:
        self._matrix, self.notes = matrix, notes
        count, width = matrix.shape
        if count < width:
            notes.append(few_rows(count))
        head = np.asarray(matrix[: max(8, min(HEAD_ROWS, HEAD_BYTES // (8 * width)))], dtype=np.float64)
        self.columns = Columns(names or [""] * width, [Kind.NUMBER] * width, head)

    def parts(self, selection: Selection, size: int) -> Iterator[tuple[Part, float]]:
        matrix, (count, width) = self._matrix, self._matrix.shape
        stored = isinstance(matrix, _Stored)
        # Several rows even where one fills a part: in a file stored by channel, each part visits every page.
        step = max(1, size // (8 * width), min(16, size >> 14))
        for first in range(0, count, step):
            rows = slice(first, first + step)
            part = _ArrayPart(matrix, rows, selection) if stored else _ArrayPart(matrix[rows], slice(None), selection)
            yield part, min(1.0, rows.stop / count)


def open_npy(path: Path, options: TableOptions) -> ArraySource:
    with reading(path, ".npy"):
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    matrix, names = _as_matrix(array, str(path), options.transpose)
    if names is not None:
        return ArraySource(matrix, names, [])
    stored = _Stored(path.resolve(), array.offset, array.dtype, matrix.shape, not matrix.flags.c_contiguous)
    return ArraySource(stored, None, [])


def open_npz(path: Path, options: TableOptions) -> ArraySource:
    arrays = {}
    with reading(path, ".npz"), np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = np.asarray(archive[name])
            except ValueError as error:  # pickled objects, which are never loaded
                if "allow_pickle" not in str(error):
                    raise
    return _from_variables(path, arrays, options)


def open_mat(path: Path, options: TableOptions) -> ArraySource:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import matfile_version

    with reading(path, ".mat"):
        if matfile_version(path)[0] > 1:
            raise InputError("it has version 7.3; save it with save(..., '-v7')")
        wanted = [name for name, _, kind in whosmat(path) if kind != "cell"]  # cells are slow to load, and no table
        content = loadmat(path, variable_names=wanted, simplify_cells=True)
    return _from_variables(path, dict(_fields(content, "")), options)


def _fields(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield prefix + name, value


def _from_variables(path: Path, arrays: Mapping[str, NDArray[Any]], options: TableOptions) -> ArraySource:
    """The one array of numbers, or the ones that `--variable` names, side by side."""
    numeric = [name for name, array in arrays.items() if array.size > 1 and array.dtype.kind in "biufcV"]
    offer = listed([f"{name} ({' × '.join(map(str, arrays[name].shape))})" for name in numeric], 20)
    if not numeric:
        raise InputError(f"{path} holds no array of numbers")
    if options.variable is None and len(numeric) > 1:
        raise InputError(
            f"{path} holds several arrays: {offer}. Choose with --variable NAME, or NAME,NAME to join some"
        )
    chosen = numeric if options.variable is None else [name.strip() for name in options.variable.split(",")]
    matrices, names = [], []
    for name in chosen:
        if name not in numeric:
            raise InputError(f"{path} has no array of numbers called {quoted(name)}; it has {offer}")
        matrix, fields = _as_matrix(arrays[name], f"{path}: {name}", options.transpose)
        unnamed = [f"{name}{at}" if len(chosen) > 1 else "" for at in range(matrix.shape[1])]
        matrices.append(matrix)
        names += fields or ([name] if matrix.shape[1] == 1 else unnamed)
    if len({len(matrix) for matrix in matrices}) > 1:
        raise InputError(f"{path}: the arrays to be joined differ in their number of rows; it has {offer}")
    return ArraySource(np.hstack(matrices) if len(chosen) > 1 else matrices[0], names, [f"variable {listed(chosen)}"])


def _as_matrix(array: NDArray[Any], label: str, transpose: bool) -> tuple[NDArray[Any], list[str] | None]:
    """Samples × channels, and the channels' names if the array has fields."""
    fields = array.dtype.names
    if fields and array.ndim == 1 and all(array.dtype[name].kind in "biuf" for name in fields):
        return _as_matrix(np.column_stack([array[name] for name in fields]), label, False)[0], list(fields)
    if array.dtype.kind not in "biuf":
        held = "complex values: save their real and imaginary parts as channels" if array.dtype.kind == "c" else None
        raise InputError(f"{label} holds {held or f'{array.dtype} values, not numbers'}")
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{label} has the shape {array.shape}, where samples × channels is needed")
    return array[:, None] if array.ndim == 1 else array.T if transpose else array, None
