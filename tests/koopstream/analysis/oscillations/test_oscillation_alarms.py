import numpy as np
import pytest
from support.resonances import mode, resonance, track

from producers.simulators.vanderpol import VanDerPol

ROWS = np.arange(8000)


def noisy(signal, seed=0, noise=0.1):
    return signal + noise * np.random.default_rng(seed + 1000).normal(size=len(signal))


def story(alarms):
    return [(alarm.state, alarm.details["cause"], alarm.severity) for alarm in alarms]


def test_a_fall_in_damping_is_raised_once_and_cleared_once_it_recovers():
    delays = []
    for seed in range(10):
        spells = [(0.08, 5000), (0.01, 3000), (0.08, 3000)]
        tracker, alarms = track(noisy(mode(np.random.default_rng(seed), 0.1, spells).real, seed, 0.3))
        raised, cleared = alarms
        assert (raised.id, raised.state, cleared.state) == (cleared.id, "active", "cleared")
        assert raised.severity != "info" and raised.details["frequency_hz"] == pytest.approx(0.1, rel=0.05)
        assert 5000 < raised.sample < 8000 < cleared.sample and not tracker.active()
        delays.append(0.1 * (raised.sample - 5000))
    assert sorted(delays)[7] < 60


@pytest.mark.parametrize("seed", range(8))
def test_a_healthy_mode_raises_nothing_in_10000_cycles(seed):
    assert track(resonance(seed, 0.1, 0.06, 100_000, noise=0.3))[1] == []


@pytest.mark.parametrize("effort", [1.0, 0.0])
def test_a_lasting_weak_mode_keeps_one_alarm(effort):
    tracker, alarms = track(resonance(1, 0.1, 0.015, 40_000, noise=0.3), effort=effort)
    assert story(alarms) == [("active", "weak", "warning")]
    assert tracker.active() == alarms


def test_a_cycle_from_the_start_is_steady_and_speaks_for_its_harmonics():
    _, alarms = track(VanDerPol().trajectory(6000), dt=0.05)
    assert story(alarms) == [("active", "steady", "info")]
    assert alarms[0].details["frequency_hz"] == pytest.approx(0.1588, rel=0.01)
    assert "from the start" in alarms[0].message


def test_a_daily_load_of_varying_strength_is_announced_once_as_a_period():
    strength = np.repeat(np.random.default_rng(0).uniform(0.5, 1.5, 334), 24)[:8000]
    _, alarms = track(noisy(strength * np.maximum(np.sin(2 * np.pi * ROWS / 24), 0)), dt=3600.0)
    assert story(alarms) == [("active", "steady", "info")]
    assert alarms[0].message.startswith("a period of 2")


def test_a_daily_load_that_looks_damped_because_it_rests_at_weekends_is_still_announced_once():
    hours = ROWS[:1500]
    load = (hours // 24 % 7 < 5) * (np.abs(hours % 24 - 12) < 5) * np.random.default_rng(0).uniform(0.7, 1.3, 1500)
    assert story(track(noisy(load), dt=3600.0)[1]) == [("active", "steady", "info")]


def test_a_tone_that_comes_and_goes_has_appeared_and_is_cleared():
    _, alarms = track(noisy(((ROWS > 3000) & (ROWS < 5000)) * np.sin(0.6 * ROWS)), times=100 + ROWS / 2)
    assert story(alarms) == [("active", "appeared", "warning"), ("cleared", "appeared", "warning")]
    assert 3000 < alarms[0].sample < 3300 and 5000 < alarms[1].sample < 5800
    assert [alarm.time for alarm in alarms] == [100 + alarm.sample / 2 for alarm in alarms]


@pytest.mark.parametrize("seed", range(8))
def test_a_growing_swing_is_critical_by_the_time_it_is_twenty_times_the_noise(seed):
    """While it is barely above the noise it may look like a tone that has appeared, and that warning is replaced."""
    tracker, alarms = track(noisy(0.01 * np.exp(0.006 * (ROWS[:3000] - 1500)) * np.sin(0.6 * ROWS[:3000]), seed))
    assert story(tracker.active()) == [("active", "growing", "critical")]
    assert 0.01 * np.exp(0.006 * (alarms[-1].sample - 1500)) < 2
    assert [alarm.severity for alarm in alarms[:-1]] in ([], ["warning", "warning"])


def test_a_steady_cycle_that_grows_is_a_new_event():
    _, alarms = track(noisy(np.where(ROWS > 5000, 6, 1) * np.sin(0.6 * ROWS)))
    assert [(alarm.state, alarm.severity == "info") for alarm in alarms] == [
        ("active", True),
        ("cleared", True),
        ("active", False),
    ]
    assert 5000 < alarms[2].sample < 5600


def test_the_band_confines_alarms_but_not_the_list():
    tracker, alarms = track(noisy(np.sin(0.2 * ROWS) + np.sin(1.5 * ROWS)), dt=0.01, band=(2.0, 5.0))
    assert [alarm.details["frequency_hz"] for alarm in alarms] == [pytest.approx(10 / np.pi, rel=0.01)]
    assert len(tracker.oscillations()) == 2


def test_the_threshold_is_the_users():
    rows = resonance(0, 0.1, 0.06, 10_000)
    assert story(track(rows, damping=0.1)[1]) == [("active", "weak", "warning")]


def test_the_pmu_event_is_announced_once_in_time_and_blames_the_largest_swing(measured):
    rows = np.genfromtxt(measured / "pmu_voltages.csv", delimiter=",", skip_header=1)[:, 1:]
    tracker, (raised, cleared) = track(rows, dt=1 / 30)
    assert 45 < raised.sample / 30 < 70 and cleared.sample / 30 > 110
    assert tracker.oscillations()[0].frequency_hz == pytest.approx(1.13, rel=0.02)
    assert tracker.oscillations()[0].channel in ("c2", "c3", "c4")  # the three lines of Sub:2
