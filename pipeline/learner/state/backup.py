"""A copy of a state folder that is in use.

A file there never changes once it has its name, so each can be copied whole. But a stream's checkpoints are replaced
within seconds, so the files of one listing may be gone when their turn comes, and a listing can even miss them all.
"""

import logging
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.archive import NewerFormat
from pipeline.learner.state import files
from pipeline.learner.state.store import CHECKPOINT

log = logging.getLogger(__name__)

_NOT_COPIED = ("lock", "leases")
_ANALYSES = "analysis"  # in a predictor's state folder, with a file for each stream
_QUIET_LISTINGS = 2  # in a row that show nothing new, before the copy counts as complete
_MOST_TRIES = 100  # at one stream


def back_up(source: Path, target: Path) -> int:
    """Copy each stream's newest valid checkpoint, and all the other files. Returns the number of streams.

    The copy appears whole or not at all.
    """
    source, target = source.resolve(), target.resolve()
    _check(source, target)
    # A folder that exists may be a mount point, or lie in a folder that is not ours, so it is filled from within.
    existed = target.exists()
    draft = (target if existed else target.parent) / f".{target.name}.{os.urandom(4).hex()}.partial"
    files.make_folder(draft)
    try:
        streams = _copy_checkpoints(source, draft)
        _copy_the_rest(source, draft)
        streams = streams or len(list(draft.glob(f"{_ANALYSES}/*")))
        for folder in (draft, *filter(Path.is_dir, draft.rglob("*"))):
            archive.sync_folder(folder)
        if existed:
            for path in list(draft.iterdir()):
                path.rename(target / path.name)
        else:
            draft.rename(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    archive.sync_folder(target if existed else target.parent)
    return streams


def _check(source: Path, target: Path) -> None:
    if target.is_relative_to(source):
        raise InputError(f"{target} is inside {source}: give a folder elsewhere")
    if target.exists() and any(path.name != "lost+found" for path in target.iterdir()):
        raise InputError(f"{target} is not empty, and a backup overwrites nothing: give a new folder")
    if not any(name in (*_NOT_COPIED, _ANALYSES) or name.endswith(".npz") for name in os.listdir(source)):
        raise InputError(f"{source} is not a state folder: give the one from --state-dir")


def _copy_checkpoints(source: Path, draft: Path) -> int:
    settled: dict[str, bool] = {}  # by stem: whether it has been copied
    quiet = 0
    while quiet < _QUIET_LISTINGS:
        new = {stem: generation for stem, generation in _newest_generations(source).items() if stem not in settled}
        quiet = 0 if new else quiet + 1
        for stem, generation in new.items():
            settled[stem] = _copy_stream(source, draft, stem, generation)
    return sum(settled.values())


def _newest_generations(source: Path) -> dict[str, int]:
    found: dict[str, int] = {}
    for match in map(CHECKPOINT.fullmatch, os.listdir(source)):
        if match and not match["damaged"]:
            found[match["stem"]] = max(int(match["generation"]), found.get(match["stem"], 0))
    return found


def _copy_stream(source: Path, draft: Path, stem: str, generation: int) -> bool:
    """False if the stream has been deleted meanwhile."""
    absent = 0
    for _ in range(_MOST_TRIES):
        name = f"{stem}.{generation:09d}.npz"
        if _copy(source / name, draft / name):
            if not _is_valid(draft / name):  # a learner that starts on the copy then goes back to the one before
                earlier = f"{stem}.{generation - 1:09d}.npz"
                found = _copy(source / earlier, draft / earlier)
                log.warning("%s is damaged%s", source / name, f", so {earlier} is copied too" if found else "")
            return True
        newest = _newest_generations(source).get(stem)
        absent, generation = (absent + 1, generation) if newest is None else (0, newest)
        if absent > _QUIET_LISTINGS:
            return False
    raise InputError(f"the checkpoints {source / stem}.* cannot be opened before they are replaced")


def _is_valid(path: Path) -> bool:
    try:
        archive.read(path)
    except NewerFormat:
        return True
    except InputError:
        return False
    return True


def _copy_the_rest(source: Path, draft: Path) -> None:
    """Alarms come after the checkpoints, so that the copy has every alarm about the rows that it has."""
    for _ in range(_QUIET_LISTINGS):
        for path in _other_files(source):
            if not (copy := draft / path.relative_to(source)).exists():
                copy.parent.mkdir(parents=True, exist_ok=True)
                _copy(path, copy)


def _other_files(source: Path) -> Iterator[Path]:
    for path in source.iterdir():
        match = CHECKPOINT.fullmatch(path.name)
        if path.name not in _NOT_COPIED and (match is None or match["damaged"]):
            found = path.rglob("*") if path.is_dir() else [path]
            yield from (each for each in found if each.is_file() and each.suffix != ".tmp")


def _copy(source: Path, copy: Path) -> bool:
    """False if the file has gone. Once it is open, its removal does no harm."""
    try:
        original = source.open("rb")
    except FileNotFoundError:
        return False
    with original, copy.open("wb") as file:
        os.fchmod(file.fileno(), os.fstat(original.fileno()).st_mode & 0o777)
        shutil.copyfileobj(original, file)
        file.flush()
        os.fsync(file.fileno())
    return True
