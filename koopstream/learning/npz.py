"""What `numpy.savez` writes, ten times as fast for small arrays: a learner saves thousands of them a second."""

import io
import struct
import zlib
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

_SMALL = 1 << 20  # bytes; larger archives gain nothing here, and the largest need zip's 64-bit records
_STORED = struct.pack("<5H", 20, 0, 0, 0, 0x21)  # zip 2.0, no flags, not compressed, dated 1 January 1980


def pack(arrays: Mapping[str, Any]) -> bytes:
    if sum(array.nbytes for array in arrays.values()) > _SMALL:
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()
    members, directory, offset = [], [], 0
    for key, array in arrays.items():
        name, content = f"{key}.npy".encode(), _header(array.dtype.str, array.shape) + array.tobytes()
        entry = _STORED + struct.pack("<3I2H", zlib.crc32(content), len(content), len(content), len(name), 0)
        members.append(b"PK\3\4" + entry + name + content)
        directory.append(b"PK\1\2\x14\0" + entry + struct.pack("<3H2I", 0, 0, 0, 0, offset) + name)
        offset += len(members[-1])
    end = struct.pack("<4H2IH", 0, 0, len(arrays), len(arrays), sum(map(len, directory)), offset, 0)
    return b"".join([*members, *directory, b"PK\5\6", end])


@lru_cache(maxsize=1024)
def _header(kind: str, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": kind, "fortran_order": False, "shape": shape})
    return buffer.getvalue()
