"""Keeping bad readings out of the resampler, which would smear each into a pulse that looks like data."""

import numpy as np

from koopstream.ingest.block import Block
from koopstream.ingest.screening.screen import Screen
from koopstream.learning.arrays import Array, Mask
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.settings import Settings

_MOST_APART = 1000  # up to this many channels, each is screened on its own readings, as their rates may differ


class Glitches:
    """Takes suspect readings out before a grid of `step` seconds.

    In the channels marked by `returned`, each is put back into the nearest row afterwards, so that it is judged and
    named like any other reading. That does not suit a channel that is averaged, as it would cost the whole step.
    """

    def __init__(self, step: float, returned: Mask) -> None:
        self._step, self._returned, count = step, returned, len(returned)
        groups = np.split(np.arange(count), count if count <= _MOST_APART else 1)
        self._screens = [(group, Screen(Layout(Settings(), default_names(len(group))))) for group in groups]
        self._waiting = np.empty((0, 3))  # each reading's time, channel and value
        self.dropped = 0

    def taken_out(self, times: Array, values: Array) -> Array:
        """A copy of the next readings, with NaN for the suspect ones."""
        values = values.copy()
        for group, screen in self._screens:
            present = np.flatnonzero(np.isfinite(values[:, group]).any(axis=1))
            suspects = screen.feed(Block.of(values[np.ix_(present, group)]), final=True).set_aside
            rows, channels = present[suspects[:, 0].astype(np.intp)], group[suspects[:, 1].astype(np.intp)]
            values[rows, channels], returned = np.nan, self._returned[channels]
            self.dropped += int(np.sum(~returned))
            found = np.column_stack([times[rows], channels, suspects[:, 2]])
            self._waiting = np.concatenate([self._waiting, found[returned]])
        return values

    def put_back(self, rows: Block, last: bool) -> None:
        """Write the readings that belong in the next rows into them. `last` says that these end an episode."""
        due = last | (self._waiting[:, 0] <= rows.times.max(initial=-np.inf) + self._step / 2)
        (times, channels, values), self._waiting = self._waiting[due].T, self._waiting[~due]
        placed = np.zeros(len(times), dtype=bool)
        if len(rows):
            nearest = np.minimum(np.searchsorted(rows.times, times - self._step / 2), len(rows) - 1)
            placed = np.abs(rows.times[nearest] - times) <= self._step
            rows.values[nearest[placed], channels[placed].astype(np.intp)] = values[placed]
        self.dropped += int(np.sum(~placed))
