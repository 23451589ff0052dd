"""Ridge regression of targets on features, kept up to date pair by pair."""

from dataclasses import dataclass

import numpy as np

from koopstream.learning import triangles
from koopstream.learning.arrays import LARGEST_WEIGHT, RESOLUTION, Array, rows_in_range

# From these sizes on, a whole block at once beats the row-by-row kernel.
_BLOCK_FEATURES = 128
_BLOCK_ROWS = 256
_FAMILIAR = 2e3  # a bound on ‖G‖², and so on the condition number of I + GᵀG


@dataclass(frozen=True)
class QRFactor:
    """Any number of pairs, reduced to a triangle: RᵀR = Σffᵀ and RᵀZ = Σftᵀ. Regularisation counts as pairs do."""

    factor: Array  # R: features × features, upper triangular
    projected: Array  # Z: features × targets

    @classmethod
    def prior(cls, features: int, targets: int, delta: float) -> "QRFactor":
        """No pairs, and regularisation δ (which may be zero)."""
        return cls(np.sqrt(delta) * np.eye(features), np.zeros((features, targets)))

    def plus(self, features: Array, targets: Array) -> "QRFactor":
        """These pairs as well, one a row. Another reduction's `factor` and `projected` stand for all of its pairs."""
        from scipy.linalg.lapack import dtpmqrt, dtpqrt

        if not len(features):
            return self
        if (quick := self._update_by_gram(features, targets)) is not None:
            return quick
        factor, reflectors, block, _ = dtpqrt(0, min(32, len(self.factor)), self.factor, features)
        projected, _, _ = dtpmqrt(0, reflectors, block, self.projected, targets, trans="T")
        signs = np.where(np.diag(factor) < 0, -1.0, 1.0)[:, None]
        return QRFactor(signs * factor, signs * projected)

    def _update_by_gram(self, features: Array, targets: Array) -> "QRFactor | None":
        """`plus` by matrix products, at twice the speed, for many pairs that are like those before. Otherwise None.

        With G = F R⁻¹ and I + GᵀG = L Lᵀ, the new factor is LᵀR. Squaring G costs no digits as long as it is small.
        """
        from scipy.linalg.blas import dgemm, dsyrk
        from scipy.linalg.lapack import dpotrf

        size = len(self.factor)
        if size < 32 or 2 * len(features) < size or not self.factor.diagonal().all():
            return None
        # One allocation, which the allocator keeps for the next call; several would be paged in anew each time.
        parts = self.factor, self.factor, features.T, self.projected
        scratch = np.split(np.empty(sum(part.size for part in parts)), np.cumsum([part.size for part in parts[:-1]]))
        # BLAS reads our rows as columns, so these are Rᵀ, GᵀG, G and Zᵀ.
        factor, gram, whitened, projected = (at.reshape(part.shape).T for at, part in zip(scratch, parts, strict=True))
        factor.T[...], whitened[...], projected.T[...] = self.factor, features, self.projected
        triangles.divide(whitened, factor, transposed=True)
        gram = dsyrk(1.0, whitened, beta=0.0, c=gram, trans=True, lower=True, overwrite_c=True)
        if not gram.trace() <= _FAMILIAR:
            return None
        np.fill_diagonal(gram, gram.diagonal() + 1.0)
        root, _ = dpotrf(gram, lower=True, overwrite_a=True)
        projected = dgemm(1.0, targets.T, whitened, 1.0, projected, overwrite_c=True)
        triangles.divide(projected, root, transposed=True)
        triangles.multiply(factor, root)
        return QRFactor(factor.T, projected.T)

    def weights(self) -> Array:
        """W, targets × features, with W f ≈ t."""
        weights = np.array(self.projected.T, dtype=np.float64, order="F")
        triangles.divide(weights, self.factor.T, transposed=False)
        return weights


