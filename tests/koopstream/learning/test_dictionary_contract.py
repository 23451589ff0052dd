"""What holds for every dictionary, and each one's own formula."""

import pickle

import numpy as np
import pytest
from support.oracle import relative_error, ridge
from support.plants import scattered_pairs

from koopstream import RBF, Fourier, Linear, Model, Polynomial, RecursiveEDMD

CENTRES = np.random.default_rng(1).uniform(-1, 1, (9, 2))


def waves(x):
    return [np.sin(x[0]), np.cos(x[1]), x[0] * x[1], x[1]]


DICTIONARIES = {
    "none": None,
    "linear": Linear(),
    "polynomial": Polynomial(3),
    "named": "poly:2",
    "given centres": RBF(CENTRES, 0.7),
    "chosen centres": RBF(9),
    "fourier": Fourier(11, 1.0, seed=3),
    "function": waves,
}
X, Y = scattered_pairs(260)


@pytest.fixture(params=DICTIONARIES.values(), ids=DICTIONARIES)
def dictionary(request):
    return request.param


def fitted(dictionary, rows=slice(None)):
    estimator = RecursiveEDMD(dictionary)
    estimator.update_many(X[rows], Y[rows])
    return estimator


def test_k_and_c_are_the_batch_ridge_solves(dictionary):
    estimator = fitted(dictionary)
    features = estimator.model().lift(X)
    assert relative_error(estimator.K, ridge(features, estimator.model().lift(Y))) < 1e-9
    assert relative_error(features @ estimator.C.T, features @ ridge(features, X).T) < 1e-4  # picked rows skip δ


def test_single_pairs_give_the_same_k_as_a_block(dictionary):
    estimator = RecursiveEDMD(dictionary)
    for x, y in zip(X, Y, strict=True):
        estimator.update(x, y)
    assert estimator.pairs == len(X)
    assert relative_error(estimator.K, fitted(dictionary).K) < 1e-9


def test_one_point_lifts_like_a_row_of_many(dictionary):
    model = fitted(dictionary).model()
    np.testing.assert_allclose(model.lift(X[5]), model.lift(X)[5], atol=1e-14)


def test_forecasts_follow_their_formulas(dictionary):
    model = fitted(dictionary).model()
    powers = [model.C @ np.linalg.matrix_power(model.K, step) @ model.lift(X[0]) for step in range(1, 7)]
    np.testing.assert_allclose(model.forecast(X[0], 6).values, powers, atol=1e-9)
    path = [X[0]]
    for _ in range(6):
        path.append(model.C @ model.K @ model.lift(path[-1]))
    np.testing.assert_allclose(model.forecast(X[0], 6, relift=True).values, path[1:], atol=1e-9)


@pytest.mark.parametrize("cut", [1, 120, 230])
def test_a_loaded_estimator_goes_on_exactly(dictionary, cut, tmp_path):
    original = fitted(dictionary, slice(cut))
    original.save(tmp_path / "model")
    function = dictionary if dictionary is waves else None
    loaded = RecursiveEDMD.load(tmp_path / "model", function)
    np.testing.assert_array_equal(Model.load(tmp_path / "model", function).lift(X), original.model().lift(X))
    for estimator in (original, loaded):
        estimator.update_many(X[cut:], Y[cut:])
    assert loaded.pairs == len(X)
    np.testing.assert_array_equal(loaded.K, original.K)
    np.testing.assert_array_equal(loaded.C, original.C)


def test_an_estimator_can_be_handed_to_another_process(dictionary):
    original = fitted(dictionary, slice(220))
    twin = pickle.loads(pickle.dumps(original))
    twin.update_many(X[220:], Y[220:])
    assert (original.pairs, twin.pairs) == (220, 260)
    assert relative_error(twin.model().K, fitted(dictionary).K) < 1e-9


