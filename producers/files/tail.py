"""The bytes of a file that a logger is writing, until the file is truncated or rotated."""

import os
import re
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from koopstream.errors import InputError
from producers.tables.table import Stopped

_POLL_SECONDS = 0.05
_REWRITE_SECONDS = 1.0  # that a program may take to write the whole file anew, with the same lines and more
_READ_BYTES = 1 << 20
_REMEMBERED = 1024  # bytes from the start, and from before the place reached, that show whether the content is the same
_LONGEST_HEADING = 600  # bytes; as JSON it must fit in a bookmark
_DATA_LINE = re.compile(rb"""^(?:\xef\xbb\xbf)?[ \t"',;]*[-+]?\.?\d""", re.MULTILINE)


class Tail:
    """One open file. A logger often does not repeat the heading after a truncation, so `heading` is the last file's."""

    def __init__(self, path: Path, stop: threading.Event, heading: bytes = b"") -> None:
        self._path, self._stop, self._inherited = path, stop, heading
        self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self.ended = False  # by a truncation or a rotation
        if not stat.S_ISREG(os.fstat(self._descriptor).st_mode):
            self.close()
            raise InputError(f"--follow needs an ordinary file, which {path} is not; a pipe is followed without it")
        self._start = b""

    def close(self) -> None:
        os.close(self._descriptor)

    @property
    def inode(self) -> int:
        return os.fstat(self._descriptor).st_ino

    @property
    def heading(self) -> bytes:
        """The lines before the first that begins with a number, as far as they are known."""
        start = self._start.lstrip(b"\0")
        if (data := _DATA_LINE.search(start)) is None:
            return self._inherited
        return (start[: data.start()] or self._inherited) if data.start() <= _LONGEST_HEADING else b""

    def chunks(self, wait: bool) -> Iterator[bytes]:
        """The file from its start, with b"" whenever nothing is new. Without `wait`, only what it holds now.

        It always ends by raising `Stopped`, so that a half-written last line is not read.
        """
        offset, last, begun = 0, b"", False
        self._start = b""
        while not self._stop.is_set():
            replaced = wait and self._is_replaced()  # asked first, so that the read gets all that came before
            data = os.pread(self._descriptor, len(last) + _READ_BYTES, offset - len(last))
            if not data.startswith(last) or (replaced and len(data) == len(last)):
                if wait and self._reopened(offset, last):
                    continue
                self.ended = wait
                break
            data = data[len(last) :]
            if not data and not wait:
                break
            offset, last = offset + len(data), (last + data[-_REMEMBERED:])[-_REMEMBERED:]
            # A logger that does not append goes on at its old offset after a truncation, which leaves a hole.
            if not begun and (data := data.lstrip(b"\0")):
                begun = True
                yield self._inherited if _DATA_LINE.match(data) else b""
            self._start += data[: _REMEMBERED - len(self._start)]
            if not data:
                self._stop.wait(_POLL_SECONDS)
            yield data
        raise Stopped

    def _is_replaced(self) -> bool:
        """Whether the path names another file, and not an empty one. Until then the logger may write to this one."""
        try:
            now = self._path.stat()
        except FileNotFoundError:
            return False
        return now.st_size > 0 and not os.path.samestat(now, os.fstat(self._descriptor))

    def _reopened(self, offset: int, last: bytes) -> bool:
        """Go on in the file that is now at the path, if it is or soon becomes the same log. Returns whether it did."""
        deadline = time.monotonic() + _REWRITE_SECONDS
        while time.monotonic() < deadline and not self._stop.is_set():
            with suppress(FileNotFoundError), open(self._path, "rb") as file:
                if not self._start.startswith(os.pread(file.fileno(), len(self._start), 0)):
                    return False
                found = os.pread(file.fileno(), len(last), offset - len(last))
                if len(found) == len(last):
                    if found == last:
                        os.dup2(file.fileno(), self._descriptor, inheritable=False)
                    return found == last
            self._stop.wait(_POLL_SECONDS)
        return False
