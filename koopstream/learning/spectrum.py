"""K's eigenvalues and eigenvectors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from koopstream.learning.arrays import Array, Complex


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigen-decomposition of K's state block, without the constant feature."""

    values: Complex  # largest first
    right: Complex  # columns v
    left: Complex  # columns w, with wᵀv = 1
    drift: Complex | None  # wᵀ times the constant's column of K

    @classmethod
    def of(cls, K: Array, first: int) -> Spectrum:
        """`first` is 1 where K has a constant feature, and else 0."""
        values, right = np.linalg.eig(K[first:, first : len(K)])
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
        return cls(values, right, left, np.asarray(K[1:, 0] @ left, dtype=complex) if first else None)

    def eigenfunctions(self, features: Array) -> Complex:
        """Their values at input-free features, which are rows."""
        if self.drift is None:
            return np.asarray(features @ self.left)
        # At λ = 1 no constant makes up for a drift, and any does where there is none.
        gap = self.values - 1
        offsets = np.divide(self.drift, gap, out=np.zeros_like(gap), where=np.abs(gap) > 1e-12)
        return np.asarray(features[..., 1:] @ self.left + offsets)
