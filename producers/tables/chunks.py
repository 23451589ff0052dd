"""The bytes of a text table, from a file or a pipe, in chunks of whole records."""

import codecs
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
from itertools import chain
from pathlib import Path

import numpy as np

from koopstream.errors import InputError
from producers.tables.dialect import LONGEST_CELL

log = logging.getLogger(__name__)

_POLL = 0.05  # seconds
_LONGEST_LINE = 64 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_QUOTED = re.compile(rb'(?<![^,;\t| \r\n])"[^"]*+(?:""[^"]*+)*+("|\Z)')
_LINE_END = re.compile(r"\r*\n|\r+")

# Some bytes, and the share of the file that is done. No bytes: a pipe has nothing new just now.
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


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes show one by its mark or by their zeros."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, zeros, others in (
        ("utf-16-le", start[1:64:2], start[:64:2]),
        ("utf-16-be", start[:64:2], start[1:64:2]),
    ):
        if 2 * zeros.count(0) > len(zeros) > 1 and not others.count(0):
            return encoding
    return None


def narrowed(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """The chunks, in UTF-8 if they were in a wide encoding: all that follows looks for ASCII bytes."""
    start, done = b"", 0.0
    for data, done in chunks:
        start += data
        if len(start) >= 4:
            break
        yield b"", done
    encoding, chunks = wide_encoding(start), chain([(start, done)], chunks)
    if encoding is None:
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    for data, done in chunks:
        yield decoder.decode(data).encode(), done


def narrow_encoding(head: bytes) -> str:
    """The encoding of text in which ASCII bytes stand for themselves. It matters to names, not to numbers."""
    text = head.decode(errors="replace")
    broken = text.count("\ufffd")
    if head.startswith(codecs.BOM_UTF8) or 2 * broken <= sum(not c.isascii() for c in text if broken):
        return "utf-8"
    # The guessers are unreliable on the few letters of a header. Lone high bytes, as in °C or é, are Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", head):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", head[: 1 << 16])))
    guess = from_bytes(words, cp_isolation=["cp1251", "cp1252", "cp1250", "cp1253", "gb18030", "cp932", "cp949"]).best()
    return guess.encoding if guess else "cp1252"


def whole_records(chunks: Iterable[Chunk], name: str) -> Iterator[Chunk]:
    """The same bytes, cut only between records."""
    rest = b""
    for data, done in chunks:
        rest += data
        end = _last_record_end(rest) if data else 0
        if not end and len(rest) > _LONGEST_LINE:
            raise InputError(f"{name} is not a table: it has a line of over {_LONGEST_LINE >> 20} MB")
        yield rest[:end], done
        rest = rest[end:]
    yield rest, 1.0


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


def lines_of(data: bytes, encoding: str) -> list[str]:
    text = data.decode(encoding, "backslashreplace").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\n", "\n") if text.count("\r") == text.count("\r\n") else _LINE_END.sub("\n", text)
    return text.removesuffix("\n").split("\n") if text else []
