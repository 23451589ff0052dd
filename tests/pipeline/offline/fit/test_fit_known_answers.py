"""`fit` on measured data with published figures, and on systems with closed forms."""

import shlex
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter
from support.driving import circling, resonance
from support.oracle import relative_error, ridge
from support.plants import noisy, orbit, rotation

from koopstream import Model

PMU = "--delays", 2, "--forgetting", 0.998


def strongest_above(report, hertz):
    return next(mode for mode in report["modes"] if mode["frequency_hz"] > hertz)


def test_the_pmu_oscillation_has_its_published_frequency(fit, measured):
    report = fit(measured / "pmu_voltages.csv", "--rows", "0:3000", *PMU)
    assert strongest_above(report, 0)["frequency_hz"] == pytest.approx(1.13, abs=0.02)


def test_the_pmu_oscillation_raises_one_alarm_while_it_grows(fit, measured):
    (alarm,) = (each for each in fit(measured / "pmu_voltages.csv", *PMU)["alarms"] if each["kind"] == "oscillation")
    assert 45 < alarm["time"] < 90


def test_the_toledo_oscillation_has_its_published_frequency(fit, measured):
    report = fit(measured / "toledo_data.csv", "--rows", "0:2460", "--delays", 4, "--forgetting", 0.99)
    assert strongest_above(report, 0.05)["frequency_hz"] == pytest.approx(0.22, abs=0.01)


def test_the_silverbox_runs_freely_within_half_a_millivolt_on_both_test_ranges(fit, measured, tmp_path):
    path, out = measured / "SNLS80mV.csv", tmp_path / "model.npz"
    model = "--inputs", "V1", "--delays", 3, "--dictionary", "poly:3"
    assert fit(path, "--rows", "40650:105712", *model, "--test-rows", "105712:127400", "--out", out)["test_rmse"] < 5e-4
    arrow = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1), max_rows=40575)[100:]
    forecast = Model.load(out).forecast(arrow[:3], len(arrow) - 3, inputs=arrow[3:, :1])
    assert np.sqrt(np.mean((forecast.values - arrow[3:, 1:]) ** 2)) < 5e-4


def test_the_tanks_run_freely_as_a_batch_solve_does(fit, measured):
    columns = "--columns", "uEst,yEst", "--inputs", "uEst", "--test-columns", "uVal,yVal"
    assert fit(measured / "dataBenchmark.csv", *columns, "--delays", 3)["test_rmse"] == pytest.approx(0.65, abs=0.01)


@pytest.mark.parametrize("rate", [20, 40])
def test_a_ringdown_gives_its_frequency_and_decay_at_any_rate(fit, csv, rate):
    times = np.arange(30 * rate) / rate
    path = csv(np.column_stack([times, np.exp(-0.1 * times) * np.cos(2 * np.pi * 1.5 * times)]), "time,x")
    mode = fit(path, "--delays", 2)["modes"][0]
    assert (mode["frequency_hz"], mode["growth_rate"]) == pytest.approx((1.5, -0.1), rel=0.01)


def test_deleted_rows_do_not_bend_a_rotation(fit, csv):
    rows = np.column_stack([0.1 * np.arange(1000), circling(0.3, 1000)])
    report = fit(csv(rows[np.random.default_rng(0).random(1000) > 0.2], "time,x,y"))
    assert complex(*report["modes"][0]["eigenvalue"]) == pytest.approx(np.exp(0.3j), abs=1e-5)
    assert report["mse"] < 1e-9 < report["persistence_mse"]


def test_short_episodes_give_their_eigenvalue(fit, csv):
    values = np.random.default_rng(0).normal(size=(50, 1)) * 0.9 ** np.arange(5)
    report = fit(
        csv(np.column_stack([np.repeat(np.arange(50), 5), values.ravel()]), "run,x"), "--episode-column", "run"
    )
    assert report["pairs"] == 200
    assert report["modes"][0]["eigenvalue"] == pytest.approx([0.9, 0], abs=1e-5)


def test_units_only_rescale_the_forecasts(fit, csv, tmp_path):
    samples, units, found = np.tanh(resonance(0.1, 0.3, 800) / 8), np.array([1e5, 1e-3]), []
    for scale in (np.ones(2), units):
        report = fit(csv(samples * scale), "--dictionary", "poly:3", "--out", tmp_path / "model.npz")
        forecast = Model.load(tmp_path / "model.npz").forecast(samples[-1] * scale)
        found.append((forecast.values / scale, report["mse_by_channel"] / scale**2, report["relative_error"]))
    for plain, rescaled in zip(*found, strict=True):
        assert rescaled == pytest.approx(plain, rel=1e-6, abs=1e-9)


def test_forgetting_outlasts_a_channel_that_is_stuck_for_a_million_samples(fit, tmp_path):
    stuck = np.column_stack([resonance(0.5, 0.5, 10**6)[:, 0], np.zeros(10**6)])
    np.save(tmp_path / "plant.npy", np.vstack([stuck, orbit(rotation(0.4), [1, 0], 300)]))
    report = fit(tmp_path / "plant.npy", "--forgetting", 0.9, "--out", tmp_path / "model.npz")
    assert np.isfinite(Model.load(tmp_path / "model.npz").K).all()
    assert complex(*report["modes"][0]["eigenvalue"]) == pytest.approx(np.exp(0.4j), abs=1e-3)


