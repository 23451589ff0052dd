"""`--follow`: the files that a logger writes at one path, one after the other, as one producer."""

import hashlib
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from koopstream.errors import InputError, Rewind
from producers.files import identity
from producers.files.identity import Known
from producers.files.tail import Tail
from producers.files.transfer import Transfer
from producers.outlet import Outlet
from producers.sending import Sending
from producers.tables.options import TableOptions
from producers.tables.table import Stopped, Table, open_table

log = logging.getLogger(__name__)

_NOT_LINES = {".gz", ".npy", ".npz", ".mat", ".xlsx", ".xls", ".parquet", ".h5", ".hdf5", ".wav"}
_POLL_SECONDS = 0.1


def follow(path: Path, options: TableOptions, settings: dict[str, Any], sending: Sending) -> None:
    """Send the file's rows that the learner does not have yet, and then each new one, until `sending` is stopped."""
    if str(path) == "-":
        raise InputError("standard input is always followed: leave --follow out")
    if path.suffix.lower() in _NOT_LINES:
        raise InputError(f"--follow needs a text file that grows by lines; run the command again when {path} has grown")
    if options.rows or options.transpose:
        raise InputError("--follow cannot go with --rows or --transpose")
    while True:
        try:
            with sending.outlet(path.stem) as outlet:
                _Follower(path, options, settings, outlet, exactly_once=not sending.drop).run()
            return
        except Rewind as error:
            log.warning("%s: rewinding %s", error, path)


class _Follower:
    def __init__(
        self, path: Path, options: TableOptions, settings: dict[str, Any], outlet: Outlet, exactly_once: bool
    ) -> None:
        self._path, self._options, self._settings, self._outlet = path, options, settings, outlet
        self._place = _digest(os.fsencode(path.absolute()))
        self._id = f"follow-{_digest(f'{socket.gethostname()} {self._place}'.encode())}" if exactly_once else None
        self._known = identity.known_files(outlet.known_producers()) if exactly_once else []
        self._earlier = [each for each in self._known if each.bookmark and each.bookmark.path == self._place]
        last = self._earlier[-1].bookmark if self._earlier else None
        self._heading = last.heading.encode("latin-1", "replace") if last else b""
        self._transfer: Transfer | None = None

    def run(self) -> None:
        for rotated in self._rotated_meanwhile():
            with closing(Tail(rotated, self._outlet.stop, self._heading)) as tail:
                if known := self._sender_of(tail, self._earlier):
                    log.info("%s has been rotated: finishing %s first", self._path, rotated)
                    self._send(tail, known, wait=False)
                    break
        while (current := self._wait_for_file()) is not None:
            with closing(current):
                known = None
                if self._transfer is None:
                    known = self._sender_of(current, self._known)
                    known = known or identity.sender_of_lines(self._path, self._options, self._known)
                self._send(current, known, wait=True)
            if current.ended:
                log.info("%s has been truncated or rotated: following it from its start", self._path)

    def _rotated_meanwhile(self) -> Iterator[Path]:
        """The file that was being followed when the last run ended, if it now has another name in the same folder."""
        inodes = {each.bookmark.inode for each in self._earlier if each.bookmark}
        with suppress(OSError):
            for sibling in list(self._path.parent.iterdir()) if inodes else []:
                if sibling.is_file() and sibling.stat().st_ino in inodes and not _is_same(sibling, self._path):
                    yield sibling

    def _wait_for_file(self) -> Tail | None:
        """None once the command is stopped."""
        stop, logged = self._outlet.stop, False
        while not stop.is_set():
            try:
                return Tail(self._path, stop, self._heading)
            except FileNotFoundError:
                if not logged:
                    log.warning("waiting for %s to appear", self._path)
                logged = True
                stop.wait(_POLL_SECONDS)
        return None

    def _sender_of(self, tail: Tail, known: list[Known]) -> Known | None:
        table = partial(Table, self._path, self._options, self._outlet.stop, tail.chunks(wait=False))
        return identity.sender_of_rows(table, known)

    def _send(self, tail: Tail, known: Known | None, wait: bool) -> None:
        with suppress(Stopped), open_table(self._path, self._options, self._outlet.stop, tail.chunks(wait)) as table:
            self._heading = tail.heading
            self._transfer = self._transfer or Transfer(self._outlet, table, self._settings, self._id, known)
            self._transfer.send(table, path=self._place, inode=tail.inode, heading=self._heading.decode("latin-1"))


def _is_same(first: Path, second: Path) -> bool:
    return second.exists() and first.samefile(second)


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()[:16]
