"""The block path and the queue of the rank-one path give what pair-by-pair learning gives."""

import copy

import numpy as np
import pytest
from support.oracle import relative_error, ridge
from support.plants import new_stream, noisy, spans_of

from koopstream import RecursiveEDMD
from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.regression import RecursiveRidge


def pairs_of(random, count, features):
    X = random.normal(size=(count, features))
    return X, X @ random.normal(size=(features, features)) / np.sqrt(features) + 0.1 * random.normal(size=X.shape)


def one_by_one(X, Y, **options):
    regression = RecursiveRidge(X.shape[1], Y.shape[1], **options)
    for x, y in zip(X, Y, strict=True):
        assert regression.add_one(x, y)
    return regression


@pytest.mark.parametrize("forgetting", [1.0, 0.999])
@pytest.mark.parametrize("seed", range(12))
def test_k_stays_exact_as_the_data_crosses_the_border_of_the_block_path(seed, forgetting):
    """The data is familiar, then startling, then nearly dependent at a huge size, and then independent again."""
    random = np.random.default_rng(seed)
    features = int(random.choice([17, 24, 45, 131]))
    X, _ = pairs_of(random, 4000, features)
    X[1500:] *= 10.0 ** random.uniform(0, 2)
    X[2200:2500, :2] += 1e9 * random.normal(size=(300, 1))
    X[3000:3300] *= 1e9 / np.abs(X[3000:3300]).mean()
    Y = np.roll(X, 1, axis=1) + 0.1 * random.normal(size=X.shape)
    regression, whole = RecursiveRidge(features, features, 1e-4, forgetting), []
    for stop in range(400, 4001, 400):
        cut = stop - int(random.choice([0, 0, 3]))
        assert regression.add(X[stop - 400 : cut], Y[stop - 400 : cut])
        whole.append(bool(regression.unfinished()))
        assert regression.add(X[cut:stop], Y[cut:stop]) and regression.pairs == stop
        weights = np.sqrt(forgetting ** np.arange(stop))[::-1, None]
        expected = ridge(weights * X[:stop], weights * Y[:stop], 1e-4)
        # While two columns agree to seven digits or more, the oracle itself has no more than the rest.
        tolerance = 1e-5 if 2200 < stop <= 3000 else 1e-10 if forgetting == 1 else 1e-6
        assert relative_error(regression.weights(), expected) < tolerance, stop
    assert whole[2] and not whole[6] and whole[9]


@pytest.mark.parametrize("features", [20, 70, 150])
@pytest.mark.parametrize("forgetting", [0.998, 0.9999])
def test_forgetting_in_blocks_follows_the_recursion_of_single_pairs(features, forgetting):
    X, Y = pairs_of(np.random.default_rng(features), 3000, features)
    regression = RecursiveRidge(features, features, 1e-4, forgetting)
    for start in range(0, 3000, 300):
        regression.add(X[start : start + 300], Y[start : start + 300])
    assert regression.unfinished()
    (factor, K), (expected_factor, expected) = (
        regression.solution(),
        one_by_one(X, Y, delta=1e-4, forgetting=forgetting).solution(),
    )
    assert relative_error(factor, expected_factor) < 1e-12
    assert relative_error(K, expected) < 1e-8


def test_a_quiet_channel_under_forgetting_goes_pair_by_pair():
    X, Y = pairs_of(np.random.default_rng(0), 2000, 20)
    X[:, 5] *= 1e-3
    regression = RecursiveRidge(20, 20, 1e-4, 0.999)
    regression.add(X, Y)
    np.testing.assert_array_equal(regression.weights(), one_by_one(X, Y, delta=1e-4, forgetting=0.999).weights())


def test_duplicate_channels_in_large_units_go_pair_by_pair():
    X, Y = (2e5 + 100 * np.hstack([each, each[:, :5]]) for each in pairs_of(np.random.default_rng(0), 1024, 25))
    regression = RecursiveRidge(30, 30, 1e-4)
    for start in range(0, 1024, 256):
        regression.add(X[start : start + 256], Y[start : start + 256])
    np.testing.assert_array_equal(regression.weights(), one_by_one(X, Y, delta=1e-4).weights())


