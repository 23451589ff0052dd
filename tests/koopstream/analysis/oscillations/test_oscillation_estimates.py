import numpy as np
import pytest
from scipy.signal import butter, lfilter
from support.resonances import found, mode, resonance, track

from koopstream.analysis.oscillations.moments import Embedding, moments_of
from koopstream.analysis.oscillations.octaves import Stretch
from producers.simulators.vanderpol import VanDerPol

TURN = 2 * np.pi * np.arange(4000)


def assert_is(oscillation, frequency, damping):
    """The truth is within twice the 90% intervals, which is over three standard errors."""
    assert abs(oscillation.frequency_hz - frequency) < np.ptp(oscillation.frequency_interval_hz)
    assert abs(oscillation.damping_ratio - damping) < np.ptp(oscillation.damping_interval) < damping * 1.5


def test_the_moments_equal_the_sums_over_whole_windows():
    random = np.random.default_rng(0)
    values, valid, weights = random.normal(size=(200, 2)), random.random(200) > 0.03, np.repeat([0.5, 1.0], [90, 101])
    moments = moments_of(Stretch(values, valid, 2, 0), Embedding(None, np.zeros(2), 2, 4), weights)
    whole = [first for first in range(191) if valid[first : first + 10].all()]
    windows = np.array([values[first : first + 10].ravel() for first in whole])
    assert moments.gram == pytest.approx(windows.T * weights[whole] @ windows)
    assert moments.total == pytest.approx(weights[whole] @ windows)


def test_sensor_noise_is_not_taken_for_damping_and_the_intervals_are_honest():
    records = [found(resonance(seed, 0.05, 0.04, 6000, noise=0.5), band=(8, 9)) for seed in range(40)]
    dampings = np.array([record[0].damping_ratio for record in records])
    assert dampings.mean() == pytest.approx(0.04, rel=0.1)
    assert dampings.std() < 1.5 * np.sqrt(0.04 / (2 * np.pi * 0.05 * 6000))
    assert 0.8 <= np.mean([low < 0.04 < high for low, high in (r[0].damping_interval for r in records)]) <= 0.975
    assert sum(len(record) - 1 for record in records) <= 4


@pytest.mark.parametrize("kind", ["white", "walk", "trend", "steps", "rounded ramp", "low-pass", "constant"])
def test_what_does_not_oscillate_gives_nothing(kind):
    random = np.random.default_rng(1)
    noise = random.normal(size=(5000, 2))
    tracker, alarms = track(
        {
            "white": noise,
            "walk": noise.cumsum(axis=0),
            "trend": noise + np.linspace(0, 10, 5000)[:, None] ** 2,
            "steps": (noise * (random.random(noise.shape) < 0.003)).cumsum(axis=0),
            "rounded ramp": np.round(0.0137 * np.arange(5000), 2),
            "low-pass": lfilter(*butter(4, 0.2), noise, axis=0),
            "constant": np.full(5000, 230.0),
        }[kind]
    )
    assert (tracker.oscillations(), alarms) == ([], [])


@pytest.mark.parametrize("frequency", [0.004, 0.1, 0.25, 0.47])
def test_a_pure_sine_on_an_offset_is_exact_and_has_no_alias(frequency):
    (only,) = found(1e5 + 3 * np.sin(frequency * TURN), dt=0.5)
    assert only.frequency_hz == pytest.approx(2 * frequency, rel=1e-4)
    assert only.damping_ratio == pytest.approx(0, abs=1e-4)
    assert only.amplitude == pytest.approx(3 / np.sqrt(2), rel=0.02)


@pytest.mark.parametrize("damping", [-0.005, 0.01, 0.1, 0.2])
def test_a_ring_down_without_noise_is_exact(damping):
    (only,) = found(np.exp(0.02 * TURN * (1j - damping / np.sqrt(1 - damping**2))).real)
    assert (only.frequency_hz, only.damping_ratio) == pytest.approx((0.02, damping), rel=0.01)


def test_a_limit_cycle_has_its_harmonics_marked():
    cycle, *harmonics = found(VanDerPol().trajectory(3000), dt=0.05)
    assert cycle.frequency_hz == pytest.approx((1 - 0.2**2 / 16) / (2 * np.pi), rel=1e-3)
    assert cycle.harmonic_of is None
    assert [each.frequency_hz / each.harmonic_of for each in harmonics] == pytest.approx([3, 5], rel=0.01)


def test_two_resonances_at_a_whole_ratio_are_not_harmonics():
    rows = resonance(1, 0.04, 0.02, 8000, (1, 0.5)) + resonance(2, 0.08, 0.02, 8000, (0.3, -0.7))
    assert [each.harmonic_of for each in found(rows)] == [None, None]


def test_close_modes_are_told_apart_by_their_shapes():
    rows = resonance(1, 0.05, 0.05, 20_000, (1, 1, 0.2)) + resonance(2, 0.052, 0.05, 20_000, (1, -1, 0.5))
    lower, upper = sorted(found(rows), key=lambda each: each.frequency_hz)
    assert_is(lower, 0.05, 0.05)
    assert_is(upper, 0.052, 0.05)


def test_the_shape_is_in_the_users_units_and_strongest_compares_channels_of_one_kind():
    rows = resonance(0, 0.05, 0.03, 8000, (1, 2j, -1), noise=0.01) * [1, 1, 1000]
    rows[:, 1] += np.linspace(0, 30, 8000)  # as a share of its variance, this channel swings the least
    for options in ({"units": ["kV", "kV", "A"]}, {}):
        (only,) = found(rows + np.array([400, 400, 0]) + np.outer(np.linspace(0, 1, 8000), [0, 0, 2000]), **options)
        assert only.channel == "c1"
        assert only.shape / only.amplitude == pytest.approx([-0.5j, 1, 500j], rel=0.03)
        assert only.amplitude == pytest.approx(2 * rows[:, 0].std(), rel=0.05)


