"""A row for each reading becomes a channel for each sensor."""

import numpy as np
import pytest
from support.table_files import csv, plant, tenths

import producers.tables.table

VALUES = plant(1500, 3) + np.array([0, 10, 20])
TIMES, TAGS = np.repeat(tenths(1500), 3), np.tile(["s2", "s10", "t"], 1500)
ROWS = np.arange(4500)
JITTER = np.random.default_rng(0).uniform(0, 0.009, 4500).round(5)
ORDERS = {
    "by time": ROWS,
    "newest first": ROWS[::-1],
    "by sensor": np.argsort(ROWS % 3, kind="stable"),
    "by sensor, newest first": np.argsort(ROWS % 3, kind="stable")[::-1],
    "on arrival": np.argsort(TIMES + JITTER),
    "logged twice": np.repeat(ROWS, 2),
}


@pytest.mark.parametrize("jitter", [0, 1])
@pytest.mark.parametrize("order", ORDERS)
def test_the_rows_may_come_in_any_order(read, monkeypatch, order, jitter):
    monkeypatch.setattr(producers.tables.table, "BLOCK_BYTES", 20_000)
    columns = (TIMES + jitter * JITTER).round(5), TAGS, VALUES.ravel(), np.full(4500, 192)
    table = read(csv("time,tag,value,quality", *(column[ORDERS[order]] for column in columns)))
    assert (table.channels, table.dt, table.breaks) == (("s2", "s10", "t"), 0.1, [0])
    assert np.array_equal(table.values, VALUES) and not table.warnings


@pytest.mark.parametrize("header", ["time,what,x", "t,sensor_id,x"])
def test_sensors_are_told_by_their_turns_under_any_name(read, header):
    tags = TAGS if "what" in header else ROWS % 3 + 7
    assert np.array_equal(read(csv(header, TIMES, tags, VALUES.ravel())).values, VALUES)


@pytest.mark.parametrize("name", ["state", "signal"])
def test_the_states_of_one_sensor_are_no_sensors(read, name):
    states = np.where(VALUES[:, 0] > 50, "high", "low") if name == "state" else np.repeat(["red", "green"] * 15, 50)
    assert read(csv(f"time,{name},a", tenths(1500), states, VALUES[:, 0])).channels == ("a",)


def test_sensors_that_follow_each_other_under_an_unknown_name_need_the_flag(read):
    content = csv("time,what,x", *(column[ORDERS["by sensor"]] for column in (TIMES, TAGS, VALUES.ravel())))
    assert "give --long" in read(content).warnings[0]
    table = read(content, long=("what", "x"), columns=("t", "s2"))
    assert np.array_equal(table.values, VALUES[:, [2, 0]])
    assert table.table.with_inputs_named({"inputs": ["s2"], "angles": [0]}) == {"inputs": ("s2",), "angles": ("t",)}
    with pytest.raises(ValueError, match='no sensor "u"; its sensors are s2, s10, t'):
        read(content, long=("what", "x"), columns=("u",))


def test_a_row_may_hold_several_quantities(read):
    table = read(csv("time,station,x,y", TIMES, TAGS, VALUES.ravel(), -VALUES.ravel()))
    assert table.channels[:3] == ("s2 x", "s2 y", "s10 x") and np.array_equal(table.values[:, 1::2], -VALUES)


def test_a_missing_reading_and_a_late_sensor_are_missing_values(read):
    kept = (ROWS != 301) & ((TAGS != "t") | (ROWS > 3600))
    table = read(csv("time,tag,value", TIMES[kept], TAGS[kept], VALUES.ravel()[kept]))
    assert np.array_equal(table.values, np.where(kept.reshape(-1, 3), VALUES, np.nan), equal_nan=True)


@pytest.mark.parametrize(("every", "delay"), [(1, 0.04), (5, 0.0)], ids=["in turn", "at mixed rates"])
def test_sensors_that_are_not_read_together_are_resampled(read, every, delay):
    fast, slow = tenths(900), tenths(900)[::every] + delay
    times, tags = np.r_[fast, slow].round(2), np.array(["a"] * len(fast) + ["b"] * len(slow))
    order = np.argsort(times, kind="stable")
    table = read(csv("time,tag,value", times[order], tags[order], np.where(tags == "a", times, -2 * times)[order]))
    assert (table.dt, table.breaks, bool(table.warnings)) == (0.1, [0], every > 1)
    assert np.allclose(table.values[1:890], np.outer(fast[1:890], [1, -2]))


def test_a_bad_line_is_an_error_or_a_missing_reading(read):
    content = csv("time,tag,value", TIMES, TAGS, np.where(ROWS == 4000, "5..1", VALUES.ravel()))
    with pytest.raises(ValueError, match="line 4002"):
        read(content)
    table = read(content, skip_bad_lines=True)
    assert table.counts["bad_lines"] == np.isnan(table.values).sum() == 1
