"""A small power grid whose inter-area oscillation loses its damping, and regains it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, positive
from producers.simulators.base import System, check_damping

_MACHINES = ("north1", "north2", "south1", "south2")
_OUTPUT = np.array([700.0, 640.0, 720.0, 580.0])  # MW
_INERTIA = np.array([31.0, 27.0, 22.0, 19.0])  # MW s²/rad
# The two machines that each line joins, and its synchronising power in MW/rad. The weak line ties the two areas.
_LINES = ((0, 1, 700.0), (2, 3, 900.0), (1, 2, 600.0))
_LOCAL_DAMPING = (0.10, 0.12)
# Each row is one random load, and holds its intensity at each machine in MW √s. The first two span an area each.
_LOADS = np.vstack([[2.0, 2.0, 0.0, 0.0], [0.0, 0.0, 2.0, 2.0], 0.8 * np.eye(4)])
# At these shares of the period the damping starts to fall, is lowest, starts to recover, and has recovered.
_PHASES = (0.22, 0.32, 0.52, 0.62)
_LONGEST_DT = 10.0


@dataclass(frozen=True)
class Grid(System):
    """The linearised swing equations Mδ̈ = −Lδ − D(t)δ̇ + w of four machines in two areas, under random loads w.

    L is the Laplacian of the lines. D gives each mode a damping ratio of its own, so the modes are independent and each
    is stepped by its exact transition matrix. Once in each `period` of seconds, the ratio of the slowest mode, in which
    the two areas swing against each other, falls from `damping` to `weakest` and recovers. A sample is each machine's
    electrical power, with white sensor noise of `noise` MW.
    """

    dt: float = 0.1
    damping: float = 0.08
    weakest: float = 0.01
    period: float = 2000.0
    noise: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        positive(self.period, "period")
        if self.dt > _LONGEST_DT:
            raise InputError(f"dt must not exceed {_LONGEST_DT:g} s, as the machines swing about once a second")
        if self.noise != 0:
            positive(self.noise, "noise")
        for name, ratio in (("damping", self.damping), ("weakest", self.weakest)):
            check_damping(ratio, name)
            if ratio >= 1:
                raise InputError(f"{name} is a ratio below 1, such as 0.05 for 5%, not {ratio}")

    @property
    def channels(self) -> tuple[str, ...]:
        return _MACHINES

    @property
    def units(self) -> tuple[str, ...]:
        return ("MW",) * len(_MACHINES)

    def settings(self) -> dict[str, Any]:
        return {"delays": 2}  # the powers show the machines' angles, but not their speeds

    @property
    def turning_times(self) -> Array:
        """The seconds of one period between which the true damping changes linearly, with the period's two ends."""
        return np.array([self.period * phase for phase in (0.0, *_PHASES, 1.0)])

    def true_damping(self, times: ArrayLike) -> Array:
        """The inter-area mode's damping ratio at `times`, in seconds from the first sample."""
        ratios = [self.damping, self.damping, self.weakest, self.weakest, self.damping, self.damping]
        return np.asarray(np.interp(np.asarray(times, dtype=float) % self.period, self.turning_times, ratios))

    def true_frequency(self, times: ArrayLike) -> Array:
        """The inter-area mode's damped frequency at `times`, in Hz."""
        return np.asarray(self._modes[0][0] * np.sqrt(1 - self.true_damping(times) ** 2) / (2 * np.pi))

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        """The natural frequencies in rad/s, slowest first, and the shapes as columns of unit modal mass."""
        laplacian = np.zeros((len(_MACHINES), len(_MACHINES)))
        for one, other, strength in _LINES:
            laplacian[np.ix_([one, other], [one, other])] += strength * np.array([[1, -1], [-1, 1]])
        squares, vectors = np.linalg.eigh(laplacian / np.sqrt(np.outer(_INERTIA, _INERTIA)))
        # The first mode turns all the machines together, which moves no power. Signs are fixed for every LAPACK alike.
        shapes = vectors[:, 1:] * np.sign(vectors[0, 1:]) / np.sqrt(_INERTIA)[:, None]
        return np.sqrt(squares[1:]), shapes

    def _blocks(self, rows: int) -> Iterator[Array]:
        random, (natural, shapes) = np.random.default_rng(self.seed), self._modes
        to_power = (_INERTIA[:, None] * shapes * natural**2).T
        forcing = np.sqrt(self.dt) * _LOADS @ shapes
        angle, speed, first = np.zeros(len(natural)), np.zeros(len(natural)), 0
        while True:
            ratios = np.tile([0.0, *_LOCAL_DAMPING], (rows, 1))
            ratios[:, 0] = self.true_damping(self.dt * np.arange(first, first + rows))
            kicks = random.standard_normal((rows, len(_LOADS))) @ forcing
            angles = np.empty_like(kicks)
            for row, (a, b, c, d) in enumerate(_transitions(natural, ratios, self.dt)):
                angles[row], speed = angle, speed + kicks[row]
                angle, speed = a * angle + b * speed, c * angle + d * speed
            yield _OUTPUT + angles @ to_power + self.noise * random.standard_normal((rows, len(_MACHINES)))
            first += rows


def _transitions(natural: Array, ratios: Array, dt: float) -> Array:
    """(rows, 4, modes): the four entries of the matrix that steps a damped oscillator's angle and speed over dt."""
    decay, damped = ratios * natural, natural * np.sqrt(1 - ratios**2)
    cosine, sine = np.cos(damped * dt), np.sin(damped * dt) / damped
    entries = [cosine + decay * sine, sine, -(natural**2) * sine, cosine - decay * sine]
    return np.asarray(np.exp(-decay * dt)[:, None] * np.stack(entries, axis=1))
