"""The samples of a stream, and the K that they must give."""

import numpy as np
from scipy.signal import lfilter

from koopstream.learning.arrays import Array

CHANNELS = 4
DELTA = 1e-4
_SWING = 10.0  # the amplitude of a planted oscillation, about four times the noise's


class Plant:
    """Filtered noise. No K fits it exactly, so each pair that is lost or doubled moves K by about 1 / pairs.

    While `frequency` is set, in cycles a sample, an undamped oscillation is added to the noise.
    """

    def __init__(self, seed: list[int], delays: int) -> None:
        self._noise, self.delays = np.random.default_rng(seed), delays
        self._filter_state, self._tail = np.zeros((1, CHANNELS)), np.empty((0, CHANNELS))
        self._chains: list[Array] = []  # each block of rows, behind the rows that its first pair needs
        self.frequency: float | None = None
        self.rows = self.pairs = 0

    def begin(self) -> str:
        """Start an episode, and return the heading of its CSV."""
        self._tail = self._tail[:0]
        return ",".join(f"sensor{channel}" for channel in range(CHANNELS)) + "\n"

    def lines(self, count: int) -> str:
        """The episode's next rows as CSV. From now on they are expected in K."""
        kicks = self._noise.normal(size=(count, CHANNELS))
        rows, self._filter_state = lfilter([1.0], [1.0, -0.9], kicks, axis=0, zi=self._filter_state)
        if frequency := self.frequency:
            phases = 2 * np.pi * frequency * (self.rows + np.arange(count))
            rows += _SWING * np.sin(phases[:, None] + np.arange(CHANNELS))
        rows = np.rint(1000 * rows) / 1000
        self._chains.append(chain := np.concatenate([self._tail, rows]))
        self._tail = chain[-self.delays :]
        self.rows, self.pairs = self.rows + count, self.pairs + len(chain) - self.delays
        return "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())

    def oracle(self, pairs: int) -> Array:
        """The ridge solution for the first `pairs` pairs, by QR of the stacked system [X Y; √δ I 0]."""
        size = CHANNELS * self.delays
        triangle = np.sqrt(DELTA) * np.eye(size, 2 * size)
        for chain in self._chains:
            states = np.hstack([chain[self.delays - 1 - lag : len(chain) - lag] for lag in range(self.delays)])
            block = np.hstack([states[:-1], states[1:]])[:pairs]
            triangle, pairs = np.linalg.qr(np.vstack([triangle, block]), mode="r"), pairs - len(block)
            if not pairs:
                break
        return np.asarray(np.linalg.solve(triangle[:size, :size], triangle[:size, size:]).T)
