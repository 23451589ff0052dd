"""Ridge regression of targets on features, kept up to date as pairs arrive."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.learning import blocks
from koopstream.learning.arrays import Array, shaped, whole
from koopstream.learning.blocks import BlockRidge
from koopstream.learning.factor import GramUpdate, QRFactor

_NO_COPY = np.empty((0, 0))


class RecursiveRidge:
    """The regression over all pairs so far, or with the past weighted down by `forgetting`, in constant memory.

    Single pairs and short blocks go through the compiled rank-one kernel. Long blocks go through a `BlockRidge` where
    that is safe. While one is in use it holds the truth, and the kernel's R and W only keep its last solution.
    """

    def __init__(self, features: int, targets: int, delta: float, forgetting: float = 1.0) -> None:
        from koopstream.learning import kernel

        self.delta, self.forgetting = delta, forgetting
        self._fold_one, self._fold, self._flush = kernel.fold_unchecked, kernel.fold, kernel.flush
        self._in_range = kernel.in_range
        self._state, self._factor, self._weights = kernel.allocate(features, targets, forgetting, delta)
        self._pairs = self._state[-1, kernel.PAIRS :]
        self._blocks: BlockRidge | None = None
        self._solved = True  # whether the kernel's R and W are those of `_blocks`

    def __reduce__(self) -> tuple[object, ...]:
        # A plain copy would part the views from the state that they look at.
        arguments = *self._weights.shape[::-1], self.delta, self.forgetting
        return RecursiveRidge, arguments, (*self.solution(), self.pairs, self.unfinished())

    def __setstate__(self, state: tuple[Array, Array, int, dict[str, Array]]) -> None:
        self.restore(*state)

    @property
    def pairs(self) -> int:
        return int(self._pairs[0])

    def add_one(self, features: Array, targets: Array) -> bool:
        """Learn one pair. False, with no change, for a wrong length or a value out of range.

        The caller vouches that both are one-dimensional arrays of doubles.
        """
        if self._blocks is None:
            return self._fold_one(self._state, features, targets, 1)
        fits = (len(targets), len(features)) == self._weights.shape
        return fits and self.add(features[None], targets[None])

    def add(self, features: Array, targets: Array) -> bool:
        """Learn a pair a row. False, with no change, if a value is out of range. The caller vouches for the shapes."""
        features, targets, size = _plain(features), _plain(targets), len(self._factor)
        if self._blocks is None and len(features) == 1:  # the commonest case, and the kernel checks one pair itself
            return self._fold(self._state, features.ravel(), targets.ravel(), 1)
        if not self._in_range(features.ravel(), targets.ravel()):
            return False
        while (done := self._add_blocks(features, targets)) < len(features):
            if self._blocks is not None:
                self.solution()
            self._blocks, stop = None, min(len(features), done + blocks.piece_rows(size))
            self._fold(self._state, features[done:stop].ravel(), targets[done:stop].ravel(), stop - done)
            if stop == len(features):
                break
            features, targets = features[stop:], targets[stop:]
        return True

    def _add_blocks(self, features: Array, targets: Array) -> int:
        """Learn as many of the first rows as is quick and safe in blocks, and return how many that was."""
        if not blocks.worthwhile(*features.shape):
            return 0
        ridge = self._blocks or BlockRidge.start(*self.solution(), self.delta, self.forgetting, self.pairs)
        if ridge is None:
            return 0
        done = ridge.add(features, targets)
        if done or self._blocks:
            self._blocks, self._solved, self._pairs[0] = ridge, False, ridge.pairs
        return done

    def merge(self, other: RecursiveRidge) -> None:
        """Take in the pairs that `other` has learned. δ is counted once."""
        theirs = QRFactor.of(*other.solution())
        both = QRFactor.of(*self.solution()).plus(theirs.factor, theirs.projected)
        both = both.with_delta(2 * self.delta, self.delta)
        self.restore(both.factor, blocks.bounded(both.weights()), self.pairs + other.pairs)

    def solution(self) -> tuple[Array, Array]:
        """R and W, as views that the next pair will change. Taking them changes no later result."""
        if self._blocks is None:
            self._flush(self._state, _NO_COPY)
        elif not self._solved:
            self._factor[...], self._weights[...] = self._blocks.solution()
            self._solved = True
        return self._factor, self._weights

    def weights(self) -> Array:
        """A copy of W."""
        if self._blocks is not None:
            self.solution()
        copy = np.empty(self._weights.shape)
        self._flush(self._state, copy)
        return copy

    def unfinished(self) -> dict[str, Array]:
        """A copy of the sums of an open stretch of blocks. With them, `restore` goes on to the last bit."""
        if self._blocks is None:
            return {}
        update = self._blocks.update
        triangles = np.vstack([np.zeros(len(update.gram)), update.gram.T])
        triangles[:-1] += update.factor
        return {
            "block_triangles": triangles,
            "block_projected": update.projected.copy(),
            "block_counts": np.array([self._blocks.summed, update.growth]),
        }

    def restore(self, factor: Array, weights: Array, pairs: int, unfinished: Mapping[str, Any] | None = None) -> None:
        """Go on from a `solution` after so many pairs. `unfinished` may hold other arrays too, and is checked."""
        self._flush(self._state, _NO_COPY)
        self._factor[...], self._weights[...], self._pairs[0] = np.triu(factor), weights, pairs
        self._blocks, self._solved = None, True
        if unfinished and "block_counts" in unfinished:
            targets, size = weights.shape
            triangles = shaped(unfinished, "block_triangles", (size + 1, size))
            if not (triangles.diagonal() > 0).all():
                raise InputError("the factor of its open block is singular")
            update = GramUpdate(np.triu(triangles[:-1]), shaped(unfinished, "block_projected", (size, targets)))
            update.gram[...] = np.triu(triangles[1:].T)
            summed, update.growth = shaped(unfinished, "block_counts", (2,)).tolist()
            summed = whole(int(summed), "the number of pairs in its open block", least=0, most=pairs)
            self._blocks = BlockRidge(update, self.delta, self.forgetting, pairs, summed)


def _plain(rows: Array) -> Array:
    """Contiguous and aligned, as the kernel needs them."""
    flags = rows.flags
    return rows if flags.c_contiguous and flags.aligned else rows.copy()
