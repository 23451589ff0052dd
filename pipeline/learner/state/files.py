"""Putting files into a state folder, and taking them out, so that it lasts and only the lease's holder can do it."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

from koopstream.learning.archive import sync_folder

_OPEN_AT_ONCE = 16  # files. They are all written before any is synced, so that one journal commit serves them all


def put_files(drafts: Path, contents: Mapping[Path, bytes]) -> dict[Path, OSError]:
    """Write each file whole, by way of the folder `drafts`. One that fails is left as it was, and stops no other."""
    failed: dict[Path, OSError] = {}
    paths = list(contents)
    for start in range(0, len(paths), _OPEN_AT_ONCE):
        with contextlib.ExitStack() as stack:
            written = {}
            for path in paths[start : start + _OPEN_AT_ONCE]:
                try:
                    file = stack.enter_context(open(_draft(drafts, path), "wb", buffering=0))
                    rest = memoryview(contents[path])
                    while rest:
                        rest = rest[file.write(rest) :]
                    written[path] = file
                except OSError as error:
                    failed[path] = error
            for path, file in written.items():
                try:
                    os.fsync(file.fileno())
                    os.replace(_draft(drafts, path), path)
                except OSError as error:
                    failed[path] = error
    for folder in {path.parent for path in paths if path not in failed}:
        try:
            sync_folder(folder)
        except OSError as error:
            failed |= {path: error for path in paths if path.parent == folder}
    for path in failed:
        with contextlib.suppress(OSError):
            _draft(drafts, path).unlink()
    return failed


def take_out(drafts: Path, path: Path) -> None:
    """Remove a file by way of `drafts`, which fails if that folder has gone with its lease."""
    with contextlib.suppress(FileNotFoundError):
        path.rename(_draft(drafts, path)).unlink()


def _draft(drafts: Path, path: Path) -> Path:
    return drafts / f"{path.name}.tmp"


def make_folder(folder: Path) -> None:
    """Make a folder and its missing parents, so that a power cut does not take them away."""
    if not folder.is_dir():
        make_folder(folder.absolute().parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.absolute().parent)
