"""Rows at a steady rate."""

import threading
import time
from collections.abc import Iterator

from koopstream.learning.arrays import Array

_MOST_ROWS = 32  # in one piece: flat out, the learner still gets to publish along the way


class Pace:
    """Row n is due n / rate after the first, however late the rows before it were. No rate means flat out."""

    def __init__(self, rate: float | None, stop: threading.Event) -> None:
        self._rate, self._stop = rate, stop
        self._start: float | None = None
        self._rows = 0

    def pieces(self, block: Array) -> Iterator[tuple[Array, float]]:
        """The block's rows as they fall due, each piece with the `time.time()` at which its first row did."""
        while len(block) and not self._stop.is_set():
            count, late = _MOST_ROWS, 0.0
            if self._rate:
                self._start = time.monotonic() if self._start is None else self._start
                late = time.monotonic() - (self._start + self._rows / self._rate)
                if late < 0:
                    self._stop.wait(min(-late, 3600.0))
                    continue
                count = int(min(count, 1 + late * self._rate))
            piece, block = block[:count], block[count:]
            self._rows += len(piece)
            yield piece, time.time() - late
