"""Stamps that repeat, bunch, turn coarse or follow a calendar give the rows of an even clock."""

from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest
from support.table_files import csv, plant, tenths

VALUES = plant(600)
ROWS = np.arange(600)


def is_clean(table, values=VALUES, dt=0.1, breaks=(0,)):
    assert (table.channels[-2:], table.dt, table.breaks) == (("a", "b"), pytest.approx(dt, 2e-3), list(breaks))
    return np.array_equal(table.values, values)


def since_1970(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("name", ["time", "t", ""])
@pytest.mark.parametrize(
    "order",
    [np.repeat(ROWS, 2), np.sort(np.r_[ROWS, ROWS[::10]]), np.r_[:300, 280:600], ROWS[::-1], np.repeat(ROWS, 2)[::-1]],
    ids=["all twice", "some twice", "a stretch again", "newest first", "both"],
)
def test_each_row_is_read_once_and_oldest_first(read, name, order):
    table = read(csv(f"{name},a,b", tenths(600)[order], VALUES[order]))
    assert is_clean(table) and table.counts.get("duplicate_rows", 0) == len(order) - 600
    assert np.allclose(table.times, tenths(600))


def test_a_row_that_is_logged_again_a_moment_later_is_read_once(read):
    stamps = (np.repeat(tenths(600), 2) + np.tile([0, 0.001], 600)).round(3)
    assert is_clean(read(csv("time,a,b", stamps, np.repeat(VALUES, 2, axis=0))))


def test_a_column_that_counts_down_does_not_turn_the_table_round(read):
    assert np.array_equal(read(csv("time left,a,b", tenths(600)[::-1], VALUES)).values[:, 1:], VALUES)


def test_runs_that_start_from_one_state_lose_no_row(read):
    values = VALUES.copy()
    values[::100] = 0
    assert is_clean(read(csv("time,a,b", np.tile(tenths(100), 6), values)), values, breaks=range(0, 600, 100))


def arrivals(sizes, spacing, jitter):
    """Each packet is stamped row by row, some time after its last sample."""
    rng = np.random.default_rng(2)
    packet = np.repeat(np.arange(len(sizes)), sizes)[:600]
    ends = np.cumsum(sizes) / 10 + rng.uniform(0, jitter, len(sizes))
    return np.round(ends[packet] + spacing * (ROWS - np.searchsorted(packet, packet)), 5)


@pytest.mark.parametrize(
    "stamps",
    [
        arrivals([4] * 150, 0.003, 0.001),
        arrivals([2] * 300, 0.0001, 0.03),
        arrivals([10] * 60, 0, 0.2),
        arrivals([50] * 12, 0.001, 0.3),
        arrivals(np.random.default_rng(0).integers(2, 9, 300), 0.0002, 0.02),
        ROWS // 10,
    ],
    ids=["four", "two", "ten with one stamp", "fifty", "of any size", "whole seconds"],
)
def test_samples_that_are_stamped_in_packets_are_even(read, stamps):
    table = read(csv("t,a,b", stamps, VALUES))
    assert is_clean(table) and table.counts["retimed_rows"] > 250 and not table.warnings


def test_a_lost_packet_is_a_gap(read):
    kept = np.r_[:200, 204:600]
    table = read(csv("time,a,b", arrivals([4] * 150, 0.003, 0.02)[kept], VALUES[kept]))
    assert is_clean(table, VALUES[kept], breaks=[0, 200])


def test_true_bursts_are_told_by_the_jump_between_them(read):
    kept = np.flatnonzero(np.arange(6000) % 200 < 20)
    values = plant(6000)[kept]
    assert is_clean(read(csv("time,a,b", kept / 1000, values)), values, 0.001, range(0, 600, 20))


def test_packets_of_noise_are_a_guess_that_is_warned_of(read):
    noise = np.random.default_rng(0).standard_normal((600, 2)).round(3)
    content = csv("time,a,b", arrivals([4] * 150, 0.003, 0.001), noise)
    assert "give --dt" in read(content).warnings[0]
    assert read(content, dt=0.003).breaks == list(range(0, 600, 4))


def test_sensors_that_share_stamps_without_a_name_are_refused(read):
    with pytest.raises(ValueError, match=r"repeat.*--dt.*--long"):
        read(csv("time,value", np.repeat(tenths(600), 2), (VALUES + np.array([0, 100])).ravel()))


@pytest.mark.parametrize("fine", [20, 500, 2300])
def test_stamps_may_turn_coarse_at_any_row_and_still_show_a_gap(read, fine):
    values, times = plant(3000), tenths(3000, 100_000 - fine / 10)
    values[2500:2540] = values[2500]  # equal rows under one stamp are samples
    times[2800:] += 30
    assert is_clean(read(csv("time,a,b", [f"{time:g}" for time in times], values)), values, breaks=[0, 2800])


@pytest.mark.parametrize(
    ("stamps", "dt"),
    [
        ([f"{9700 + row / 8:g}" for row in range(3000)], 0.125),
        (np.float32(2**20 - 250 + np.arange(3000) / 10).tolist(), 0.1),
        (np.arange(3000) * 10 // 13, 1 / 1.3),
        (np.arange(12_000) // 2500, 1 / 2500),
    ],
    ids=["six digits at 8 Hz", "single precision", "a few repeats", "more repeats than first rows"],
)
def test_stamps_of_any_resolution_lose_no_pair(read, stamps, dt):
    values = plant(len(stamps))
    assert is_clean(read(csv("time,a,b", stamps, values)), values, dt)


def test_a_slower_rate_is_not_taken_for_coarse_stamps(read):
    table = read(csv("time,a,b", np.r_[tenths(500), 50 + np.arange(100.0)], VALUES))
    assert table.breaks == [0, *range(501, 600)]


def test_weekends_are_no_gaps_where_only_weekdays_are_logged(read):
    days = np.busday_offset("2021-01-04", np.delete(np.arange(601), 77))
    table = read(csv("date,a,b", days, VALUES))
    assert is_clean(table, dt=86400, breaks=[0, 77])
    ahead = table.table.times_after(table.times[-1], 6)
    expected = np.busday_offset(days[-1], np.arange(1, 7)).astype(str).tolist()
    assert [table.table.stamp_text(time)[:10] for time in ahead] == expected


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("month", "%Y%m"),
        ("", "%Y%m"),
        ("date", "%Y-%m"),
        ("date", "%b %Y"),
        ("date", "%YM%m"),
        ("year,month", "%Y,%m"),
        ("year,month", "%Y,%B"),
        ("date", "%b-%y"),
        ("date", "%Y.%m"),
    ],
)
def test_months_step_by_the_calendar(read, name, form):
    months = [date(1990 + row // 12, row % 12 + 1, 1).strftime(form) for row in range(60)]
    table = read(csv(f"{name},a,b", months, VALUES[:60]))
    assert is_clean(table, VALUES[:60], 365.2425 * 86400 / 12) and table.table.start == since_1970(1990, 1, 1)
    assert table.table.stamp_text(table.table.times_after(table.times[-1], 3)[-1]) == "1995-03-01 00:00:00"


@pytest.mark.parametrize(
    ("header", "form", "minutes"),
    [
        ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M", 10),
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M", 60),
        ("day,month,year,hour", "%d,%m,%Y,%H", 60),
        ("year,month,day,hour,min,sec", "%Y,%m,%d,%H,%M,%S", 0.5),
        ("year,doy,hhmm", "%Y,%j,%H%M", 30),
        ("year,month,day,time", "%Y,%m,%d,%H:%M", 30),
        ("date,hour", "%Y-%m-%d,%H", 60),
        ("date,time", "%Y%m%d,%H%M%S", 1),
        ("MESS_DATUM", "%Y%m%d%H", 60),
        (",,,,", "%Y,%m,%d,%H,%M", 10),
        (",,,", "%m,%d,%Y,%H", 60),
        ("time", "%Y-%m-%d %H:%M:%S +0000 UTC", 60),
    ],
)
def test_a_date_may_be_spread_over_columns_or_packed_into_a_number(read, header, form, minutes):
    stamps = [(datetime(1999, 12, 31, 22) + timedelta(minutes=row * minutes)).strftime(form) for row in range(600)]
    table = read(csv(f"{header},a,b", stamps, VALUES))
    assert is_clean(table, dt=60 * minutes) and table.table.start == since_1970(1999, 12, 31, 22)


def test_a_daily_minimum_is_no_minute(read):
    days = [(date(2020, 1, 1) + timedelta(row)).strftime("%Y,%m,%d") for row in range(600)]
    assert read(csv("year,month,day,hours,min", days, VALUES - 40)).channels == ("hours", "min")


def test_the_user_may_list_the_parts_of_a_date(read):
    days = [(date(2020, 1, 1) + timedelta(row)).strftime("%d,%m,%Y") for row in range(600)]
    assert is_clean(read(csv("p,q,r,a,b", days, VALUES), time_column="r,q,p"), dt=86400)


@pytest.mark.parametrize(
    ("summer", "winter"),
    [
        (" +0200 CEST", " +0100 CET"),
        (" CEST", " CET"),
        ("+02:00[Europe/Paris]", "+01:00[Europe/Paris]"),
        (" GMT+0200 (Central European Summer Time)", " GMT+0100 (Central European Standard Time)"),
        (" +0200 +02", " +0100 +01"),
    ],
)
def test_a_zone_may_be_named_and_carries_the_stamps_into_winter_time(read, summer, winter):
    local = [datetime(2024, 10, 26, 2) + timedelta(hours=row - (row > 24)) for row in range(60)]
    stamps = [f"{moment}{winter if row > 24 else summer}" for row, moment in enumerate(local)]
    table = read(csv("time,a,b", stamps, VALUES[:60]))
    assert is_clean(table, VALUES[:60], 3600)
    assert (table.table.start, table.table.utc_offset) == (since_1970(2024, 10, 26), 7200)


def test_a_date_of_an_unknown_form_is_not_cut_into_channels(read):
    table = read(csv("time,a,b", [f"sol {row} 17 of 2024" for row in range(600)], VALUES))
    assert table.channels == ("a", "b") and "known form" in table.warnings[0]


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d-%b-%y", "%d %B %y"])
@pytest.mark.parametrize("year", [1969, 1974, 2068])
def test_two_digit_years_follow_one_rule(read, form, year):
    days = [(date(year, 3, 1) + timedelta(row)).strftime(form) for row in range(60)]
    assert read(csv("date,a,b", days, VALUES[:60])).table.start == since_1970(year, 3, 1)


@pytest.mark.parametrize(("rows", "doubtful"), [(3000, False), (2500, True)])
def test_the_start_waits_for_a_later_row_to_show_the_day(read, rows, doubtful):
    stamps = [(datetime(2024, 3, 4) + timedelta(seconds=30 * row)).strftime("%m/%d/%Y %T") for row in range(rows)]
    table = read(csv("date,a,b", stamps, plant(rows)))
    assert table.table.start == (since_1970(2024, 4, 3) if doubtful else since_1970(2024, 3, 4))
    assert any("which part is the day" in text for text in table.warnings) == doubtful


def test_a_time_is_written_as_the_file_would_write_it(read):
    table = read(csv("time_ms,a,b", 5000 + 20 * ROWS, VALUES)).table
    assert (table.stamp_text(0.04), table.first_time) == ("5040", 5.0)
    assert read(csv("a,b", VALUES), dt=0.5, rows=slice(10, None)).table.stamp_text(1.0) == "6"


def test_uneven_rows_are_resampled_but_not_across_a_gap_or_an_episode(read):
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.2, 600)).round(4)
    times[200:] += 20
    content = csv("time,episode,a", times, ROWS // 400, np.sin(times / 2))
    assert "give --resample" in read(content).warnings[0]
    table = read(content, resample=0.1)
    assert (table.dt, table.counts["gaps"], table.counts["new_episodes"], len(table.breaks)) == (0.1, 1, 1, 3)
    assert np.allclose(table.values[:, 0], np.sin((times[0] + table.times) / 2), atol=0.006) and not table.warnings
    assert len(table.values) == pytest.approx(10 * (np.ptp(times) - 20), abs=5)


def test_a_slow_channel_is_kept_when_resampling(read):
    slow = np.where(ROWS % 60 == 0, ROWS, np.nan)
    table = read(csv("time,a,b", tenths(600), VALUES[:, 0], slow), resample=0.1)
    assert np.allclose(table.values[:541], np.column_stack([VALUES[:541, 0], ROWS[:541]]))


@pytest.mark.parametrize("step", [0.03, 0.5])
def test_resampling_does_not_smear_a_glitch(read, step):
    times = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 600)).round(4)
    table = read(csv("time,a", times, np.where(ROWS == 400, 7312.5, VALUES[:, 0])), resample=step)
    far = table.values[np.abs(table.values - 50) > 10].tolist()
    assert (far, table.counts.get("glitches_before_resampling")) == (([7312.5], None) if step < 0.1 else ([], 1))


def test_a_wrapping_angle_is_resampled_the_short_way_round(read):
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.12, 600)).round(4)
    table = read(csv("time,heading", times, (40 * times + 180) % 360 - 180), resample=0.1)
    error = (table.values[:, 0] - 40 * (times[0] + table.times) + 180) % 360 - 180
    assert np.abs(error).max() < 0.5 and np.abs(table.values).max() <= 180


def test_resampling_needs_times_and_a_step_in_seconds(read):
    with pytest.raises(ValueError, match="give --dt as well"):
        read(csv("a,b", VALUES), resample=1.0)
    with pytest.raises(ValueError, match="far finer"):
        read(csv("time,a,b", 3600 * ROWS, VALUES), resample=1.0)
    assert len(read(csv("a,b", VALUES[:595]), dt=0.1, resample=1.0).values) == 60
