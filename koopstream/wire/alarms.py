"""An alarm as it travels and as the learner keeps it."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from msgspec import Meta

from koopstream.wire import bodies
from koopstream.wire.bodies import Count, Text
from koopstream.wire.messages import AlarmPhase

PHASES: tuple[AlarmPhase, ...] = ("active", "cleared")  # in the order in which an alarm goes through them
PIPELINE_KINDS = ("silent", "producer", "checkpoint", "predictor")  # raised and cleared by the learner itself

Severity = Literal["info", "warning", "critical"]
_WallTime = Annotated[float, Meta(ge=0, lt=1e11, description="a time in seconds since 1970")]


@dataclass(frozen=True)
class AlarmBody:
    """The body of a clearing is that of the raising, with `state` and the `cleared` fields filled in."""

    kind: Text = "other"  # a reader shows a kind that it does not know as it comes
    message: Text = ""
    pairs: Count = 0  # the stream's count when it was raised
    raised: _WallTime = 0.0
    frequency_hz: float | None = None  # of an oscillation
    damping_ratio: float | None = None
    state: AlarmPhase = "active"
    severity: Severity = "warning"
    time: float | None = None  # the sample's own, in seconds
    channel: Text | None = None
    cause: Text | None = None
    cleared: _WallTime | None = None
    cleared_time: float | None = None  # the sample's own
    cleared_pairs: Count | None = None
    cleared_message: Text | None = None

    def to_body(self) -> dict[str, Any]:
        return dict(bodies.to_body(self))

    @classmethod
    def from_body(cls, body: Any) -> "AlarmBody":
        """Raises BadMessage for a body that is not an alarm."""
        return bodies.from_body(cls, body, "alarm")


def phases_passed(phase: AlarmPhase | None) -> int:
    """0 before an alarm is raised, 1 while it is active, and 2 once it is cleared."""
    return 0 if phase is None else PHASES.index(phase) + 1
