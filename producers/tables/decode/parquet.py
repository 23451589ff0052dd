"""Parquet files, through pyarrow, a batch of rows at a time."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from koopstream.errors import InputError, require
from koopstream.learning.arrays import Array
from producers.tables.decode import calendar, dates
from producers.tables.decode.arrays import as_floats
from producers.tables.decode.dialect import kind_of
from producers.tables.decode.numerals import SWITCH_STATES, Notation, is_switch
from producers.tables.options import TableOptions
from producers.tables.source import HEAD_BYTES, HEAD_ROWS, Columns, Fault, Kind, Part, Rows, Selection, quoted, reading


class ParquetSource:
    """A column of strings is read as text is, as it may hold dates, numbers or the states of a switch."""

    live = False

    def __init__(self, path: Path, options: TableOptions) -> None:
        self._path, self._words = path, options.missing_words
        self.notes, self.doubts = list[str](), list[str]()
        with self._open() as file, reading(path, "Parquet"):
            self._count, self._names = file.metadata.num_rows, file.schema_arrow.names
            if not self._count or not self._names:
                raise InputError(f"{path} is empty")
            wanted = max(8, min(HEAD_ROWS, HEAD_BYTES // (8 * len(self._names))))
            first = next(file.iter_batches(wanted, use_threads=False)).columns
            self._kinds = [self._kind(column) for column in first]
            head = np.full((len(first[0]), len(first)), np.nan)
            labels, offsets, unordered = {}, {}, set()
            for at, (column, kind) in enumerate(zip(first, self._kinds, strict=True)):
                if kind is Kind.TEXT:
                    labels[at] = self._cells(column)
                    continue
                head[:, at] = np.fmin.reduce(self._numbers(column, at, 0, {}), axis=1)
                if kind is Kind.DATE:
                    stamp = str(column[int(np.isfinite(head[:, at]).argmax())].as_py())
                    if (offset := dates.utc_offset(stamp)) is not None:
                        offsets[at] = offset
                    if not dates.shows_order(stamp):
                        unordered.add(at)
        names = ["" if name.startswith("__index_level_") else name for name in self._names]  # pandas' nameless index
        self.columns = Columns(names, self._kinds, head, None, None, labels, offsets, frozenset(unordered))

    def parts(self, selection: Selection, size: int) -> Iterator[tuple[Part, float]]:
        done = 0
        with self._open() as file:
            batches = file.iter_batches(max(1, size // (8 * len(self._names))), use_threads=False)
            while done < self._count:
                with reading(self._path, "Parquet"):
                    rows = self._rows(next(batches), selection, done)
                done += len(rows)
                yield rows, done / self._count

    def _open(self) -> Any:
        parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
        with reading(self._path, "Parquet"):
            return parquet.ParquetFile(self._path, buffer_size=1 << 16, pre_buffer=False)

    def _rows(self, batch: Any, selection: Selection, first: int) -> Rows:
        faults: dict[int, Fault] = {}
        times = [self._numbers(batch.column(at), at, first, faults) for at in selection.time]
        values = [self._numbers(batch.column(at), at, first, faults) for at in selection.channels.tolist()]
        episodes, tags = (
            np.zeros(len(batch)) if at is None else np.array(self._cells(batch.column(at)), dtype=object)
            for at in (selection.episode, selection.tag)
        )
        stamps = calendar.stamps(selection.parts, times, len(batch))
        return Rows(np.hstack([np.empty((len(batch), 0)), *values]), stamps, episodes, tags, faults)

    def _cells(self, column: Any) -> list[str]:
        cells = ("" if value is None else str(value).strip() for value in column.to_pylist())
        return ["" if cell.casefold() in self._words else cell for cell in cells]

    def _kind(self, column: Any) -> Kind:
        if (kind := _typed_kind(column.type)) is not None:
            return kind
        cells = self._cells(column)
        counts = Counter(kind for kind in map(kind_of, cells) if kind is not Kind.EMPTY)
        return Kind.NUMBER if is_switch(cells) else counts.most_common(1)[0][0] if counts else Kind.EMPTY

    def _numbers(self, column: Any, at: int, first: int, faults: dict[int, Fault]) -> Array:
        """(rows, 1), or (rows, 3) for dates in strings. A string that cannot be read is added to `faults`."""
        if _typed_kind(column.type) is Kind.NUMBER:
            return as_floats(column.cast("float64", safe=False).to_numpy(zero_copy_only=False))[:, None]
        if str(column.type).startswith(("timestamp", "date", "duration")):
            return as_floats(column.to_numpy(zero_copy_only=False))[:, None]
        dated = self._kinds[at] in (Kind.DATE, Kind.CLOCK)
        numbers = np.full((len(column), 3 if dated else 1), math.nan)
        for row, cell in enumerate(self._cells(column)):
            try:
                state = None if dated else SWITCH_STATES.get(cell.casefold())
                numbers[row] = dates.readings(cell) if dated else Notation().read(cell) if state is None else state
            except ValueError as error:
                place = f"{self._path}, row {first + row + 1}, column {quoted(self._names[at])}"
                faults.setdefault(row, Fault("bad", f"{place}: {quoted(cell)} {error}"))
        return numbers


def _typed_kind(arrow_type: Any) -> Kind | None:
    """None for strings and all else whose cells must be looked at."""
    name = str(arrow_type)
    if name.startswith(("int", "uint", "float", "double", "halffloat", "decimal", "bool")):
        return Kind.NUMBER
    if name.startswith(("timestamp", "date")):
        return Kind.DATE
    return Kind.CLOCK if name.startswith(("time", "duration")) else None
