"""`--delta auto`: δ by validation error."""

import numpy as np

from koopstream.learning.arrays import Array
from koopstream.learning.lifting import Lifting

_FALLBACK = 1e-4


def choose_delta(lifting: Lifting, features: Array, targets: Array) -> float:
    """The power of ten that, fitted on the first three quarters of these pairs, best predicts the last quarter."""
    split = 3 * len(features) // 4
    if split < 3 or not features[:split].any():
        return _FALLBACK
    layout = lifting.layout
    # Where the next sample is among the targets, it is what counts: high powers of it would swamp the error.
    stop = layout.constant + layout.coordinates if lifting.dictionary.holds_state else layout.state_features
    wanted = targets[:, layout.constant : stop]
    left, values, right = np.linalg.svd(features[:split], full_matrices=False)
    unseen, projected = features[split:] @ right.T, left.T @ wanted[:split]
    top = int(np.clip(np.ceil(2 * np.log10(values[0])), -60, 90))
    candidates = [float(f"1e{power}") for power in range(top, top - 17, -1)]
    with np.errstate(all="ignore"):
        errors = [
            np.mean(((unseen * (values / (values**2 + delta))) @ projected - wanted[split:]) ** 2)
            for delta in candidates
        ]
    return candidates[int(np.nan_to_num(errors, nan=np.inf).argmin())]
