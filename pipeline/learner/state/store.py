"""The checkpoint files: `NAME-HASH.GENERATION.npz`, the newest two of each stream."""

import contextlib
import hashlib
import logging
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.archive import NewerFormat, Record
from koopstream.wire import codec
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.state.leases import Lease

log = logging.getLogger(__name__)

_FILE = re.compile(
    r"(?P<stem>[\w-]*-(?P<crc>[0-9a-f]{8})[0-9a-f]{16})\.(?P<generation>\d+)\.npz(?P<damaged>\.damaged)?"
)


def stem(stream: str) -> str:
    """Safe in any file system, and different for different names. It shows the stream's shard without being opened."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", stream)[:40]
    return f"{readable}-{codec.shard_of(stream, 1 << 32):08x}{hashlib.sha256(stream.encode()).hexdigest()[:16]}"


class Store:
    def __init__(self, lease: Lease) -> None:
        self._lease, self.folder = lease, lease.folder
        self._good: dict[str, list[int]] = {}  # the generations on disk, by stem, oldest first
        self._newest: dict[str, int] = {}  # damaged ones included, as those are never overwritten

    def load(self) -> Iterator[ServedStream]:
        """This shard's streams, each from its newest sound checkpoint."""
        self._sync_folder()  # a killed learner's last rename is about to count as durable
        for name in os.listdir(self.folder):
            match = _FILE.fullmatch(name)
            if match and int(match["crc"], 16) % self._lease.shards == self._lease.shard:
                generation = int(match["generation"])
                self._newest[match["stem"]] = max(generation, self._newest.get(match["stem"], 0))
                if not match["damaged"]:
                    self._good.setdefault(match["stem"], []).append(generation)
        for prefix, generations in sorted(self._good.items()):
            generations.sort()
            while generations and (served := self._open(prefix, generations)) is None:
                generations.pop()
            if generations and served is not None:
                yield served

    def _open(self, prefix: str, generations: list[int]) -> ServedStream | None:
        path = self._path(prefix, generations[-1])
        try:
            record = archive.read(path)
            with archive.blaming(path):
                name = codec.name(record.facts, "stream")
                if stem(name) != prefix:
                    raise InputError(f"it belongs to the stream {name!r}")
                return ServedStream.from_record(name, record, self._lease.epoch)
        except NewerFormat:
            raise
        except ValueError as error:
            kept = path.rename(f"{path}.damaged")
            earlier = len(generations) > 1
            then = f"going back to {self._path(prefix, generations[-2]).name}" if earlier else "its stream starts empty"
            log.warning("damaged checkpoint: %s. It is kept as %s; %s", error, kept.name, then)
            return None

    def write(self, records: Mapping[str, Record]) -> None:
        """Put each stream's record on disk for good. On an OSError, the earlier checkpoints are as they were."""
        stems = [stem(name) for name in records]
        drafts = [f"{self._lease.path}/{prefix}.tmp" for prefix in stems]
        try:
            with contextlib.ExitStack() as stack:
                files = [stack.enter_context(open(draft, "wb", buffering=0)) for draft in drafts]
                for file, record in zip(files, records.values(), strict=True):
                    content = memoryview(archive.encode(record))
                    while content:
                        content = content[file.write(content) :]
                for file in files:  # after all the writes, so that one journal commit serves many
                    os.fsync(file.fileno())
            for prefix, draft in zip(stems, drafts, strict=True):
                generation = self._newest[prefix] = self._newest.get(prefix, 0) + 1
                os.replace(draft, self._path(prefix, generation))
                self._good.setdefault(prefix, []).append(generation)
            self._sync_folder()
        except OSError:
            for draft in drafts:
                Path(draft).unlink(missing_ok=True)
            raise
        for prefix in stems:
            while len(self._good[prefix]) > 2:
                self._path(prefix, self._good[prefix].pop(0)).unlink(missing_ok=True)

    def _sync_folder(self) -> None:
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

    def _path(self, prefix: str, generation: int) -> Path:
        return self.folder / f"{prefix}.{generation:09d}.npz"
