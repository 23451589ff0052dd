"""Forecasts, modes and eigenfunctions against closed forms."""

import math

import numpy as np
import pytest
from support.plants import learned, new_stream, noisy, orbit, rotation, scattered_pairs

from koopstream import RecursiveEDMD


def model_of(matrix, delta=1e-14):
    """The model whose K is this matrix."""
    estimator = RecursiveEDMD(delta=delta)
    estimator.update_many(np.eye(len(matrix)), np.transpose(matrix))
    return estimator.model()


@pytest.mark.parametrize("relift", [False, True])
def test_a_forecast_is_the_orbit_without_its_start(relift):
    forecast = model_of(rotation(0.3, 0.99)).forecast([1, 2], relift=relift)
    assert forecast.values.dtype == float and not forecast.diverged
    np.testing.assert_allclose(forecast.values, orbit(rotation(0.3, 0.99), [1, 2], 51)[1:], atol=1e-10)


def test_relifting_follows_a_map_that_no_finite_k_can():
    before = np.linspace(0, 1, 50)[:, None]
    estimator = RecursiveEDMD("poly:2", delta=1e-14)
    estimator.update_many(before, 3.7 * before * (1 - before))
    path = [0.2]
    for _ in range(10):
        path.append(3.7 * path[-1] * (1 - path[-1]))
    np.testing.assert_allclose(estimator.model().forecast(0.2, 10, relift=True).values[:, 0], path[1:], atol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("relift", [False, True])
@pytest.mark.parametrize(
    ("gain", "start", "steps", "diverged"),
    [(1.5, 1, 5, False), (1.5, 1, 50, True), (1.5, 1, 5000, True), (1.0, 1e9, 50, False), (0.5, 0, 50, False)],
)
def test_divergence_is_flagged(gain, start, steps, diverged, relift):
    assert model_of([[gain]]).forecast([start], steps, relift=relift).diverged is diverged


@pytest.mark.parametrize(
    ("arguments", "keywords", "reason"),
    [
        (([1, 2, 3],), {}, "2 channel"),
        (([[1, 2], [3, 4]],), {}, "one state"),
        (([1, np.nan],), {}, "NaN"),
        (([1, 2], -1), {}, "steps"),
        (([1, 2], 2.5), {}, "steps"),
        (([1, 2], 2), {"inputs": [0, 0]}, "no inputs"),
    ],
)
def test_bad_forecast_arguments_are_named(arguments, keywords, reason):
    with pytest.raises(ValueError, match=reason):
        model_of(np.eye(2)).forecast(*arguments, **keywords)


def test_an_oscillation_in_hertz_per_second_and_damping_ratio():
    natural, damping, dt = 2 * math.pi * 1.5, 0.05, 0.01
    ringing = natural * math.sqrt(1 - damping**2)
    model = model_of(rotation(ringing * dt, math.exp(-damping * natural * dt)))
    (mode,) = model.modes(dt=dt)
    assert mode.frequency_hz == pytest.approx(ringing / (2 * math.pi))
    assert mode.growth_rate == pytest.approx(-damping * natural)
    assert mode.damping_ratio == pytest.approx(damping)
    assert model.spectral_radius == pytest.approx(math.exp(-damping * natural * dt))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("eigenvalue", "expected"),
    [
        (0.5, (0, -10 * math.log(2), 1)),
        (2.0, (0, 10 * math.log(2), -1)),
        (-0.5, (5, -10 * math.log(2), math.log(2) / math.hypot(math.log(2), math.pi))),
        (-1.0, (5, 0, 0)),
        (0.0, (0, -math.inf, 1)),
    ],
)
def test_real_eigenvalues_as_modes(eigenvalue, expected):
    (mode,) = model_of([[eigenvalue]]).modes(dt=0.1)
    assert (mode.frequency_hz, mode.growth_rate, mode.damping_ratio) == pytest.approx(expected, abs=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_pure_delay_line_has_modes_although_it_lacks_eigenvectors():
    modes = model_of(np.eye(4, k=-1)).modes()
    assert [mode.eigenvalue for mode in modes] == [0] * 4
    assert all(math.isfinite(mode.amplitude) for mode in modes)


def test_modes_are_ranked_by_their_share_of_the_data_and_have_its_shape():
    steps = np.arange(2001)
    strong, weak = np.array([3, 2j, -1, 1]), np.array([0.1j, 0.1, 0.2, -0.3j])
    samples = (np.outer(np.exp(0.9j * steps), strong) + np.outer(np.exp(0.2j * steps), weak)).real + 50
    first, second = learned(samples, dt=0.5).model().modes()
    assert (first.frequency_hz, second.frequency_hz) == pytest.approx((0.9 / math.pi, 0.2 / math.pi), rel=1e-5)
    np.testing.assert_allclose(first.shape, strong / math.sqrt(2), atol=0.01)
    np.testing.assert_allclose(second.shape, 1j * weak / math.sqrt(2), atol=0.001)
    raw = learned(samples - 50, raw=True).model().modes()[0]
    assert raw.amplitude == pytest.approx(math.sqrt(np.mean(np.abs(strong) ** 2) / 2), rel=0.01)


def test_the_residual_tells_a_true_mode_from_noise():
    samples = np.hstack([orbit(rotation(0.3), [1, 0], 400), noisy(0.0, 400)])
    model = learned(samples).model()
    residuals = {mode.frequency_hz > 0 and abs(mode.eigenvalue) > 0.9: mode for mode in model.modes(samples=samples)}
    assert residuals[True].residual < 1e-3
    assert residuals[False].residual == pytest.approx(1, abs=0.1)
    assert model.modes()[0].residual is None


def test_the_constant_features_eigenvalue_is_left_out():
    model = learned(orbit(np.array([[0.9]]), [1], 60) + 5, delta=1e-12).model()
    assert model.K.shape == (2, 2)
    np.testing.assert_allclose(model.eigenvalues, [0.9])


@pytest.mark.parametrize("raw", [True, False])
def test_eigenfunctions_are_the_known_ones_of_a_slow_manifold(raw):
    """x′ = 0.9x, y′ = 0.5y + x² has x for 0.9, x² for 0.81 and y − x²/0.31 for 0.5."""
    before, _ = scattered_pairs(300)
    x, y = before.T
    after = np.column_stack([0.9 * x, 0.5 * y + x**2])
    if raw:
        estimator = RecursiveEDMD(lambda point: [*point, point[0] ** 2], delta=1e-12)
        estimator.update_many(before, after)
    else:
        estimator = new_stream(2, dictionary="poly:2", delta=1e-12)
        estimator.learn(np.stack([before, after], axis=1))
    model = estimator.model()
    for eigenvalue, expected in {0.9: x, 0.81: x**2, 0.5: y - x**2 / 0.31}.items():
        index = np.abs(model.eigenvalues - eigenvalue).argmin()
        assert model.eigenvalues[index] == pytest.approx(eigenvalue)
        found = model.eigenfunctions(before)[:, index]
        np.testing.assert_allclose(found / found[0], expected / expected[0], atol=1e-6)


def test_densities_come_from_the_right_eigenvectors():
    model = model_of([[0.9, 0.4], [0, 0.5]])
    vectors = model.densities(np.eye(2))
    np.testing.assert_allclose(vectors / vectors[0], [[1, 1], [0, -1]], atol=1e-9)
