"""The envelopes and the estimates that the dashboard collects from reports."""

import math

import numpy as np
import pytest
from support.sample_reports import oscillation

from consumers.dashboard import past, pyramid


@pytest.fixture
def replay(hear, report):
    """Reports on `values` as a predictor would: its last 300 rows, every `step` rows, a second apart."""

    def replay(values, step=170, stream="pump", first=0):
        for end in [*range(step, len(values), step), len(values)]:
            rows = np.arange(max(0, end - 300), end)
            hear(report(stream, values[rows], times=first + rows.astype(float), dt=1.0))

    return replay


@pytest.mark.parametrize("span", [100, 1000, 9000, math.inf])
def test_an_envelope_has_the_extremes_of_exactly_the_span_that_it_covers(backend, replay, span):
    values = np.random.default_rng(0).standard_normal((20_011, 2))
    values[[-50, -700, -8000, 5], 0] = 10, 20, 30, 40
    values[-60:-40, 1] = np.nan
    replay(values)
    times, lows, highs = backend.pasts.of("pump").envelope(span, [0, 1])
    assert min(span, 128) <= len(times) <= pyramid.MOST_ROWS + 3 * pyramid.MOST_LEVELS
    assert (np.diff(times) > 0).all() and times[-1] > len(values) - 64
    first = round(times[0] - (times[1] - times[0] - 1) / 2)
    assert 0 <= max(0, len(values) - 1 - span) - first < 64
    np.testing.assert_array_equal(np.nanmax(highs, axis=0), np.nanmax(values[first:], axis=0))
    np.testing.assert_array_equal(np.nanmin(lows, axis=0), np.nanmin(values[first:], axis=0))


def test_rows_that_no_report_held_leave_a_hole_in_the_envelope(backend, replay):
    replay(np.ones((200, 1)))
    replay(np.ones((200, 1)), first=5000)
    times, lows, _ = backend.pasts.of("pump").envelope(math.inf, [0])
    assert np.flatnonzero(np.isnan(times)).tolist() == np.flatnonzero(np.isnan(lows)).tolist() == [200]


def test_a_hole_stays_open_when_the_rows_on_both_sides_of_it_are_merged(backend, replay):
    replay(np.ones((1001, 1)))
    replay(np.ones((3000, 1)), first=5000)
    times, _, _ = backend.pasts.of("pump").envelope(math.inf, [0])
    (hole,) = np.flatnonzero(np.isnan(times))
    assert 980 < times[hole - 1] <= 1000 and 5000 <= times[hole + 1] < 5020


def test_an_estimate_that_comes_after_the_last_sample_ends_the_course(backend, hear, report):
    for damping in (0.01, 0.02):
        hear(report("pump", recent_oscillations=(oscillation(1.0, damping),)))
    assert backend.pasts.of("pump").course(1.0, [], math.inf)[-1, 4] == 0.02


def test_a_source_that_starts_over_replaces_its_past(backend, replay):
    replay(np.ones((5000, 1)))
    replay(np.zeros((1000, 1)))
    times, _, highs = backend.pasts.of("pump").envelope(math.inf, [0])
    assert highs.max() == 0 and times.max() < 1000


def test_all_streams_together_stay_within_the_stated_memory(backend, replay, monkeypatch):
    monkeypatch.setattr(past, "ENVELOPE_BYTES", 100_000)
    monkeypatch.setattr(past, "ESTIMATE_BYTES", 0)
    for index in range(20):
        replay(np.ones((1500, 3)), step=300, stream=f"s{index}")
        assert 25_000 < sum(backend.pasts.of(name).nbytes for name in backend.store.streams) <= 100_000
    assert backend.pasts.of("s0").kept["samples"] > 100


def test_close_oscillations_keep_their_own_courses_whatever_their_order(backend, hear, report):
    slow, fast = oscillation(1.10, 0.09), oscillation(1.14, 0.02)
    for pairs, found in enumerate([(slow, fast), (fast,), (fast, slow), ()], 1):
        hear(report("pump", pairs=pairs, recent_oscillations=found))
    course = backend.pasts.of("pump").course(1.10, [1.14], math.inf)
    np.testing.assert_array_equal(course[:, [0, 4]], [[1, 0.09], [2, np.nan], [3, 0.09], [4, np.nan]])
