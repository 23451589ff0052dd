"""The ring and Burgers experiments: forecasts by a linear dictionary, next to the training data and far beyond it."""

from dataclasses import dataclass

import numpy as np

from koopstream import RecursiveEDMD
from koopstream.learning.arrays import Array
from paper.learning_curves import HORIZON, Curve, Rows, learning_curve
from producers.simulators.burgers import Burgers
from producers.simulators.systems import System

FORGETTING = 0.9
_DELTA = 1e-4
_CANDIDATES = [float(f"1e{power}") for power in range(0, -15, -1)]


@dataclass(frozen=True)
class Study:
    run: Array
    dt: float
    origin: int  # the sample before the unseen window
    following: Curve
    unseen: Curve

    @classmethod
    def of(
        cls, system: System, pairs: int, origin: int, stride: int, delta: float = _DELTA, forgetting: float = 1.0
    ) -> "Study":
        """Learn up to `pairs`, with a point on each curve every `stride` from 10 on."""
        run, sizes = system.trajectory(origin + HORIZON), [*range(10, pairs, stride), pairs]
        following, unseen = (
            learning_curve(RecursiveEDMD(delta=delta, forgetting=forgetting), run, sizes, start)
            for start in (None, origin)
        )
        return cls(run, system.dt, origin, following, unseen)

    @property
    def window(self) -> str:
        return f"{self.origin + 1}–{self.origin + HORIZON}"

    def row(self, index: int) -> dict[str, object]:
        return {
            "MSE, next 50": self.following.mse[index],
            "Persistence, next 50": self.following.persistence[index],
            f"MSE, {self.window}": self.unseen.mse[index],
            f"Persistence, {self.window}": self.unseen.persistence[index],
        }

    def table(self) -> Rows:
        """The first point, and every hundred pairs."""
        sizes = enumerate(self.following.pairs.tolist())
        return [{"Pairs": pairs, **self.row(index)} for index, pairs in sizes if not index or not pairs % 100]


def tuned_delta(system: System, pairs: int, forgetting: float) -> float:
    """The power of ten whose model best forecasts the samples right after `pairs`, which precede the unseen window."""
    run = system.trajectory(pairs + HORIZON)
    errors = [
        learning_curve(RecursiveEDMD(delta=delta, forgetting=forgetting), run, [pairs]).mse[0] for delta in _CANDIDATES
    ]
    return _CANDIDATES[int(np.nanargmin(errors))]


def remedies(system: System, pairs: int, origin: int, stride: int) -> dict[str, Study]:
    """The paper's settings first, and then with a tuned δ, with forgetting, and with both."""
    studies = {}
    for forgetting, memory in ((1.0, ""), (FORGETTING, f", forgetting {FORGETTING}")):
        for delta, source in ((_DELTA, ""), (tuned_delta(system, pairs, forgetting), " (tuned)")):
            name = f"δ = 1e{np.log10(delta):.0f}{source}{memory}"
            studies[name] = Study.of(system, pairs, origin, stride, delta, forgetting)
    return studies


def explicit_blow_up(system: Burgers, most: int) -> int | None:
    """The step at which the paper's scheme, forward Euler at the whole dt, first takes |u| past ten times its start."""
    u, dx = np.append(system.trajectory(0)[0], 0.0), 1 / system.points
    for step in range(1, most + 1):
        left, middle, right = u[:-2], u[1:-1], u[2:]
        diffusion = system.viscosity * (left - 2 * middle + right) / dx**2
        u[1:-1] += system.dt * (diffusion - middle * (right - left) / (2 * dx))
        if np.abs(u).max() > 10:
            return step
    return None
