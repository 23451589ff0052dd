"""The encoding of a text table. All later stages look for ASCII bytes, so a wide encoding is turned into UTF-8."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from producers.tables.decode.chunks import Chunk

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1251", "cp1252", "cp1250", "cp1253", "gb18030", "cp932", "cp949")
_ASCII = bytes([9, 10, 13, *range(32, 127)])


def wide_encoding(start: bytes, given: str | None) -> str | None:
    """The encoding, if it is one in which ASCII bytes do not stand for themselves, such as UTF-16.

    The first bytes show it by a byte-order mark or by their zeros. `given` is the encoding that the user named.
    """
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for encoding, zeros, others in (
        ("utf-16-le", start[1:64:2], start[:64:2]),
        ("utf-16-be", start[:64:2], start[1:64:2]),
    ):
        if 2 * zeros.count(0) > len(zeros) > 1 and not others.count(0):
            return encoding
    if not _is_wide(given):
        return None
    name = codecs.lookup(str(given)).name
    return f"{name}-le" if name in ("utf-16", "utf-32") else name  # these two cannot be decoded without a mark


def narrowed(chunks: Iterator[Chunk], given: str | None) -> Iterator[Chunk]:
    """The chunks, in UTF-8 if they were in a wide encoding."""
    start, done = b"", 0.0
    for data, done in chunks:
        start += data
        if len(start) >= 4:
            break
        yield b"", done
    encoding, chunks = wide_encoding(start, given), chain([(start, done)], chunks)
    if encoding is None:
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    for data, done in chunks:
        yield decoder.decode(data).encode(), done


def narrow_encoding(head: bytes, given: str | None) -> str:
    """The encoding of the first bytes that `narrowed` gives. It matters to names, and not to numbers."""
    if head.startswith(codecs.BOM_UTF8) or _is_wide(given):
        return "utf-8"
    if given is not None:
        return given
    text = head.decode(errors="replace")
    broken = text.count("\ufffd")
    if not broken or 2 * broken <= sum(not c.isascii() for c in text):
        return "utf-8"
    # The guessers are unreliable on the few letters of a header. Lone high bytes, as in °C or é, are Western.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", head):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", head[: 1 << 16])))
    # Chinese also decodes as Korean, but then into a mixture with Hanja, which Korean tables do not use.
    hanja = re.search("[\u4e00-\u9fff\uf900-\ufaff]", words.decode("cp949", "ignore"))
    guess = from_bytes(words, cp_isolation=[page for page in _CODE_PAGES if page != "cp949" or not hanja]).best()
    return guess.encoding if guess else "cp1252"


def _is_wide(encoding: str | None) -> bool:
    return encoding is not None and _ASCII.decode(encoding, "replace") != _ASCII.decode()
