"""`Analyzer` as a user's program meets it."""

import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support.driving import resonance
from support.oracle import relative_error, ridge
from support.paths import ROOT
from support.plants import noisy

from koopstream import Analyzer, Model, RecursiveEDMD

HERTZ = 0.5 / (2 * np.pi * 0.1)
ROWS = 50 + resonance(0.01, 0.5, 1500) + noisy(np.zeros((2, 2)), 1500, 1)


def findings(analyzer):
    forecast = analyzer.forecast()
    oscillations = [[each.frequency_hz, each.damping_ratio, each.amplitude] for each in analyzer.oscillations()]
    parts = oscillations, forecast.values, forecast.lower, analyzer.scores().mse, analyzer.model().K
    return np.concatenate([np.ravel(part) for part in parts])


def events(alarms):
    return [(alarm.id, alarm.state, alarm.sample) for alarm in alarms]


def dirty():
    rows = ROWS.copy()
    rows[700, 0], rows[900:903, 1] = -9999, np.nan
    return rows


def test_it_finds_a_noisy_swing_round_an_offset_which_the_bare_estimator_misses():
    analyzer, bare = Analyzer(dt=0.1), RecursiveEDMD()
    alarms = analyzer.update(ROWS)
    bare.update_many(ROWS[:-1], ROWS[1:])
    (found,) = analyzer.oscillations()
    assert found.frequency_hz == pytest.approx(HERTZ, rel=0.01) and found.damping_ratio < 0.02
    assert found.amplitude == pytest.approx(resonance(0.01, 0.5, 1500).std(), rel=0.2)
    assert [alarm.kind for alarm in alarms] == ["oscillation"] and analyzer.alarms() == alarms
    assert not any(mode.frequency_hz for mode in bare.model().modes())


@pytest.mark.parametrize("size", [1, 37])
def test_neither_cuts_nor_questions_change_a_result(size):
    rows, whole, cut = dirty()[:1000], Analyzer(dt=0.1), Analyzer(dt=0.1)
    expected, alarms = whole.update(rows), []
    for first in range(0, len(rows), size):
        alarms += cut.update(rows[first : first + size])
        if first in (3, 37, 370, 700, 703):
            findings(cut)
    assert events(alarms) == events(expected) != []
    assert findings(cut) == pytest.approx(findings(whole), rel=1e-6)


@pytest.mark.parametrize("rows", [0, 10, 150, 701, 1200])
def test_it_goes_on_exactly_from_a_saved_file(rows, tmp_path):
    samples, times, first = dirty(), np.arange(1500) / 10, Analyzer(settings={"delays": 2}, horizon=20, damping=0.05)
    first.update(samples[:rows], times[:rows])
    first.save(tmp_path / "analyzer.npz")
    second = Analyzer.load(tmp_path / "analyzer.npz")
    assert second.update(samples[rows:], times[rows:]) == first.update(samples[rows:], times[rows:])
    assert np.array_equal(findings(second), findings(first)) and second.alarms() == first.alarms() != []


def test_the_stored_fixture_opens_and_goes_on():
    analyzer = Analyzer.load(ROOT / "tests" / "fixtures" / "format-2" / "analyzer.npz")
    assert [alarm.kind for alarm in analyzer.alarms()] == ["oscillation"]
    assert analyzer.update({"level": ROWS[1000:, 0]}) == []
    assert analyzer.oscillations()[0].frequency_hz == pytest.approx(HERTZ, rel=0.01)
    assert analyzer.model().pairs == 1499 and analyzer.scores().beats_persistence


