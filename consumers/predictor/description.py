"""What the predictor must know about a stream before it can analyse it, or go on with a saved analysis."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from koopstream.learning.model import Model
from koopstream.wire.events import Status


@dataclass(frozen=True)
class Description:
    """It comes from the stream's models or, while K has none, from its statuses."""

    channels: tuple[str, ...] = ()  # empty until they are known
    inputs: tuple[int, ...] = ()  # their positions among the channels
    dt: float | None = None
    feedthrough: bool = True  # the model setting of that name
    units: tuple[str, ...] = ()

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Description":
        return cls(**{**state, **{name: tuple(state[name]) for name in ("channels", "inputs", "units")}})

    @property
    def outputs(self) -> list[int]:
        inputs = set(self.inputs)
        return [position for position in range(len(self.channels)) if position not in inputs]

    def with_model(self, model: Model) -> "Description":
        described = model.channels, tuple(model.layout.inputs), model.dt, model.layout.settings.feedthrough
        if described == (self.channels, self.inputs, self.dt, self.feedthrough):
            return self
        return Description(*described, self.units if len(self.units) == len(model.channels) else ())

    def with_status(self, status: Status) -> "Description":
        updated = replace(self, units=tuple(status.units or ()))
        if status.names:
            updated = replace(updated, channels=tuple(status.names), inputs=tuple(status.inputs or ()), dt=status.dt)
        return self if updated == self else updated

    def suits(self, earlier: "Description") -> bool:
        """Whether an analysis that began under the earlier description can go on. A dt may become known later."""
        same_pace = earlier.dt is None or self.dt is None or abs(self.dt / earlier.dt - 1) < 0.01
        same_inputs = self.inputs == earlier.inputs and (not self.inputs or self.feedthrough == earlier.feedthrough)
        return same_pace and same_inputs and self.channels == earlier.channels


@dataclass(frozen=True)
class Incarnation:
    """Tells a stream that was reset, or deleted and made again, from one whose learner was only restarted."""

    created: int = 0  # 0 while it is unknown
    started: int = 0  # equals `created` if the stream has been neither reset nor deleted since the learner's start
    durable: bool = True  # whether the learner has a state folder

    def continues(self, earlier: "Incarnation") -> bool:
        if not (self.created and earlier.created) or self.created == earlier.created:
            return True
        # A learner without a state folder makes every stream anew at each start, though the plant is the same.
        return not earlier.durable and self.created == self.started
