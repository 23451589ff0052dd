"""Warnings that a peer can cause at any rate."""

import logging
import time

from koopstream.text import printable

_BURST = 10
_SECONDS_A_LINE = 1.0


class RateLimitedLog:
    """Logs a burst of lines, and then one a second, each saying how many were left out."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._allowance, self._then, self._skipped = float(_BURST), time.monotonic(), 0

    def warn(self, text: str) -> None:
        now = time.monotonic()
        self._allowance, self._then = min(_BURST, self._allowance + (now - self._then) / _SECONDS_A_LINE), now
        if self._allowance < 1:
            self._skipped += 1
            return
        more = f" (and {self._skipped:,} more warnings)" if self._skipped else ""
        self._allowance, self._skipped = self._allowance - 1, 0
        self._logger.warning("%s%s", printable(text), more)
