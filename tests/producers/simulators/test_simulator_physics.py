"""Each simulator against what is known of its equation."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from koopstream import RBF, RecursiveEDMD
from producers.simulators.burgers import Burgers
from producers.simulators.grid import Grid
from producers.simulators.ring import Ring
from producers.simulators.vanderpol import VanDerPol


def test_van_der_pol_cycle_has_the_amplitude_and_period_of_the_perturbation_series():
    mu, dt = 0.2, 0.005
    x = VanDerPol(dt=dt).trajectory(40_000)[25_000:, 0]
    rising = np.flatnonzero((x[:-1] < 0) & (x[1:] >= 0))
    crossings = dt * (rising + x[rising] / (x[rising] - x[rising + 1]))
    assert x.max() == pytest.approx(2 + mu**2 / 96, abs=1e-5)
    assert np.diff(crossings) == pytest.approx(2 * np.pi * (1 + mu**2 / 16 - 5 * mu**4 / 3072), abs=1e-5)


@pytest.mark.parametrize(("mu", "dt", "start"), [(0, 1.0, (1, 0)), (0.2, 0.05, (9, -9)), (10, 0.5, (0.5, 0.5))])
def test_van_der_pol_follows_an_adaptive_solver_when_stiff_coarse_or_far_out(mu, dt, start):
    def slope(_, x):
        return x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]

    exact = solve_ivp(slope, (0, 40 * dt), start, "LSODA", dt * np.arange(41), rtol=1e-10, atol=1e-12).y.T
    np.testing.assert_allclose(VanDerPol(dt=dt, mu=mu, start=start).trajectory(40), exact, atol=1e-4)


@pytest.mark.parametrize(("count", "damping"), [(100, 2.0), (7, 0.0), (4, 0.5)])
def test_ring_steps_by_the_exponential_of_its_full_matrix(count, damping):
    identity = np.eye(count)
    laplacian = 2 * identity - np.roll(identity, 1, 0) - np.roll(identity, -1, 0)
    step = expm(0.1 * np.block([[0 * identity, identity], [-laplacian, -damping * identity]]))
    run = Ring(oscillators=count, damping=damping).trajectory(2100)
    np.testing.assert_allclose(run[1:], run[:-1] @ step.T, atol=1e-12)


def test_ring_has_its_closed_form_eigenvalues():
    # One trajectory cannot show a repeated eigenvalue twice, so the map is fitted to first steps from many starts.
    pairs = np.array([Ring(seed, oscillators=12).trajectory(1) for seed in range(30)])
    found = np.linalg.eigvals(np.linalg.lstsq(pairs[:, 0], pairs[:, 1])[0])
    root = np.sqrt(1 - (2 - 2 * np.cos(2 * np.pi * np.arange(12) / 12)) + 0j)
    distances = np.abs(found[:, None] - np.exp(0.1 * np.concatenate([-1 + root, -1 - root])))
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-6


@pytest.mark.parametrize(("points", "tolerance"), [(100, 1e-3), (400, 1e-4)])
def test_burgers_meets_the_cole_hopf_solution(points, tolerance):
    exact = [[0.17606, 0.43537, 0.67779], [0.08553, 0.21354, 0.32886]]  # t = 0.4 and 1; x = 0.10, 0.25 and 0.40
    run = Burgers(points=points).trajectory(50)
    np.testing.assert_allclose(run[[20, 50]][:, [points // 10, points // 4, 2 * points // 5]], exact, atol=tolerance)


@pytest.mark.parametrize("seed", range(4))
def test_burgers_keeps_the_maximum_principle_at_the_lowest_viscosity_allowed(seed):
    peaks = np.abs(Burgers(seed, viscosity=0.005).trajectory(300)).max(axis=1)
    assert peaks[0] <= 1
    assert (np.diff(peaks) <= 1e-12).all()


@pytest.mark.parametrize(
    ("kind", "given", "message"),
    [
        (VanDerPol, {"mu": -0.1}, "mu must be at least 0"),
        (VanDerPol, {"mu": np.nan}, "mu must be a finite number"),
        (VanDerPol, {"mu": 1e308}, "lower dt or mu"),
        (VanDerPol, {"start": (1e200, 0)}, "nearer the origin"),
        (VanDerPol, {"start": (1, 2, 3)}, "two numbers"),
        (VanDerPol, {"start": (1, np.inf)}, "start holds infinity"),
        (Ring, {"damping": -1}, "damping must be at least 0"),
        (Ring, {"damping": 1e300}, "lower dt or damping"),
        (Ring, {"oscillators": 2}, "oscillators must be a whole number from 3"),
        (Burgers, {"viscosity": 0}, "viscosity must be a positive"),
        (Burgers, {"viscosity": 0.001}, "at least 500 points"),
        (Burgers, {"points": 50_000}, "lower dt, viscosity or points"),
    ],
)
def test_unstable_or_meaningless_parameters_are_refused_with_the_remedy(kind, given, message):
    with pytest.raises(ValueError, match=message):
        kind(**given)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "steps", "most"), [(VanDerPol, 2500, 1 / 500), (Ring, 350, 1 / 5)])
def test_the_presets_beat_persistence_even_with_a_model_40_pairs_old(kind, steps, most, seed):
    system = kind(seed)
    run, centres = system.trajectory(steps), system.settings().get("centres")
    estimator = RecursiveEDMD(centres and RBF(centres, 0.3))
    errors = []
    for now in range(steps - 149, steps - 49):
        learned = run[estimator.pairs : now - 40 + 1]
        estimator.update_many(learned[:-1], learned[1:])
        truth = run[now + 1 : now + 51]
        errors.append(
            [np.mean((guess - truth) ** 2) for guess in (estimator.model().forecast(run[now]).values, run[now])]
        )
    mse, persistence = np.mean(errors, axis=0)
    assert mse < most * persistence


def slowest_mode(samples, dt):
    """Its damped frequency and damping ratio, by least squares on two delays of the three independent channels."""
    x = samples[:, :3] - samples[:, :3].mean(axis=0)
    step = np.linalg.lstsq(np.hstack([x[1:-1], x[:-2]]), np.hstack([x[2:], x[1:-1]]))[0]
    rate = min((each for each in np.log(np.linalg.eigvals(step)) / dt if each.imag > 0), key=abs)
    return rate.imag / (2 * np.pi), -rate.real / abs(rate)


def test_the_grid_swings_with_the_frequency_and_damping_that_it_calls_true():
    grid = Grid(period=10_000, noise=0)
    run = grid.trajectory(100_000)
    for first, last, damping in ((0, 2200, 0.08), (3200, 5200, 0.01), (6200, 10_000, 0.08)):
        frequency, found = slowest_mode(run[10 * first : 10 * last], grid.dt)
        assert grid.true_damping([first, last, first + grid.period]) == pytest.approx(damping)
        assert frequency == pytest.approx(grid.true_frequency(first), rel=0.01)
        assert found == pytest.approx(damping, abs=3 * np.sqrt(damping / (2 * np.pi * frequency * (last - first))))


def test_the_grids_machines_only_trade_power_so_their_total_shows_the_sensor_noise_alone():
    assert Grid(noise=0).trajectory(500).sum(axis=1) == pytest.approx(2640)
    assert Grid(noise=3).trajectory(5000).sum(axis=1).std() == pytest.approx(3 * np.sqrt(4), rel=0.05)