def test_a_saved_analyzer_opens_as_a_model_but_not_the_other_way_round(tmp_path):
    analyzer = Analyzer()
    analyzer.update(ROWS[:400])
    analyzer.save(tmp_path / "all.npz")
    assert np.array_equal(Model.load(tmp_path / "all.npz").K, analyzer.model().K)
    analyzer.model().save(tmp_path / "k.npz")
    with pytest.raises(ValueError, match=r"k\.npz.*K alone"):
        Analyzer.load(tmp_path / "k.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "all.npz").read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"cut\.npz"):
        Analyzer.load(tmp_path / "cut.npz")


def test_k_is_the_batch_solution_within_the_episodes():
    analyzer = Analyzer(settings={"raw": True})
    analyzer.update(ROWS[:100])
    analyzer.new_episode()
    analyzer.update(ROWS[500:600])
    before = np.r_[0:99, 500:599]
    assert relative_error(analyzer.model().K, ridge(ROWS[before], ROWS[before + 1])) < 1e-9


def test_a_bad_reading_is_set_aside_and_named():
    analyzer = Analyzer(dt=0.1, channels=["flow", "head"])
    analyzer.update(dirty())
    assert analyzer.oscillations()[0].frequency_hz == pytest.approx(HERTZ, rel=0.01)
    assert "flow = -9999 in row 700" in analyzer.warnings()[0]


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: [{"b": rows[:, 1], "a": rows[:, 0]}],
        lambda rows: [{"b": b, "a": a} for a, b in rows],
        lambda rows: [[{"b": b, "a": a} for a, b in rows]],
        lambda rows: [pd.DataFrame(rows[:, ::-1], columns=["b", "a"])],
        lambda rows: [pd.DataFrame(rows, columns=["a", "b"]).astype("Float64")],
        lambda rows: [row for _, row in pd.DataFrame(rows[:, ::-1], columns=["b", "a"]).iterrows()],
        lambda rows: [np.rec.fromarrays(rows.T[::-1], names="b,a")],
        lambda rows: [np.ma.masked_invalid(rows)],
        lambda rows: [[None if np.isnan(value) else value for value in row] for row in rows.tolist()],
    ],
)
def test_every_form_of_rows_gives_the_same_model(form):
    rows, plain, analyzer = ROWS[:80].copy(), Analyzer(), Analyzer(channels=["a", "b"])
    rows[40, 1] = np.nan
    plain.update(rows)
    for each in form(rows):
        analyzer.update(each)
    assert analyzer.model().pairs == 77 and relative_error(analyzer.model().K, plain.model().K) < 1e-10


@pytest.mark.parametrize(("rows", "channels"), [(ROWS[0], 2), (ROWS[:, 0], 1), (pd.Series(ROWS[:9, 0]), 1), (5.0, 1)])
def test_a_first_vector_is_a_sample_unless_it_is_long_or_a_series(rows, channels):
    analyzer = Analyzer()
    analyzer.update(rows)
    assert len(analyzer.channels) == channels


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ({"a": 1.0, "c": 2.0}, "has the channels a, c, but the model has a, b"),
        (pd.DataFrame({"a": [1.0]}), "has the channels a, but"),
        (np.ones((4, 3)), "has 3 channels, but 2"),
        ({"a": 1.0, "b": "open"}, "the channel 'b'"),
        ({"a": [1.0, 2.0], "b": [1.0]}, "equally many"),
        ([[1.0, 2.0], [1.0]], "regular array"),
        ([1j, 2.0], "real numbers"),
    ],
)
def test_rows_that_do_not_suit_are_refused_and_cost_nothing(rows, cause):
    analyzer = Analyzer(channels=["a", "b"])
    analyzer.update(ROWS[:50])
    with pytest.raises(ValueError, match=cause):
        analyzer.update(rows)
    analyzer.update(ROWS[50:60])
    assert analyzer.model().pairs == 59


@pytest.mark.parametrize(
    "arguments",
    [{"dt": 0}, {"horizon": 0}, {"channels": "ab"}, {"channels": ["a", "a"]}, {"band": (2, 1)}, {"forecast": "best"}],
    ids=str,
)
def test_a_bad_argument_is_a_value_error(arguments):
    with pytest.raises(ValueError):
        Analyzer(**arguments)


def test_a_time_index_gives_dt_the_gaps_and_the_forecasts_dates():
    index = pd.date_range("2024-03-01", periods=1500, freq="15min", tz="Europe/Madrid")
    frame, analyzer = pd.DataFrame(ROWS, index, ["load", "heat"]).drop(index[600:610]), Analyzer(horizon=4)
    (alarm,) = analyzer.update(frame)
    assert (analyzer.dt, analyzer.model().pairs) == (900, 1488) and alarm.time == frame.index[alarm.sample].timestamp()
    assert 1 / analyzer.oscillations()[0].frequency_hz == pytest.approx(900 * 2 * np.pi / 0.5, rel=0.01)
    ahead = analyzer.forecast().to_pandas()
    assert list(ahead.index.tz_localize("UTC")) == [index[-1] + timedelta(minutes=15 * step) for step in (1, 2, 3, 4)]
    assert {"load", "heat_upper"} <= set(ahead.columns)


