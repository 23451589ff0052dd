"""Which of a stream's producers, if any, has already sent the beginning of a file.

A file's producer id is a digest of its bytes when it was first sent. With its rows goes a bookmark that holds a digest
of the rows so far, by which the file is recognised once it has grown, whatever its name and format.
"""

import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from producers.tables.options import TableOptions
from producers.tables.table import Stopped, Table

_FEWEST_ROWS = 16  # that a digest covers, if the file has them
_MOST_UNSETTLED = 64  # last rows that it may leave out
_LONGEST_LINE = 1 << 20  # bytes read at once


class Bookmark(msgspec.Struct, frozen=True, omit_defaults=True):
    """What the learner keeps for a file. Checkpoints hold it as JSON, so fields may only be added, with defaults."""

    row: int  # of the file, with which it was sent
    first: str  # the digest of the file's first row
    rows: int  # that `digest` covers
    digest: str
    # For a followed file: a digest of its path, its inode, and its heading in Latin-1.
    path: str = ""
    inode: int = 0
    heading: str = ""

    def encode(self) -> bytes:
        return msgspec.json.encode(self)

    @classmethod
    def decode(cls, data: bytes | None) -> "Bookmark | None":
        """None for no bookmark, and for that of some other program."""
        try:
            return msgspec.json.decode(data or b"", type=cls)
        except (msgspec.DecodeError, UnicodeDecodeError):
            return None


class Known(NamedTuple):
    """A producer that a stream remembers. Release 0.1 sent no bookmarks."""

    id: str
    position: int
    bookmark: Bookmark | None


def known_files(producers: Sequence[tuple[str, int, bytes | None]]) -> list[Known]:
    """Those of a stream's producers that may have sent a file."""
    found = [(Known(name, position, Bookmark.decode(data)), data) for name, position, data in producers]
    return [each for each, data in found if each.bookmark or (data is None and re.fullmatch("[0-9a-f]{32}", each.id))]


class RowDigest:
    """A running digest of a table's channels, its date and its values."""

    def __init__(self, table: Table) -> None:
        self._hash = hashlib.sha256(ascii((table.channels, table.start)).encode())
        self.first, self.rows = "", 0
        self._unsettled = np.empty((0, len(table.channels)))

    def hex(self) -> str:
        return self._hash.hexdigest()[:32]

    def add(self, values: Array) -> None:
        if len(values) > 1 and not self.rows:
            self.add(values[:1])
            values = values[1:]
        self._hash.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())  # all NaN alike
        self.rows += len(values)
        if self.rows == 1:
            self.first = self.hex()[:8]

    def add_settled(self, values: Array) -> None:
        """As `add`, but hold back the last rows, which may change as the file grows.

        The last may come from a half-written line, and those before it may lack what resampling fills in later.
        """
        values = np.concatenate([self._unsettled, values])
        complete = np.flatnonzero(~np.isnan(values[-_MOST_UNSETTLED:]).any(axis=1))
        settled = max(0, len(values) - _MOST_UNSETTLED) + (int(complete[-1]) if len(complete) else 0)
        settled = max(settled, _FEWEST_ROWS - self.rows)
        self.add(values[:settled])
        self._unsettled = values[settled:].copy()


def fingerprint(path: Path, options: TableOptions) -> str:
    """The same for the same bytes and options, wherever the file is. Checkpoints hold it, so it must never change."""
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(_options_text(options))
    return digest.hexdigest()[:32]


def _options_text(options: TableOptions) -> bytes:
    """Options at their defaults are left out, so that a release may add one."""
    given = {each.name: value for each in fields(options) if (value := getattr(options, each.name)) != each.default}
    return ascii(sorted(given.items())).encode()


def sender_of_rows(open_table: Callable[[], Table], known: Sequence[Known]) -> Known | None:
    """The producer whose bookmark covers the longest beginning of a table. The table is read only as far as needed."""
    marked = sorted(((each.bookmark, each) for each in known if each.bookmark), key=lambda pair: pair[0].rows)
    if not marked:
        return None
    found = None
    # A fault in the file is reported when the rows before it have been sent.
    with suppress(Stopped, InputError), closing(open_table()) as table:
        digest = RowDigest(table)
        for block in table.read():
            values = block.values
            if not digest.rows:
                digest.add(values[:1])
                values, marked = values[1:], [pair for pair in marked if pair[0].first == digest.first]
            while marked and (count := marked[0][0].rows - digest.rows) <= len(values):
                digest.add(values[:count])
                values, (bookmark, producer) = values[count:], marked.pop(0)
                found = producer if bookmark.digest == digest.hex() else found
            if not marked:
                break
            digest.add(values)
    return found


def sender_of_lines(path: Path, options: TableOptions, known: Sequence[Known]) -> Known | None:
    """The producer without a bookmark whose id is the fingerprint of the most lines at the start of a file."""
    unmarked = {each.id: each for each in known if each.bookmark is None and each.position}
    if not unmarked:
        return None
    found, digest, suffix = None, hashlib.sha256(), _options_text(options)
    with open(path, "rb") as file:
        while line := file.readline(_LONGEST_LINE):
            text = line.rstrip(b"\r\n")
            for part in (text, line[len(text) :]):  # the file may have ended with or without a line end
                digest.update(part)
                whole = digest.copy()
                whole.update(suffix)
                found = unmarked.get(whole.hexdigest()[:32], found)
    return found
