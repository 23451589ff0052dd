"""Files through the local pipeline, with more care for their last rows."""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, replace

from koopstream.analysis.alarms import Alarm
from koopstream.analysis.forecasting.scoring import RECENT, STRETCHES, stretch_length
from koopstream.analysis.local_pipeline import LocalPipeline
from koopstream.ingest.block import Block
from producers.tables.table import Table

_ROWS_A_STRIDE = 2000
_PIECE_ROWS = 1 << 15
_MOST_ALARMS = 10_000  # that are listed; past that, the oldest are left out


@dataclass
class Spell:
    """An alarm, from when it was raised until it was cleared. Its times count from its own file's first row."""

    raised: Alarm
    table: Table
    path: str
    cleared: Alarm | None = None
    cleared_in: Table | None = None


@dataclass(frozen=True)
class _File:
    first_row: int
    path: str
    table: Table
    shift: float  # from its own times to those of the first file


class Replay:
    """Only some forecasts of a long file are scored, which keeps it quick.

    The reported scores come from the last rows, so those are held back, to be taken with every forecast and with a
    fresh K.
    """

    def __init__(self, pipeline: LocalPipeline) -> None:
        self.pipeline, horizon = pipeline, pipeline.analysis.options.horizon
        pipeline.rows_a_stride, pipeline.longest_stride = _ROWS_A_STRIDE, 2**53
        self.spells: dict[str, Spell] = {}
        self.files: list[_File] = []
        self._scored = min((STRETCHES + 5) * stretch_length(horizon), 2 * pipeline.most_rows)
        self._ending = min(max(4 * horizon, horizon + RECENT), self._scored)
        self._piece = min(_PIECE_ROWS, pipeline.most_rows)
        self._held: deque[Block | None] = deque()  # None stands between two files
        self._rows = self._held_rows = 0

    def begin(self, path: str, table: Table) -> None:
        first = self.files[0].table if self.files else table
        shift = 0.0 if table.start is None or first.start is None else table.start - first.start
        self._held += [None] if self.files else []
        self.files.append(_File(self._rows, path, table, shift))

    def feed(self, block: Block) -> None:
        shift = self.files[-1].shift
        self._held.append(replace(block, times=block.times + shift) if shift else block)
        self._rows += len(block)
        self._held_rows += len(block)
        # Rows go on in pieces of a fixed size, so that not even rounding depends on how the file was read.
        while self._held_rows >= self._scored + self._piece:
            self._release(self._piece)

    def finish(self) -> None:
        """Take the rows that were held back, and leave the analysis with the final model."""
        pipeline = self.pipeline
        self._release(self._held_rows - self._scored)
        pipeline.longest_stride = 1
        for longest_step, kept in ((RECENT + pipeline.analysis.options.horizon, self._ending), (self._ending // 40, 0)):
            pipeline.longest_step = max(5, longest_step)
            pipeline.begin_step()
            self._release(self._held_rows - kept)
        self._note(pipeline.flush())

    @property
    def last_time(self) -> float:
        """Of the newest row, in its own file."""
        return self.pipeline.analysis.time - self.files[-1].shift if self.files else math.nan

    def _release(self, count: int) -> None:
        """Give the pipeline the oldest `count` of the held rows."""
        while count > 0:
            if self._held[0] is None:
                self._held.popleft()
                self._note(self.pipeline.new_source())
            blocks = []
            while count > 0 and (block := self._held[0]) is not None:
                blocks.append(block[:count])
                self._held[0] = block[count:]
                if len(block) <= count:
                    self._held.popleft()
                count, self._held_rows = count - len(blocks[-1]), self._held_rows - len(blocks[-1])
            if blocks:
                self._note(self.pipeline.feed(Block.joined(blocks)))

    def _note(self, alarms: list[Alarm]) -> None:
        for alarm in alarms:
            file = self.files[bisect_right(self.files, alarm.sample, key=lambda file: file.first_row) - 1]
            alarm = replace(alarm, time=alarm.time - file.shift)
            if alarm.state == "active":
                self.spells[alarm.id] = Spell(alarm, file.table, file.path)
            elif spell := self.spells.get(alarm.id):
                spell.cleared, spell.cleared_in = alarm, file.table
            if len(self.spells) > _MOST_ALARMS:
                del self.spells[next(iter(self.spells))]
