"""What an alarm says. An alarm is a state: it is raised once, and is active until it is cleared."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

Severity = Literal["info", "warning", "critical"]


@dataclass(frozen=True)
class Alarm:
    """The raising or the clearing of an alarm, as `Analyzer.update` returns it.

    Attributes:
        kind: "oscillation", "change" (the one-step error has risen) or "sensor" (a channel is dead or stuck).
        sample: the row at which this happened, counting all rows that the analysis has seen from 0.
        message: one line for a person. It may quote a channel's name, so print it as untrusted text.
        details: `channel`, and `frequency_hz`, `damping_ratio` and `cause` for an oscillation, or `rise` for a change.
        id: the same for an alarm's raising and its clearing, and different for every other alarm of this analysis.
        state: "active" for a raising, "cleared" for a clearing.
        severity: "info", "warning" or "critical".
        time: that row's own time in seconds, or NaN if it has none.

    >>> alarm = Alarm("sensor", 1200, "flow has no readings", {"channel": "flow"}, "sensor:1200:flow")
    >>> alarm.cleared(1500, "flow has readings again").state
    'cleared'
    """

    kind: Literal["oscillation", "change", "sensor"]
    sample: int
    message: str
    details: dict[str, float | str] = field(repr=False)
    id: str = ""
    state: Literal["active", "cleared"] = "active"
    severity: Severity = "warning"
    time: float = math.nan

    def cleared(self, sample: int, message: str) -> "Alarm":
        """The clearing of this alarm at the row `sample`, with `message` as its line for a person."""
        return replace(self, sample=sample, message=message, state="cleared", time=math.nan)
