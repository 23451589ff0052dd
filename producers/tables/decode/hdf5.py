"""HDF5 files and MATLAB's version 7.3, through h5py. Datasets are read a slice at a time."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import require
from producers.tables.decode import dates, matlab
from producers.tables.decode.arrays import ArraySource, Stored
from producers.tables.decode.dialect import kind_of
from producers.tables.decode.variables import from_variables
from producers.tables.options import TableOptions
from producers.tables.source import Kind, reading

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


@dataclass(frozen=True)
class _Dataset:
    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    flipped: bool  # MATLAB stores an array with its axes in reverse

    def __getitem__(self, index: tuple[slice, ...]) -> NDArray[Any]:
        index += (slice(None),) * (len(self.shape) - len(index))
        h5py = _library()
        with reading(self.path, "HDF5"), h5py.File(self.path, "r") as file:
            dataset = file[self.name]
            block = np.asarray(dataset[index[::-1]]).T if self.flipped else np.asarray(dataset[index])
            if self.dtype.kind == "M":
                return np.array([dates.readings(_text(cell))[0] * 1e6 for cell in block]).round().astype(self.dtype)
            return _unpacked(block, dataset.attrs) if block.dtype.kind in "iuf" else block


def open_hdf5(path: Path, options: TableOptions, from_matlab: bool) -> ArraySource:
    h5py = _library()
    variables: dict[str, list[Stored]] = {}
    units: dict[str, str] = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            dtype = np.dtype("datetime64[us]") if _holds_dates(node) else node.dtype
            variables[name] = [_Dataset(path.resolve(), node.name, node.shape, dtype, False)]
            units[name] = _text(node.attrs.get("units", node.attrs.get("unit", "")))
        for key in node.attrs:  # a single number may be the sampling rate
            if node.attrs.get_id(key).dtype.kind in "iuf" and node.attrs.get_id(key).shape in ((), (1,)):
                variables.setdefault(f"{name}/{key}", [np.asarray(node.attrs[key])])

    with reading(path, "HDF5"), h5py.File(path, "r") as file:
        if from_matlab:
            content = dict(matlab.variables_in(_matlab_value(path.resolve(), file), ""))
            return from_variables(path, content, options, hint=matlab.OBJECTS_HINT if "#subsystem#" in file else "")
        visit("", file)
        file.visititems(visit)
    return from_variables(path, variables, options, units)


def _holds_dates(dataset: Any) -> bool:
    """Whether it is a vector of dates as text, in a form that shows which part is the day."""
    if dataset.ndim != 1 or not dataset.size or not _library().check_string_dtype(dataset.dtype):
        return False
    first = _text(dataset[0])
    return kind_of(first) is Kind.DATE and dates.shows_order(first)


def _matlab_value(path: Path, node: Any) -> Any:
    """A dict for a struct, a list for a cell or struct array, a dataset for numbers, and None for all else."""
    h5py = _library()
    if {"MATLAB_object_decode", "MATLAB_empty", "MATLAB_sparse"} & set(node.attrs):
        return None
    if isinstance(node, h5py.Group):
        return {name: _matlab_value(path, inner) for name, inner in node.items() if not name.startswith("#")}
    if h5py.check_ref_dtype(node.dtype):
        references = node[()].ravel() if node.size <= matlab.MOST_RUNS else ()
        values = [_matlab_value(path, node.file[reference]) for reference in references]
        return values[0] if len(values) == 1 else values
    if not _text(node.attrs.get("MATLAB_class", "double")).startswith(_MATLAB_NUMBERS):
        return None
    return _Dataset(path, node.name, node.shape[::-1], node.dtype, True)


def _unpacked(block: NDArray[Any], attributes: Any) -> NDArray[Any]:
    """The values that stored numbers stand for, by the attributes that netCDF files use."""
    for key in ("_FillValue", "missing_value"):
        if key in attributes:
            block = np.where(np.isin(block, attributes[key]), np.nan, block)
    if "scale_factor" in attributes or "add_offset" in attributes:
        block = block.astype(np.float64) * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return block


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value if isinstance(value, str) else ""


def _library() -> Any:
    return require("h5py", "hdf5", "Reading an HDF5 or MATLAB 7.3 file")
