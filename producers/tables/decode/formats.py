"""Which reader a file needs. That is told by its first bytes, as its name may be wrong."""

import stat
import threading
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from koopstream.errors import InputError
from producers.tables.decode import arrays, chunks, hdf5, matlab, sheets, sound, variables
from producers.tables.decode.encoding import wide_encoding
from producers.tables.decode.parquet import ParquetSource
from producers.tables.decode.text import Opener, TextSource
from producers.tables.options import TableOptions
from producers.tables.source import Source, reading

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)  # a block of the writer's own may come first


def is_pipe(path: Path) -> bool:
    """Whether it is standard input, a named pipe or a device, which can be read only once."""
    return str(path) == "-" or stat.S_IFMT(path.stat().st_mode) not in (stat.S_IFREG, stat.S_IFDIR)


def open_source(
    path: Path, label: str, options: TableOptions, stop: threading.Event, stream: Iterator[bytes] | None
) -> Source:
    """The source for a file or a pipe or, if `stream` is given, for those bytes in the file's place."""
    if stream is not None or is_pipe(path):
        _no_variable(label, options)
        pipe = None if str(path) == "-" else path
        live = chunks.from_pipe(pipe, stop) if stream is None else ((data, 0.0) for data in stream)
        return _text(label, lambda _size: live, options, live=True)
    with path.open("rb") as file:
        start = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    from_matlab = start.startswith(b"MATLAB ") and b"MAT-file" in start[:128]
    if any(start.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return hdf5.open_hdf5(path, options, from_matlab)
    if from_matlab or (path.suffix.lower() == ".mat" and b"\0" in start[:4]):
        return matlab.open_mat(path, options)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _open_zip(path, label, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{label} is an old or a password-protected Excel file: save it as .xlsx or CSV")
    _no_variable(label, options)
    if start.startswith(b"\x93NUMPY"):
        return arrays.open_npy(path, options.transpose)
    is_parquet = start.startswith(b"PAR1") and b"\0" in start
    if is_parquet or (start.startswith((b"RIFF", b"RIFX", b"RF64")) and start[8:12] == b"WAVE"):
        if options.transpose:
            raise InputError(f"--transpose does not apply to {label}, whose format says what the channels are")
        return ParquetSource(path, options) if is_parquet else sound.open_wav(path)
    compressed = start.startswith(b"\x1f\x8b")
    as_stored = not compressed and wide_encoding(start, options.encoding) is None
    opener = partial(chunks.from_file, path, compressed=compressed)
    return _text(label, opener, options, file=path.resolve() if as_stored else None)


def _open_zip(path: Path, label: str, options: TableOptions) -> Source:
    with reading(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(member.startswith("xl/") for member in members):
        title = sheets.choose_sheet(path, options.variable)
        source = _text(label, partial(sheets.from_sheet, path, title), replace(options, encoding=None), line="row")
        source.notes.insert(0, f"sheet {title}")
        return source
    if not any(member.endswith(".npy") for member in members):
        raise InputError(f"{label} is a zip archive, but neither .npz nor .xlsx: unpack it, or save it as CSV")
    return variables.open_npz(path, options)


def _text(
    label: str, opener: Opener, options: TableOptions, file: Path | None = None, live: bool = False, line: str = "line"
) -> TextSource:
    if not options.transpose:
        return TextSource(label, opener, options, file=file, live=live, line=line)

    def transposed(size: int) -> Iterator[chunks.Chunk]:
        return sheets.transposed(opener(size), size, options.encoding)

    return TextSource(label, transposed, replace(options, encoding=None), live=live, line="column")


def _no_variable(label: str, options: TableOptions) -> None:
    if options.variable is not None:
        raise InputError(
            f"--variable is for .mat, .npz, HDF5 and .xlsx files; to choose channels of {label}, use --columns"
        )
