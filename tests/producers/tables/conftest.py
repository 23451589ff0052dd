import logging
from types import SimpleNamespace

import numpy as np
import pytest

from koopstream.ingest.block import Block
from producers.tables.options import TableOptions
from producers.tables.table import open_table


@pytest.fixture
def read(tmp_path, caplog):
    """Reads a path, or a file with the given content, to its end."""
    caplog.set_level(logging.INFO, "producers")

    def read(content, **options):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / "pump.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        caplog.clear()
        with open_table(path, TableOptions(**options)) as table:
            rows = Block.joined(list(table.read()))
        return SimpleNamespace(
            **vars(rows),
            breaks=np.flatnonzero(rows.starts).tolist(),
            counts={name: count for name, count in table.counts().items() if count},
            warnings=table.warnings(),
            table=table,
            channels=table.channels,
            units=table.units,
            dt=table.dt,
            resolve=table.resolve,
            log="\n".join(caplog.messages),
        )

    return read