@pytest.mark.parametrize("forgetting", [1.0, 0.999])
@pytest.mark.parametrize("features", [19, 40])
def test_reading_saving_and_resuming_change_no_bit_of_later_results(features, forgetting, tmp_path):
    random = np.random.default_rng(features)
    unbroken, read, resumed = (RecursiveEDMD(forgetting=forgetting) for _ in range(3))
    for count in [300, 1, 7, 600, 256, 256, 3000, 1, 1, 20, 256, 1, 300]:
        X, Y = pairs_of(random, count, features)
        for each in (unbroken, read, resumed):
            each.update_many(X, Y) if count > 1 else each.update(X[0], Y[0])
        resumed.save(tmp_path / "model.npz")
        resumed = copy.deepcopy(RecursiveEDMD.load(tmp_path / "model.npz"))
        np.testing.assert_array_equal(read.model().K, resumed.K)
    np.testing.assert_array_equal(unbroken.K, read.K)
    np.testing.assert_array_equal(unbroken.model().factor, resumed.model().factor)


@pytest.mark.parametrize("every", [1, 2, 3, 16, 17])
def test_when_k_is_read_changes_no_bit_even_where_rows_start_again(every):
    random = np.random.default_rng(every)
    X, Y = (random.normal(size=(200, 11)) * 10.0 ** random.uniform(-99, 99, (200, 11)) for _ in range(2))
    X[100:], Y[100:] = pairs_of(random, 100, 11)
    regression = RecursiveRidge(11, 11, 1e-99)
    for index, (x, y) in enumerate(zip(X, Y, strict=True)):
        regression.add_one(x, y)
        if index % every == 0:
            assert np.isfinite(regression.weights()).all()
    np.testing.assert_array_equal(regression.weights(), one_by_one(X, Y, delta=1e-99).weights())


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e101])
def test_a_bad_value_leaves_an_open_stretch_as_it_was(bad):
    X, Y = pairs_of(np.random.default_rng(0), 3000, 24)
    estimator, untouched = RecursiveEDMD(), RecursiveEDMD()
    for each in (estimator, untouched):
        each.update_many(X, Y)
    spoiled = Y.copy()
    spoiled[-1, -1] = bad
    for refused in (lambda: estimator.update_many(X, spoiled), lambda: estimator.update(X[-1], spoiled[-1])):
        with pytest.raises(InputError):
            refused()
    for each in (estimator, untouched):
        each.update_many(X[:256], Y[:256])
    np.testing.assert_array_equal(estimator.K, untouched.K)


@pytest.mark.parametrize("name", ["block_triangles", "block_projected", "block_counts"])
def test_a_file_whose_open_stretch_is_unsound_is_refused(name, tmp_path):
    stream = new_stream(24)
    stream.learn(spans_of(noisy(0.5 * np.eye(24), 1000)))
    record = stream.record()
    record.arrays[name] = -record.arrays[name] if name != "block_projected" else record.arrays[name][1:]
    archive.write(tmp_path / "model.npz", record)
    with pytest.raises(InputError, match="block"):
        RecursiveEDMD.load(tmp_path / "model.npz")


def test_a_sample_that_ends_one_pair_and_starts_the_next_is_lifted_once():
    samples, calls = noisy(0.5 * np.eye(2), 101), []

    def dictionary(x):
        calls.append(x)
        return np.sin(x)

    estimator = RecursiveEDMD(dictionary)
    estimator.update(samples[0], samples[1])
    calls.clear()
    estimator.update_many(samples[1:-1], samples[2:])
    assert len(calls) == 100
    assert relative_error(estimator.K, ridge(np.sin(samples[:-1]), np.sin(samples[1:]))) < 1e-12
