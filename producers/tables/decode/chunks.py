"""The bytes of a text table, from a file or a pipe, in chunks of whole records."""

import gzip
import logging
import math
import os
import queue
import re
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from koopstream.errors import InputError
from producers.tables.decode.dialect import LONGEST_CELL

log = logging.getLogger(__name__)

_POLL = 0.05  # seconds
LONGEST_LINE = 64 << 20
_QUOTED = re.compile(rb'(?<![^,;\t| \r\n])"[^"]*+(?:""[^"]*+)*+("|\Z)')
_LINE_END = re.compile(r"\r*\n|\r+")
_LINE_END_BYTES = re.compile(_LINE_END.pattern.encode())

# Some bytes, and the share of the file that is done. Empty bytes mean that a pipe has nothing new just now.
Chunk = tuple[bytes, float]


def from_file(path: Path, size: int, compressed: bool = False) -> Iterator[Chunk]:
    with path.open("rb") as raw:
        file, total = gzip.GzipFile(fileobj=raw) if compressed else raw, os.fstat(raw.fileno()).st_size
        try:
            while data := file.read(size):
                yield data, raw.tell() / max(1, total)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is a damaged gzip file: {error}") from None


class Stopped(InputError):
    """The reader of a pipe was asked to stop. That is an error only if the table has not yet begun."""

    def __str__(self) -> str:
        return "stopped before the first rows had arrived"


def from_pipe(path: Path | None, stop: threading.Event) -> Iterator[Chunk]:
    """Whatever has arrived on a named pipe, a device or standard input (None), as soon as it has."""
    arrived: queue.Queue[bytes | OSError] = queue.Queue(16)
    abandoned = threading.Event()

    def hand_on(item: bytes | OSError) -> None:
        while not abandoned.is_set():
            try:
                return arrived.put(item, timeout=_POLL)
            except queue.Full:
                continue

    def pump() -> None:  # on a thread, as no way to wait for a pipe with a timeout works on every system
        try:
            with open(0 if path is None else path, "rb", buffering=0, closefd=path is not None) as pipe:
                while not abandoned.is_set() and (data := pipe.read(1 << 16)):
                    hand_on(data)
            hand_on(b"")
        except OSError as error:
            hand_on(error)

    threading.Thread(target=pump, name="table pipe", daemon=True).start()
    announce = time.monotonic() + 2
    try:
        while not stop.is_set():
            try:
                item, announce = arrived.get(timeout=_POLL), math.inf
            except queue.Empty:
                if time.monotonic() > announce:
                    announce = math.inf
                    log.info("waiting for rows on %s", path or "standard input")
                yield b"", 0.0
                continue
            if isinstance(item, OSError):
                raise item
            if not item:
                return
            yield item, 0.0
        raise Stopped
    finally:
        abandoned.set()


def whole_records(chunks: Iterable[Chunk], name: str) -> Iterator[Chunk]:
    """The same bytes, cut only between records."""
    rest = bytearray()
    for data, done in chunks:
        may_end = b"\n" in data or b"\r" in data or rest.endswith(b"\r")
        rest += data
        end = _last_record_end(bytes(rest)) if data and may_end else 0
        if not end and len(rest) > LONGEST_LINE:
            raise InputError(f"{name} is not a table: it has a line of over {LONGEST_LINE >> 20} MB without an end")
        yield bytes(memoryview(rest)[:end]), done
        del rest[:end]
    yield bytes(rest), 1.0


def _last_record_end(data: bytes) -> int:
    # A carriage return at the very end may be half of a line end.
    end = data.rfind(b"\n") + 1 or data.rstrip(b"\r").rfind(b"\r") + 1
    if b'"' not in data or data.count(b'"', 0, end) % 2 == 0:
        return end
    for cell in _QUOTED.finditer(data, 0, end):
        if not cell[1] and line_count(cell[0]) < LONGEST_CELL:
            return _last_record_end(data[: cell.start()] + b" ")
    return end


def line_count(data: bytes) -> int:
    """The number of line ends, as `lines_of` sees them."""
    codes = np.frombuffer(data, dtype=np.uint8)
    feeds = codes == 10
    count = np.count_nonzero(feeds)
    if b"\r" in data:
        returns = codes == 13
        count += np.count_nonzero(returns[:-1] & ~(returns | feeds)[1:]) + returns[-1]
    return int(count)


def after_lines(data: bytes, count: int) -> bytes:
    """What follows the first `count` lines."""
    if count <= 0:
        return data
    end = next(islice(_LINE_END_BYTES.finditer(data), count - 1, None), None)
    return data[end.end() :] if end else b""


def last_lines(data: bytes, count: int) -> bytes:
    """At least the last `count` lines. It is all of them where a cut might fall within a quoted cell."""
    start = len(data)
    for _ in range(count + 1):
        if (start := data.rfind(b"\n", 0, start)) < 0:
            return data
    return data if b'"' in data and data.count(b'"', 0, start) % 2 else data[start + 1 :]


def lines_of(data: bytes, encoding: str) -> list[str]:
    text = data.decode(encoding, "backslashreplace").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\n", "\n") if text.count("\r") == text.count("\r\n") else _LINE_END.sub("\n", text)
    return text.removesuffix("\n").split("\n") if text else []
