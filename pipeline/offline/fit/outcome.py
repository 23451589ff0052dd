"""What a `fit` found."""

from dataclasses import dataclass

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.scoring import Scores
from koopstream.learning.model import Model
from koopstream.learning.modes import Mode
from pipeline.offline.fit.free_run import FreeRun
from pipeline.offline.fit.trace import Trace


@dataclass(frozen=True)
class TimedAlarm:
    alarm: Alarm
    file: str
    time: float  # from its file's first row
    elapsed: float  # from the first file's first row, with the files end to end


@dataclass(frozen=True)
class Outcome:
    name: str
    files: int
    units: tuple[str, ...] | None
    model: Model
    refused: int
    scores: Scores
    modes: list[Mode]
    alarms: list[TimedAlarm]
    advice: list[str]
    warnings: list[str]
    trace: Trace | None
    test: FreeRun | None = None
