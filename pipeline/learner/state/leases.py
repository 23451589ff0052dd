"""Who may write to a state folder.

A checkpoint is drafted inside its writer's lease, a folder `leases/TERM/SHARD.EPOCH`, and renamed into place. Whoever
takes over removes the old lease first. From then on the old writer's renames fail, however long it has slept.
"""

import errno
import fcntl
import os
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from koopstream.errors import InputError
from pipeline.learner.state.files import make_folder

TRUSTED_FOR = 0.05  # seconds after seeing its lease that a learner may still acknowledge


class Fenced(OSError):
    """Another learner has taken this one's place."""


def next_epoch(*earlier: int) -> int:
    """Milliseconds since 1970, or more if the clock has stepped back."""
    return max((time.time_ns() // 1_000_000, *(epoch + 1 for epoch in earlier)))


class Claim:
    """One `learn` process's hold on a state folder, for itself or its shards."""

    def __init__(self, folder: Path) -> None:
        leases = folder.absolute() / "leases"
        make_folder(leases)
        self._lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the kernel lets go when the process dies
            except BlockingIOError:
                raise InputError(f"another learner is using {folder}: stop it, or give another --state-dir") from None
            old = list(leases.iterdir())
            self.term = leases / str(next_epoch(*(_epoch(each) for path in old for each in (path, *path.glob("*")))))
            _make(self.term)
            for path in old:
                _revoke(path)
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        os.close(self._lock)


@dataclass(frozen=True)
class Lease:
    path: Path
    shard: int
    shards: int

    @classmethod
    def take(cls, term: Path, shard: int = 0, shards: int = 1) -> "Lease":
        """Become the one writer of a shard's streams."""
        try:
            epoch = next_epoch(_epoch(term), *(_epoch(path) for path in term.glob(f"{shard}.*")))
            lease = cls(term / f"{shard}.{epoch}", shard, shards)
            _make(lease.path)
        except (FileNotFoundError, FileExistsError):
            raise Fenced(f"another learner has taken over {term.parents[1]}") from None
        others = [path for path in term.glob(f"{shard}.*") if path != lease.path]
        if any(_epoch(path) > epoch for path in others):
            raise Fenced(f"shard {shard} has been started again elsewhere")
        for path in others:
            _revoke(path)
        return lease

    @property
    def epoch(self) -> int:
        return _epoch(self.path)

    @property
    def folder(self) -> Path:
        return self.path.parents[2]

    def check(self) -> None:
        if not self.path.is_dir():
            raise Fenced(f"this learner has lost its lease on {self.folder}: another has taken over, or it was removed")

    def announce(self, address: str) -> None:
        """Say where this shard listens."""
        (self.path / "address.tmp").write_text(address)
        (self.path / "address.tmp").replace(self.path / "address")

    @property
    def asked_to_stop(self) -> bool:
        return (self.path.parent / "stop").exists()


def announced(term: Path, shards: int) -> list[str | None]:
    """Where each shard's current holder listens, if it has said."""
    table: list[str | None] = [None] * shards
    for path in sorted(term.glob("*.*"), key=_epoch):
        shard = path.name.partition(".")[0]
        if shard.isdecimal() and int(shard) < shards:
            try:
                table[int(shard)] = (path / "address").read_text()
            except OSError:
                table[int(shard)] = None
    return table


def ask_to_stop(term: Path) -> None:
    _make(term / "stop")


def _epoch(path: Path) -> int:
    digits = path.name.rpartition(".")[2]
    return int(digits) if digits.isdecimal() else 0


def _make(path: Path) -> None:
    try:
        path.mkdir()
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise OSError(errno.ENOSPC, "the disk is full: free some space and start again", str(path)) from None
        raise


def _revoke(path: Path) -> None:
    for _ in range(100):  # its holder may be adding drafts meanwhile
        shutil.rmtree(path, ignore_errors=True)
        if not path.is_dir():
            time.sleep(TRUSTED_FOR)
            return
    shutil.rmtree(path)