@pytest.mark.parametrize("name", [name for name in DICTIONARIES if name != "chosen centres"])
def test_merged_parts_equal_the_whole(name):
    dictionary = DICTIONARIES[name]
    merged, whole = RecursiveEDMD(dictionary), fitted(dictionary)
    for rows in (slice(2), slice(2, 3), slice(3, 250)):
        merged.merge(fitted(dictionary, rows))
    merged.update_many(X[250:], Y[250:])
    assert merged.pairs == len(X)
    assert relative_error(merged.K, whole.K) < 1e-9
    assert relative_error(merged.C, whole.C) < 1e-9


@pytest.mark.parametrize("cut", [30, 230])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_block_with_one_bad_value_is_refused_whole(dictionary, cut, bad):
    estimator, untouched = fitted(dictionary, slice(cut)), fitted(dictionary, slice(cut))
    spoiled = Y[cut:].copy()
    spoiled[-1, 1] = bad
    with pytest.raises(ValueError, match=r"NaN|infinity|overflow"):
        estimator.update_many(X[cut:], spoiled)
    for each in (estimator, untouched):
        each.update_many(X[cut:], Y[cut:])
    assert estimator.pairs == len(X)
    np.testing.assert_array_equal(estimator.K, untouched.K)


def test_monomials_come_by_degree_and_then_in_lexical_order():
    assert Polynomial(3)([2, 3]).tolist() == [2, 3, 4, 6, 9, 8, 12, 18, 27]
    assert Polynomial(2)([2, 3, 5]).tolist() == [2, 3, 5, 4, 6, 10, 9, 15, 25]
    assert Polynomial(2)(np.empty((0, 2))).shape == (0, 5)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_rbfs_are_the_papers_gaussians_wherever_the_origin_is(offset):
    expected = np.exp(-((X[:, None] - CENTRES) ** 2).sum(axis=2) / 0.3**2)
    np.testing.assert_allclose(RBF(CENTRES + offset, 0.3)(X + offset), expected, atol=1e-8 if offset else 1e-13)


def test_one_distant_centre_does_not_spoil_the_others():
    features = RBF(np.vstack([CENTRES, [1e12, 1e12]]), 0.3)(X)
    np.testing.assert_allclose(features[:, :-1], RBF(CENTRES, 0.3)(X), atol=1e-13)


def test_fourier_features_approach_the_gaussian_kernel():
    features = Fourier(20_000, 0.8)(X[:12])
    kernel = np.exp(-((X[:12, None] - X[:12]) ** 2).sum(axis=2) / 0.8**2)
    np.testing.assert_allclose(features @ features.T, kernel, atol=0.04)


def test_a_function_is_asked_for_at_loading(tmp_path):
    fitted(waves).save(tmp_path / "own.npz")
    fitted("poly:2").save(tmp_path / "built-in.npz")
    for load in (RecursiveEDMD.load, Model.load):
        with pytest.raises(ValueError, match="pass it as dictionary="):
            load(tmp_path / "own.npz")
        with pytest.raises(ValueError, match="holds its own dictionary"):
            load(tmp_path / "built-in.npz", waves)


@pytest.mark.parametrize("delta", [1e-4, "auto"])
@pytest.mark.parametrize("result", [[np.nan, 1.0], [1j, 1.0], [[1.0, 2.0]], 1.0, None, "ab"])
def test_a_functions_bad_result_is_refused_at_once(result, delta):
    estimator = RecursiveEDMD(lambda x: result if x[0] == 7 else x, delta)
    estimator.update([1, 2], [2, 1])
    with pytest.raises(ValueError, match=r"dictionary|not finite"):
        estimator.update([1, 2], [7, 1])
    assert estimator.pairs == 1


def test_a_function_may_change_its_argument_and_reuse_its_result():
    buffer = np.empty(2)

    def doubled(x):
        x *= 2
        buffer[:] = x
        return buffer

    assert relative_error(fitted(doubled).K, ridge(2 * X, 2 * Y)) < 1e-12
    np.testing.assert_array_equal(X, scattered_pairs(260)[0])