class RecursiveRidge:
    """The regression over all pairs so far, or with the past weighted down by `forgetting`, in constant memory."""

    def __init__(self, features: int, targets: int, delta: float, forgetting: float = 1.0) -> None:
        from koopstream.learning import kernel

        self.delta, self.forgetting, self.pairs = delta, forgetting, 0
        self._fold, self._fold_rows = kernel.fold, kernel.fold_rows
        self._state, self._factor, self._weights = kernel.allocate(features, targets)
        self._factor *= np.sqrt(delta)

    def __reduce__(self) -> tuple[object, ...]:
        # A plain copy would part the views from the state that they look at.
        sizes = self._weights.shape[::-1]
        return RecursiveRidge, (*sizes, self.delta, self.forgetting), (*self.solution(), self.pairs)

    def __setstate__(self, state: tuple[Array, Array, int]) -> None:
        self.restore(*state)

    def add_one(self, features: Array, targets: Array) -> bool:
        """Learn one pair. The caller vouches for the sizes. False, with nothing learned, for a value out of range."""
        if self._fold(self._state, features, targets, self.forgetting, self.delta, self.pairs):
            self.pairs += 1
            return True
        return False

    def add(self, features: Array, targets: Array) -> bool:
        """Learn a pair a row. False, with nothing learned, if any value is out of range."""
        if len(features) >= _BLOCK_ROWS and len(self._factor) >= _BLOCK_FEATURES and self.forgetting == 1.0:
            if not rows_in_range(features, targets).all():
                return False
            self._add_block(features, targets)
        elif not self._fold_rows(
            self._state, _plain(features), _plain(targets), self.forgetting, self.delta, self.pairs
        ):
            return False
        self.pairs += len(features)
        return True

    def _add_block(self, features: Array, targets: Array) -> None:
        # Regressing the residuals gives the change of W, as the rank-one step does for one pair.
        floor = RESOLUTION * np.maximum(features.max(axis=0), -features.min(axis=0))
        np.fill_diagonal(self._factor, np.maximum(self._factor.diagonal(), floor))
        residuals = features @ self._weights.T
        np.subtract(targets, residuals, out=residuals)
        # With fewer pairs than targets, it is cheaper to solve for each pair's gain than for each target's change.
        by_gains = 5 * len(features) < 3 * len(self._weights)
        wanted = np.eye(len(features)) if by_gains else residuals
        after = QRFactor(self._factor, np.broadcast_to(0.0, (len(self._factor), wanted.shape[1]))).plus(
            features, wanted
        )
        self._factor[...] = after.factor
        self._weights += residuals.T @ after.weights() if by_gains else after.weights()
        _bounded(self._weights)

    def merge(self, other: "RecursiveRidge") -> None:
        """Take in the pairs that `other` has learned. δ is counted once."""
        mine = QRFactor(self._factor, self._factor @ self._weights.T)
        both = _less_one_prior(mine.plus(other._factor, other._factor @ other._weights.T), self.delta)
        self.restore(both.factor, _bounded(both.weights()), self.pairs + other.pairs)

    def solution(self) -> tuple[Array, Array]:
        """R and W, as views that the next pair will change."""
        return self._factor, self._weights

    def restore(self, factor: Array, weights: Array, pairs: int) -> None:
        self._factor[...], self._weights[...], self.pairs = np.triu(factor), weights, pairs


def _plain(rows: Array) -> Array:
    """Contiguous and writable: numba would compile the kernel again for any other kind of array."""
    flags = rows.flags
    return rows if flags.carray else rows.copy()


def _bounded(weights: Array) -> Array:
    """As in the kernel, a row that rounding errors have driven beyond every possible solution starts again."""
    weights[~(np.maximum(weights.max(axis=1), -weights.min(axis=1)) <= LARGEST_WEIGHT)] = 0.0
    return weights


def _less_one_prior(twice: QRFactor, delta: float) -> QRFactor:
    """Take δI out of a reduction that holds it twice.

    RᵀR − δI = Rᵀ(I − MᵀM)R for M = √δ R⁻¹. As MᵀM is at most ½, the middle is well conditioned whatever R is, and
    features of very different sizes each keep their digits.
    """
    from scipy.linalg import solve_triangular

    size = len(twice.factor)
    _, values, directions = np.linalg.svd(solve_triangular(twice.factor, np.sqrt(delta) * np.eye(size)))
    roots = np.sqrt(1 - np.minimum(values, np.sqrt(0.5)) ** 2)[:, None]
    empty = QRFactor.prior(size, twice.projected.shape[1], 0.0)
    return empty.plus(roots * directions @ twice.factor, directions @ twice.projected / roots)