@pytest.mark.parametrize("fault", ["scattered", "dead", "late", "stuck", "held", "meter", "empty"])
def test_a_faulty_channel_does_not_hide_the_mode(fault):
    rows = resonance(3, 0.01, 0.03, 20_000, (1, 1j, 0.5))
    if fault == "scattered":
        rows[np.random.default_rng(0).random(rows.shape) < 0.3] = np.nan
    else:
        column, index = rows[:, 0], np.arange(len(rows))
        rows[:, 0] = {
            "dead": np.where(index < 6000, column, np.nan),
            "late": np.where(index > 9000, column, np.nan),
            "stuck": column[np.minimum(index, 7000)],
            "held": column[index - index % 5],
            "meter": np.abs(np.random.default_rng(0).normal(size=len(rows))).cumsum(),
            "empty": np.nan,
        }[fault]
    (only,) = found(rows)
    assert_is(only, 0.01, 0.03)


def test_many_short_episodes_add_up():
    random = np.random.default_rng(0)
    episodes = random.permutation(resonance(0, 0.06, 0.04, 20_000).reshape(-1, 40)) + random.normal(size=(500, 1))
    (only,) = found(episodes.ravel(), starts=np.arange(20_000) % 40 == 0)
    assert_is(only, 0.06, 0.04)


def test_lost_rows_that_the_times_show_do_not_break_the_slow_octaves():
    kept = np.flatnonzero(np.random.default_rng(0).random(30_000) > 0.03)
    rows = resonance(0, 0.004, 0.04, 30_000)[kept]
    (only,) = found(rows, starts=np.diff(kept, prepend=-1) > 1, times=kept * 2.0, dt=2.0)
    assert_is(only, 0.002, 0.04)


def test_inputs_are_taken_out_and_the_plant_they_drive_is_found():
    random = np.random.default_rng(0)
    drive = random.normal(size=4000) + 5 * np.sin(0.13 * TURN)
    pole = np.exp(2 * np.pi * 0.05 * (1j - 0.04))
    response = lfilter([1], np.poly([pole, pole.conjugate()]).real, drive) + random.normal(size=4000)
    assert len(found(response)) == 2
    (only,) = found(np.column_stack([drive, response]), inputs=[0])
    assert_is(only, 0.05, 0.04)
    assert (only.channel, only.shape.shape) == ("c1", (1,))


def test_an_inputs_dead_time_is_no_oscillation():
    drive, noise = np.random.default_rng(0).normal(size=(2, 3000))
    response = lfilter([0] * 20 + [0.2], [1, -0.9], drive) + 0.01 * noise
    tracker, alarms = track(np.column_stack([drive, response]), inputs=[0])
    assert (tracker.oscillations(), alarms) == ([], [])


def test_one_oscillating_channel_is_found_among_many():
    rows = np.random.default_rng(0).normal(size=(3000, 100))
    rows[:, 17:18] += resonance(0, 0.05, 0.03, 3000, (2,))
    (only,) = found(rows, band=(8, 9))
    assert_is(only, 0.05, 0.03)
    assert only.channel == "c17"


def test_a_wide_field_is_sketched_and_keeps_its_shape():
    shape = np.exp(-(((np.arange(20_000) - 7000) / 3000) ** 2) + 1j * np.arange(20_000) / 2000)
    (only,) = found(np.outer(np.exp(0.06j * TURN[:192]), shape).real)
    assert only.frequency_hz == pytest.approx(0.06, rel=1e-3)
    assert only.shape == pytest.approx(shape / shape[int(only.channel[1:])] / np.sqrt(2), abs=0.03)


def test_a_drifting_tone_is_one_row_at_its_present_frequency():
    index = np.arange(20_000)
    rows = np.sin(2 * np.pi * 0.05 * index * (1 + index / 400_000)) + 0.1 * np.random.default_rng(0).normal(size=20_000)
    (only,) = found(rows)
    assert only.frequency_hz == pytest.approx(0.055, rel=0.015)


@pytest.mark.parametrize("seed", range(8))
def test_a_tone_that_drifts_by_a_quarter_is_one_row(seed):
    index = np.arange(12_000)
    rows = np.sin(2 * np.pi * index * (0.04 + 0.005 * index / 12_000))
    (only,) = found(rows + 0.2 * np.random.default_rng(seed).normal(size=12_000))
    assert only.frequency_hz == pytest.approx(0.05, rel=0.03)


def test_after_a_change_the_present_damping_is_given():
    rows = mode(np.random.default_rng(0), 0.05, [(0.01, 10_000), (0.1, 6000)]).real
    tracker, _ = track(rows)
    assert_is(tracker.oscillations()[0], 0.05, 0.1)
    assert_is(tracker.recent()[0], 0.05, 0.1)


def test_the_spectrum_peaks_at_the_mode_and_sums_to_the_scaled_variance():
    frequencies, density = track(resonance(0, 0.02, 0.05, 4000, (5, 1j)), dt=0.1)[0].spectrum()
    assert len(frequencies) <= 256 and (np.diff(frequencies) > 0).all()
    assert frequencies[density.argmax()] == pytest.approx(0.2, rel=0.06)
    assert np.trapezoid(density, frequencies) == pytest.approx(1, rel=0.3)


def test_all_five_modes_of_the_frame(measured):
    modes = sorted(found(np.load(measured / "five_storeys.npy"), dt=0.01), key=lambda each: each.frequency_hz)
    for each, frequency in zip(modes, [0.890, 2.598, 4.095, 5.261, 6.000], strict=True):
        assert_is(each, frequency, 0.02)
