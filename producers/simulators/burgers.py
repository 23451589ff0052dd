"""The viscous Burgers equation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, positive, whole
from producers.simulators.base import NEGLIGIBLE, System, substeps


@dataclass(frozen=True)
class Burgers(System):
    """u_t + u u_x = k u_xx on [0, 1] with u = 0 at both ends, by central differences and Runge-Kutta sub-steps.

    Channel i is u at x = i / points. Seed 0 starts from sin 2πx; other seeds add a smooth disturbance. |u| ≤ 1 always.
    """

    dt: float = 0.02
    viscosity: float = 0.01
    points: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.points, "points", least=8, most=100_000)
        # Central differences oscillate where the cell Reynolds number |u| Δx / k exceeds 2.
        if 2 * positive(self.viscosity, "viscosity") * self.points < 1:
            raise InputError(
                f"{self.points} points cannot resolve the shock at viscosity {self.viscosity:g}: give at least "
                f"{math.ceil(0.5 / self.viscosity):.6g} points, or a viscosity of at least {0.5 / self.points:g}"
            )
        _ = self._substeps  # refuses parameters that are too stiff

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(f"u{index}" for index in range(self.points))

    @property
    def _substeps(self) -> int:
        # The method is stable up to 2.78 over the fastest rate, which is diffusion's and advection's together.
        fastest_rate = 4 * self.viscosity * self.points**2 + self.points
        return substeps(self.dt, 2 / fastest_rate, "lower dt, viscosity or points")

    def _start(self) -> Array:
        """u at all points + 1 nodes."""
        weights = np.array([0.0, 1.0, 0.0, 0.0])
        if self.seed:
            weights += np.random.default_rng(self.seed).normal(0, 0.1, len(weights))
        grid = np.linspace(0, 1, self.points + 1)
        u = np.sin(np.pi * np.outer(grid, np.arange(1, len(weights) + 1))) @ weights
        u[[0, -1]] = 0.0
        return np.asarray(u / max(1.0, np.abs(u).max()))

    def _blocks(self, rows: int) -> Iterator[Array]:
        from producers.simulators.burgers_kernel import advance

        u, count = self._start(), self._substeps
        h = self.dt / count
        while True:
            block = np.empty((rows, self.points))
            advance(u, block, count, h * self.viscosity * self.points**2, h * self.points / 4, NEGLIGIBLE)
            yield block