@pytest.mark.parametrize(
    "timed",
    [
        lambda rows, seconds: (rows, seconds),
        lambda rows, seconds: (rows, [datetime(2024, 1, 1) + timedelta(seconds=each) for each in seconds]),
        lambda rows, seconds: (rows, np.datetime_as_string(np.datetime64("2024-01-01") + seconds.astype("m8[s]"))),
        lambda rows, seconds: (pd.DataFrame(rows, pd.to_timedelta(seconds, "s")),),
        lambda rows, seconds: (pd.DataFrame(rows, seconds),),
        lambda rows, seconds: (pd.DataFrame(rows).assign(Time=seconds),),
        lambda rows, seconds: (pd.DataFrame(rows).assign(t=seconds),),
        lambda rows, seconds: (pd.DataFrame(rows).assign(when=pd.to_datetime(seconds, unit="s")),),
    ],
)
def test_every_form_of_times_gives_dt(timed):
    analyzer = Analyzer()
    analyzer.update(*timed(ROWS[:60], 2.0 * np.r_[0:30, 40:70]))
    assert (analyzer.dt, analyzer.channels, analyzer.model().pairs) == (2, ("x0", "x1"), 58)


def test_planned_inputs_are_used_in_any_form():
    drive = noisy(0.0, 1520)[:, 0]
    level = lfilter([0.2], [1, -0.9], drive)
    analyzer = Analyzer(settings={"inputs": ["valve"]}, horizon=20)
    analyzer.update({"valve": drive[:1500], "level": level[:1500]})
    for plan in (drive[1500:], {"valve": drive[1500:]}):
        assert analyzer.forecast(inputs=plan).values[:, 0] == pytest.approx(level[1500:], abs=1e-3)
    assert analyzer.forecast().channels == ("level",)
    with pytest.raises(ValueError, match="each of the 20 steps"):
        analyzer.forecast(inputs=drive[:5])


def test_an_angles_forecast_goes_on_from_its_last_reading():
    heading, analyzer = (7.0 * np.arange(1005)) % 360, Analyzer(horizon=5)
    analyzer.update({"heading": heading[:1000]})
    assert analyzer.forecast().values[:, 0] == pytest.approx(heading[1000:], abs=0.01)


def test_a_linear_forecast_is_that_of_k_as_it_stands():
    analyzer = Analyzer(forecast="linear")
    analyzer.update(ROWS[:1013])
    assert analyzer.forecast().values == pytest.approx(analyzer.model().forecast(ROWS[1012]).values, rel=1e-12)


def test_an_empty_analyzer_says_that_it_has_nothing():
    analyzer = Analyzer()
    assert analyzer.update([]) == analyzer.oscillations() == analyzer.alarms() == []
    for question in (analyzer.forecast, analyzer.model, analyzer.scores):
        with pytest.raises(ValueError, match="no rows yet"):
            question()


def test_its_state_does_not_grow_with_the_rows(tmp_path):
    analyzer, sizes = Analyzer(horizon=5), []
    for seed in range(2):
        analyzer.update(resonance(0.1, 0.5, 60_000, seed))
        analyzer.save(tmp_path / "analyzer.npz")
        sizes.append((tmp_path / "analyzer.npz").stat().st_size)
    assert sizes[1] < 1.15 * sizes[0]


@pytest.mark.filterwarnings("error")
def test_the_plot_has_its_panels_and_the_rows_own_dates(tmp_path):
    analyzer = Analyzer(units=["kW", "°C"])
    analyzer.update(pd.DataFrame(ROWS, pd.date_range("2024-03-01", periods=1500, freq="h"), ["load", "heat"]))
    figure = analyzer.plot(tmp_path / "plot.svg")
    titles = " ".join(axes.get_title("left") for axes in figure.axes)
    assert all(word in titles for word in ("Signal", "Forecast", "Spectrum", "Period", "Damping"))
    assert all(text in (tmp_path / "plot.svg").read_text() for text in ("12.6 h", "Apr"))


def test_pandas_is_not_needed():
    program = "import sys; sys.modules['pandas'] = None; from koopstream import Analyzer; Analyzer().update({'a': 1})"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
