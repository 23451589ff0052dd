"""The checkpoint files: `NAME-HASH.GENERATION.npz`, the newest two of each stream."""

import contextlib
import hashlib
import logging
import os
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.archive import NewerFormat, Record
from koopstream.wire import codec
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.state import files
from pipeline.learner.state.leases import Lease

log = logging.getLogger(__name__)

CHECKPOINT = re.compile(
    r"(?P<stem>[\w-]*-(?P<crc>[0-9a-f]{8})[0-9a-f]{16})\.(?P<generation>\d+)\.npz(?P<damaged>\.damaged)?"
)
_SET_ASIDE = "set-aside"


def stem(stream: str) -> str:
    """Safe in any file system, and different for different names. It shows the stream's shard without being opened."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", stream)[:40]
    return f"{readable}-{codec.shard_of(stream, 1 << 32):08x}{hashlib.sha256(stream.encode()).hexdigest()[:16]}"


def reason(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error) or "out of memory"


class Store:
    def __init__(self, lease: Lease) -> None:
        self._lease, self.folder = lease, lease.folder
        self._good: dict[str, list[int]] = {}  # the generations on disk, by stem, oldest first
        self._newest: dict[str, int] = {}  # damaged ones included, as those are never overwritten

    def load(self) -> tuple[list[ServedStream], dict[str, str]]:
        """This shard's streams, each from its newest valid checkpoint. And why others cannot be loaded, by stem.

        A folder that holds nothing but streams of a later release is refused as a whole.
        """
        archive.sync_folder(self.folder)  # a killed learner's last rename is about to count as durable
        for match in self._listed(ours=True):
            generation = int(match["generation"])
            self._newest[match["stem"]] = max(generation, self._newest.get(match["stem"], 0))
            if not match["damaged"]:
                self._good.setdefault(match["stem"], []).append(generation)
        loaded, failed = list[ServedStream](), dict[str, Exception]()
        for prefix, generations in sorted(self._good.items()):
            generations.sort()
            try:
                while generations and (served := self._open_or_mark(prefix, generations)) is None:
                    generations.pop()
                loaded += [served] if generations and served is not None else []
            except (NewerFormat, OSError, MemoryError) as error:  # the file may be valid, so it is left alone
                failed[prefix] = error
        if failed and not loaded and all(isinstance(error, NewerFormat) for error in failed.values()):
            raise next(iter(failed.values()))
        unreadable = {}
        for prefix, cause in failed.items():
            path = self._path(prefix, self._good[prefix][-1])
            unreadable[prefix] = str(cause) if isinstance(cause, NewerFormat) else f"{path}: {reason(cause)}"
            log.warning("a stream cannot be loaded, and its producers are refused: %s", unreadable[prefix])
        return loaded, unreadable

    def of_other_shards(self) -> Iterator[ServedStream]:
        """Those that can be read just now. Nothing is changed."""
        listed = sorted(self._listed(ours=False), key=lambda match: int(match["generation"]))
        for prefix, name in {match["stem"]: match[0] for match in listed if not match["damaged"]}.items():
            with contextlib.suppress(ValueError, OSError, MemoryError):
                yield self._open(prefix, self.folder / name)

    def _listed(self, ours: bool) -> Iterator[re.Match[str]]:
        for name in os.listdir(self.folder):
            match = CHECKPOINT.fullmatch(name)
            if match and (int(match["crc"], 16) % self._lease.shards == self._lease.shard) == ours:
                yield match

    def _open(self, prefix: str, path: Path) -> ServedStream:
        record = archive.read(path)
        with archive.blaming(path):
            name = codec.checked_name(record.facts.get("stream"), "its stream's name")
            if stem(name) != prefix:
                raise InputError(f"it belongs to the stream {name!r}")
            return ServedStream.from_record(name, record, self._lease.epoch)

    def _open_or_mark(self, prefix: str, generations: list[int]) -> ServedStream | None:
        path = self._path(prefix, generations[-1])
        try:
            return self._open(prefix, path)
        except NewerFormat:
            raise
        except ValueError as error:
            kept = path.rename(f"{path}.damaged")
            earlier = len(generations) > 1
            then = f"going back to {self._path(prefix, generations[-2]).name}" if earlier else "its stream starts empty"
            log.warning("damaged checkpoint: %s. It is kept as %s; %s", error, kept.name, then)
            return None

    def write(self, records: Mapping[str, Record], keep: int = 2) -> dict[str, str]:
        """Put each stream's record on disk for good. Returns why some failed, whose checkpoints are as they were."""
        failed, contents, names = {}, {}, {}
        for name, record in records.items():
            path = self._path(prefix := stem(name), self._newest.get(prefix, 0) + 1)
            try:
                contents[path], names[path] = archive.encode(record), (name, prefix)
            except (ValueError, TypeError, MemoryError) as error:
                failed[name] = f"{name!r} cannot be saved: {reason(error)}"
        errors = files.put_files(self._lease.path, contents)
        for path, (name, prefix) in names.items():
            if path in errors:
                failed[name] = f"it cannot write checkpoints to {self.folder}: {reason(errors[path])}"
                continue
            self._newest[prefix] = self._newest.get(prefix, 0) + 1
            self._good.setdefault(prefix, []).append(self._newest[prefix])
            with contextlib.suppress(OSError):  # the new one is safe all the same
                self._prune(prefix, keep)
        return failed

    def _prune(self, prefix: str, keep: int) -> None:
        generations = self._good.get(prefix, [])
        while len(generations) > keep:
            self._path(prefix, generations.pop(0)).unlink(missing_ok=True)

    def set_aside(self, name: str) -> Path | None:
        """Keep the stream's newest checkpoint where no learner loads or replaces it."""
        if not (generations := self._good.get(prefix := stem(name))):
            return None
        kept = self.folder / _SET_ASIDE / f"{prefix}.{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}.npz"
        files.make_folder(kept.parent)
        newest = self._path(prefix, generations[-1])
        try:
            os.link(newest, kept)  # which needs no room on a full disk, and no right to read the file
            archive.sync_folder(kept.parent)
        except OSError:
            if not newest.is_file():
                return newest.rename(kept) if newest.exists() else None
            if errors := files.put_files(self._lease.path, {kept: newest.read_bytes()}):
                raise errors[kept] from None
        return kept

    def delete(self, name: str) -> None:
        """The oldest checkpoint goes first, so that a crash midway brings no older state back."""
        generations = self._good.get(prefix := stem(name), [])
        while generations:
            files.take_out(self._lease.path, self._path(prefix, generations[0]))
            del generations[0]
        self._lease.check()
        archive.sync_folder(self.folder)

    def _path(self, prefix: str, generation: int) -> Path:
        return self.folder / f"{prefix}.{generation:09d}.npz"
