"""`--resample` for a table: its blocks, episode by episode, through the resampler."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array
from producers.tables.clean import Codes
from producers.tables.clock.clock import Clock
from producers.tables.clock.continuity import Continuity
from producers.tables.clock.glitches import Glitches
from producers.tables.resampling import LONG_GAP, Resampler, longest_gaps
from producers.tables.source import Rows
from producers.tables.tally import Tally

_FINEST = 1000  # points of the grid for each row: more is a mistake in the unit
_VALUES_AT_ONCE = 1 << 17


class Regridding:
    """Puts rows on a grid of `step` seconds that starts at the first row.

    The gaps that may be bridged are judged on the first rows, `head`, and on `intervals`, which holds each channel's
    usual interval in seconds if that is known from elsewhere, and else 0.
    """

    def __init__(self, label: str, clock: Clock, step: float, head: Rows, codes: Codes, intervals: Array) -> None:
        if clock.dt is None and (not clock.readings or np.isfinite(clock.steps[1])):
            raise InputError(f"--resample needs the times of the rows, and {label} has no stamps: give --dt as well")
        self._clock, self._step = clock, step
        first = Continuity(clock, Tally()).feed(head)
        times = np.arange(len(first), dtype=np.float64) * (clock.dt or 1.0) if clock.grouped else first.times
        self._longest = np.maximum(longest_gaps(times, codes.cleaned(first.values), step), LONG_GAP * intervals)
        counts = np.isfinite(first.values).sum(axis=0)
        self._averaged = counts * step >= 2 * float(np.ptp(times)) if len(times) else counts > 0
        steps = np.diff(times)
        usual = float(np.quantile(steps[steps > 0], 0.75, method="lower")) if (steps > 0).any() else step
        if usual > _FINEST * step:
            raise InputError(f"--resample is in seconds, and {step:g} s is far finer than {label}, at {usual:.3g} s")
        self._rows_at_once = max(1, int(_VALUES_AT_ONCE / len(self._longest) / max(1.0, usual / step)))

    def blocks(self, blocks: Iterator[tuple[Block, float]], tally: Tally) -> Iterator[tuple[Block, float]]:
        resampler, glitches = Resampler(self._step, self._longest), Glitches(self._step, ~self._averaged)
        anchor, count, fresh = 0.0, 0, True  # an episode's first time, its rows so far, and whether it has given none

        def counted(block: Block, last: bool) -> Block:
            nonlocal fresh
            glitches.put_back(block, last)
            tally.events["glitches_before_resampling"] += glitches.dropped
            glitches.dropped = 0
            tally.events["resampled_rows"] += len(block)
            if len(block):
                tally.events["gaps"] += int(block.starts.sum()) - fresh
                fresh = False
            return block

        for block, done in blocks:
            cuts = np.union1d(np.flatnonzero(block.starts), np.arange(0, len(block), self._rows_at_once))
            for first, stop in pairwise([*cuts.tolist(), len(block)]):
                rows = block[first:stop]
                if rows.starts[0]:
                    yield counted(resampler.flush(), last=True), done
                    anchor, count, fresh = float(rows.times[0]), 0, True
                # Stamps that come in groups are not the samples' own times, which are even.
                even = anchor + (count + np.arange(len(rows))) * (self._clock.dt or 1.0)
                count += len(rows)
                times = even if self._clock.grouped else rows.times
                yield counted(resampler.feed(times, glitches.taken_out(times, rows.values)), last=False), done
        yield counted(resampler.flush(), last=True), 1.0
