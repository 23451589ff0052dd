"""A ring of coupled, damped linear oscillators."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, whole
from producers.simulators.base import NEGLIGIBLE, System, check_damping

_LONGEST_STEP = 1e6  # of dt, and of dt × damping: beyond it the exponential's rounding is no longer negligible


@dataclass(frozen=True)
class Ring(System):
    """θ̈ = −Lθ − dθ̇, with L the Laplacian of a ring. A sample is all angles, and then all angular velocities.

    The Fourier transform round the ring splits it into independent waves of two states each, which their matrix
    exponentials step exactly.
    """

    dt: float = 0.1
    oscillators: int = 100
    damping: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.oscillators, "oscillators", least=3, most=100_000)
        check_damping(self.damping, "damping")
        if self.dt * max(1.0, self.damping) > _LONGEST_STEP:
            raise InputError(f"dt, and dt times damping, must not exceed {_LONGEST_STEP:g}: lower dt or damping")

    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(f"{name}{index}" for name in ("theta", "omega") for index in range(self.oscillators))

    @property
    def units(self) -> tuple[str, ...]:
        return ("rad",) * self.oscillators + ("rad/s",) * self.oscillators

    def _blocks(self, rows: int) -> Iterator[Array]:
        powers = self._powers(rows)
        waves = np.fft.rfft(np.random.default_rng(self.seed).standard_normal((2, self.oscillators)))
        while True:
            path = powers[:, :, 0] * waves[0] + powers[:, :, 1] * waves[1]
            waves = np.where(np.abs(path[rows]) < NEGLIGIBLE, 0, path[rows])
            yield np.fft.irfft(path[:rows], self.oscillators).reshape(rows, -1)

    def _powers(self, steps: int) -> Array:
        """(steps + 1, 2, 2, waves): each wave's transition matrix over 0 to `steps` samples."""
        from scipy.linalg import expm

        stiffness = 4 * np.sin(np.pi * np.fft.rfftfreq(self.oscillators)) ** 2
        generators = np.zeros((len(stiffness), 2, 2))
        generators[:, 0, 1], generators[:, 1, 0], generators[:, 1, 1] = 1.0, -stiffness, -self.damping
        step = expm(self.dt * generators)
        powers = [np.broadcast_to(np.eye(2), step.shape)]
        for _ in range(steps):
            power = powers[-1] @ step
            powers.append(np.where(np.abs(power) < NEGLIGIBLE, 0.0, power))
        return np.ascontiguousarray(np.moveaxis(np.array(powers), 1, -1))
