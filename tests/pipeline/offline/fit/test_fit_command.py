"""`fit` and `show` as a user meets them: files, flags, reports, pictures and mistakes."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter
from support.driving import circling, resonance
from support.oracle import relative_error
from support.plants import learned, new_stream, noisy, scattered_pairs, spans_of

import producers.tables.table
from koopstream import Model, Publisher, RecursiveEDMD, Subscriber
from koopstream.learning import archive
from koopstream.learning.stream import Stream
from pipeline import Learner
from pipeline.offline.fit import free_run


def test_the_json_report_has_the_documented_keys(fit, csv):
    report = fit(csv(resonance(0.01, 0.5, 600)), "--dt", 0.25)
    assert [report[key] for key in ("pairs", "channels", "dt", "features")] == [599, ["a", "b"], 0.25, 3]
    assert report["mse"] < report["persistence_mse"] and report["test_rmse"] is None
    assert {"frequency_hz", "growth_rate", "damping_ratio", "amplitude", "residual"} <= set(report["modes"][0])
    assert report["alarms"][0]["kind"] == "oscillation" and 25 <= report["alarms"][0]["time"] < 150
    assert {"id", "state", "severity", "date", "cleared_time"} <= set(report["alarms"][0])
    found = report["oscillations"][0]
    assert found["frequency_interval_hz"][0] < found["frequency_hz"] < found["frequency_interval_hz"][1]
    assert found["damping_interval"][0] < found["damping_ratio"] < found["damping_interval"][1]
    assert found["channel"] in "ab" and found["amplitude"] > 1 and np.shape(found["shape"]) == (2, 2)
    assert report["k_mse"] > 0 and sum(report["weights"].values()) == pytest.approx(1) and report["outliers"] == 0
    assert all(np.less(report["overall_mse_by_channel"], report["overall_persistence_mse_by_channel"]))


def dated(rows, path, start="2024-03-01T00:00", zone=""):
    dates = np.datetime64(start) + np.arange(len(rows)).astype("m8[h]")
    path.write_text("when,load\n" + "".join(f"{date}:00{zone},{row}\n" for date, row in zip(dates, rows, strict=True)))
    return path


def test_the_report_leads_with_alarms_and_oscillations_as_periods_at_the_files_own_dates(command, fit, tmp_path):
    path = dated(5 + np.sin(2 * np.pi * np.arange(1200) / 24) + 0.2 * noisy(0.0, 1200)[:, 0], tmp_path / "load.csv")
    text, (alarm,) = command("fit", path, "--out", tmp_path / "k.npz").stdout, fit(path)["alarms"]
    places = [
        text.index(title) for title in ("Alarms", "Oscillations", "24.0 h (", "Forecast", "K, from", "Modes of K")
    ]
    assert places == sorted(places) and "holds K alone" in text
    assert np.datetime64(alarm["date"]) == np.datetime64("2024-03-01") + np.timedelta64(int(alarm["time"]), "s")
    assert alarm["date"] in text


def test_the_report_says_where_there_is_no_oscillation(command, csv):
    assert "No alarms\n\nNo oscillation was found" in command("fit", csv(noisy(0.5, 1000))).stdout


def test_the_band_confines_the_alarms_but_not_the_oscillations(command, fit, csv):
    path = csv(resonance(0.005, 0.2 * np.pi, 1500))
    inside, outside = (fit(path, "--dt", 0.1, "--band", band) for band in ("0.5:2", "2:"))
    assert (len(inside["alarms"]), outside["alarms"]) == (1, []) and inside["oscillations"] == outside["oscillations"]
    assert "such as 0.1:2" in command("fit", path, "--band", "2:1", status=2).stderr


def test_the_written_forecast_goes_on_from_the_files_own_time(fit, csv, tmp_path):
    rows, out = np.column_stack([500 + 0.5 * np.arange(1010), 3 + circling(0.3, 1010)]), tmp_path / "next.csv"
    fit(csv(rows[:1000], "time,x,y"), "--horizon", 10, "--write-forecast", out)
    assert out.read_text().splitlines()[0] == "time,x,x_lower,x_upper,y,y_lower,y_upper"
    written = np.loadtxt(out, delimiter=",", skiprows=1)
    assert written[:, [0, 1, 4]] == pytest.approx(rows[1000:], abs=1e-4)
    assert (written[:, 2] <= written[:, 1]).all() and (written[:, 1] <= written[:, 3]).all()

    fit(dated(rows[:48, 1], tmp_path / "load.csv", zone="+02:00"), "--horizon", 2, "--write-forecast", out)
    times = [line.split(",")[0] for line in out.read_text().splitlines()[1:]]
    assert times == ["2024-03-03 00:00:00+02:00", "2024-03-03 01:00:00+02:00"]


@pytest.mark.parametrize("method", ["linear", "relift"])
def test_k_alone_is_the_saved_models_own_forecast(fit, csv, tmp_path, method):
    samples, files = np.tanh(resonance(0.1, 0.3, 700) / 8), (tmp_path / "k.npz", tmp_path / "next.csv")
    flags = "--dictionary", "poly:2", "--forecast", method, "--out", files[0], "--write-forecast", files[1]
    report = fit(csv(samples), *flags)
    expected = Model.load(files[0]).forecast(samples[-1], relift=method == "relift").values
    assert np.loadtxt(files[1], delimiter=",", skiprows=1)[:, [1, 4]] == pytest.approx(expected, rel=1e-9)
    assert report["k_mse"] == report["mse"] and report["weights"] == {"K": 1}


def test_a_bad_reading_is_counted_and_named_and_the_json_has_every_warning(command, fit, csv):
    samples = 50 + resonance(0.02, 0.3, 1500)
    clean = fit(csv(samples))
    samples[900, 1] = -9999
    result = command("fit", csv(samples), "--test-rows", "1000:", "--json")
    report, logged = json.loads(result.stdout), [line for line in result.stderr.splitlines() if "warning: " in line]
    assert report["outliers"] == 1 and "b = -9999 in row 900" in logged[0] and len(logged) == 2
    assert [f"warning: {text}" for text in report["warnings"]] == logged
    assert report["modes"][0]["eigenvalue"] == pytest.approx(clean["modes"][0]["eigenvalue"], abs=1e-3)
    assert fit(csv(samples), "--keep-outliers")["pairs"] == 1499


def test_a_sensor_that_dies_is_named_and_the_others_go_on(fit, csv):
    samples = np.column_stack([resonance(0.05, 0.5, 3000), noisy(0.5, 3000)])
    samples[400:, 2] = np.nan
    report = fit(csv(samples))
    assert [(alarm["kind"], alarm["channel"]) for alarm in report["alarms"]] == [("sensor", "c")]
    assert report["oscillations"][0]["damping_ratio"] == pytest.approx(0.05, rel=0.25)
    assert report["scored"] > 1500 and report["mse_by_channel"][0] < report["persistence_mse_by_channel"][0]


def test_fit_and_the_live_learner_reach_the_same_k_and_show_reads_the_checkpoint(fit, command, csv, tmp_path):
    samples, settings = resonance(0.1, 0.5, 700), {"dictionary": "poly:2", "delays": 2}
    fit(csv(samples), "--dictionary", "poly:2", "--delays", 2, "--out", tmp_path / "model.npz")
    with Learner("tcp://127.0.0.1:*", state_dir=tmp_path / "state") as learner:
        with Publisher(
            learner.address, stream="pump", settings=settings, producer_id="logger", timeout=60
        ) as publisher:
            publisher.send_samples(samples)
        with Subscriber(learner.address, stream="pump", timeout=60) as models:
            live = next(model for model in models if model.pairs == 698)
    assert relative_error(Model.load(tmp_path / "model.npz").K, live.K) < 1e-10
    shown = [command("show", path).stdout for path in (tmp_path / "state").rglob("*.npz")]
    assert any("pump: 698 pairs" in text and "logger at row 700" in text for text in shown)


def test_a_stream_goes_on_from_the_saved_model(fit, csv, tmp_path):
    samples = resonance(0.1, 0.5, 600)
    fit(csv(samples[:100]), "--window", 300, "--out", tmp_path / "model.npz")
    stream = Stream.from_record(archive.read(tmp_path / "model.npz"))
    stream.learn(spans_of(samples[99:]))
    assert relative_error(stream.model().K, learned(samples, window=300).model().K) < 1e-10


def test_results_do_not_depend_on_how_the_file_is_read(fit, csv, monkeypatch):
    path = csv(np.vstack([resonance(0.3, 0.5, 3000), resonance(0.01, 1.0, 1500)]))
    whole = fit(path)
    monkeypatch.setattr(producers.tables.table, "BLOCK_BYTES", 5000)
    assert whole["alarms"] and fit(path) == whole


def test_each_file_is_an_episode_with_its_own_clock_and_order_of_columns(fit, csv):
    first = csv(resonance(0.3, 0.5, 800), name="monday.csv")
    second = csv(5 * resonance(0.3, 0.5, 800, seed=1)[:, ::-1], "b,a", name="tuesday.csv")
    report = fit(first, second, "--dt", 2)
    assert report["pairs"] == 2 * 799
    assert report["modes"][0]["damping_ratio"] == pytest.approx(0.3, abs=0.05)
    (alarm,) = report["alarms"]
    assert alarm["file"] == str(second) and 100 < alarm["time"] < 400


def test_files_that_disagree_are_refused(command, csv):
    rows = np.column_stack([np.arange(50), circling(0.3, 50)])
    first = csv(rows, "time,a,b")
    assert "has the channels a, c" in command("fit", first, csv(rows, "time,a,c", "other.csv"), status=1).stderr
    assert "every 2 s" in command("fit", first, csv(rows * [2, 1, 1], "time,a,b", "slow.csv"), status=1).stderr


@pytest.mark.parametrize("leg_bytes", [32 << 20, 1000])
def test_the_free_run_gets_the_true_inputs_and_no_other_help(fit, csv, monkeypatch, leg_bytes):
    monkeypatch.setattr(free_run, "_LEG_BYTES", leg_bytes)
    drive, times = noisy(0.0, 900)[:, 0], np.r_[0:400, 0:200, 300:600]
    output = lfilter([1], [1, -0.9], drive)
    # The test's output is off by 1 but for each episode's first sample, which a free run cannot come to know.
    off = (times != 0) & (times != 300) & (np.arange(900) >= 400)
    rows = np.column_stack([times, drive, output + off])
    train, test = csv(rows[:400], "time,u,y"), csv(rows[400:], "time,u,y", "test.csv")
    assert fit(train, "--inputs", 1, "--test", test)["test_rmse"] == pytest.approx(1, abs=1e-4)


def test_a_free_run_that_diverges_has_no_rmse(fit, csv):
    report = fit(csv(1.1 ** np.arange(60.0)), "--test", csv(1 + noisy(0.0, 9000), name="test.csv"))
    assert (report["test_rmse"], report["test_diverged"]) == (None, True)


@pytest.mark.parametrize(("rows", "warned"), [(":200", False), (":201", True), (":", True)])
def test_a_test_on_learned_rows_is_warned_of(command, csv, rows, warned):
    log = command("fit", csv(circling(0.3, 300)), "--rows", rows, "--test-rows", "200:").stderr
    assert ("rows that it is tested on" in log) == warned


def test_pairs_that_overflow_are_counted_and_the_rest_learned(fit, csv):
    samples = circling(0.3, 500)
    samples[450, 0] = 1e200
    report = fit(csv(samples), "--keep-outliers")
    assert (report["pairs"], report["refused"]) == (497, 2)
    assert report["mse"] < 1e-6


def test_a_basis_that_no_longer_fits_is_warned_of(command, csv):
    samples = np.hstack([circling(0.3, 600), 1e-3 * noisy(np.zeros((6, 6)), 600)])
    assert "basis no longer fits" in command("fit", csv(samples), "--rank", 2).stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--out", "absent/model.npz"), "absent/model.npz: cannot be written"),
        (("--out", "plant.csv"), "would be overwritten"),
        (("--plot", "picture.bmp"), "must end in one of .png"),
        (("--inputs", "pressure"), "pressure"),
        (("--dictionary", "poly:40", "--delays", 3), "features, over the limit"),
        (("--delays", 60), "no pair could be learned from 50 usable rows"),
        (("--test-rows", "49:"), "nothing to test on"),
    ],
)
def test_a_mistake_is_named_in_one_line(command, csv, monkeypatch, tmp_path, flags, cause):
    monkeypatch.chdir(tmp_path)
    result = command("fit", csv(circling(0.3, 50)), *flags, status=1)
    assert cause in result.stderr.splitlines()[-1] and not result.stdout


def test_what_was_learned_from_a_pipe_survives_a_later_error(csv, tmp_path):
    text, other = csv(circling(0.3, 3000)).read_text(), csv(circling(0.3, 50), "a,c", "other.csv")
    arguments = [sys.executable, "-P", "-m", "pipeline", "fit", "-", other, "--out", tmp_path / "model.npz"]
    result = subprocess.run(arguments, input=text, capture_output=True, text=True)
    assert result.returncode == 1 and "has the channels a, c" in result.stderr
    assert Model.load(tmp_path / "model.partial.npz").pairs == 2999
    assert not (tmp_path / "model.npz").exists()


@pytest.mark.parametrize(
    ("drive", "flags", "cause"),
    [
        (noisy(0.0, 80)[:, 0], ("--delays", 20), "too few pairs"),
        (np.sin(0.4 * np.arange(900)), ("--delays", 2), "input"),
    ],
)
def test_the_report_and_the_json_say_when_k_cannot_be_believed(command, fit, csv, drive, flags, cause):
    path = csv(np.column_stack([drive, lfilter([0, 1], [1, -1.6, 0.8], drive)]), "u,y")
    (warning,) = fit(path, "--inputs", "u", *flags)["warnings"]
    assert cause in warning and warning in command("fit", path, "--inputs", "u", *flags).stdout


def test_the_damping_flag_takes_a_ratio_or_a_percentage(command, fit, csv):
    path = csv(resonance(0.08, 0.6, 600))
    assert [len(fit(path, "--damping", given)["alarms"]) for given in ("0.02", "15%")] == [0, 1]
    assert "such as 0.03 or 3%" in command("fit", path, "--damping", 3, status=2).stderr


def test_a_plot_without_matplotlib_names_the_extra_before_any_work(command, csv, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    (line,) = command("fit", csv(circling(0.3, 50)), "--plot", tmp_path / "plot.png", status=1).stderr.splitlines()
    assert "'plot' extra" in line


@pytest.mark.parametrize(
    ("samples", "flags", "panel"),
    [
        (resonance(0.01, 0.5, 500), (), "90% interval"),
        (resonance(0.1, 0.5, 500), ("--rows", ":400", "--test-rows", "400:"), "free run"),
        (np.ones((4, 2)), (), "no forecast was scored"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_plot_and_the_report_keep_names_as_text(command, csv, tmp_path, samples, flags, panel):
    pytest.importorskip("matplotlib")
    result = command("fit", csv(samples, "$\\bad{$,$\\bad{$b\x1b[31m"), *flags, "--plot", tmp_path / "plot.svg")
    drawing = (tmp_path / "plot.svg").read_text()
    assert all(text in drawing for text in (panel, "Forecast error", "Eigenvalues", "bad{"))
    assert "b\\x1b[31m" in result.stdout


def test_show_prints_what_fit_saved(command, fit, csv, tmp_path):
    fitted = fit(csv(circling(0.2 * np.pi, 300)), "--dt", 0.01, "--out", tmp_path / "model.npz")
    shown = json.loads(command("show", tmp_path / "model.npz", "--json").stdout)
    assert all(shown[key] == fitted[key] for key in ("pairs", "channels", "dt", "features", "settings"))
    assert shown["modes"][0]["frequency_hz"] == pytest.approx(10)
    assert command("show", tmp_path / "model.npz").stdout.startswith("plant: 299 pairs, every 0.01 s\n")


def test_show_needs_no_callable_dictionary(command, tmp_path):
    before, _ = scattered_pairs(200, channels=1)
    estimator = RecursiveEDMD(lambda x: np.array([x[0], x[0] ** 2]), delta=1e-9)
    estimator.update_many(before, 0.5 * before)
    estimator.save(tmp_path / "own.npz")
    modes = json.loads(command("show", tmp_path / "own.npz", "--json").stdout)["modes"]
    assert [mode["eigenvalue"][0] for mode in modes] == pytest.approx([0.5, 0.25])
    assert "not stored" in command("show", tmp_path / "own.npz").stdout


def test_show_takes_a_stream_with_no_pair_and_refuses_another_kind_of_file(command, csv, tmp_path):
    archive.write(tmp_path / "new.npz", new_stream(2, delays=3).record())
    assert "no pairs yet" in command("show", tmp_path / "new.npz").stdout
    assert json.loads(command("show", tmp_path / "new.npz", "--json").stdout)["features"] == 7
    assert "cannot be opened as a koopstream model" in command("show", csv(np.ones(3)), status=1).stderr
