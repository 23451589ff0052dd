"""K at one moment, as data. The algorithms that use K build on this, and `Model` offers them to users."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from koopstream.learning.arrays import Array, frozen
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from koopstream.learning.settings import Settings
from koopstream.learning.spectrum import Spectrum


@dataclass(frozen=True, eq=False, repr=False)
class Operator:
    """The fields of a `Model`, and what follows from them directly."""

    lifting: Lifting
    factor: Array  # R, with RᵀR = φ
    weights: Array  # K and, below it, the read-out's regression where there is one
    pairs: int
    delta: float
    dt: float | None = None
    provisional: bool = False  # the warm-up is not over, so the scaling and centres may still change
    stream: str | None = None
    epoch: int = 0  # (epoch, counter) orders a stream's models; the epoch rises at each start of its learner
    counter: int = 0
    due: float | None = None  # when the newest pair was due at its producer, in seconds since 1970

    def __post_init__(self) -> None:
        for name in ("factor", "weights"):
            if getattr(self, name).flags.writeable:
                object.__setattr__(self, name, frozen(getattr(self, name)))

    @property
    def layout(self) -> Layout:
        """The settings resolved against the channels: the positions of inputs and outputs, and the sizes."""
        return self.lifting.layout

    @cached_property
    def settings(self) -> Settings:
        """The settings in force, with δ as it was chosen."""
        settings = self.layout.settings
        return settings if settings.delta == self.delta else replace(settings, delta=self.delta)

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of all channels, inputs included, in the order of a sample's values."""
        return self.layout.channels

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The names of the channels that are predicted, which are all but the inputs."""
        return tuple(self.channels[index] for index in self.layout.outputs)

    @property
    def K(self) -> Array:
        """The read-only matrix with K ψ(x) ≈ ψ(y), of shape (features, features).

        With inputs it is rectangular, as only the features that depend on no input are predicted.
        """
        return self.weights[: self.layout.state_features]

    @cached_property
    def readout(self) -> Array:
        """The matrix from the features that K predicts to the newest sample's outputs, in scaled units. See `C`."""
        layout, size = self.layout, self.layout.state_features
        if self.lifting.dictionary.holds_state:
            return frozen(np.eye(layout.coordinates, size, layout.constant))
        if not layout.inputs:
            return self.weights[size:]
        # The leading block of R is the factor of the input-free features alone.
        return frozen(np.linalg.solve(self.factor[:size, :size], self.factor[:size] @ self.weights[size:].T).T)

    @property
    def remembered(self) -> float:
        """How many pairs K rests on: all of them, the window's, or their total weight under forgetting."""
        settings = self.layout.settings
        if settings.forgetting < 1:
            return max(1.0, (1 - settings.forgetting**self.pairs) / (1 - settings.forgetting))
        return max(1, min(self.pairs, settings.window or self.pairs))

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues of K's state block (`values`), with their `left` and `right` eigenvectors as columns."""
        return Spectrum.of(self.K, self.layout.constant)
