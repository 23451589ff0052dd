"""The `oscillation` alarm: a strong mode stays lightly damped."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from koopstream.analysis.alarms import Alarm
from koopstream.learning.model import Model
from koopstream.learning.modes import Mode

_STRONG = 0.1  # of the variance that the model remembers
_TRUSTED = 0.5  # the largest residual
_HOLD_SAMPLES, _HOLD_CYCLES = 100, 5
_SAME = 0.1  # frequencies within this share of each other are one oscillation's


@dataclass
class _Track:
    turn: float  # radians a sample
    sample: int  # since when it is suspected; once it is announced, when it was last seen

    @property
    def hold(self) -> float:
        return max(_HOLD_SAMPLES, _HOLD_CYCLES * math.tau / self.turn)


class OscillationWatch:
    def __init__(self, damping: float) -> None:
        self._damping = damping
        self._suspects: list[_Track] = []
        self._announced: list[_Track] = []

    def step(self, sample: int, model: Model, modes: list[Mode]) -> list[Alarm]:
        """Look at the modes as they stand at this sample."""
        total = _variance(model)
        swinging = [mode for mode in modes if _turn(mode) * model.remembered >= 2 * math.tau]
        # An event ends only well clear of the thresholds, so that a mode which hovers at one gives a single alarm.
        lingering = [
            m for m in swinging if m.damping_ratio < 2 * self._damping and m.amplitude**2 > _STRONG / 4 * total
        ]
        for track in self._announced:
            if mode := next((mode for mode in lingering if _same(_turn(mode), track.turn)), None):
                track.turn, track.sample = _turn(mode), sample
        self._announced = [track for track in self._announced if sample - track.sample <= 3 * track.hold]
        suspects = [
            (mode, _Track(_turn(mode), self._since(mode, sample)))
            for mode in lingering
            if mode.damping_ratio < self._damping
            and mode.amplitude**2 > _STRONG * total
            and (mode.residual is not None and mode.residual < _TRUSTED)
            and not self._belongs_to_an_event(mode)
        ]
        self._suspects = [track for _, track in suspects]
        for mode, track in suspects:
            if sample - track.sample >= track.hold:
                self._announced += [_Track(_turn(each), sample) for each in lingering]
                self._suspects = []
                return [_alarm(sample, model, mode)]
        return []

    def _since(self, mode: Mode, sample: int) -> int:
        return min((track.sample for track in self._suspects if _same(_turn(mode), track.turn)), default=sample)

    def _belongs_to_an_event(self, mode: Mode) -> bool:
        """Whether it has been announced, or is a harmonic of what has."""
        multiples = (_turn(mode) / track.turn for track in self._announced)
        return any(abs(multiple - max(1, round(multiple))) <= _SAME for multiple in multiples)


def _turn(mode: Mode) -> float:
    return abs(cmath.phase(mode.eigenvalue))


def _same(turn: float, other: float) -> bool:
    return abs(turn - other) <= _SAME * other


def _variance(model: Model) -> float:
    """Of the remembered data, in the units of a mode's squared amplitude."""
    layout = model.layout
    block = slice(layout.constant, layout.state_features)
    total = float(np.sum((model.factor[block, block] @ model.readout[:, block].T) ** 2))
    return total / model.remembered / (1 if layout.settings.rank else layout.coordinates)


def _alarm(sample: int, model: Model, mode: Mode) -> Alarm:
    name = model.outputs[int((np.abs(mode.shape) / model.lifting.scaling.scale[model.layout.outputs]).argmax())]
    unit = "Hz" if model.dt else "cycles a step"
    message = f"{mode.frequency_hz:.4g} {unit} with {mode.damping_ratio:z.1%} damping, strongest in {name}"
    details: dict[str, float | str] = {"frequency_hz": mode.frequency_hz, "damping_ratio": mode.damping_ratio}
    return Alarm("oscillation", sample, message, details | {"channel": name})
