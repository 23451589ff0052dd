"""The one file format: an `.npz` without pickle. docs/format.md lists its members."""

import errno
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning import npz
from koopstream.learning.settings import LATER_SETTINGS

FORMAT_VERSION = 2  # the newest that this release reads and writes

PathLike = str | os.PathLike[str]


class NewerFormat(InputError):
    """The file may be sound, but a later release wrote it."""


@dataclass
class Record:
    """A model or a stream as plain data, for a file or a message."""

    settings: dict[str, Any]
    facts: dict[str, Any]  # what JSON can hold
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)  # of any numeric type
    version: int = 1  # the oldest format whose readers understand all of it. Whoever adds what needs 2 raises this


def encode(record: Record) -> bytes:
    later = any(name in record.settings for name in LATER_SETTINGS)
    members: dict[str, Any] = {
        "format_version": np.array(max(record.version, 2 if later else 1)),
        "settings": np.array(json.dumps(record.settings)),
        "facts": np.array(json.dumps(record.facts).encode()),
        **{name: np.asarray(array, order="C") for name, array in record.arrays.items()},
    }
    return npz.pack({"checksum": np.array(_checksum(members)), **members})


def write(path: PathLike, record: Record) -> None:
    write_bytes(path, encode(record))


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write to exactly `path`, whole or not at all."""
    target = Path(path)
    if target.exists() and not target.is_file():  # a device or a pipe must not be replaced by a file
        target.write_bytes(content)
        return
    target = Path(os.path.realpath(target))  # nor must a link
    draft = target.parent / f".{target.name}.{os.urandom(4).hex()}.tmp"
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
        sync_folder(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        if draft.exists():
            draft.unlink()


def sync_folder(folder: PathLike) -> None:
    """Make the names in a folder outlive a power cut, where that can be done."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # a folder may be writable but not readable
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def read(path: PathLike) -> Record:
    """The record in a file, checked against its checksum."""
    content = Path(path).read_bytes()
    with blaming(path):
        if not content.startswith(b"PK"):
            raise InputError("it is not an .npz archive")
        try:
            members = _members(content)
        except Exception as error:  # a damaged zip fails in many ways, from EOFError to NotImplementedError
            raise InputError(f"the archive is broken ({error})") from error
        version = int(members["format_version"])
        if version > FORMAT_VERSION:
            raise NewerFormat(
                f"{path} has format version {version}; this release reads up to {FORMAT_VERSION}: upgrade"
            )
        if int(members.pop("checksum")) != _checksum(members):
            raise InputError("its checksum does not match")
        del members["format_version"]
        settings, facts = (json.loads(members.pop(name).item()) for name in ("settings", "facts"))
        return Record(settings, facts, members, version)


def _members(content: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as listing:
        # Members are stored as they are, so a small file never makes its reader unpack a large one.
        if sum(member.file_size for member in listing.infolist()) > len(content):
            raise InputError("its members are compressed, or claim more bytes than it has")
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Report whatever is wrong with a file's content as one kind of error, with the file's name."""
    try:
        yield
    except NewerFormat:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} cannot be opened as a koopstream model: {reason}") from error


def _checksum(members: Mapping[str, Any]) -> int:
    """The zip's own CRCs cover each member, but not that all members are there, under their own names."""
    total = 0
    for name in sorted(members):
        total = zlib.crc32(members[name].tobytes(), zlib.crc32(name.encode(), total))
    return total
