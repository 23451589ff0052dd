"""What every K is tested against. It shares no code with the product."""

import numpy as np
from scipy.linalg import qr, solve_triangular


def ridge(features, targets, delta=1e-4):
    """The W that minimises Σ‖W f − t‖² + δ‖W‖², by QR of the stacked system [F; √δ I].

    Pairs are rows. `delta` may also be a vector, with a penalty for each feature.
    """
    features, targets = np.asarray(features, dtype=float), np.asarray(targets, dtype=float)
    count = features.shape[1]
    stacked = np.vstack([features, np.diag(np.sqrt(delta) * np.ones(count))])
    q, r = qr(stacked, mode="economic")
    return solve_triangular(r, q[: len(features)].T @ targets).T


def relative_error(found, expected):
    """‖found − expected‖ / ‖expected‖, in the Frobenius norm. The shapes must be the same."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape, f"shape {found.shape}, where {expected.shape} is expected"
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
