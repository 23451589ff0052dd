"""Where RBF centres go."""

import warnings

import numpy as np

from koopstream.learning.arrays import Array

_FARTHEST = 1e50  # so that squared distances, and σ, stay in range


def cluster_centres(points: Array, count: int) -> Array:
    """k-means centres, the same for the same points. With too few distinct points, some centres repeat."""
    from scipy.cluster.vq import kmeans2

    points = np.clip(points, -_FARTHEST, _FARTHEST)
    # Starting from the farthest points draws no random numbers, so no library version changes the result.
    chosen = [0]
    distances = np.full(len(points), np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(distances.argmax()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # it stays where it started
        centres, _ = kmeans2(points, points[chosen], iter=20, minit="matrix")
    return np.asarray(centres)


def spacing(centres: Array) -> float:
    """The median distance from a centre to its nearest neighbour, or 1 where all coincide."""
    from scipy.spatial import KDTree

    distinct = np.unique(centres, axis=0)
    if len(distinct) < 2:
        return 1.0
    distances, _ = KDTree(distinct).query(distinct, k=2)
    return max(float(np.median(distances[:, 1])), 1e-50)
