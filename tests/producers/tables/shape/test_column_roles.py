"""Columns that are late, coded, switches, flags or settings, and rows that are no samples."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from support.table_files import csv, plant, tenths

VALUES, TIMES, ROWS = plant(300), tenths(300), np.arange(300)
CLEAN = csv("time,a,b", TIMES, VALUES)


@pytest.mark.parametrize("nothing", ["", "NaN", "offline", "-9999"])
def test_a_sensor_that_starts_late_is_a_channel(read, nothing):
    values = plant(2600)
    content = csv("time,a,b,spare", tenths(2600), values[:, 0], [nothing] * 2200 + list(values[2200:, 1]), [""] * 2600)
    values[:2200, 1] = np.nan
    assert np.array_equal(read(content).values, values, equal_nan=True)
    assert read(content, rows=slice(2100)).channels == ("a",)


def test_named_codes_and_words_are_missing_values(read):
    cells = np.where(ROWS < 200, "Shut", np.where(ROWS == 250, -1.5, VALUES[:, 1]))
    table = read(csv("time,a,b", TIMES, VALUES[:, 0], cells), missing=("-1.50", "shut"))
    assert np.flatnonzero(np.isnan(table.values[:, 1])).tolist() == [*range(200), 250]
    assert table.counts["coded_values"] == 1


def test_an_unknown_word_is_an_error_once_and_no_value_when_it_recurs(read):
    with pytest.raises(ValueError, match=r'"kaputt" is not a number.*--missing'):
        read(csv("time,a", TIMES, np.where(ROWS == 9, "kaputt", VALUES[:, 0])))
    table = read(csv("time,a", TIMES, np.where(ROWS % 3 < 2, "kaputt", VALUES[:, 0])))
    assert np.array_equal(table.values[2::3, 0], VALUES[2::3, 0]) and '"kaputt"' in table.warnings[0]


def test_frequent_nines_far_from_the_readings_are_codes(read):
    wave, bearing = np.where(ROWS % 4, VALUES[:, 0] - 45, 99.0), (7 * ROWS + 1) % 360
    content = csv("time,wave,bearing,dew", TIMES, wave, bearing, np.full(300, 999.0))
    table = read(content)
    assert table.channels == ("wave", "bearing") and table.counts["coded_values"] == 75 and 99 in table.values[:, 1]
    assert '99 in "wave"' in table.warnings[0]
    assert not np.isnan(read(content, missing=("",)).values).any()


@pytest.mark.parametrize("column", [np.full(300, 99.0), 99 * (ROWS // 50 % 2), np.minimum(99.9, 60 + ROWS / 4)])
def test_a_set_point_a_switch_and_a_saturated_reading_of_nines_are_data(read, column):
    assert np.array_equal(read(csv("time,a,b", TIMES, VALUES[:, 0], column)).values[:, 1], column)


@pytest.mark.parametrize("words", [("off", "on"), ("FALSE", "TRUE"), ("No", "Yes"), ("closed", "open")])
def test_a_switch_is_zero_or_one(read, words):
    states = ROWS // 7 % 2
    table = read(csv("pump,a", np.array(words)[states], VALUES[:, 0]))
    assert table.channels == ("pump", "a") and np.array_equal(table.values[:, 0], states)


@pytest.mark.parametrize(
    "footer", ["Total,15000,15000\n", "\nMean,50,50\nStd,1,1\n,,\n", "End of data\n", "(300 rows affected)\n"]
)
def test_totals_and_remarks_at_the_end_are_left_out(read, footer):
    table = read(CLEAN + footer)
    assert np.array_equal(table.values, VALUES) and table.counts["footer_rows"] and "left out, as totals" in table.log


def test_totals_are_found_by_their_label_in_a_table_without_stamps(read):
    assert np.array_equal(read(csv("site,a,b", ["north"] * 300, VALUES) + "Total,15000,15000\n").values, VALUES)


@pytest.mark.parametrize("labels", [ROWS + 1, 3 * ROWS + 17, [f"r{row}" for row in ROWS]])
def test_r_writes_no_name_above_its_row_names(read, labels):
    table = read(csv("time,a,b", labels, TIMES, VALUES))
    assert (table.channels, table.dt) == (("a", "b"), 0.1) and np.array_equal(table.values, VALUES)


def test_a_station_record_without_a_header_gives_its_one_measurement(read):
    dates = [(datetime(1998, 1, 1) + timedelta(hours=int(row))).strftime("%Y %m %d %H.0") for row in ROWS]
    content = csv("", 3600 * ROWS, dates, VALUES[:, 0], (ROWS % 40 == 7) * 1, separator=" ")
    table = read(content)
    assert table.dt == 3600 and np.array_equal(table.values, VALUES[:, :1]) and "quality flag" in table.log
    assert read(content, columns=("5", "6")).channels == ("x5", "x6")


SETTINGS = ["Record Length,3.0e+02", "Sample Interval,4.0e-06", "Trigger Point,150", ",", "Source,CH1", "Pt Fmt,Y"]
BESIDE = SETTINGS + [","] * 294
SAMPLES = VALUES[:, 0]


@pytest.mark.parametrize(
    "content",
    [
        csv("", BESIDE, [""] * 300, (4e-6 * ROWS - 6e-4).round(9), SAMPLES, [""] * 300),
        csv("", BESIDE, [""] * 300, SAMPLES),
        csv("X,CH1,Start,Increment,\nSequence,Volt,-1.0e-06,4.0e-06", ROWS, SAMPLES, [""] * 300),
        csv("Model,DS1\nSample Interval,4e-06\nVertical Units,V\n\nCH1", SAMPLES),
        csv("# Sampling rate: 250 kHz\nCH1", SAMPLES),
        csv("Sample Rate (Hz);250000\n\nindex;CH1", ROWS, SAMPLES, separator=";"),
        csv("CH1,Ts", SAMPLES, [4e-6] + [""] * 299),
    ],
    ids=range(7),
)
def test_an_instruments_settings_give_dt_and_cost_no_row(read, content):
    table = read(content)
    assert table.dt == pytest.approx(4e-6) and np.array_equal(table.values, VALUES[:, :1])


def test_a_channel_named_like_a_setting_is_data(read):
    table = read(csv("Ts,fs", VALUES))
    assert (table.channels, table.dt) == (("Ts", "fs"), None)


@pytest.mark.parametrize(
    ("names", "encoding", "given"),
    [
        ("温度,压力", "gbk", None),
        ("온도,압력", "cp949", None),
        ("温度,圧力", "shift_jis", "sjis"),
        ("é,ü", "cp500", "cp500"),
    ],
)
def test_an_encoding_is_guessed_or_named(read, names, encoding, given):
    table = read(csv(f"time,{names}", TIMES, VALUES).encode(encoding), encoding=given)
    assert table.channels == tuple(names.split(",")) and np.array_equal(table.values, VALUES)


def test_a_wrong_encoding_is_an_error(read):
    for encoding, message in (("utf-8", "header of .* is not in utf-8"), ("klingon", "unknown"), ("hex", "unknown")):
        with pytest.raises(ValueError, match=message):
            read(csv("time,温度,压力", TIMES, VALUES).encode("gbk"), encoding=encoding)


@pytest.mark.parametrize("row", [1, 100])
@pytest.mark.parametrize("bad", ["9.5,1..2,3", "sensor reset", "9.5,1,2,3,4", "\x01\x02,\x7f"])
def test_a_skipped_line_is_counted_and_is_a_gap(read, bad, row):
    lines = CLEAN.splitlines()
    table = read("\n".join([*lines[: row + 1], bad, *lines[row + 1 :]]), skip_bad_lines=True)
    assert (table.channels, table.breaks, table.counts["bad_lines"]) == (("a", "b"), [0, row], 1)
    assert np.array_equal(table.values, VALUES) and f"line {row + 2}" in table.warnings[0]


def test_nothing_but_bad_lines_is_an_error(read):
    with pytest.raises(ValueError, match="nothing but bad lines"):
        read(csv("time,a", TIMES, [f"{row}..5" for row in ROWS]), columns=("a",), skip_bad_lines=True)
