"""What a `fit` found."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.learning.model import Model
from pipeline.offline.fit.free_run import FreeRun
from pipeline.offline.fit.replay import Spell


@dataclass
class Outcome:
    name: str
    files: int
    model: Model
    analysis: StreamAnalysis
    spells: list[Spell]
    refused: int
    readings: dict[str, Any]  # the JSON's fields on what was set aside or repaired
    test: FreeRun | None = None
    chosen_flags: str | None = None  # by --auto
    saved_to: Path | None = None
    doubts: list[str] = field(default_factory=list)  # why K cannot be believed
    warnings: list[str] = field(default_factory=list)  # all that was logged as one
