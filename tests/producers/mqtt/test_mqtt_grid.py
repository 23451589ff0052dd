"""Payloads, the choice of channels, and the time grid, without a broker."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from producers.mqtt.address import Address
from producers.mqtt.client import Client, Message
from producers.mqtt.grid import Grid
from producers.mqtt.payloads import parse
from producers.mqtt.readings import Decoder, Reading
from producers.mqtt.survey import Survey


@pytest.mark.parametrize(
    ("payload", "values", "time"),
    [
        (b" -1.5e3\n", {"": -1500}, None),
        (b"OFF", {"": 0}, None),
        (b"nan", {}, None),
        (b'{"t": 21.5, "unit": "C", "on": true, "lost": null}', {"t": 21.5, "on": 1}, None),
        (b'{"ts": 1700000000500, "motor": {"rpm": "900"}}', {"motor/rpm": 900}, 1_700_000_000.5),
        (b'{"Time": "2024-01-01T01:00:00+01:00", "a": 1}', {"a": 1}, 1_704_067_200),
        (b'{"t": "2024-01-01 00:00:00", "a": 1, "b": 1e999}', {"a": 1}, 1_704_067_200),
    ],
)
def test_payloads_are_read(payload, values, time):
    assert parse(payload) == (values, time)


@pytest.mark.parametrize(
    "payload",
    [b"", b"\xff", b"[1, 2]", b"1,5", b'{"a": "b"}', b'{"time": "noon", "a": 1}', b'{"a":' * 9999, b"1" * 2**21],
    ids=range(8),
)
def test_bad_payloads_are_refused(payload):
    with pytest.raises(InputError):
        parse(payload)


def test_only_a_redelivery_counts_as_a_duplicate_of_a_bare_number():
    client = Client(Address("127.0.0.1", 1), ["a"], "test")
    for number, dup in ((1, False), (2, False), (2, True), (3, True)):
        client._arrived(None, None, SimpleNamespace(topic="a", payload=b"5", mid=number, dup=dup, retain=False))
    assert [message.delayed for message in client.receive(0)] == [False, False, True]
    assert client.counts["redelivered"] == 1


def test_a_number_without_a_time_goes_by_the_clock_of_the_others_unless_it_is_stale():
    decoder = Decoder()
    decoder.decode(Message("a", json.dumps({"time": 50, "x": 1}).encode(), 1000.0, False))
    assert decoder.decode(Message("b", b"2", 1000.5, False)).time == 50.5
    assert decoder.decode(Message("b", b"2", 1000.6, True)) is None


def reading(topic, time, arrival=0.0):
    """Each topic's value is its time, so that any interpolation is exact."""
    return Reading(time, topic, {"": time}, arrival, True)


def gridded(readings, now=None, **options):
    survey = Survey(["#"], options.get("columns"), options.get("step"), settle=2.0)
    for each in readings[:30]:
        survey.add(each)
    grid, blocks = Grid(plan := survey.plan()), []
    for each in readings:
        grid.add(each)
        blocks.append(grid.rows(each.arrival))
    return Block.joined([*blocks, grid.flush() if now is None else grid.rows(now)]), plan, grid.counts


def test_topics_of_different_rates_and_delays_share_the_fastest_grid():
    fast = [reading("fast", row / 2, row / 2) for row in range(81)]
    slow = [reading("slow", 2.0 * row, 2 * row + 1.7) for row in range(21)]
    rows, plan, counts = gridded(sorted([reading("once", 0.0), *fast, *slow], key=lambda each: each.arrival), now=99.0)
    assert ([channel.name for channel in plan.channels], plan.step) == (["fast", "slow"], 0.5)
    np.testing.assert_allclose(rows.values, np.arange(81)[:, None].repeat(2, axis=1) / 2)
    assert np.flatnonzero(rows.starts).tolist() == [0] and counts == {"late": 0, "unknown_readings": 1}


def test_a_topic_that_dies_does_not_hold_the_others_back():
    readings = [reading(topic, row, row) for row in range(100) for topic in "ab" if topic == "a" or row < 40]
    rows, *_ = gridded(readings, now=99.0)
    assert len(rows) >= 98 and np.flatnonzero(np.isnan(rows.values[:, 1]))[0] == 40


def test_a_late_reading_is_dropped_and_a_clock_that_is_set_back_starts_an_episode():
    times = [*range(40), 7.5, *range(40, 50), 1e9, *range(50, 70), *range(30)]
    rows, _, counts = gridded([Reading(float(time), "a", {"": 1.0}, row, True) for row, time in enumerate(times)])
    assert rows.times.tolist() == [time for time in times if time != 7.5]
    assert rows.times[rows.starts].tolist() == [0, 1e9, 50, 0] and counts["late"] == 1


def test_a_code_is_not_smeared_over_the_rows_round_it():
    readings = [reading("a", 2.0 * row + 0.1 * (row % 2), row) for row in range(60)]
    readings[41] = readings[41]._replace(values={"": -9999.0})
    rows, *_ = gridded(readings, step=0.5)
    np.testing.assert_allclose(rows.values[:, 0], np.where(rows.times == 82, -9999, rows.times))


def test_columns_choose_and_order_the_channels():
    readings = [Reading(row, "pump", {"a": 1.0, "b": 2.0, "c": 3.0}, row, True) for row in range(20)]
    assert gridded(readings, columns=["c", "pump/a"], step=2.0)[0].values.tolist() == [[3, 1]] * 10
    with pytest.raises(InputError, match="no reading of d has come, only of pump/a, pump/b, pump/c"):
        gridded(readings, columns=["d"])
