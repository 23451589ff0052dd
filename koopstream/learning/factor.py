"""Least-squares problems reduced to a triangle, and two ways to bring a block of pairs into one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from koopstream.learning import triangles
from koopstream.learning.arrays import Array
from koopstream.learning.triangles import linalg

_MOST_GROWTH = 1e4  # a bound on the trace of GᵀG, and so on the condition number of I + GᵀG


@dataclass(frozen=True)
class QRFactor:
    """Any number of pairs, reduced to a triangle: RᵀR = Σffᵀ and RᵀZ = Σftᵀ. Regularisation counts as pairs do."""

    factor: Array  # R: features × features, upper triangular
    projected: Array  # Z: features × targets

    @classmethod
    def prior(cls, features: int, targets: int, delta: float) -> QRFactor:
        """No pairs, and regularisation δ (which may be zero)."""
        return cls(np.sqrt(delta) * np.eye(features), np.zeros((features, targets)))

    @classmethod
    def of(cls, factor: Array, weights: Array) -> QRFactor:
        """The problem whose factor is R and whose solution is W."""
        factor = np.array(factor, order="C")
        return cls(factor, linalg().blas.dtrmm(1.0, factor.T, weights, side=1, lower=True).T)

    def plus(self, features: Array, targets: Array) -> QRFactor:
        """These pairs as well, one a row. Another reduction's `factor` and `projected` stand for all of its pairs."""
        if not len(features):
            return self
        if len(self.factor) >= 32 and 2 * len(features) >= len(self.factor) and self.factor.diagonal().all():
            update = GramUpdate(self.factor, self.projected)
            if update.add(features, targets):
                return update.result()
        return self.plus_by_reflections(features, targets)

    def plus_by_reflections(self, features: Array, targets: Array) -> QRFactor:
        """`plus` by Householder's QR, which is stable for any pairs."""
        panel = min(len(self.factor), 16 if len(self.factor) < 200 else 32)
        factor, reflectors, block, _ = linalg().lapack.dtpqrt(0, panel, self.factor, features)
        projected, _, _ = linalg().lapack.dtpmqrt(0, reflectors, block, self.projected, targets, trans="T")
        signs = np.where(np.diag(factor) < 0, -1.0, 1.0)[:, None]
        return QRFactor(signs * factor, signs * projected)

    def with_delta(self, present: float, wanted: float) -> QRFactor:
        """The same pairs, with the regularisation changed from `present` to `wanted`.

        To lower it by c, note that RᵀR − cI = Rᵀ(I − MᵀM)R for M = √c R⁻¹. As MᵀM is at most c / `present`, the middle
        is well conditioned whatever R is, and features of very different sizes each keep their digits.
        """
        sizes = self.projected.shape
        change = QRFactor.prior(sizes[0], sizes[1], abs(wanted - present))
        if wanted >= present:
            return self.plus(change.factor, change.projected)
        _, values, directions = np.linalg.svd(linalg().solve_triangular(self.factor, change.factor))
        roots = np.sqrt(np.maximum(1 - values**2, wanted / present))[:, None]
        empty = QRFactor.prior(sizes[0], sizes[1], 0.0)
        return empty.plus(roots * directions @ self.factor, directions @ self.projected / roots)

    def weights(self) -> Array:
        """W, targets × features, with W f ≈ t."""
        weights = np.array(self.projected.T, dtype=np.float64, order="F")
        triangles.divide(weights, self.factor.T, transposed=False)
        return weights


class GramUpdate:
    """Adds pairs to a triangle by matrix products alone, and puts off the O(features³) part until `result`.

    This is Cholesky QR, preconditioned by the factor R so far. For features F and targets T it sums GᵀG and GᵀT, where
    G = F R⁻¹. With I + GᵀG = L Lᵀ, the new factor is LᵀR and the new Z is L⁻¹(Z + GᵀT). Squaring G costs no digits
    while G is small, which it is for pairs that are like those before. BLAS reads our rows as columns, so it is given
    every matrix transposed.
    """

    def __init__(self, factor: Array, projected: Array) -> None:
        self.factor = np.ascontiguousarray(factor)
        self.projected = np.array(projected, order="C")  # Z + GᵀT
        self.gram = np.zeros(factor.shape)  # GᵀG's upper triangle
        self.growth = 0.0  # its trace

    def add(self, features: Array, targets: Array, scales: Array | None = None) -> bool:
        """Add a pair a row, each times its entry of `scales`. False, with no change, if G is too large."""
        if scales is not None:
            features, targets = _whitening().scaled(features, scales), _whitening().scaled(targets, scales)
        whitened = _whitening().whitened(features, self.factor)
        blas, flat = linalg().blas, whitened.ravel("F")
        growth = self.growth + blas.ddot(flat, flat)
        if not growth <= _MOST_GROWTH:
            return False
        self.growth = growth
        blas.dsyrk(1.0, whitened, 1.0, self.gram.T, trans=True, lower=True, overwrite_c=True)
        blas.dgemm(1.0, targets.T, whitened, 1.0, self.projected.T, overwrite_c=True)
        return True

    def result(self) -> QRFactor:
        """The triangle with all pairs in it. Taking it changes nothing."""
        gram, factor, projected = self.gram.copy(), self.factor.copy(), self.projected.copy()
        gram.reshape(-1)[:: len(gram) + 1] += 1.0
        root, _ = linalg().lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
        triangles.divide(projected.T, root, transposed=True)
        triangles.multiply(factor.T, root)
        return QRFactor(factor, projected)


@cache
def _whitening() -> Any:
    """Imported at first use, as it brings numba with it."""
    from koopstream.learning.kernels import whitening

    return whitening
