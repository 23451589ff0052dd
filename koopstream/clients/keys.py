"""CURVE key files, in ZeroMQ's certificate format."""

from __future__ import annotations

import errno
import os
import re
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from koopstream.errors import InputError

PathLike = str | os.PathLike[str]
PUBLIC, SECRET = ".key", ".key_secret"
_KEY = re.compile(rb'[\r\n][ \t]*(public|secret)-key *= *"(\S*)"')


@dataclass(frozen=True)
class Keys:
    """A client's two key files, from `koopstream keygen`, for a learner that has keys.

    The files are read when a `Publisher`, a `Subscriber` or a `Connection` is made with them. That raises
    FileNotFoundError for a missing file, and ValueError for one that holds no such key.

    Attributes:
        key: the path of this client's secret key, NAME.key_secret. Its public half must be in `learn --allow`.
        server_key: the path of the learner's public key, NAME.key.

    >>> Keys("keys/client.key_secret", "keys/learner.key")
    Keys(key='keys/client.key_secret', server_key='keys/learner.key')
    """

    key: PathLike
    server_key: PathLike


def public_key(path: PathLike) -> bytes:
    return _read(path)[0]


def key_pair(path: PathLike) -> tuple[bytes, bytes]:
    """The public and the secret key."""
    public, secret = _read(path)
    if secret is None:
        raise InputError(f"{path} holds only a public key: give the {SECRET} file")
    if zmq.curve_public(secret) != public:
        raise InputError(f"{path} is damaged: its two keys do not belong together")
    return public, secret


def _read(path: PathLike) -> tuple[bytes, bytes | None]:
    if not Path(path).is_file():
        raise FileNotFoundError(errno.ENOENT, "no such key file", str(path))
    found = dict(_KEY.findall(Path(path).read_bytes().replace(b"\0", b"")))  # a Windows shell saves text as UTF-16
    try:
        if any(len(key) != 40 or len(z85.decode(key)) != 32 for key in found.values()):
            raise ValueError
        return found[b"public"], found.get(b"secret")
    except Exception:  # Z85 reports a bad character in several ways
        raise InputError(f"{path} is not a key file from koopstream keygen") from None


def generate(folder: Path, name: str) -> tuple[Path, Path]:
    """Write a new pair, readable by its owner alone, and return the public and the secret file."""
    if not name or Path(name).name != name:
        raise InputError(f"a key's name must be a plain file name, not {name!r}")
    paths = folder / f"{name}{PUBLIC}", folder / f"{name}{SECRET}"
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists, and keys are never overwritten: choose another name or folder")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'metadata\ncurve\n    public-key = "{public}"\n'
    for path, text in zip(paths, (shared, f'{shared}    secret-key = "{secret}"\n'), strict=True):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(text)
    return paths
