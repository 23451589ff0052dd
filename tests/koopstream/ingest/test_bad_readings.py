"""Faults are set aside and events are kept, with a verdict that does not depend on how the rows arrive."""

import numpy as np
import pytest
from scipy.signal import lfilter
from support.readings import ambient, ingest_for, resonance, screened

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.screening import examination
from koopstream.learning.archive import Record
from koopstream.state import state_in, with_state

ROWS = 2000
INDEX = np.arange(ROWS)


def noise(random, size=1.0):
    return size * random.standard_normal(ROWS)


def pulses(first, width, every):
    return ((first <= INDEX) & ((INDEX - first) % every < width)).astype(float)


def lag(drive, pole=0.9):
    return lfilter([0, 1 - pole], [1, -pole], drive)


SIGNALS = {
    "mode": lambda random: ambient(random, ROWS, 1)[:, 0],
    "white": lambda random: 50 + noise(random, 2),
    "meter": lambda random: 400 + 0.5 * INDEX + noise(random, 0.1),
    "held": lambda random: ambient(random, ROWS, 1)[::5, 0].repeat(5),
}
PLACES = {
    "one": [700],
    "first row": [0],
    "first rows": [0, 1, 2],
    "warm-up": [1, 19, 90],
    "last row": [ROWS - 1],
    "run": range(700, 712),
    "recurring": range(40, ROWS - 10, 9),
}


@pytest.mark.parametrize("fault", [-9999.0, 73125.5, 9.9e37, 1e300, 65535.0, 0.0])
@pytest.mark.parametrize("signal", SIGNALS)
def test_exactly_the_faulty_readings_are_set_aside(signal, fault):
    for seed, (place, rows) in enumerate(PLACES.items()):
        values = SIGNALS[signal](np.random.default_rng(seed))
        values[rows] = fault
        cleaned, ingest = screened(values)
        assert np.flatnonzero(np.isnan(cleaned)).tolist() == list(rows), place
        assert ingest.counts.outliers == len(rows)
        np.testing.assert_array_equal(np.delete(cleaned, rows), np.delete(values, rows))


@pytest.mark.parametrize(("code", "first"), [(-9999.0, 0), (9.9e37, 0), (65535.0, 0), (999.0, 300), (7312.5, 300)])
def test_a_code_is_never_taken_for_a_new_level(code, first):
    values = SIGNALS["mode"](np.random.default_rng(0))
    values[first : first + 1200] = code
    assert np.flatnonzero(np.isnan(screened(values)[0])).tolist() == list(range(first, first + 1200))


def test_garbage_of_any_size_and_sign_is_set_aside():
    random = np.random.default_rng(0)
    values = ambient(random, ROWS)
    bad = random.random(values.shape) < 0.02
    bad[900:908, 0] = True
    values[bad] = random.choice([-1, 1], bad.sum()) * 10 ** random.uniform(3.5, 6, bad.sum())
    np.testing.assert_array_equal(np.isnan(screened(values)[0]), bad)


def with_response(drive, random):
    return np.column_stack([drive, lag(drive) + noise(random, 0.01)])


