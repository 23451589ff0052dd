"""What every simulated system offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, positive, whole

# A state that decays below this is at rest. Left alone it would end in denormal numbers, on which the simulator and
# everything that squares its samples run many times slower.
NEGLIGIBLE = 1e-50

_MOST_SUBSTEPS = 10_000
_BLOCK_ROWS = 1024
_BLOCK_WORK = 1 << 17  # values computed for one block, which bounds its memory and the wait for it


@dataclass(frozen=True)
class System(ABC):
    """A dynamical system with its parameters. The seed chooses the start, and every run begins there."""

    seed: int = 0
    dt: float = 1.0  # seconds between samples

    def __post_init__(self) -> None:
        whole(self.seed, "the seed", least=0, most=2**64)
        positive(self.dt, "dt")

    @property
    @abstractmethod
    def channels(self) -> tuple[str, ...]: ...

    @property
    def units(self) -> tuple[str, ...] | None:
        return None

    def settings(self) -> dict[str, Any]:
        """The model settings that suit the system, for `Settings.from_map`. They do not depend on the seed."""
        return {"raw": True}

    def samples(self, steps: int | None) -> Iterator[Array]:
        """Blocks of shape (m, channels): the start and `steps` samples after it, or without end for None."""
        return self._run(math.inf if steps is None else whole(steps, "steps", least=0))

    def trajectory(self, steps: int) -> Array:
        """The same samples as one array of shape (steps + 1, channels)."""
        return np.concatenate(list(self.samples(steps)))

    def _run(self, steps: float) -> Iterator[Array]:
        # Blocks are always computed whole, so that a short run is the beginning of a long one to the last bit.
        rows = max(1, min(_BLOCK_ROWS, _BLOCK_WORK // (len(self.channels) * self._substeps)))
        left = steps + 1
        for block in self._blocks(rows):
            if left <= rows:
                yield block[: int(left)]
                return
            yield block
            left -= rows

    @property
    def _substeps(self) -> int:
        """Integration steps from one sample to the next."""
        return 1

    @abstractmethod
    def _blocks(self, rows: int) -> Iterator[Array]:
        """New arrays of `rows` consecutive samples each, from the start on, for ever."""


def substeps(dt: float, longest: float, remedy: str) -> int:
    """How many steps of at most `longest` seconds make up `dt`. Too many are an error that offers `remedy`."""
    if not dt <= _MOST_SUBSTEPS * longest:
        raise InputError(f"these parameters need over {_MOST_SUBSTEPS:,} integration steps a sample: {remedy}")
    return math.ceil(dt / longest)


def check_damping(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if value < 0:
        raise InputError(f"{name} must be at least 0: at {value} the solution can grow without bound")
