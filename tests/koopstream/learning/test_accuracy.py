"""K against the batch ridge solve."""

import numpy as np
import pytest
from support.oracle import relative_error, ridge
from support.plants import learned, scattered_pairs

from koopstream import Polynomial, RecursiveEDMD
from producers.simulators.systems import SYSTEMS


def by_pairs(X, Y, **options):
    estimator = RecursiveEDMD(**options)
    for x, y in zip(X, Y, strict=True):
        estimator.update(x, y)
    return estimator


def by_blocks(X, Y, rows=256, **options):
    estimator = RecursiveEDMD(**options)
    for start in range(0, len(X), rows):
        estimator.update_many(X[start : start + rows], Y[start : start + rows])
    return estimator


def by_merging(X, Y, **options):
    estimator, half = RecursiveEDMD(**options), len(X) // 2
    for rows in (slice(half), slice(half, None)):
        estimator.merge(by_blocks(X[rows], Y[rows], **options))
    return estimator


every_way = pytest.mark.parametrize("learn", [by_pairs, by_blocks, by_merging])


@pytest.mark.parametrize("features", [1, 2, 3, 4, 5, 7, 8, 9, 12, 15, 16, 17, 31, 33])
def test_k_is_the_ridge_solve_after_every_pair(features):
    X, Y = scattered_pairs(2 * features + 5, features)
    estimator = RecursiveEDMD()
    for count in range(1, len(X) + 1):
        estimator.update(X[count - 1], Y[count - 1])
        assert relative_error(estimator.K, ridge(X[:count], Y[:count])) < 1e-11


@pytest.mark.parametrize("features", [127, 128, 129, 256])
@pytest.mark.parametrize("rows", [255, 256, 300])
def test_large_blocks_and_small_ones_give_the_ridge_solve(features, rows):
    X, Y = scattered_pairs(650, features)
    estimator = by_blocks(X, Y, rows)
    assert estimator.pairs == 650
    assert relative_error(estimator.K, ridge(X, Y)) < 1e-11


@every_way
@pytest.mark.parametrize("delta", [1e-10, 1.0, 1e4])
def test_delta_counts_once(learn, delta):
    X, Y = scattered_pairs(40, 6)
    assert relative_error(learn(X, Y, delta=delta).K, ridge(X, Y, delta)) < 1e-11


@pytest.mark.parametrize(("name", "steps"), [("vdp", 2500), ("ring", 350), ("burgers", 750)])
def test_the_papers_systems(name, steps):
    system = SYSTEMS[name]()
    samples = system.trajectory(steps)
    model = learned(samples, **system.settings()).model()
    assert relative_error(model.K, ridge(model.lift(samples[:-1]), model.lift(samples[1:]), model.delta)) < 1e-9


@every_way
def test_the_ring_in_large_units(learn):
    samples = 1e5 * SYSTEMS["ring"]().trajectory(300)
    X, Y = samples[:-1], samples[1:]
    assert relative_error(learn(X, Y).K, ridge(X, Y)) < 1e-6


@pytest.fixture(scope="module")
def volts(measured):
    table = np.genfromtxt(measured / "pmu_voltages.csv", delimiter=",", skip_header=1)[:, 1:]
    return 1000 * table[:, np.isfinite(table).all(axis=0)]


@every_way
def test_measured_voltages_unscaled(volts, learn):
    distinct = np.unique(volts, axis=1)
    assert distinct.shape[1] == 22
    assert relative_error(learn(distinct[:-1], distinct[1:]).K, ridge(distinct[:-1], distinct[1:])) < 1e-6


@every_way
def test_fitted_values_with_the_duplicate_columns_left_in(volts, learn):
    assert volts.shape[1] == 34
    X, Y = volts[:-1], volts[1:]
    assert relative_error(X @ learn(X, Y).K.T, X @ ridge(X, Y).T) < 1e-12


@pytest.mark.parametrize("learn", [by_pairs, by_blocks])
@pytest.mark.parametrize("shift", range(8))
def test_k_holds_wherever_the_duplicate_columns_stand(volts, shift, learn):
    """A QR solve is itself off by up to 1e-3 here, so the oracle gets each column once, with its copies' weight."""
    volts = np.roll(volts, shift, axis=1)
    distinct, places, copies = np.unique(volts, axis=1, return_inverse=True, return_counts=True)
    expected = (ridge(distinct[:-1] * np.sqrt(copies), volts[1:]) / np.sqrt(copies))[:, places.ravel()]
    assert relative_error(learn(volts[:-1], volts[1:]).K, expected) < 1e-4


@every_way
def test_small_features_keep_their_digits_beside_huge_ones(learn):
    X, Y = (each * [1e5, 1.0] for each in scattered_pairs(200))
    features, targets = Polynomial(3)(X), Polynomial(3)(Y)
    sizes = np.linalg.norm(features, axis=0)
    balance = sizes / sizes[:, None]
    found = learn(X, Y, dictionary="poly:3").K
    assert relative_error(found * balance, ridge(features, targets) * balance) < 1e-9


@pytest.mark.parametrize("channels", [3, 70])
@pytest.mark.parametrize("size", [1e16, 1e40, 1e90])
def test_duplicate_channels_still_fit_where_delta_is_lost_in_rounding(size, channels):
    X, Y = scattered_pairs(1024, channels)
    twice = size * np.hstack([X, X])
    K = by_blocks(twice, size * np.hstack([Y, Y])).K
    assert relative_error(twice @ K[:channels].T / size, X @ ridge(X, Y, 0.0).T) < 0.05


@pytest.mark.parametrize("features", [130, 521])
def test_familiar_blocks_and_a_startling_one_keep_the_factor_and_k_exact(features):
    """The first blocks and the fourth go by Householder QR, and the others by Gram sums."""
    random = np.random.default_rng(3)
    X = random.normal(size=(6, 300, features)) * np.logspace(-2, 4, features)
    X[3] *= 1e3
    X[4:] *= 1e2
    X = X.reshape(-1, features)
    Y = X[:, ::-1] + random.normal(size=X.shape)
    model = by_blocks(X, Y, 300).model()
    assert relative_error(model.K, ridge(X, Y)) < 1e-9
    assert relative_error(model.factor.T @ model.factor, X.T @ X + 1e-4 * np.eye(features)) < 1e-14
    assert not np.tril(model.factor, -1).any()
