"""Which reader a file needs: told by its first bytes, as names often lie."""

import stat
import threading
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from koopstream.errors import InputError
from producers.tables import arrays, chunks, sheets
from producers.tables.options import TableOptions
from producers.tables.source import Source, reading
from producers.tables.text import Opener, TextSource

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected Excel file: save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file: save the array as .npy",
    b"PAR1": "a Parquet file: save it as CSV",
}


def is_pipe(path: Path) -> bool:
    """Whether it is standard input, a named pipe or a device, which can be read only once."""
    return str(path) == "-" or stat.S_IFMT(path.stat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR)


def open_source(
    path: Path, label: str, options: TableOptions, stop: threading.Event, stream: Iterator[bytes] | None = None
) -> Source:
    if stream is not None:
        return _text(label, lambda _size: ((data, 0.0) for data in stream), options, live=True)
    if is_pipe(path):
        _no_variable(label, options)
        pipe = chunks.from_pipe(None if str(path) == "-" else path, stop)
        return _text(label, lambda _size: pipe, options, live=True)
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        _no_variable(label, options)
        return arrays.open_npy(path, options)
    if (start.startswith(b"MATLAB ") and b"MAT-file" in start) or (
        path.suffix.lower() == ".mat" and b"\0" in start[:4]
    ):
        return arrays.open_mat(path, options)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _open_zip(path, label, options)
    for magic, what in _UNREADABLE.items():
        if start.startswith(magic):
            raise InputError(f"{label} is {what}")
    _no_variable(label, options)
    compressed = start.startswith(b"\x1f\x8b")
    as_stored = not compressed and chunks.wide_encoding(start) is None
    opener = partial(chunks.from_file, path, compressed=compressed)
    return _text(label, opener, options, file=path.resolve() if as_stored else None)


def _open_zip(path: Path, label: str, options: TableOptions) -> Source:
    with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(member.startswith("xl/") for member in members):
        title = sheets.choose_sheet(path, options.variable)
        source = _text(label, partial(sheets.from_sheet, path, title), options, line="row")
        source.notes.insert(0, f"sheet {title}")
        return source
    if not any(member.endswith(".npy") for member in members):
        raise InputError(f"{label} is a zip archive, but neither .npz nor .xlsx: unpack it, or save it as CSV")
    return arrays.open_npz(path, options)


def _text(
    label: str, opener: Opener, options: TableOptions, file: Path | None = None, live: bool = False, line: str = "line"
) -> TextSource:
    if options.transpose:
        return TextSource(label, lambda size: sheets.transposed(opener(size), size), live=live, line="column")
    return TextSource(label, opener, file=file, live=live, line=line)


def _no_variable(label: str, options: TableOptions) -> None:
    if options.variable is not None:
        raise InputError(f"--variable is for .mat, .npz and .xlsx files; to choose channels of {label}, use --columns")
