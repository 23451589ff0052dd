"""The client's side of `koopstream streams`."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from koopstream.clients.keys import Keys
from koopstream.clients.requests import request
from koopstream.learning import archive
from koopstream.learning.settings import Settings
from koopstream.text import duration_text, printable


def list_streams(address: str, keys: Keys | None) -> list[dict[str, Any]]:
    """The streams of all shards, by name."""
    rows = [row for answer in request(address, "list", keys=keys) for row in answer.streams]
    return sorted(rows, key=lambda row: str(row.get("stream")))


def export(address: str, keys: Keys | None, name: str, path: Path) -> str:
    (answer,) = request(address, "export", name, keys=keys)
    archive.write_bytes(path, answer.file)
    return f"{name}: saved its model of {answer.text} to {path}"


def change(
    address: str,
    keys: Keys | None,
    verb: str,
    name: str,
    settings: dict[str, Any],
    confirm: Callable[[str], None] | None = None,
) -> str:
    """Set, reset or delete a stream, and say what was done. `confirm` is given a question first, and raises for no."""
    if confirm is not None:
        (answer,) = request(address, verb, name, settings, rehearse=True, keys=keys)
        confirm(f"{name} {answer.text}. {verb.capitalize()} it?")
    (answer,) = request(address, verb, name, settings, keys=keys)
    return f"{name} {answer.text}"


def table(rows: list[dict[str, Any]]) -> Iterator[str]:
    """The lines of `streams list`."""
    if not rows:
        yield "the learner has no streams"
        return
    cells = [["stream", "state", "pairs", "channels", "producers", "idle", "saved", "alarms", "settings"]]
    cells += map(_cells, rows)
    widths = [max(len(line[column]) for line in cells) for column in range(len(cells[0]) - 1)]
    for *line, last in cells:
        padded = [
            cell.ljust(width) if column < 2 else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        ]
        yield "  ".join([*padded, last])


def _cells(row: dict[str, Any]) -> list[str]:
    def count(name: str) -> str:
        return "-" if row.get(name) is None else f"{row[name]:,}"

    def age(name: str, suffix: str = "") -> str:
        return "-" if row.get(name) is None else duration_text(round(row[name])) + suffix

    defaults = Settings().to_map(complete=True)
    chosen = [
        f"{name}={','.join(map(str, value)) if isinstance(value, list) else value}"
        for name, value in row.get("settings", {}).items()
        if value != [] and value != defaults.get(name)
    ]
    notes = [" ".join(chosen) or ("default" if "settings" in row else ""), row.get("trouble")]
    return [
        printable(str(row.get("stream"))),
        printable(str(row.get("state"))),
        *map(count, ("pairs", "channels", "producers")),
        age("idle"),
        age("checkpoint_age", " ago"),
        count("alarms"),
        printable("; ".join(note for note in notes if note)),
    ]
