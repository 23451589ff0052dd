"""`show`: what a saved model or a checkpoint holds."""

from pathlib import Path
from typing import NoReturn

from koopstream.learning import archive
from koopstream.learning.dictionaries import Custom
from koopstream.learning.model import Model, layout_of
from koopstream.learning.settings import CUSTOM
from koopstream.text import json_line
from pipeline.fit import report
from producers.tables.source import listed


def describe(path: Path, as_json: bool) -> str:
    record = archive.read(path)
    with archive.blaming(path):
        stream = record.facts.get("stream")
        name = str(stream or path.name)
        if "K" not in record.arrays:
            layout = layout_of(record, None)
            if as_json:
                known = {"channels": layout.channels, "dt": record.facts["dt"], "features": layout.features}
                return json_line({"stream": stream, "pairs": 0, **known, "settings": record.settings, "modes": []})
            channels, settings = listed(layout.channels), report.described(layout.settings)
            return report.as_text([f"{name}: no pairs yet", f"  channels  {channels}", f"  model     {settings}"])
        # Modes come from K and the factor alone, so a function that was never stored is not missed.
        custom = record.settings.get("dictionary") == CUSTOM
        model = Model.from_record(record, Custom(_not_stored) if custom else None)
    if as_json:
        return json_line({"stream": stream, **report.model_facts(model, model.modes())})
    lines = report.model_lines(name, model)
    if model.provisional:
        lines.append(f"  provisional: the warm-up takes {model.layout.warmup:,} pairs")
    if custom:
        lines.append("  its dictionary is a function, which is not stored: pass it to Model.load to forecast")
    return report.as_text([*lines, "", *report.mode_lines(model, model.modes())])


def _not_stored(_point: object) -> NoReturn:
    raise ValueError("this model's dictionary is a function, which is not stored")
