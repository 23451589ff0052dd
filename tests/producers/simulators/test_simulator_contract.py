"""What holds for every simulator."""

from itertools import islice

import numpy as np
import pytest

from koopstream import Settings
from producers.simulators.systems import SYSTEMS

every_system = pytest.mark.parametrize("kind", SYSTEMS.values(), ids=SYSTEMS)
PAPERS = ("vdp", "ring", "burgers")  # these have no noise
the_papers_systems = pytest.mark.parametrize("kind", [SYSTEMS[name] for name in PAPERS], ids=PAPERS)


@every_system
@pytest.mark.parametrize("steps", [0, 1, 261, 262, 654, 655, 1023, 1024, 2100])
def test_a_run_is_the_start_and_so_many_steps_of_the_endless_one(kind, steps):
    system = kind(seed=3)
    run = system.trajectory(steps)
    assert run.shape == (steps + 1, len(system.channels))
    assert all(len(block) and block.dtype == np.float64 for block in system.samples(steps))
    endless = np.concatenate(list(islice(system.samples(None), 10)))
    np.testing.assert_array_equal(run, endless[: steps + 1])


@every_system
def test_channels_have_distinct_names_and_one_unit_each(kind):
    system = kind()
    assert len(set(system.channels)) == len(system.channels)
    assert system.units is None or len(system.units) == len(system.channels)


@every_system
def test_the_seed_alone_decides_the_samples(kind):
    np.testing.assert_array_equal(kind(seed=1).trajectory(20), kind(seed=1).trajectory(20))
    assert not np.allclose(kind(seed=1).trajectory(20), kind(seed=2).trajectory(20))


@the_papers_systems
def test_settings_are_the_papers_whatever_the_seed(kind):
    settings = Settings.from_map(kind(seed=0).settings())
    assert settings.raw and settings.delta == 1e-4
    assert settings == Settings.from_map(kind(seed=7).settings())


@the_papers_systems
def test_halving_dt_samples_the_same_solution_twice_as_often(kind):
    coarse, fine = kind(seed=1).trajectory(700), kind(seed=1, dt=kind.dt / 2).trajectory(1400)
    np.testing.assert_allclose(coarse, fine[::2], atol=1e-4)


@every_system
def test_a_reader_may_overwrite_the_blocks_that_it_is_given(kind):
    blocks = []
    for block in kind().samples(2100):
        blocks.append(block.copy())
        block[...] = np.nan
    np.testing.assert_array_equal(np.concatenate(blocks), kind().trajectory(2100))


@the_papers_systems
def test_a_long_run_stays_finite_and_clear_of_denormal_numbers(kind):
    # 10,000 s: the slowest Burgers mode would fall to e⁻⁹⁸⁷.
    for block in kind(seed=1, dt=2.0).samples(5000):
        sizes = np.abs(block[block != 0])
        assert ((sizes < 10) & (sizes**4 > np.finfo(float).tiny)).all()


@every_system
@pytest.mark.parametrize(
    "given", [{"seed": -1}, {"seed": 0.5}, {"dt": 0}, {"dt": -1.0}, {"dt": np.nan}, {"dt": np.inf}, {"dt": 1e50}]
)
def test_a_bad_seed_or_dt_is_refused_by_name(kind, given):
    with pytest.raises(ValueError, match=next(iter(given))):
        kind(**given)


@every_system
def test_negative_steps_are_refused_at_the_call(kind):
    with pytest.raises(ValueError, match="steps"):
        kind().samples(-1)