@pytest.mark.parametrize("spiked", [50, 400])
def test_a_spike_that_has_left_the_window_leaves_no_trace(fit, csv, tmp_path, spiked):
    samples = noisy(0.9, 700)
    clean = fit(csv(samples), "--window", 100)
    samples[spiked] = 1e8
    report = fit(csv(samples), "--window", 100, "--keep-outliers", "--out", tmp_path / "model.npz")
    model = Model.load(tmp_path / "model.npz")
    lifted = model.lift(samples[-101:])
    assert relative_error(model.K, ridge(lifted[:-1], lifted[1:])) < 1e-9
    assert report["modes"][0]["eigenvalue"] == pytest.approx(clean["modes"][0]["eigenvalue"], abs=1e-5)


@pytest.mark.parametrize(("damping", "flags"), [(0.3, ()), (0.1, ("--forgetting", 0.99, "--horizon", 1))])
def test_a_long_quiet_record_gives_at_most_one_false_alarm(fit, csv, damping, flags):
    assert len(fit(csv(resonance(damping, 0.5, 100_000)), *flags)["alarms"]) <= 1


def test_a_random_walk_is_said_to_be_no_better_than_persistence(command, csv):
    assert "does no better than persistence" in command("fit", csv(noisy(1.0, 5000))).stdout
    assert "no better" not in command("fit", csv(noisy(0.5, 5000))).stdout


def test_a_known_inputs_own_frequency_is_no_mode(fit, csv):
    drive = np.sin(0.5 * np.arange(1500))
    path = csv(np.column_stack([drive, lfilter([1], [1, -0.8], drive + 0.1 * noisy(0.0, 1500)[:, 0])]), "u,y")
    unaware, aware = fit(path), fit(path, "--inputs", "u")
    assert 2 * np.pi * unaware["modes"][0]["frequency_hz"] == pytest.approx(0.5, rel=0.01)
    assert [alarm["kind"] for alarm in unaware["alarms"]] == ["oscillation"]
    assert [mode["eigenvalue"] for mode in aware["modes"]] == [pytest.approx([0.8, 0], abs=0.04)]
    assert aware["alarms"] == []


def test_constant_and_duplicate_channels_do_no_harm(fit, csv):
    samples = resonance(0.1, 0.5, 1500)
    plain, padded = fit(csv(samples)), fit(csv(np.column_stack([samples, samples[:, 0], np.full(1500, 230.0)])))
    assert padded["modes"][0]["eigenvalue"] == pytest.approx(plain["modes"][0]["eigenvalue"], abs=1e-6)
    assert padded["mse_by_channel"] == pytest.approx(
        [*plain["mse_by_channel"], plain["mse_by_channel"][0], 0], abs=1e-4
    )
    assert padded["coverage"] == pytest.approx(plain["coverage"], abs=0.02)
    assert (padded["alarms"], padded["advice"]) == ([], [])


def test_a_stream_shorter_than_the_warm_up_gives_a_model(fit, csv):
    report = fit(csv(circling(0.3, 30)))
    assert (report["pairs"], report["provisional"], report["mse"]) == (29, True, None)
    assert complex(*report["modes"][0]["eigenvalue"]) == pytest.approx(np.exp(0.3j), abs=1e-4)


def test_delta_auto_tames_a_dictionary_that_is_too_rich(fit, csv):
    path, rich = csv(noisy(0.5 * np.eye(8), 260)), ("--dictionary", "poly:3", "--horizon", 1)
    fixed, chosen = fit(path, *rich), fit(path, *rich, "--delta", "auto")
    assert chosen["settings"]["delta"] > 1
    assert chosen["k_mse"] < fixed["k_mse"] / 3


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_100000_channels_of_rank_10_fit_in_under_a_gigabyte(tmp_path):
    turns, shapes = [0.1, 0.23, 0.37, 0.55, 0.8], np.random.default_rng(0).normal(size=(10, 100_000))
    hidden = np.hstack([circling(turn, 210) for turn in turns])
    np.save(tmp_path / "field.npy", hidden[:200].astype(np.float32) @ shapes.astype(np.float32))
    program = (
        "from pipeline.cli import main; main(standalone_mode=False); "
        "print(*(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    )
    arguments = "fit", tmp_path / "field.npy", "--rank", "10", "--out", tmp_path / "model.npz"
    output = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True, check=True)
    assert 1024 * int(output.stdout.split()[-1]) < 1e9
    model = Model.load(tmp_path / "model.npz")
    assert relative_error(model.forecast(hidden[199] @ shapes, 10).values, hidden[200:] @ shapes) < 1e-3
    slowest = min(model.modes(), key=lambda mode: mode.frequency_hz)
    assert relative_error(np.abs(slowest.shape), np.hypot(*shapes[:2]) / np.sqrt(2)) < 0.02


def test_auto_finds_a_dead_time_from_the_training_rows_alone_and_prints_flags_that_give_the_same_k(fit, csv, tmp_path):
    valve = np.repeat(noisy(0.0, 500)[:, 0], 4)
    level = lfilter([0] * 20 + [0.2], [1, -0.9], valve) + 0.001 * noisy(0.0, 2000, 1)[:, 0]
    level[1500:] *= -5  # the rows that are left out obey another law
    path, files = csv(np.column_stack([valve, level]), "valve,level"), (tmp_path / "auto.npz", tmp_path / "given.npz")
    report = fit(path, "--rows", ":1500", "--inputs", "valve", "--auto", "--out", files[0])
    fit(path, "--rows", ":1500", *shlex.split(report["flags"]), "--out", files[1])
    model = Model.load(files[0])
    assert np.array_equal(model.K, Model.load(files[1]).K)
    step = model.forecast(np.zeros((model.settings.delays, 2)), 200, inputs=np.ones(200)).values[:, 0]
    assert step == pytest.approx(lfilter([0] * 20 + [0.2], [1, -0.9], np.ones(200)), abs=0.02)
