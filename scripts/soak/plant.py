"""The samples of a stream, and the K that they must give."""

import numpy as np
from scipy.signal import lfilter

from koopstream.learning.arrays import Array

CHANNELS = 4
DELTA = 1e-4


class Plant:
    """Filtered noise. No K fits it exactly, so each pair that is lost or doubled moves K by about 1 / pairs."""

    def __init__(self, seed: list[int], delays: int) -> None:
        self._noise, self.delays = np.random.default_rng(seed), delays
        self._tail = np.empty((0, CHANNELS))
        self._triangle = np.sqrt(DELTA) * np.eye(CHANNELS * delays, 2 * CHANNELS * delays)
        self.pairs = 0

    def begin(self) -> str:
        """Start an episode, and return the heading of its CSV."""
        self._tail = self._tail[:0]
        return ",".join(f"sensor{channel}" for channel in range(CHANNELS)) + "\n"

    def lines(self, count: int) -> str:
        """The episode's next rows as CSV. From now on they are expected in K."""
        rows = np.rint(1000 * lfilter([1.0], [1.0, -0.9], self._noise.normal(size=(count, CHANNELS)), axis=0)) / 1000
        chain = np.concatenate([self._tail, rows])
        states = np.hstack([chain[self.delays - 1 - lag : len(chain) - lag] for lag in range(self.delays)])
        self._triangle = np.linalg.qr(np.vstack([self._triangle, np.hstack([states[:-1], states[1:]])]), mode="r")
        self._tail, self.pairs = chain[-self.delays :], self.pairs + len(states) - 1
        return "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())

    def oracle(self) -> Array:
        """The ridge solution, by QR of the stacked system [X Y; √δ I 0], which is taken in a block at a time."""
        size = CHANNELS * self.delays
        return np.asarray(np.linalg.solve(self._triangle[:size, :size], self._triangle[:size, size:]).T)
