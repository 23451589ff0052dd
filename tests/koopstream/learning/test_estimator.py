"""What `RecursiveEDMD` takes, what it refuses, and what it keeps."""

import subprocess
import sys
import tracemalloc
from decimal import Decimal

import numpy as np
import pytest
from support.oracle import relative_error, ridge
from support.plants import scattered_pairs

from koopstream import RBF, RecursiveEDMD

X, Y = (np.round(8 * each) + 8 for each in scattered_pairs(30, 3))  # exact in every type


def started(*arguments, **options):
    estimator = RecursiveEDMD(*arguments, **options)
    estimator.update_many(X, Y)
    return estimator


def read_only(array):
    return np.broadcast_to(array, array.shape)


def misaligned(array):
    return np.frombuffer(bytearray(b"\0" + array.tobytes()), offset=1).reshape(array.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "integer": lambda array: array.astype(int),
    "unsigned": lambda array: array.astype(np.uint8),
    "float32": lambda array: array.astype(np.float32),
    "big-endian": lambda array: array.astype(">f8"),
    "decimal": np.vectorize(Decimal, otypes=[object]),
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "reversed": lambda array: array[..., ::-1].copy()[..., ::-1],
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "misaligned": misaligned,
    "nothing masked": np.ma.array,
}


@pytest.mark.parametrize("dictionary", [None, "poly:2"])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_real_numbers_gives_the_same_k(form, dictionary):
    estimator = RecursiveEDMD(dictionary)
    for x, y in zip(X[:10], Y[:10], strict=True):
        estimator.update(form(x), form(y))
    estimator.update_many(form(X[10:]), form(Y[10:]))
    np.testing.assert_array_equal(estimator.K, started(dictionary).K)


def test_a_scalar_is_a_sample_of_one_channel():
    estimator = RecursiveEDMD(delta=1.0)
    estimator.update(2, 1.0)
    assert estimator.K.item() == pytest.approx(2 / 5)


BAD_SAMPLES = [
    (np.ones(2), "shape|channels"),
    (np.ones(4), "shape|channels"),
    (np.ones((3, 1)), "shape"),
    (np.ones((2, 3)), "update_many"),
    (np.array([]), "shape|channels"),
    (np.array([1, np.nan, 1]), r"NaN at \[1\]"),
    (np.array([1, 1, -np.inf]), r"infinity at \[2\]"),
    (np.array([1, 1, 1e101]), "overflow"),
    (np.ones(3, dtype=complex), "complex"),
    (np.array([1, 1, np.complex128(1j)], dtype=object), "real numbers"),
    (np.ma.array(np.ones(3), mask=[0, 1, 0]), "masked"),
    (["1", "2", "3"], "real numbers"),
    ([1, None, 3], "real numbers"),
    ([1, [2], 3], "real numbers"),
    ([1, 10**400, 3], "real numbers"),
    ({"a": 1}, "real numbers"),
]


@pytest.mark.parametrize("options", [{}, {"dictionary": "poly:2"}, {"forgetting": 0.9}], ids=str)
@pytest.mark.parametrize(("bad", "reason"), BAD_SAMPLES)
def test_a_refused_pair_leaves_no_trace(bad, reason, options):
    estimator, untouched = started(**options), started(**options)
    for pair in ((bad, Y[0]), (X[0], bad)):
        with pytest.raises(ValueError, match=reason):
            estimator.update(*pair)
    for each in (estimator, untouched):
        each.update(X[1], Y[2])
    assert estimator.pairs == 31
    np.testing.assert_array_equal(estimator.K, untouched.K)


@pytest.mark.parametrize("delta", [1e-4, "auto"])
def test_a_refused_first_pair_does_not_fix_the_size(delta):
    estimator = RecursiveEDMD("poly:3", delta)
    with pytest.raises(ValueError, match="overflow"):
        estimator.update([1e60, 1], [1, 1])
    with pytest.raises(ValueError, match="no pair"):
        estimator.model()
    estimator.update([1], [2])
    assert estimator.K.shape == (3, 3)


