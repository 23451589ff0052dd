"""A table sent to the learner, exactly once."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

from koopstream.errors import Rewind
from producers.files import identity
from producers.files.identity import Known
from producers.files.transfer import Transfer
from producers.outlet import Outlet
from producers.sending import Sending
from producers.tables.options import TableOptions
from producers.tables.table import Stopped, Table, is_pipe, open_table

log = logging.getLogger(__name__)


def replay(path: Path, options: TableOptions, settings: dict[str, Any], sending: Sending) -> None:
    """Send the rows of a file that the learner does not have yet. What comes through a pipe is always new."""
    while True:
        try:
            with (
                suppress(Stopped),
                open_table(path, options, sending.stop) as table,
                sending.outlet(table.name) as outlet,
            ):
                producer_id, known = (None, None) if is_pipe(path) or sending.drop else _identify(path, options, outlet)
                if not sending.stop.is_set() or producer_id is None:  # a stop may have cut the search short
                    Transfer(outlet, table, settings, producer_id, known).send(table)
            return
        except Rewind as error:
            log.warning("%s: rewinding %s", error, path)


def _identify(path: Path, options: TableOptions, outlet: Outlet) -> tuple[str, Known | None]:
    """The producer id for a new file, and the producer that has sent its beginning, if there is one."""
    producer_id, known = identity.fingerprint(path, options), identity.known_files(outlet.known_producers())
    same = next((each for each in known if each.id == producer_id), None)
    if same is not None and same.position and not (same.bookmark and same.bookmark.path):
        return producer_id, same
    found = identity.sender_of_rows(lambda: Table(path, options, outlet.stop), known)
    return producer_id, found or identity.sender_of_lines(path, options, known)
