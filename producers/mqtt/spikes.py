"""Keeping a bad reading out of the interpolation, which would smear it into a pulse that looks like data."""

from collections import defaultdict

import numpy as np

from koopstream.ingest.block import Block
from koopstream.ingest.screening.screen import Screen
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings
from producers.mqtt.readings import Reading
from producers.mqtt.survey import Plan

_MOST_WAITING = 10_000


class Spikes:
    """Takes suspect values out before the grid, and puts each back into the nearest row after it.

    The verdict is left to the learner, which sees what follows. Angles are unwrapped here, for the same reason.
    """

    def __init__(self, plan: Plan) -> None:
        self._step = plan.step
        self._columns: defaultdict[str, dict[str, int]] = defaultdict(dict)  # by topic and key
        for column, channel in enumerate(plan.channels):
            self._columns[channel.topic][channel.key] = column
        self._screens = {topic: Screen(Layout(Settings(), list(keys))) for topic, keys in self._columns.items()}
        self._waiting: list[tuple[float, int, float]] = []  # each value with its time and its column

    def take_out(self, reading: Reading) -> Reading:
        """The reading, whose topic must be in the plan, with NaN for its suspect values."""
        columns = self._columns[reading.topic]
        values = np.array([[reading.values.get(key, np.nan) for key in columns]])
        screened = self._screens[reading.topic].feed(Block.of(values), final=True)
        for _, at, value in screened.set_aside.tolist():
            self._waiting.append((reading.time, list(columns.values())[int(at)], value))
        del self._waiting[:-_MOST_WAITING]
        return reading._replace(values=dict(zip(columns, screened.rows.values[0].tolist(), strict=True)))

    def put_back(self, rows: Block) -> None:
        """Write the values that belong in the next rows into them."""
        if not len(rows) or not self._waiting:
            return
        for time, column, value in self._waiting:
            rows.values[np.abs(rows.times - time) <= self._step / 2, column] = value
        self._waiting = [each for each in self._waiting if each[0] > rows.times[-1] + self._step / 2]

    def forget(self) -> None:
        """Drop the values for which the episode has had no row."""
        self._waiting = []
