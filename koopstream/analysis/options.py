"""What a user can say about the analysis. This module is light, as the flags are made from it."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, get_args

from koopstream.errors import InputError

Method = Literal["blend", "linear", "relift"]
METHODS: tuple[Method, ...] = get_args(Method)
LONGEST_HORIZON = 100_000


@dataclass(frozen=True)
class AnalysisOptions:
    horizon: int = 50  # steps to forecast
    method: Method = "blend"
    damping: float = 0.03  # the damping ratio below which an oscillation raises an alarm
    band: tuple[float, float] | None = None  # in Hz: oscillations outside it raise no alarm

    def __post_init__(self) -> None:
        horizon: object = self.horizon
        if isinstance(horizon, bool) or not isinstance(horizon, Integral) or not 1 <= int(horizon) <= LONGEST_HORIZON:
            raise InputError(f"horizon must be a whole number from 1 to {LONGEST_HORIZON:,}, not {horizon!r}")
        if self.method not in METHODS:
            raise InputError(f"the forecast must be one of {', '.join(METHODS)}, not {self.method!r}")
        if not 0 <= _number(self.damping) < 1:
            raise InputError(f"damping must be a ratio from 0 to below 1 (0.03 is 3%), not {self.damping!r}")
        object.__setattr__(self, "horizon", int(horizon))
        object.__setattr__(self, "damping", float(self.damping))
        if self.band is not None:
            ends = tuple(map(_number, self.band)) if isinstance(self.band, tuple | list) else ()
            if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
                raise InputError(f"band must be two frequencies in Hz, the lower one first, not {self.band!r}")
            object.__setattr__(self, "band", ends)

    @property
    def relift(self) -> bool | None:
        """How K alone is run, as `Model.forecast` takes it."""
        return None if self.method == "blend" else self.method == "relift"


def _number(value: object) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
