"""Known values of an oscillation, such as a simulator's truth, for the page to draw beside the estimates."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, finite, positive

_SERIES = ("time", "frequency_hz", "damping_ratio")


@dataclass(frozen=True, eq=False)
class Reference:
    """The values change linearly between the times, and hold beyond them. With a `period`, they repeat."""

    time: Array
    frequency_hz: Array
    damping_ratio: Array
    period: float | None = None

    def at(self, times: Array) -> tuple[Array, Array]:
        """The frequency and the damping ratio at `times`."""
        times = times % self.period if self.period else times
        return np.interp(times, self.time, self.frequency_hz), np.interp(times, self.time, self.damping_ratio)


def load_references(path: Path) -> dict[str, Reference]:
    """Read a JSON object that maps a stream's name to the fields of its `Reference`. Raises InputError."""
    try:
        streams = json.loads(path.read_bytes())
        if not isinstance(streams, dict):
            raise InputError("it must be a JSON object with a field for each stream")
        return {name: _reference(name, fields) for name, fields in streams.items()}
    except (ValueError, RecursionError) as error:
        raise InputError(f"--reference {path}: {error}") from error


def _reference(name: str, fields: Any) -> Reference:
    if not isinstance(fields, dict) or fields.keys() - {"period"} != set(_SERIES):
        raise InputError(f"the stream {name!r} needs the lists {', '.join(_SERIES)}, and may have a period")
    time, frequency, damping = (finite(fields[each], f"{each} of {name!r}") for each in _SERIES)
    if time.ndim != 1 or not time.size or not time.shape == frequency.shape == damping.shape:
        raise InputError(f"the lists of {name!r} must have the same length, and must not be empty")
    if np.diff(time).min(initial=math.inf) <= 0:
        raise InputError(f"the times of {name!r} must rise")
    period = fields.get("period")
    return Reference(time, frequency, damping, None if period is None else positive(period, f"period of {name!r}"))
