"""K's eigenvalues as physical modes."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from koopstream.learning.arrays import Array, Complex
from koopstream.learning.lifting import Lifting

if TYPE_CHECKING:
    from koopstream.learning.model import Model


@dataclass(frozen=True, eq=False)
class Mode:
    """A real eigenvalue λ, or a conjugate pair, with s = ln(λ)/dt."""

    eigenvalue: complex  # of a pair, the one above the real axis
    frequency_hz: float  # Im s / 2π; a negative λ alternates, at 1/(2 dt)
    growth_rate: float  # Re s, in 1/s; −∞ for λ = 0
    damping_ratio: float  # −Re s / |s|; 1 for λ = 0, and 0 for λ = 1
    amplitude: float  # its RMS over the remembered data and the channels, in scaled units
    residual: float | None  # how far recent samples are from obeying it: 0 is exactly, about 1 is not at all
    _coordinates: Complex = field(repr=False)
    _lifting: Lifting = field(repr=False)

    @property
    def shape(self) -> Complex:
        """Its complex RMS amplitude in each output, in the user's units, with the largest at phase zero."""
        shape = self._lifting.directions(self._coordinates)
        return np.asarray(shape * np.exp(-1j * np.angle(shape[np.abs(shape).argmax()])))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigen-decomposition of K's state block, without the constant feature."""

    values: Complex  # largest first
    right: Complex  # columns v
    left: Complex  # columns w, with wᵀv = 1
    drift: Complex | None  # wᵀ times the constant's column of K

    @classmethod
    def of(cls, model: "Model") -> "Spectrum":
        first, end = model.layout.constant, model.layout.state_features
        values, right = np.linalg.eig(model.K[first:, first:end])
        order = np.lexsort((-values.imag, -np.abs(values)))
        values, right = values[order].astype(complex), right[:, order].astype(complex)
        values.flags.writeable = False
        with np.errstate(all="ignore"):
            try:
                left = np.linalg.inv(right).T
                defective = not np.abs(left).max() < 1e14
            except np.linalg.LinAlgError:
                defective = True
        if defective:  # too few eigenvectors, as for a pure delay line
            left = np.linalg.pinv(right, rcond=1e-13).T
        return cls(values, right, left, np.asarray(model.K[1:, 0] @ left, dtype=complex) if first else None)

    def eigenfunctions(self, features: Array) -> Complex:
        """Their values at input-free features, which are rows."""
        if self.drift is None:
            return np.asarray(features @ self.left)
        # At λ = 1 no constant makes up for a drift, and any does where there is none.
        gap = self.values - 1
        offsets = np.divide(self.drift, gap, out=np.zeros_like(gap), where=np.abs(gap) > 1e-12)
        return np.asarray(features[..., 1:] @ self.left + offsets)


@np.errstate(all="ignore")
def ranked(model: "Model", dt: float, spans: Array | None = None) -> list[Mode]:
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


def _residuals(model: "Model", spans: Array) -> Array:
    """‖g(y) − λ g(x) − what the inputs add‖ / ‖g(x)‖ for each eigenfunction g, taken about its mean if it has one."""
    features, targets = model.lifting.rows(spans)
    block, left = slice(model.layout.constant, model.layout.state_features), model.spectrum.left
    misses = (targets[:, block] - features @ model.K[block].T) @ left
    signal = features[:, block] - model.layout.constant * features[:, block].mean(axis=0)
    return np.asarray(np.linalg.norm(misses, axis=0) / np.linalg.norm(signal @ left, axis=0))
