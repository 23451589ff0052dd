"""Pairs reduced to triangular factors, and factors merged."""

import numpy as np

from koopstream.learning.arrays import Array, rows_in_range
from koopstream.learning.factor import QRFactor
from koopstream.learning.lifting import Lifting


class Reduction:
    """Learns spans as a `Stream` does after its warm-up, but without δ, which the stream's own factor holds."""

    def __init__(self, lifting: Lifting) -> None:
        self.lifting, self.pairs, self.refused = lifting, 0, 0
        self.reduced = QRFactor.prior(lifting.layout.features, lifting.layout.targets, 0.0)

    def learn(self, spans: Array) -> None:
        """Learn every span that does not overflow when lifted, and count those that do."""
        self.refused += self._learn(spans)

    def _learn(self, spans: Array) -> int:
        valid = spans if (in_range := rows_in_range(spans)).all() else spans[in_range]
        if not len(valid):
            return len(spans)
        lifting = self.lifting.with_flat_channels_scaled(valid)
        features, targets = lifting.rows(valid)
        fits = rows_in_range(features, targets)
        if not fits.all():
            if lifting is not self.lifting and len(valid) > 1:  # a refused span must not give a flat channel its scale
                return len(spans) - len(valid) + sum(map(self._learn, np.array_split(valid, 2)))
            features, targets = features[fits], targets[fits]
        if len(features):
            self.lifting, self.reduced = lifting, self.reduced.plus(features, targets)
            self.pairs += len(features)
        return len(spans) - len(features)


class Tree:
    """Merges factors two by two as they come, so that n of them need memory and roundings only as log n."""

    def __init__(self) -> None:
        self._branches: list[tuple[int, QRFactor]] = []  # with their heights, which fall along the list

    def add(self, reduced: QRFactor) -> None:
        height = 0
        while self._branches and self._branches[-1][0] == height:
            height, reduced = height + 1, self._branches.pop()[1].plus(reduced.factor, reduced.projected)
        self._branches.append((height, reduced))

    def on_top_of(self, root: QRFactor) -> QRFactor:
        for _, branch in reversed(self._branches):
            root = root.plus(branch.factor, branch.projected)
        return root
