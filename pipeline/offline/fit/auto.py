"""`fit --auto`: the training rows, read once beforehand, and the choice of K's settings from them."""

import logging
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.road import Ingest
from koopstream.learning.stream import Stream
from pipeline.offline import setup
from pipeline.offline.selection.search import Selection, select
from producers.tables.options import TableOptions
from producers.tables.table import BLOCK_BYTES, Table

log = logging.getLogger(__name__)

_MOST_ROWS, _MOST_BYTES = 200_000, 128 << 20  # of a longer record, the newest are used


def choose_settings(paths: Sequence[str], options: TableOptions, given: Mapping[str, Any], horizon: int) -> Selection:
    """The model options that were `given` are kept. The rows of a test are never seen here."""
    newest: deque[Block] = deque()
    stream, held = None, 0
    for path in paths:
        # Nothing is logged of the table here, as `fit` reads it again.
        with closing(Table(Path(path), options, threading.Event())) as table:
            if stream is None:
                named, stream = table.with_inputs_named(given), setup.stream_for(table, given)
                most = min(_MOST_ROWS, _MOST_BYTES // (8 * len(table.channels)))
            for rows in _clean_rows(table, stream):
                newest.append(rows)
                held += len(rows)
                while held - len(newest[0]) >= most:
                    held -= len(newest.popleft())
    if stream is None or not held:
        raise InputError("--auto has no rows to choose from")
    rows = Block.joined(newest)[-most:]
    return select(rows, stream.layout.channels, named, lambda sentence: log.info("--auto: %s", sentence), horizon)


def _clean_rows(table: Table, stream: Stream) -> Iterator[Block]:
    ingest, order = Ingest(stream.layout), table.order_for(stream.layout.channels, stream.dt)
    for piece, _ in table.pieces(BLOCK_BYTES):
        if len(block := piece.read()[0]):
            yield ingest.feed(Block(block.values[:, order], block.starts, block.times)).rows
    yield ingest.flush().rows
