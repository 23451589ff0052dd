"""`show`: what a saved model or a checkpoint holds."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NoReturn

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.archive import Record
from koopstream.learning.dictionaries import Custom
from koopstream.learning.model import Model
from koopstream.learning.records import layout_of
from koopstream.learning.settings import CUSTOM
from koopstream.text import json_line
from pipeline.offline import model_report as report
from producers.tables.source import counted, listed


def describe(path: Path, as_json: bool) -> str:
    record = archive.read(path)
    with archive.blaming(path):
        stream, checkpoint = record.facts.get("stream"), record.facts.get("checkpoint")
        facts, lines, modes = (_learned if "K" in record.arrays else _empty)(record, str(stream or path.name))
        if as_json:
            return json_line({"stream": stream, **facts, "checkpoint": checkpoint})
        return report.as_text([*lines, *(_checkpoint_lines(checkpoint) if checkpoint else []), *modes])


def _learned(record: Record, name: str) -> tuple[dict[str, Any], list[str], list[str]]:
    # Modes come from K and the factor alone, so a function that was never stored is not missed.
    custom = record.settings.get("dictionary") == CUSTOM
    model = Model.from_record(record, Custom(_not_stored) if custom else None)
    lines = [*report.heading_lines(name, model, counted(model.pairs, "pair")), report.settings_line(model)]
    modes = model.modes()
    if model.provisional:
        lines.append(f"  note      provisional, as the warm-up takes {model.layout.warmup:,} pairs")
    if custom:
        lines.append("  note      the dictionary is a function, which is not stored: pass it to Model.load")
    return report.model_facts(model, modes), lines, ["", *report.mode_lines(model, modes)]


def _empty(record: Record, name: str) -> tuple[dict[str, Any], list[str], list[str]]:
    layout = layout_of(record, None)
    facts = {"pairs": 0, "channels": layout.channels, "dt": record.facts["dt"], "features": layout.features}
    channels, settings = listed(layout.channels), report.described(layout.settings)
    lines = [f"{name}: no pairs yet", f"  channels  {channels}", f"  model     {settings}"]
    return facts | {"settings": record.settings, "modes": []}, lines, []


def _checkpoint_lines(checkpoint: dict[str, Any]) -> list[str]:
    try:
        when = f"{datetime.fromtimestamp(checkpoint['time'], UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (OverflowError, OSError) as error:
        raise InputError("its time is out of range") from error
    counts = "".join(f", {checkpoint[name]:,} {name}" for name in ("refused", "dropped", "lost") if checkpoint[name])
    producers = [f"{each['id']} at row {each['position']:,}" for each in checkpoint["producers"]]
    return [f"  saved     {when}{counts}", *([f"  producers {listed(producers, 3)}"] if producers else [])]


def _not_stored(_point: object) -> NoReturn:
    raise InputError("this model's dictionary is a function, which is not stored")
