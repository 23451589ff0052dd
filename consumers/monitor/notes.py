"""Telling a new note from a lasting one whose figures have moved."""

import re
from collections.abc import Iterable, Sequence

_NUMBER = re.compile(r"(?<![\w.])[-+]?\d(?:[\d,.]*\d)?(?:e[-+]?\d+)?")
_FORGOTTEN_AFTER = 600.0  # seconds of absence after which a note is new again; one that flickers is said once
_MOST_NOTES = 100


class NoteLog:
    """The notes of one stream that have been said."""

    def __init__(self) -> None:
        self._gone_since: dict[tuple[str, ...], float | None] = {}  # by gist; None for a note that still holds

    def new(self, notes: Iterable[str], channels: Sequence[str], now: float) -> list[str]:
        """Those of the stream's present notes that are to be said."""
        present = {_gist(note, channels): note for note in notes}
        since = {gist: now if gone is None else gone for gist, gone in self._gone_since.items()}
        known = [gist for gist, gone in since.items() if now - gone < _FORGOTTEN_AFTER][-_MOST_NOTES:]
        self._gone_since = {gist: since[gist] for gist in known} | dict.fromkeys(present)
        return [note for gist, note in present.items() if gist not in known]


def _gist(note: str, channels: Sequence[str]) -> tuple[str, ...]:
    """A note without its figures. The channels that it names are kept, as "feeder 1" is not "feeder 2"."""
    return _NUMBER.sub("#", note), *(name for name in channels if name in note and not _NUMBER.fullmatch(name))
