"""What `fit` and `backfill` both do before and after their work."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.learning import archive
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings
from koopstream.learning.stream import MOST_FEATURES, Stream
from producers.tables.table import Table


def check_outputs(outputs: Iterable[Path], sources: Iterable[Path]) -> None:
    """Hours of work must not fail at their last step, nor overwrite their own data."""
    taken = {source.resolve() for source in sources}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(f"{path} would be overwritten, and this command needs it: choose another name")
        taken.add(path.resolve())
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise OSError(error.errno, f"cannot be written: {error.strerror}", str(path)) from error


def stream_for(table: Table, given: Mapping[str, Any]) -> Stream:
    layout = Layout(Settings.from_map(table.with_inputs_named(given)), table.channels)
    layout.check_features(MOST_FEATURES)
    return Stream(layout, table.dt)


def blocks_for(table: Table, channels: tuple[str, ...], dt: float | None) -> Iterator[Block]:
    """The table's rows with these channels in this order. A table that does not suit them is refused at once."""
    order = table.order_for(channels, dt)
    return (Block(block.values[:, order], block.starts, block.times) for block in table.read() if len(block))


def save(stream: Stream, name: str, path: Path) -> None:
    """With all that a live learner needs to go on."""
    record = stream.record()
    record.facts["stream"] = name
    archive.write(path, record)
