"""The register of alarms on disk: the folder `alarms`, with a small file for each alarm, excerpt and reader."""

import contextlib
import hashlib
import itertools
import logging
import math
import os
import re
import time
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from koopstream.errors import InputError
from koopstream.wire import codec
from pipeline.learner.state import files
from pipeline.learner.state.alarm_entries import Entry, StoredAlarm, StoredExcerpt, StoredReader
from pipeline.learner.state.leases import Lease

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

_KINDS: dict[str, type[Entry]] = {"alarm": StoredAlarm, "excerpt": StoredExcerpt, "reader": StoredReader}
_SUFFIXES = {kind: suffix for suffix, kind in _KINDS.items()}
_FILE = re.compile(r"(?P<owner>[0-9a-f]{8})(?P<key>[0-9a-f]{24}\.(?P<suffix>alarm|excerpt|reader))")
_BATCH = 256  # files
_PATIENCE = 2.0  # seconds after which a write that hangs no longer keeps its alarms from being shown
_RETRY = 1.0


@dataclass
class _Change:
    entry: Entry | None  # None removes the file
    settled: list[Callable[[bool], None]] = field(default_factory=list)


class AlarmFiles:
    """It has a thread of its own, so that an alarm never waits behind a large checkpoint."""

    def __init__(self, lease: Lease, wake: Callable[[], None]) -> None:
        self._lease, self._wake, self._folder = lease, wake, lease.folder / "alarms"
        self._writer = ThreadPoolExecutor(1, "alarms")
        self._owners: dict[str, str] = {}  # of the files that were loaded, by key
        self._waiting: dict[Path, _Change] = {}
        self._batch: tuple[dict[Path, _Change], Future[dict[Path, OSError]]] | None = None
        self._started = self._retry_at = 0.0
        self.trouble = ""

    def load(self) -> list[Entry]:
        """This shard's entries. A file that cannot be read is left out."""
        entries = []
        for name in sorted(os.listdir(self._folder)) if self._folder.is_dir() else ():
            match = _FILE.fullmatch(name)
            if match and int(match["owner"], 16) % self._lease.shards == self._lease.shard:
                try:
                    entries.append(_decoded(_KINDS[match["suffix"]], (self._folder / name).read_bytes()))
                    self._owners[match["key"]] = match["owner"]
                except (InputError, OSError) as error:
                    log.warning("%s is left out of the alarms: %s", self._folder / name, error)
        return entries

    def _path(self, entry: Entry) -> Path:
        """Its name begins with a number that gives its shard: its stream's CRC-32, or else this shard's index."""
        stream, id = ("", entry.name) if isinstance(entry, StoredReader) else (entry.stream, entry.id)
        key = f"{hashlib.sha256(codec.pack([stream, id])).hexdigest()[:24]}.{_SUFFIXES[type(entry)]}"
        owner = codec.shard_of(stream, 1 << 32) if stream else self._lease.shard
        return self._folder / f"{self._owners.get(key, f'{owner:08x}')}{key}"

    def save(self, entry: Entry, settled: Callable[[bool], None] | None = None) -> None:
        """`settled` is called with True once the entry is on disk, and with False for each time that this fails."""
        change = self._waiting.setdefault(self._path(entry), _Change(entry))
        change.entry = entry
        if settled is not None:
            change.settled = [*change.settled[-7:], settled]

    def remove(self, entry: Entry) -> None:
        self._waiting.setdefault(self._path(entry), _Change(None)).entry = None

    def step(self, now: float) -> None:
        if self._batch is not None and self._batch[1].done():
            self._collect(now)
        elif self._batch is not None and now - self._started > _PATIENCE:
            self._started = now
            _tell([*self._batch[0].values(), *self._waiting.values()], False)
        if self._waiting and self._batch is None and now >= self._retry_at:
            changes = {path: self._waiting.pop(path) for path in list(itertools.islice(self._waiting, _BATCH))}
            contents = {path: None if each.entry is None else _encoded(each.entry) for path, each in changes.items()}
            self._batch, self._started = (changes, self._writer.submit(self._write, contents)), now
            self._batch[1].add_done_callback(lambda _: self._wake())

    def _write(self, contents: dict[Path, bytes | None]) -> dict[Path, OSError]:
        try:
            self._lease.check()
            files.make_folder(self._folder)
        except OSError as error:
            return dict.fromkeys(contents, error)
        for path, content in contents.items():
            if content is None:
                with contextlib.suppress(OSError):  # it is dropped again after the next start
                    files.take_out(self._lease.path, path)
        return files.put_files(self._lease.path, {path: each for path, each in contents.items() if each is not None})

    def _collect(self, now: float) -> None:
        assert self._batch is not None
        (changes, written), self._batch = self._batch, None
        failed = written.result()
        _tell([change for path, change in changes.items() if path not in failed], True)
        self.trouble = ""
        for path, error in failed.items():
            self.trouble = f"the learner cannot write alarms to {self._folder}: {error.strerror or error}"
            self._retry_at = now + _RETRY
            self._waiting.setdefault(path, changes[path])
        if failed:
            _tell(list(self._waiting.values()), False)

    def finish(self) -> None:
        """Write all that waits, unless the disk fails."""
        while self._batch is not None or self._waiting:
            if self._batch is None:
                self.step(math.inf)
            self._collect(time.monotonic())
            if self.trouble:
                return

    def close(self) -> None:
        self._writer.shutdown()


def _tell(changes: list[_Change], durable: bool) -> None:
    for change in changes:
        for settled in change.settled:
            settled(durable)


def _encoded(entry: Entry) -> bytes:
    """A msgpack map, and its CRC-32 in four little-endian bytes."""
    content = codec.pack({"format_version": FORMAT_VERSION, **msgspec.structs.asdict(entry)})
    return content + zlib.crc32(content).to_bytes(4, "little")


def _decoded(kind: type[Entry], content: bytes) -> Entry:
    if len(content) <= 4 or zlib.crc32(content[:-4]).to_bytes(4, "little") != content[-4:]:
        raise InputError("its checksum does not match")
    fields = codec.unpack(content[:-4])
    if fields.get("format_version") != FORMAT_VERSION:
        raise InputError("a later release wrote it")
    return codec.checked(kind, fields)