def test_a_large_block_is_refused_whole_too():
    before, after = scattered_pairs(300, 130)
    estimator = RecursiveEDMD()
    estimator.update_many(before, after)
    with pytest.raises(ValueError, match="overflow"):
        estimator.update_many(before, after * np.where(np.arange(300) == 299, 1e150, 1)[:, None])
    assert estimator.pairs == 300
    assert relative_error(estimator.K, ridge(before, after)) < 1e-12


def test_blocks_must_match_and_may_be_empty():
    estimator = started()
    for before, after in ((X, Y[1:]), (X[0], Y[0]), (X[:, :2], Y), (X.T, Y.T)):
        with pytest.raises(ValueError, match=r"shape|channels"):
            estimator.update_many(before, after)
    estimator.update_many(X[:0], Y[:0])
    assert estimator.pairs == 30


def test_too_many_features_are_refused_with_their_count():
    with pytest.raises(ValueError, match=r"4,504,500 features.*transposed"):
        RecursiveEDMD("poly:2").update(np.ones(3000), np.ones(3000))


def test_what_was_taken_out_does_not_follow_later_pairs():
    estimator = started()
    K, model = estimator.K, estimator.model()
    estimator.K[...] = 0
    estimator.update(X[0], Y[5])
    for taken in (K, model.K):
        assert relative_error(taken, ridge(X, Y)) < 1e-12
    assert relative_error(estimator.K, ridge(X[[*range(30), 0]], Y[[*range(30), 5]])) < 1e-12
    with pytest.raises(ValueError, match="read-only"):
        model.K[0, 0] = 1


def test_merging_leaves_the_other_alone():
    merged, other = RecursiveEDMD(), started()
    merged.merge(other)
    merged.merge(RecursiveEDMD())
    merged.update(X[0], Y[5])
    assert (merged.pairs, other.pairs) == (31, 30)
    np.testing.assert_array_equal(other.K, started().K)


@pytest.mark.parametrize(
    ("mine", "theirs", "reason"),
    [
        ({}, {"delta": 1.0}, "delta"),
        ({}, {"dictionary": "poly:2"}, "dictionary"),
        ({"dictionary": RBF(X[:4], 5)}, {"dictionary": RBF(X[1:5], 5)}, "dictionary"),
        ({"dictionary": np.sin}, {"dictionary": np.cos}, "dictionary"),
        ({"forgetting": 0.9}, {"forgetting": 0.9}, "forgetting"),
        ({"dictionary": "rbf:4"}, {"dictionary": "rbf:4"}, "warm-up"),
    ],
)
def test_what_cannot_be_merged_exactly_is_refused(mine, theirs, reason):
    estimator = started(**mine)
    with pytest.raises(ValueError, match=reason):
        estimator.merge(started(**theirs))
    np.testing.assert_array_equal(estimator.K, started(**mine).K)


@pytest.mark.parametrize("dictionary", [None, "poly:2"])
def test_memory_does_not_grow_with_the_pairs(dictionary):
    estimator = started(dictionary)
    estimator.update(X[0], Y[0])
    tracemalloc.start()
    try:
        for _ in range(5000):
            estimator.update(X[0], Y[0])
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 20_000  # under four bytes a pair


def test_a_second_process_compiles_nothing():
    started().update(X[0], Y[0])
    program = """
import numpy as np
from koopstream import RecursiveEDMD
from koopstream.learning import kernel
estimator = RecursiveEDMD()
estimator.update_many(np.eye(3), np.asfortranarray(np.ones((3, 3))))
estimator.update(np.ones(3), np.ones(3))
estimator.update(np.ones(6)[::2], np.broadcast_to(1.0, 3))
for function in (kernel.fold, kernel.flush):
    print(sum(function.stats.cache_hits.values()), sum(function.stats.cache_misses.values()))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.split() == ["1", "0", "1", "0"]
