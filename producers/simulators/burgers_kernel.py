"""The Burgers time loop, compiled: on so short a grid numpy's overhead for each call would be nearly all the cost."""

import numpy as np

from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled

# Of each Runge-Kutta stage: its weight in the step, and how far ahead it puts the next stage.
_STAGES = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


@compiled
def advance(u: Array, block: Array, substeps: int, diffusion: float, advection: float, negligible: float) -> None:
    """Fill `block` with samples from `u` on, and leave `u` at the sample after them. Its two ends stay zero.

    `diffusion` is k h / Δx² and `advection` is h / 4Δx, for the sub-step h.
    """
    stage, total, change = u.copy(), u.copy(), np.zeros(len(u))
    for row in range(len(block)):
        for i in range(len(u) - 1):
            block[row, i] = u[i]
        for _ in range(substeps):
            for weight, ahead in _STAGES:
                for i in range(len(u) - 2):
                    left, middle, right = stage[i], stage[i + 1], stage[i + 2]
                    change[i + 1] = diffusion * (left + right - 2 * middle) + advection * (left * left - right * right)
                for i in range(len(u)):
                    total[i] += weight * change[i]
                    stage[i] = u[i] + ahead * change[i]
            for i in range(len(u)):
                u[i] = stage[i] = total[i] = total[i] if abs(total[i]) > negligible else 0.0
