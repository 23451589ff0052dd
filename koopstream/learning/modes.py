"""K's eigenvalues as physical modes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from koopstream.learning.arrays import Array, Complex
from koopstream.learning.lifting import Lifting
from koopstream.learning.operator import Operator


@dataclass(frozen=True, eq=False, repr=False)
class Mode:
    """A real eigenvalue λ of K, or a conjugate pair, in physical terms. `Model.modes` gives them.

    With s = ln(λ)/dt:

    - `eigenvalue` is λ; of a pair, the one above the real axis.
    - `frequency_hz` is Im s / 2π. A negative λ alternates, at 1/(2 dt).
    - `growth_rate` is Re s, in 1/s. It is −∞ for λ = 0.
    - `damping_ratio` is −Re s / |s|. It is 1 for λ = 0, and 0 for λ = 1.
    - `amplitude` is the mode's RMS over the remembered data and the channels, in scaled units.
    - `residual` says how far recent samples are from obeying the mode, from 0 (exactly) to about 1 (not at all). It is
      None if no samples were given.

    >>> from koopstream import RecursiveEDMD
    >>> estimator = RecursiveEDMD(delta=1e-9)
    >>> estimator.update_many([[1, 0], [0, 1]], [[0, 0.9], [-0.9, 0]])
    >>> (mode,) = estimator.model().modes(dt=0.01)
    >>> round(mode.frequency_hz, 3), round(mode.damping_ratio, 3)
    (25.0, 0.067)
    """

    eigenvalue: complex
    frequency_hz: float
    growth_rate: float
    damping_ratio: float
    amplitude: float
    residual: float | None
    _coordinates: Complex = field(repr=False)
    _lifting: Lifting = field(repr=False)

    def __repr__(self) -> str:
        return (
            f"Mode(eigenvalue={self.eigenvalue:.6g}, frequency_hz={self.frequency_hz:.6g}, "
            f"damping_ratio={self.damping_ratio:.4g}, amplitude={self.amplitude:.4g})"
        )

    @property
    def shape(self) -> Complex:
        """The mode's complex RMS amplitude in each output, in your units, with the largest at phase zero."""
        shape = self._lifting.directions(self._coordinates)
        return np.asarray(shape * np.exp(-1j * np.angle(shape[np.abs(shape).argmax()])))


@np.errstate(all="ignore")
def ranked(model: Operator, dt: float, spans: Array | None = None) -> list[Mode]:
    """The modes, strongest first, with residuals on `spans` if there are any."""
    spectrum, layout = model.spectrum, model.layout
    block = slice(layout.constant, layout.state_features)
    # With the constant first, the rest of R is the factor of the features less their means.
    factor = model.factor[block, block]
    energy = (np.abs(factor @ spectrum.left) ** 2).sum(axis=0)
    # δI is part of φ but not of the data; left in, it would make a mode of every direction that was never excited.
    energy = np.maximum(energy - model.delta * (np.abs(spectrum.left) ** 2).sum(axis=0), 0.0)
    copies = np.where(spectrum.values.imag != 0, 2.0, 1.0)
    shapes = model.readout[:, block] @ spectrum.right * np.sqrt(copies * energy / model.remembered)
    amplitudes = np.linalg.norm(shapes, axis=0) / math.sqrt(1 if layout.settings.rank else layout.coordinates)
    residuals = _residuals(model, spans) if spans is not None and len(spans) > 1 else None
    return [
        Mode(
            complex(spectrum.values[index]),
            *_rates(complex(spectrum.values[index]), dt),
            float(amplitudes[index]),
            None if residuals is None or not math.isfinite(residuals[index]) else float(residuals[index]),
            shapes[:, index],
            model.lifting,
        )
        for index in np.argsort(-amplitudes, kind="stable")
        if spectrum.values[index].imag >= 0
    ]


def _rates(eigenvalue: complex, dt: float) -> tuple[float, float, float]:
    if eigenvalue == 0:
        return 0.0, -math.inf, 1.0
    growth, turn = math.log(abs(eigenvalue)), math.atan2(abs(eigenvalue.imag), eigenvalue.real)
    return turn / (2 * math.pi * dt), growth / dt, -growth / math.hypot(growth, turn) if growth else 0.0


def _residuals(model: Operator, spans: Array) -> Array:
    """‖g(y) − λ g(x) − what the inputs add‖ / ‖g(x)‖ for each eigenfunction g, taken about its mean if it has one."""
    features, targets = model.lifting.rows(spans)
    block, left = slice(model.layout.constant, model.layout.state_features), model.spectrum.left
    misses = (targets[:, block] - features @ model.K[block].T) @ left
    signal = features[:, block] - model.layout.constant * features[:, block].mean(axis=0)
    return np.asarray(np.linalg.norm(misses, axis=0) / np.linalg.norm(signal @ left, axis=0))
