"""What is reported about one oscillation."""

from __future__ import annotations

from dataclasses import dataclass

from koopstream.learning.arrays import Complex


@dataclass(frozen=True, eq=False, repr=False)
class Oscillation:
    """One oscillation of the signal, as `Analyzer.oscillations` returns it.

    Attributes:
        frequency_hz: the frequency at which it swings, in Hz, or in cycles a sample if dt is unknown.
        frequency_interval_hz: the 90% confidence interval of the frequency, as (low, high).
        damping_ratio: the fraction of critical damping, so 0.02 is 2%. It is near zero for a sustained cycle, and
            negative for one that grows.
        damping_interval: the 90% confidence interval of the damping ratio, as (low, high).
        amplitude: its root mean square in `channel`, in that channel's units.
        channel: the output where it is strongest. Channels of one kind are compared in their own units.
        shape: a complex number for each output, of shape (outputs,). Its modulus is the RMS amplitude in that output's
            units, and its angle is the phase lead over `channel` in radians.
        share: the fraction of an output's variance that it accounts for, averaged over the outputs that vary.
        harmonic_of: the `frequency_hz` of the oscillation of which this is a harmonic, or None.

    >>> import numpy as np
    >>> Oscillation(0.5, (0.497, 0.503), 0.02, (0.014, 0.026), 1.2, "speed", np.array([1.2 + 0j]), 0.9)
    Oscillation(0.5 Hz, damping 2.0% (1.4% to 2.6%), amplitude 1.2 in 'speed')
    """

    frequency_hz: float
    frequency_interval_hz: tuple[float, float]
    damping_ratio: float
    damping_interval: tuple[float, float]
    amplitude: float
    channel: str
    shape: Complex
    share: float
    harmonic_of: float | None = None

    def __repr__(self) -> str:
        low, high = self.damping_interval
        harmonic = "" if self.harmonic_of is None else f", harmonic of {self.harmonic_of:.4g} Hz"
        return (
            f"Oscillation({self.frequency_hz:.4g} Hz, damping {self.damping_ratio:z.1%} ({low:z.1%} to {high:z.1%}), "
            f"amplitude {self.amplitude:.3g} in {self.channel!r}{harmonic})"
        )
