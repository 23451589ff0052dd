"""Which of a file's named arrays make up the table, for .npz, .mat and HDF5 files alike."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from koopstream.errors import InputError
from producers.tables import names
from producers.tables.decode import settings
from producers.tables.decode.arrays import ArraySource, Matrix, Stored
from producers.tables.options import TableOptions
from producers.tables.source import counted, listed, quoted, reading

# By its full name, such as "run.signals" or "plant/flow", each variable's array in each run. Most have one run.
Variables = Mapping[str, Sequence[Stored]]

_SMALL = 0.1  # an array with under this share of the largest one's values and rows holds parameters, not samples


def open_npz(path: Path, options: TableOptions) -> ArraySource:
    arrays = {}
    with reading(path, ".npz"), np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = [np.asarray(archive[name])]
            except ValueError as error:  # pickled objects, which are never loaded
                if "allow_pickle" not in str(error):
                    raise
    return from_variables(path, arrays, options)


def holds_samples(runs: Sequence[Stored]) -> bool:
    return bool(runs) and all(math.prod(array.shape) > 1 and array.dtype.kind in "biufcMV" for array in runs)


def from_variables(
    path: Path, variables: Variables, options: TableOptions, units: Mapping[str, str] | None = None, hint: str = ""
) -> ArraySource:
    """The arrays that `--variable` names, or else those that plainly are the table, side by side.

    `hint` ends the error for a file without numbers.
    """
    numeric = {name: runs for name, runs in variables.items() if holds_samples(runs)}
    if not numeric:
        raise InputError(f"{path} holds no array of numbers{hint}")
    offer = listed([f"{name} ({_size(runs)})" for name, runs in numeric.items()], 20)
    chosen, labels = list[str](), list[str]()
    for asked in [name.strip().strip("/") for name in (options.variable or "").split(",")]:
        inside = {
            name: runs for name, runs in numeric.items() if not asked or re.match(rf"{re.escape(asked)}[./]", name)
        }
        if asked not in numeric and not inside:
            raise InputError(f"{path} has no array of numbers called {quoted(asked)}; it has {offer}")
        found = [asked] if asked in numeric else _evident(inside)
        if not found:
            raise InputError(
                f"{path} holds several arrays: {offer}. Choose with --variable NAME, or NAME,NAME to join some"
            )
        chosen += found
        labels += map(_leaf, found) if len(found) > 1 and "," not in (options.variable or "") else found
    columns = [[Matrix(array, f"{path}: {name}", options.transpose) for array in numeric[name]] for name in chosen]
    if len({tuple(matrix.count for matrix in runs) for runs in columns}) > 1:
        raise InputError(f"{path}: the arrays to be joined differ in their number of rows; it has {offer}")
    headers, column_units = [], []
    for name, label, runs in zip(chosen, labels, columns, strict=True):
        width = runs[0].width
        if any(matrix.width != width for matrix in runs):
            raise InputError(
                f"{path}: the runs of {name} differ in their columns; if rows are channels, give --transpose"
            )
        unnamed = [f"{label}{at}" if len(chosen) > 1 else "" for at in range(width)]
        headers += runs[0].fields or ([label] if width == 1 else unnamed)
        column_units += [(units or {}).get(name, "")] * width
    notes = [f"variable {listed(chosen)}"] + ([counted(len(columns[0]), "run")] if len(columns[0]) > 1 else [])
    if unused := [name for name in numeric if name not in chosen and options.variable is None]:
        notes.append(f"too short to be channels: {listed(unused)}")
    return ArraySource(list(zip(*columns, strict=True)), headers, notes, _interval(variables), column_units)


def _evident(variables: Variables) -> list[str]:
    """Vectors of one length, or one matrix with at most its time beside it. Empty if the user must choose."""
    sizes = {name: sum(math.prod(array.shape) for array in runs) for name, runs in variables.items()}
    lengths = {name: tuple(max(array.shape) for array in runs) for name, runs in variables.items()}
    largest = max(sizes, key=sizes.__getitem__)
    large = [
        name
        for name in variables
        if sizes[name] >= _SMALL * sizes[largest] or sum(lengths[name]) >= _SMALL * sum(lengths[largest])
    ]
    if len(large) == 1:
        return large
    if len({lengths[name] for name in large}) > 1 or len(set(map(_leaf, large))) < len(large):
        return []
    signals = [name for name in large if not (names.means_time(_leaf(name)) or names.abbreviates_time(_leaf(name)))]
    return large if len(signals) == 1 or all(sizes[name] == sum(lengths[name]) for name in large) else []


def _interval(variables: Variables) -> float | None:
    """The interval that single numbers such as dt, Ts or fs give."""
    scalars = defaultdict(set)
    for name, runs in variables.items():
        for array in runs if settings.is_setting(_leaf(name)) else ():
            if math.prod(array.shape) == 1 and array.dtype.kind in "iuf":
                scalars[_leaf(name)].add(repr(float(np.ravel(array[()])[0])))
    return settings.agreed_interval((name, value) for name, values in scalars.items() for value in sorted(values))


def _leaf(name: str) -> str:
    return re.split(r"[./]", name)[-1]


def _size(runs: Sequence[Stored]) -> str:
    return " × ".join(map(str, runs[0].shape)) + (f", {len(runs)} runs" if len(runs) > 1 else "")
