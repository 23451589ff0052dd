"""The rows of one table, less those that the learner has, each block with its bookmark."""

import math
from typing import Any

import numpy as np

from koopstream.clients.publisher import Publisher
from koopstream.errors import Rewind
from koopstream.ingest.block import Block
from koopstream.ingest.channels import channel_order
from koopstream.learning.arrays import Array
from producers.files.identity import Bookmark, Known, RowDigest
from producers.outlet import Outlet
from producers.tables.table import Table


class Transfer:
    """Opens a stream for a first table, and sends that table and any that follow it.

    With a `producer_id` each row is learned exactly once. `known` is the producer that has sent the first table's
    beginning, if one has, and its id is then used instead.
    """

    def __init__(
        self, outlet: Outlet, table: Table, settings: dict[str, Any], producer_id: str | None, known: Known | None
    ) -> None:
        self._outlet, self._channels, self._dt, self._marked = outlet, table.channels, table.dt, bool(producer_id)
        publisher = outlet.open(
            channels=table.channels,
            units=table.units,
            dt=table.dt,
            settings=table.with_inputs_named(settings),
            allow_missing=True,
            producer_id=known.id if known else producer_id,
            replay=self._marked,
        )
        self._rows_known, self._complete_rows_known = _rows_sent(publisher, known) if known else (0, 0)
        self._last_time = math.nan

    def send(self, table: Table, **details: Any) -> None:
        """Send a table until it ends or the outlet is stopped. `details` are further fields of the bookmarks."""
        outlet, digest, row = self._outlet, RowDigest(table), 0
        order = channel_order(table.channels, self._channels, table.label, "choose the same ones with --columns")
        counted = dict(outlet.sent.source)
        try:
            for block in table.read():
                rows = Block(block.values[:, order], block.starts, self._own_times(table, block))
                if not row and table.first_time is not None and self._follows(rows.times[0]):
                    rows = Block(rows.values, np.append(False, rows.starts[1:]), rows.times)
                known, bookmark = self._known_among(block, row), None
                if self._marked:
                    digest.add_settled(block.values)
                    bookmark = Bookmark(row + known, digest.first, digest.rows, digest.hex(), **details).encode()
                outlet.skip(rows[:known])
                outlet.send(rows[known:], bookmark)
                row, self._last_time = row + len(block), rows.times[-1]
                if outlet.stop.is_set():
                    break
        finally:
            self._rows_known = self._complete_rows_known = 0
            outlet.sent.source = counted | {name: counted.get(name, 0) + n for name, n in table.counts().items()}

    def _own_times(self, table: Table, block: Block) -> Array:
        """Without a dt or stamps, a table's times only count its rows."""
        if table.first_time is None:
            return block.times if table.dt else np.full(len(block), np.nan)
        return block.times + table.first_time

    def _follows(self, time: float) -> bool:
        """Whether a row at this time comes one dt after the last row of the table before."""
        return bool(self._dt and abs(time - self._last_time - self._dt) < self._dt / 2)

    def _known_among(self, block: Block, row: int) -> int:
        """How many of a block's first rows the learner has. `row` is the first one's number."""
        if not self._complete_rows_known:
            return min(len(block), max(0, self._rows_known - row))
        complete = np.flatnonzero(np.isfinite(block.values).all(axis=1))[: self._complete_rows_known]
        self._complete_rows_known -= len(complete)
        return len(block) if self._complete_rows_known else int(complete[-1]) + 1


def _rows_sent(publisher: Publisher, known: Known) -> tuple[int, int]:
    """The rows of its file that a producer has sent or, for release 0.1, which sent no others, the complete rows."""
    if publisher.bookmark is None:
        return 0, publisher.position
    position, bookmark = publisher.bookmark[0], Bookmark.decode(publisher.bookmark[1])
    if bookmark is None or (known.bookmark and bookmark.first != known.bookmark.first):
        raise Rewind("the learner's record of the file has changed")
    return bookmark.row + publisher.position - position, 0
