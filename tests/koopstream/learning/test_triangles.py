import numpy as np
import pytest

from koopstream.learning import triangles


def triangle(size, seed):
    return np.asfortranarray(np.tril(np.random.default_rng(seed).normal(size=(size, size))) + size * np.eye(size))


@pytest.mark.parametrize("size", [1, 48, 49, 203])
@pytest.mark.parametrize("rows", [1, 70])
@pytest.mark.parametrize("transposed", [False, True])
def test_dividing_undoes_a_product(size, rows, transposed):
    lower, wanted = triangle(size, 0), np.random.default_rng(1).normal(size=(rows, size))
    columns = np.asfortranarray(wanted @ (lower.T if transposed else lower))
    triangles.divide(columns, lower, transposed)
    assert np.abs(columns - wanted).max() < 1e-13


@pytest.mark.parametrize("size", [1, 256, 257, 601])
def test_multiplying_gives_the_full_product(size):
    left, right = triangle(size, 0), triangle(size, 1)
    wanted = left @ right
    triangles.multiply(left, right)
    assert np.abs(left - wanted).max() < 1e-14 * size**2 and not np.triu(left, 1).any()