EVENTS = {
    "step": lambda random: 50 + noise(random) + 10 ** random.uniform(1, 5) * (random.integers(12, ROWS - 5) < INDEX),
    "shut-down": lambda random: (50 + noise(random)) * (INDEX < 900),
    "set points": lambda random: random.normal(0, 100, ROWS // 100).repeat(100),
    "tap": lambda random: (
        resonance(pulses(500, 1, ROWS) * 10 ** random.uniform(1, 4), random.uniform(3, 40)) + noise(random)
    ),
    "tap at a quarter of the rate": lambda random: resonance(1000 * pulses(500, 1, ROWS), 4) + noise(random),
    "ring-down from rest": lambda random: resonance(pulses(random.integers(40), 1, ROWS), random.uniform(3, 40)),
    "quick transient": lambda random: lfilter([1], [1, -random.uniform(0.05, 0.9)], pulses(0, 1, 900)),
    "on and off": lambda random: with_response(random.integers(0, 2, ROWS).repeat(7)[:ROWS] * 1.0, random),
    "pulsed input": lambda random: with_response(5000 * pulses(300, 1, 600), random),
    "hammer": lambda random: np.c_[
        pulses(300, 1, 900) + noise(random, 1e-3), resonance(pulses(300, 1, 900)) + noise(random, 0.01)
    ],
    "pulses": lambda random: 1000 * pulses(300, random.integers(4, 30), 500) + noise(random),
    "spiky counts": lambda random: random.negative_binomial(0.1, 0.01, ROWS),
    "rain": lambda random: (random.random(ROWS) < 0.03) * random.gamma(0.5, 5, ROWS).round(1),
    "solar power": lambda random: 350 * np.maximum(0, np.sin(INDEX * np.pi / 12)) * random.uniform(0.2, 1, ROWS),
    "readings that look like codes": lambda random: (999 + 3 * ambient(random, ROWS, level=0)).round(1),
    "clipped audio": lambda random: np.clip(20_000 * ambient(random, ROWS, level=0), -32768, 32767).round(),
    "hour of the day": lambda random: INDEX % 24,
}


@pytest.mark.parametrize("event", EVENTS)
def test_events_are_data(event):
    for seed in range(10):
        values = EVENTS[event](np.random.default_rng(seed)).reshape(ROWS, -1)
        np.testing.assert_array_equal(screened(values)[0], values)


def test_a_spike_of_an_input_is_data_unless_it_is_absurd():
    values = ambient(np.random.default_rng(0), ROWS)
    values[500], values[1000] = 90, -5e4
    assert np.argwhere(np.isnan(screened(values, inputs=[0])[0])).tolist() == [[500, 1], [1000, 0], [1000, 1]]


def troubled(seed):
    random = np.random.default_rng(seed)
    heading = (175 + noise(random, 4).cumsum() + 180) % 360 - 180
    values = np.column_stack([ambient(random, ROWS), EVENTS["tap"](random), EVENTS["hammer"](random), heading])
    for fault in (np.nan, -9999.0, 0.0, 7312.5, 80.0):
        for row in random.integers(0, ROWS, 8):
            values[row : row + random.choice([1, 1, 2, 5, 30, 300]), random.integers(6)] = fault
    return values


@pytest.mark.parametrize("seed", range(6))
def test_no_verdict_depends_on_cuts_or_restarts(seed):
    values, random = troubled(seed), np.random.default_rng(seed)
    whole, reference = screened(values, delays=3)
    np.testing.assert_array_equal(screened(values, size=1, delays=3)[0], whole)
    ingest, batches = ingest_for(values, delays=3), []
    for piece in np.split(values, np.sort(random.integers(0, ROWS, 100))):
        batches.append(ingest.feed(Block.of(piece)))
        stored = with_state(Record({}, {}), "ingest", ingest.state())
        ingest = ingest_for(values, delays=3)
        ingest.restore(state_in(stored, "ingest"))
    batches.append(ingest.flush())
    np.testing.assert_array_equal(np.concatenate([batch.rows.values for batch in batches]), whole)
    windows = np.lib.stride_tricks.sliding_window_view(whole, 4, axis=0).transpose(0, 2, 1)
    spans = np.concatenate([batch.spans for batch in batches])
    np.testing.assert_array_equal(spans, windows[~np.isnan(windows).any(axis=(1, 2))])
    assert ingest.counts.notes("abcdef") == reference.counts.notes("abcdef") != []


def test_the_interpreted_and_the_compiled_examination_agree(monkeypatch):
    for seed in range(3):
        results = []
        for limit in (np.inf, 0):
            monkeypatch.setattr(examination, "_WORTH_COMPILING", limit)
            results.append(screened(troubled(seed))[0])
        np.testing.assert_array_equal(*results)


def test_only_the_first_rows_and_a_suspect_reading_wait():
    values = ambient(np.random.default_rng(0), ROWS)
    values[500, 0], values[900, 1] = 7312.5, -9999
    ingest, waiting = ingest_for(values), []
    for row in range(ROWS):
        ingest.feed(Block.of(values[row : row + 1]))
        waiting += [row] if ingest.held else []
    assert waiting == [*range(23), 500, 501, 502, 503]


def test_a_source_that_is_flushed_after_every_row_loses_only_the_first_rows_of_a_step():
    values = ambient(np.random.default_rng(0), 600, 1)
    values[200], values[400:] = 7312.5, values[400:] + 1e4
    ingest, rows = ingest_for(values), []
    for row in values:
        rows += [ingest.feed(Block.of(row[None])).rows, ingest.flush().rows]
    assert np.flatnonzero(np.isnan(Block.joined(rows).values)).tolist() == [200, 400, 401, 402]


@pytest.mark.parametrize("setting", ["keep_outliers", "raw"])
def test_exact_settings_change_and_hold_nothing(setting):
    values = troubled(0)
    ingest = ingest_for(values, **{setting: True})
    np.testing.assert_array_equal(ingest.feed(Block.of(values[:3])).rows.values, values[:3])
    np.testing.assert_array_equal(ingest.feed(Block.of(values[3:])).rows.values, values[3:])


@pytest.mark.parametrize("named", [(), (0,)])
@pytest.mark.parametrize("period", [360.0, 2 * np.pi])
@pytest.mark.parametrize("lowest", [0.0, -0.5])
def test_angles_are_unwrapped(period, lowest, named):
    random = np.random.default_rng(0)
    swaying = lowest + 0.03 * ambient(random, ROWS, 1, level=0)[:, 0]
    for turns in (swaying, 0.2 + 0.003 * INDEX + noise(random, 1e-3), 0.3 - 0.11 * INDEX):
        wrapped = period * ((turns - lowest) % 1 + lowest)
        wrapped[1000] = -9999
        cleaned, ingest = screened(wrapped, angles=named)
        assert np.flatnonzero(np.isnan(cleaned)).tolist() == [1000]
        assert np.nanstd(cleaned[:, 0] - period * turns) < 1e-9
        assert ingest.counts.angles == {0: period}


def test_the_counts_name_the_first_readings():
    values = ambient(np.random.default_rng(0), ROWS)
    values[150], values[300, 1] = -9999, np.nan
    ingest = ingest_for(values)
    ingest.feed(Block.of(values, times=INDEX / 10))
    assert (ingest.counts.rows, ingest.counts.incomplete) == (ROWS, 1)
    assert "2 bad readings: a = -9999 in row 150 (at 15 s), b = -9999 in row 150" in ingest.counts.notes("ab")[0]
    facts = ingest.counts.facts("ab")
    assert (facts["outliers"], facts["outliers_by_channel"]) == (1, {"a": 1, "b": 1})
    assert facts["first_outliers"][0] == {"row": 150, "time": 15.0, "channel": "a", "value": -9999.0}


def test_the_state_of_other_channels_is_refused():
    ingest = ingest_for(np.empty((0, 2)))
    with pytest.raises(InputError, match="does not suit"):
        ingest.restore(ingest_for(np.empty((0, 3))).state())
