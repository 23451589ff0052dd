"""Uneven readings on one grid, against signals whose values are known at every time."""

import numpy as np
import pytest

from koopstream.ingest.block import Block
from producers.tables.resampling import Resampler, longest_gaps


def resampled(times, values, step, size=10**9):
    resampler = Resampler(step, longest_gaps(times, values, step))
    blocks = [resampler.feed(times[at : at + size], values[at : at + size]) for at in range(0, len(times), size)]
    return Block.joined([*blocks, resampler.flush()])


def test_readings_on_the_grid_keep_their_values():
    values = np.random.default_rng(0).standard_normal((50, 2))
    block = resampled(np.arange(50) / 4, values, 0.25)
    assert np.allclose(block.values, values, rtol=0, atol=1e-12) and np.flatnonzero(block.starts).tolist() == [0]


def test_a_tone_above_the_new_rate_is_damped_rather_than_aliased():
    times = np.arange(5000) / 100
    block = resampled(times, (np.sin(0.2 * times) + np.cos(2 * np.pi * 3 * times))[:, None], 1.0)
    inner = block[1:-1]  # the readings cover only half of the first and of the last step
    assert np.allclose(inner.values[:, 0], np.sin(0.2 * inner.times), atol=0.01)


@pytest.mark.parametrize("size", [1, 7, 10**9])
def test_mixed_rates_share_a_grid_and_no_long_gap_is_bridged(size):
    times = np.cumsum(np.random.default_rng(1).uniform(0.02, 0.12, 600))
    times[300:] += 30
    values = np.column_stack([2 * times, 5 - times])
    values[np.arange(600) % 6 > 0, 1] = np.nan
    values[100:160, 0] = np.nan
    block, whole = resampled(times, values, 0.1, size), resampled(times, values, 0.1)
    assert np.allclose(block.values, whole.values, equal_nan=True) and np.array_equal(block.starts, whole.starts)
    truth = np.column_stack([2 * block.times, 5 - block.times])
    assert np.nanmax(np.abs(block.values - truth)) < 0.021 and np.isnan(block.values).mean() < 0.08
    assert np.isnan(block.values[(block.times > times[100]) & (block.times < times[159]), 0]).all()
    assert block.starts.sum() == 2 and np.diff(block.times).max() > 30


def test_the_passing_of_time_releases_rows_that_wait_for_a_silent_channel():
    resampler = Resampler(1.0, np.array([3.0, 3.0]))
    assert len(resampler.feed(np.arange(3.0), np.array([[1, 1], [2, np.nan], [3, np.nan]]))) == 0
    assert resampler.advance(9.0).values[:, 0].tolist() == [1, 2, 3]
