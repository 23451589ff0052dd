"""The Van der Pol oscillator."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, finite
from koopstream.learning.clustering import cluster_centres
from producers.simulators.base import System, check_damping, substeps

_CYCLE_REACH = 2.1  # no limit cycle takes |x₁| beyond this, whatever μ
_CENTRES, _SIGMA = 60, 0.3
_PILOT_START, _PILOT_DT, _PILOT_STEPS = (-1.0, 0.0), 0.05, 2500


@dataclass(frozen=True)
class VanDerPol(System):
    """ẋ₁ = x₂, ẋ₂ = μ(1 − x₁²)x₂ − x₁, by the classical Runge-Kutta method. The seed picks a start at radius 1."""

    dt: float = 0.05
    mu: float = 0.2
    start: Sequence[float] | None = None  # in place of the seed's

    def __post_init__(self) -> None:
        super().__post_init__()
        check_damping(self.mu, "mu")
        if self.start is not None and finite(self.start, "start").shape != (2,):
            raise InputError(f"start must be two numbers, x1 and x2, not {self.start!r}")
        _ = self._substeps  # refuses parameters that are too stiff

    @property
    def channels(self) -> tuple[str, ...]:
        return "x1", "x2"

    def settings(self) -> dict[str, Any]:
        # A run of its own places the centres, so that none comes from a sample that is later scored.
        pilot = VanDerPol(dt=_PILOT_DT, mu=self.mu, start=_PILOT_START).trajectory(_PILOT_STEPS)
        # Rounded, so that producers on different machines bring the same settings.
        centres = cluster_centres(pilot, _CENTRES).round(4).tolist()
        return {**super().settings(), "dictionary": f"rbf:{_CENTRES}:{_SIGMA}", "centres": centres}

    @property
    def _start(self) -> tuple[float, float]:
        if self.start is not None:
            return float(self.start[0]), float(self.start[1])
        angle = np.random.default_rng(self.seed).uniform(0, 2 * math.pi)
        return math.cos(angle), math.sin(angle)

    @property
    def _substeps(self) -> int:
        reach = max(_CYCLE_REACH, math.hypot(*self._start))
        fastest_rate = 1 + self.mu * reach * reach
        return substeps(self.dt, 0.1 / fastest_rate, "lower dt or mu, or start nearer the origin")

    def _blocks(self, rows: int) -> Iterator[Array]:
        # Two numbers are stepped faster as Python floats than as an array.
        (x, v), mu, count = self._start, float(self.mu), self._substeps
        h = self.dt / count
        half, sixth = h / 2, h / 6
        while True:
            block: list[float] = []
            for _ in range(rows):
                block += x, v
                for _ in range(count):
                    a1 = mu * (1 - x * x) * v - x
                    x2, v2 = x + half * v, v + half * a1
                    a2 = mu * (1 - x2 * x2) * v2 - x2
                    x3, v3 = x + half * v2, v + half * a2
                    a3 = mu * (1 - x3 * x3) * v3 - x3
                    x4, v4 = x + h * v3, v + h * a3
                    a4 = mu * (1 - x4 * x4) * v4 - x4
                    x, v = x + sixth * (v + 2 * (v2 + v3) + v4), v + sixth * (a1 + 2 * (a2 + a3) + a4)
            yield np.array(block).reshape(rows, 2)
