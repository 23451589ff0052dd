"""Sensors that fail are named, and channels that rest by nature are not."""

import numpy as np

from koopstream.ingest.block import Block
from koopstream.ingest.sensors import SensorWatch

INDEX = np.arange(3000)


def test_late_dead_and_stuck_sensors_are_named_however_the_rows_are_cut():
    values = np.random.default_rng(0).standard_normal((3000, 4))
    values[:200, 0], values[500:, 1], values[300:700, 2], values[::9, 3] = np.nan, np.nan, 4.0, np.nan
    for size in (3000, 13):
        watch, events = SensorWatch(4), []
        for first in range(0, 3000, size):
            found = watch.update(Block.of(values[first : first + size]))
            events += [(first + row, channel, condition) for row, channel, condition in found]
            state, watch = watch.state(), SensorWatch(4)
            watch.restore(state)
        assert events == [(99, 0, "late"), (200, 0, "back"), (400, 2, "stuck"), (599, 1, "dead"), (700, 2, "back")]


def test_a_sensor_that_falls_to_zero_and_stays_there_is_stuck():
    values = (50 + np.random.default_rng(0).standard_normal(3000)) * (INDEX < 1000)
    assert SensorWatch(1).update(Block.of(values[:, None])) == [(1100, 0, "stuck")]


def test_channels_that_rest_by_nature_are_not_stuck():
    random = np.random.default_rng(0)
    night = np.maximum(0, np.sin(INDEX / 200))
    converged, switch = 5 + 0.9**INDEX, INDEX // 700 % 2
    valve = np.where(INDEX < 1000, random.standard_normal(3000), 0.5)
    values = np.column_stack([night, converged, switch, np.ones(3000), valve])
    assert SensorWatch(5, inputs=[4]).update(Block.of(values)) == []
