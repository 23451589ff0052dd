"""MATLAB files up to version 7, through scipy. Version 7.3 is HDF5."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from producers.tables.decode.arrays import ArraySource, Stored
from producers.tables.decode.variables import from_variables, holds_samples
from producers.tables.options import TableOptions
from producers.tables.source import reading

MOST_RUNS = 10_000  # a larger cell array is a sheet of text, which is slow to load
OBJECTS_HINT = ": a MATLAB table or timetable cannot be read, so save it with writetable or table2array"


def open_mat(path: Path, options: TableOptions) -> ArraySource:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    with reading(path, ".mat"):
        content = loadmat(path, variable_names=_worth_loading(path), simplify_cells=True)
    hint = OBJECTS_HINT if any(isinstance(value, MatlabOpaque) for value in content.values()) else ""
    named = {name: value for name, value in content.items() if not name.startswith("__")}
    return from_variables(path, dict(variables_in(named, "")), options, hint=hint)


def variables_in(value: Any, name: str) -> Iterator[tuple[str, Sequence[Stored]]]:
    """The variables within nested structs (mappings) and cell or struct arrays (lists), whose elements are runs."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel(order="F"))
    if hasattr(value, "_fieldnames"):  # scipy leaves a struct as it is where it stands in a cell beside other things
        value = {field: getattr(value, field) for field in value._fieldnames}
    if isinstance(value, Mapping):
        for field, inner in value.items():
            yield from variables_in(inner, f"{name}.{field}" if name else field)
    elif isinstance(value, list):
        elements = [dict(variables_in(element, name)) for element in value]
        elements = [element for element in elements if any(map(holds_samples, element.values()))]
        for inner in elements[0] if elements else ():
            if all(inner in element for element in elements):
                yield inner, [array for element in elements for array in element[inner]]
    elif isinstance(value, int | float):
        yield name, [np.asarray(value)]
    elif hasattr(value, "dtype") and not value.dtype.hasobject and not hasattr(value, "toarray"):
        yield name, [value]


def _worth_loading(path: Path) -> list[str] | None:
    """The names of the variables to load, or None for all."""
    from scipy.io import whosmat

    try:
        listing = whosmat(path)
    except (
        Exception
    ):  # it fails on a string, a datetime or a table, while loadmat reads the rest, or says what is wrong
        return None
    return [name for name, shape, kind in listing if kind != "cell" or np.prod(shape) <= MOST_RUNS]
