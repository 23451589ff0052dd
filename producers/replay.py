"""A table sent to the learner, exactly once."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from koopstream.errors import Rewind
from koopstream.learning.arrays import Array
from producers.sending import Sending
from producers.tables.chunks import Stopped
from producers.tables.formats import is_pipe
from producers.tables.options import TableOptions
from producers.tables.table import Table, fingerprint, open_table

log = logging.getLogger(__name__)


def replay(path: Path, options: TableOptions, settings: dict[str, Any], sending: Sending) -> None:
    """A file's content is its producer id, so the learner knows how far an earlier run has come."""
    again = {} if is_pipe(path) or sending.drop else {"producer_id": fingerprint(path, options), "replay": True}
    while True:
        with suppress(Stopped), open_table(path, options, sending.stop) as table:
            named = table.with_inputs_named(settings)
            description = {"channels": table.channels, "units": table.units, "dt": table.dt, "settings": named}
            try:
                sending.publish(table.name, _episodes(table), **description, **again)
            except Rewind as error:
                log.warning("%s: rewinding %s", error, path)
                continue
        return


def _episodes(table: Table) -> Iterator[Array | None]:
    for block in table.blocks():
        for index, rows in enumerate(np.split(block.values, np.flatnonzero(block.starts))):
            if index:
                yield None
            yield rows
