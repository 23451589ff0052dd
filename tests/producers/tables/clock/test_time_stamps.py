"""The time column is found and read, and no pair crosses a break."""

from datetime import datetime, timedelta

import numpy as np
import pytest

import producers.tables.table
from koopstream.ingest.timing import estimate_dt, follows, irregular


def timed(stamps, name="time"):
    return f"{name};x\n" + "".join(f"{stamp};{np.sin(row):.4f}\n" for row, stamp in enumerate(stamps))


def dated(form, step=timedelta(hours=1), count=40, start=datetime(2024, 3, 1, 20)):
    return [(start + row * step).strftime(form) for row in range(count)]


@pytest.mark.parametrize(("rate", "decimals", "rows"), [(30, 3, 20), (60, 2, 200), (40, 2, 200), (1024, 4, 2000)])
def test_rounded_stamps_give_the_true_dt(rate, decimals, rows):
    stamps = np.round(np.arange(rows) / rate, decimals)
    assert estimate_dt(stamps) == pytest.approx(1 / rate, rel=1e-12)
    assert follows(stamps[1:], 0.0, 1 / rate).all() and not irregular(stamps, 1 / rate)


@pytest.mark.parametrize("share", [0.2, 0.6])
def test_missing_rows_change_neither_dt_nor_regularity(share):
    kept = np.flatnonzero(np.random.default_rng(0).random(1000) > share)
    stamps = 1.7e9 + 0.05 * kept
    assert estimate_dt(stamps) == 0.05 and not irregular(stamps, 0.05)
    assert np.array_equal(follows(stamps, None, 0.05), np.diff(kept, prepend=-9) == 1)


@pytest.mark.parametrize("stamps", [[], [1.0], [2.0, 2.0], [3.0, 1.0], [np.nan, 1.0, np.inf]])
def test_stamps_that_never_advance_have_no_dt(stamps):
    assert estimate_dt(stamps) is None


def test_nothing_follows_a_gap_a_repeat_a_step_back_or_nan():
    assert follows([1, 2, 4, 4, 3, np.nan, 5, 6], 0.0, 1.0).tolist() == [1, 1, 0, 0, 0, 0, 0, 1]


def test_irregular_sampling_is_warned_of_and_slight_jitter_is_not(read):
    rng = np.random.default_rng(1)
    assert "too irregular" in read(timed(np.cumsum(rng.exponential(1, 300)))).log
    table = read(timed(np.arange(300) / 10 + rng.normal(0, 0.003, 300)))
    assert (table.dt, table.breaks) == (0.1, [0]) and "too irregular" not in table.log


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d.%m.%y %H:%M:%S,0",
        "%y-%m-%d %H:%M",
        "%d-%b-%Y %H:%M:%S",
        "%d\u00a0%b\u00a0%Y\u00a0%H:%M",
        "%B %d, %Y %H:%M",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M",
        "%d.%m.%Y;%H:%M",
    ],
)
def test_dates_are_read_in_any_common_form(read, form):
    table = read(timed(dated(form), "date;time" if ";" in form else "date"))
    assert (table.channels, table.dt, table.breaks) == (("x",), 3600, [0])
    assert np.array_equal(table.times, 3600 * np.arange(40))


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S"])
def test_day_and_month_may_stay_in_doubt_until_long_after_the_first_rows(read, monkeypatch, form):
    monkeypatch.setattr(producers.tables.table, "BLOCK_BYTES", 10_000)
    table = read(timed(dated(form, timedelta(seconds=30), 6000, datetime(2024, 3, 11))))
    assert table.breaks == [0] and np.array_equal(table.times, 30 * np.arange(6000))


def test_days_that_could_be_months_need_dt(read):
    content = timed(dated("%d/%m/%Y", timedelta(days=1), 10))
    with pytest.raises(ValueError, match="do not show which part is the day"):
        read(content)
    assert read(content, dt=86400).times[-1] == 9 * 86400


def test_an_offset_carries_the_stamps_over_a_change_to_summer_time(read):
    assert read(timed(["2024-03-31T00:00+01:00", "2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"])).breaks == [0]


@pytest.mark.parametrize(
    ("name", "first", "step", "dt"),
    [
        ("time (ms)", 0, 20, 0.02),
        ("t_us", 5, 250, 250e-6),
        ("TimeMs", 0, 20, 0.02),
        ("Time [min]", 0, 0.5, 30),
        ("timestamp", 1_700_000_000, 2, 2),
        ("timestamp", 1_700_000_000_000, 20, 0.02),
        ("logged", 1_700_000_000_000_000_000, 20_000_000, 0.02),
        ("Date", 45352, 1 / 24, 3600),
        ("Time", 45352, 1 / 1440, 60),
        ("time", 45352, 1 / 30, 1 / 30),
    ],
)
def test_numeric_stamps_are_read_in_their_unit(read, name, first, step, dt):
    assert read(timed((first + row * step for row in range(40)), name)).dt == pytest.approx(dt, rel=1e-9)


def test_a_rising_temperature_and_a_slow_signal_are_not_the_time(read):
    assert read(timed(np.round(50 - 30 * 0.9 ** np.arange(40), 3), "T")).channels == ("T", "x")
    assert read(timed(np.round(np.sin(np.arange(300) / 300), 6), "position")).channels == ("position", "x")


def test_a_steady_ramp_is_a_channel_if_it_is_asked_for(read):
    content = timed(np.arange(40) / 2, "position")
    assert read(content).dt == 0.5
    assert read(content, columns=("position", "x")).channels == ("position", "x")


def test_breaks_are_found_and_counted(read):
    table = read(timed([0, 1, 2, 3, 7, 8, 9, 4, 5, 5, 6, 7]))
    assert table.breaks == [0, 4, 7, 9] and table.times[4] == 7
    assert "gaps in time (1), steps back in time (1), steps shorter than dt (1)" in table.log


def test_row_numbers_show_gaps_but_give_no_dt(read):
    table = read(timed([0, 1, 2, 3, 5, 6, 7, 8], ""))
    assert (table.channels, table.dt, table.breaks) == (("x",), None, [0, 4])


@pytest.mark.parametrize(("name", "options"), [("episode", {}), ("batch", {"episode_column": "batch"})])
def test_no_pair_crosses_an_episode(read, name, options):
    table = read(timed((f"{'aba'[row // 4]};{row}" for row in range(12)), f"{name};time"), **options)
    assert (table.channels, table.breaks) == (("x",), [0, 4, 8]) and "new episodes (2)" in table.log


@pytest.mark.parametrize("dt", [None, 0.2])
def test_coarse_stamps_still_show_long_gaps(read, dt):
    table = read(timed(f"12:00:{row // 5 + 3 * (row >= 20):02}" for row in range(30)), dt=dt)
    assert (table.dt, table.breaks) == (0.2, [0, 20])


def test_even_gaps_are_gaps_unless_dt_says_that_they_are_rounding(read):
    content = timed(f"{row / 80:.2f}" for row in range(200))
    assert "give --dt 0.0125" in read(content).log
    assert read(content, dt=0.0125).breaks == [0]


def test_dt_gives_stamps_of_an_unknown_unit_their_meaning(read):
    table = read(timed([0, 20, 40, 60, 100, 120]), dt=0.02)
    assert table.breaks == [0, 4] and table.times[-1] == pytest.approx(0.12)


def test_dt_is_that_of_the_selected_rows(read):
    assert read(timed([*range(50), *(50 + np.arange(20) / 4)]), rows=slice(50, None)).dt == 0.25
