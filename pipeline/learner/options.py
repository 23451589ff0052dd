"""How a learner is set up, from arguments and a TOML file."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from koopstream.errors import InputError
from koopstream.learning.arrays import positive
from koopstream.learning.settings import Settings, overridden
from pipeline.learner.limits import Limits

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Options:
    """The keywords of `Learner`. Each is the flag of `koopstream learn` with the same name; `start_from` is --from."""

    pub: str | None = None
    publish_interval: float = 0.05
    state_dir: PathLike | None = None
    settings: Settings | Mapping[str, Any] | None = None  # these override every stream's own
    stream_settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by stream, on top of `settings`
    start_from: PathLike | None = None
    stream: str | None = None  # the only one that starts from `start_from`
    limits: Limits = field(default_factory=Limits)
    key: PathLike | None = None
    allow: Sequence[PathLike] = ()
    admin: Sequence[PathLike] = ()
    insecure: bool = False

    def __post_init__(self) -> None:
        if self.publish_interval != 0:
            positive(self.publish_interval, "the publish interval")
        for stream in ("", *self.stream_settings):
            Settings.from_map(self.overrides(stream))
        for name in ("allow", "admin"):
            if isinstance(getattr(self, name), str | os.PathLike):
                object.__setattr__(self, name, [getattr(self, name)])
        if self.admin and not self.key:
            raise InputError("--admin needs --key: without keys, every client may change or remove a stream")
        if bool(self.key) != bool(self.allow or self.admin):
            raise InputError("--key and --allow go together: a key alone would admit anyone who knows its public half")
        if self.stream is not None and self.start_from is None:
            raise InputError("--stream names the stream that starts from --from, which is not given")

    def overrides(self, stream: str) -> dict[str, Any]:
        common = self.settings.to_map() if isinstance(self.settings, Settings) else self.settings or {}
        return overridden(common, self.stream_settings.get(stream, {}))


def with_config(path: Path | None, settings: dict[str, Any], limits: dict[str, int]) -> dict[str, Any]:
    """The options that a TOML file gives, with the flags' settings and limits on top."""
    try:
        config = {} if path is None else tomllib.loads(_text(path.read_bytes()))
        streams, stated = config.pop("streams", {}), config.pop("limits", {})
        if not isinstance(stated, dict) or not isinstance(streams, dict):
            raise InputError("limits and streams must be tables, as in [limits] and [streams.pump]")
        known = [each.name for each in fields(Limits)]
        for name in stated:
            if name not in known:
                raise InputError(f"{name!r} is not a limit; those are {', '.join(known)}")
        Limits(**stated)
        Settings.from_map(config)
        for name, table in streams.items():
            if not isinstance(table, dict):
                raise InputError(f"streams.{name} must be a table of model settings")
            try:
                Settings.from_map(overridden(config, table))
            except ValueError as error:
                raise InputError(f"streams.{name}: {error}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return {
        "settings": overridden(config, settings),
        "stream_settings": {name: overridden(table, settings) for name, table in streams.items()},
        "limits": Limits(**stated | limits),
    }


def _text(content: bytes) -> str:
    """TOML is UTF-8, but Windows editors add a byte-order mark or save as UTF-16."""
    try:
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is in an unknown encoding: save it as UTF-8") from None
