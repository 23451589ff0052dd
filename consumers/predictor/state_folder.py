"""`predict --state-dir`: a file for each stream's analysis, written whole or not at all by a thread of its own."""

import hashlib
import logging
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.archive import NewerFormat, Record
from koopstream.state import State, state_in, with_state

log = logging.getLogger(__name__)

VERSION = 1
_MEMBER = "predictor"
_ABANDONED = 60.0  # seconds after which a draft is taken to be that of a predictor that was killed

Restored = TypeVar("Restored")


class StateFolder:
    """The files lie in the subfolder `analysis`, so the learner's own state folder may be given too.

    Several predictors may share it, as long as each stream has only one. Raises OSError if it cannot be written.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / "analysis"
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK):
            raise InputError(f"{self.path} cannot be written: give another --state-dir")
        for draft in self.path.glob(".*.tmp"):
            with suppress(OSError):
                if time.time() - draft.stat().st_mtime > _ABANDONED:
                    draft.unlink()
        self.failures: dict[str, str] = {}  # why the last save failed, by stream
        self._writer = ThreadPoolExecutor(1, "saving")
        self._last: Future[None] | None = None

    @property
    def busy(self) -> bool:
        """Whether a file is being written. Waiting for that keeps the copies in memory down to one."""
        return self._last is not None and not self._last.done()

    def load(self, stream: str, restore: Callable[[State], Restored]) -> Restored | None:
        """What `restore` makes of a stream's saved state. A file that cannot be used is set aside, and gives None."""
        path = self._file(stream)
        try:
            record = archive.read(path)
            with archive.blaming(path):
                state = state_in(record, _MEMBER)
                if state["version"] > VERSION:
                    raise NewerFormat(f"{path} was written by a later release")
                return restore(state)
        except FileNotFoundError:
            return None
        except (InputError, OSError) as error:
            log.warning("%s: its analysis starts afresh, and its file is renamed to .unreadable: %s", stream, error)
            with suppress(OSError):
                path.replace(path.with_suffix(".unreadable"))
            return None

    def save(self, stream: str, state: State) -> int:
        """Copy `state` now, and write it in the background. Returns its size in bytes."""
        record = with_state(Record({}, {}), _MEMBER, {"version": VERSION, "stream": stream, **state})
        self.wait()
        self._last = self._writer.submit(self._write, stream, record)
        return sum(array.nbytes for array in record.arrays.values())

    def remove(self, stream: str) -> None:
        self._last = self._writer.submit(self._remove, stream)

    def wait(self) -> None:
        if self._last is not None:
            self._last.result()

    def close(self) -> None:
        self._writer.shutdown()

    def _write(self, stream: str, record: Record) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            archive.write(self._file(stream), record)
        except OSError as error:
            if not self.failures:
                log.warning("cannot save the analysis in %s, and will try again: %s", self.path, error.strerror)
            self.failures[stream] = error.strerror or "the file cannot be written"
        else:
            if self.failures.pop(stream, None) and not self.failures:
                log.info("the analysis is being saved again")

    def _remove(self, stream: str) -> None:
        self.failures.pop(stream, None)
        with suppress(OSError):  # a file that stays is of an earlier incarnation, and will not be used
            self._file(stream).unlink()

    def _file(self, stream: str) -> Path:
        readable = re.sub(r"[^A-Za-z0-9]+", "_", stream)[:40]
        return self.path / f"{readable}-{hashlib.sha256(stream.encode()).hexdigest()[:24]}.analysis"
