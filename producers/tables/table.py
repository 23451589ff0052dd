"""A table as a stream of usable rows, whatever its format."""

import logging
import math
import threading
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.ingest.channels import channel_order
from koopstream.learning.archive import PathLike
from koopstream.learning.arrays import Array
from producers.tables import names, notes
from producers.tables.clean import Codes, count_missing
from producers.tables.clock.clock import Clock
from producers.tables.clock.continuity import Continuity, lead_rows
from producers.tables.clock.regridding import Regridding
from producers.tables.decode.chunks import Stopped
from producers.tables.decode.formats import is_pipe, open_source
from producers.tables.options import TableOptions
from producers.tables.progress import progress_bar
from producers.tables.shape.shaped import Shaped, without_bad_lines
from producers.tables.source import Note, Part, Rows, RowStream, joined, listed, quoted
from producers.tables.tally import Tally

__all__ = ["Piece", "Stopped", "Table", "Tally", "is_pipe", "log_notes", "open_table"]

log = logging.getLogger(__name__)

BLOCK_BYTES = 1 << 20  # of the file, for each block
_LOGGED_BAD_LINES = 5  # of a live source, as they come; after those, one for each tenfold of their number


@contextmanager
def open_table(
    path: PathLike, options: TableOptions, stop: threading.Event | None = None, stream: Iterator[bytes] | None = None
) -> Iterator["Table"]:
    """The table in a file or, for "-", on standard input. What was understood is logged. See `Table`."""
    table = Table(Path(path), options, stop or threading.Event(), stream)
    log_notes(table.label, table.notes())
    with closing(table):
        yield table


def log_notes(label: str, notes: Iterable[Note]) -> None:
    for level, text in notes:
        log.log(level, "%s: %s", label, text)


class Piece(Protocol):
    """Consecutive rows of a table. Once pickled, it can be read in any process that sees the same files."""

    def read(self) -> tuple[Block, Tally]:
        """The rows, which may be none, and their counts. A bad line is an `InputError`, unless it is skipped."""
        ...


@dataclass(frozen=True)
class _ReadPiece:
    block: Block
    tally: Tally

    def read(self) -> tuple[Block, Tally]:
        return self.block, self.tally


@dataclass(frozen=True)
class _UnreadPiece:
    part: Part
    lead: Rows | None  # the rows just before it
    clock: Clock
    codes: Codes
    skip_bad_lines: bool

    def read(self) -> tuple[Block, Tally]:
        rows, tally = self.part.read(), Tally()
        if not self.skip_bad_lines and (bad := rows.first_bad()) is not None:
            raise InputError(rows.faults[bad].message)
        block = _cleaned(Continuity(self.clock, tally, self.lead).feed(rows), self.codes, tally)
        count_missing(block.values, tally)
        return block, tally


def _cleaned(block: Block, codes: Codes, tally: Tally) -> Block:
    return Block(codes.cleaned(block.values, tally), block.starts, block.times)


class Table:
    """Samples from a file or a pipe, read once, through `read` or through `pieces`.

    Once `stop` is set, the reading ends. `stream` gives the bytes in the file's place, and is read as a pipe is: it
    yields empty bytes while there is nothing new, and raises `Stopped` to end without its unfinished last line.

    `label` is how messages name the table, and `name` is a name for its stream. `start` is the first selected row's
    time in seconds since 1970, where the file tells it. `utc_offset` is the file's own offset in seconds, or None.
    `first_time` is that row's time in seconds from the origin of any kind of stamps, or None without stamps.
    """

    def __init__(
        self, path: Path, options: TableOptions, stop: threading.Event, stream: Iterator[bytes] | None = None
    ) -> None:
        piped = str(path) == "-"
        self.name = "stdin" if piped else Path(path.name.removesuffix(".gz")).stem
        self.label = "standard input" if piped else str(path)
        self.tally = Tally()
        self._options, self._stop, self._reading = options, stop, list[Generator[Block, None, None]]()
        self._source = source = open_source(path, self.label, options, stop, stream)
        self._shaped = shaped = Shaped(
            self.label, source, options, stop, self.tally, BLOCK_BYTES, endless=stream is not None
        )
        self._regridding = (
            Regridding(self.label, shaped.clock, shaped.resample, shaped.head, shaped.codes, shaped.intervals)
            if shaped.resample
            else None
        )
        self.channels, self.dt = shaped.channels, shaped.resample or shaped.clock.dt
        self.start, self.utc_offset = shaped.clock.start, shaped.clock.utc_offset
        stamped = shaped.clock.readings and not shaped.roles.counts_rows
        self.first_time = shaped.clock.origin[0] + (shaped.clock.epoch or 0.0) if stamped else None
        written = source.columns.units if not shaped.pivot else None
        units = tuple(written[at] for at in shaped.roles.selection.channels) if written else ()
        self.units = units if any(units) else None

    def read(self) -> Iterator[Block]:
        """The rows, with NaN for a missing value, and with their times in seconds from the first.

        The rows before a bad line are given before its error is raised. The counts are logged at the end.
        """
        self._reading.append(self._read())
        return self._reading[-1]

    def pieces(self, size: int) -> Iterator[tuple[Piece, float]]:
        """The rows that `read` would give, in pieces of about `size` bytes, each with the share that is then done.

        The pieces are left unread where that can be. In a table without stamps, their times may then be NaN.
        """
        shaped = self._shaped
        if not shaped.as_stored:
            step = max(1, size // (8 * len(self.channels)))
            for block, done in self._blocks():
                for first, stop in pairwise([*range(0, len(block), step), len(block)]):
                    yield _ReadPiece(block[first:stop], self.tally.take()), done
            yield _ReadPiece(Block.of(np.empty((0, len(self.channels)))), self.tally.take()), 1.0
            return
        lead: Rows | None = None
        count = lead_rows(shaped.clock, len(self.channels))
        for part, done in self._source.parts(shaped.roles.selection, size):
            yield _UnreadPiece(part, lead, shaped.clock, shaped.codes, self._options.skip_bad_lines), done
            lead = part.tail(count) if lead is None else joined([lead, part.tail(count)]).tail(count)

    def notes(self) -> list[Note]:
        """What was understood, and what is in doubt."""
        return notes.opening_notes(self._source, self._shaped, self._options)

    def counts(self) -> dict[str, int]:
        """How many rows `read` has read so far, and how much it has set aside or repaired."""
        return self.tally.counts()

    def warnings(self) -> list[str]:
        """The warnings on the table as far as it has been read, as they are logged."""
        found = self.notes() + notes.closing_notes(self._source, self._shaped, self.tally)
        return [text for level, text in found if level >= logging.WARNING]

    def times_after(self, time: float, count: int) -> Array:
        """The times of the `count` rows that would follow a row at `time`, by the table's working days or months."""
        if self._shaped.resample:
            return time + self._shaped.resample * np.arange(1.0, count + 1)
        return self._shaped.clock.times_after(time, count)

    def stamp_text(self, time: float) -> str:
        """A row's time as a stamp of this table: an ISO date, or a number in the time column's own origin and unit.

        Without a time column, it is the time from the file's first row, whichever rows are selected.
        """
        clock = self._shaped.clock
        return clock.stamp_text(time) if clock.readings else f"{time + self._shaped.range[0] * (clock.dt or 1.0):.15g}"

    def resolve(self, columns: Iterable[str | int]) -> tuple[str, ...]:
        """The channels' names, given by name or by position: in the file or, in long format, among the channels."""
        roles, found = self._shaped.roles, []
        for column in columns:
            if self._shaped.pivot:
                name = str(column) if (at := names.find(column, self.channels)) is None else self.channels[at]
            else:
                name = roles.names[roles.position(column)]
            if name not in self.channels:
                raise InputError(f"{self.label}: {quoted(name)} is not among the channels, {listed(self.channels, 40)}")
            found.append(name)
        return tuple(found)

    def with_inputs_named(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Model settings as the user gave them, but with names for the inputs and the angles."""
        named = ("inputs", "angles")
        return {name: self.resolve(value) if name in named and value else value for name, value in settings.items()}

    def order_for(self, channels: tuple[str, ...], dt: float | None) -> slice | list[int]:
        """The index that puts the channels in a model's order, if the table suits that model."""
        order = channel_order(self.channels, channels, self.label, "choose the same ones with --columns")
        if dt and self.dt and not math.isclose(dt, self.dt, rel_tol=0.01):
            raise InputError(f"{self.label} is sampled every {self.dt:.6g} s, but the model steps by {dt:.6g} s")
        return order

    def close(self) -> None:
        for blocks in self._reading:
            blocks.close()

    def _read(self) -> Generator[Block, None, None]:
        with progress_bar(self.label) as advance:
            for block, done in self._blocks():
                yield block
                if not self._source.live:
                    advance(done)
        closing_notes = notes.closing_notes(self._source, self._shaped, self.tally)
        log_notes(self.label, [(logging.INFO, self.tally.summary()), *closing_notes])

    def _blocks(self) -> Iterator[tuple[Block, float]]:
        given = False
        blocks = self._clocked()
        for block, done in self._regridding.blocks(blocks, self.tally) if self._regridding else blocks:
            if len(block):
                count_missing(block.values, self.tally)
                given = True
                yield block, done
        if not given and self.tally.bad_lines and not self._stop.is_set():
            raise InputError(f"{self.label} has nothing but bad lines; the first is {self.tally.bad_lines[0]}")

    def _clocked(self) -> Iterator[tuple[Block, float]]:
        shaped, live = self._shaped, self._source.live
        continuity = Continuity(shaped.clock, self.tally)
        stream = shaped.rows if self._options.skip_bad_lines else without_bad_lines(shaped.rows)
        for rows, done in self._reporting(shaped.rows) if live else stream:
            if self._stop.is_set() and not live:
                return
            yield _cleaned(continuity.feed(rows), shaped.codes, self.tally), done

    def _reporting(self, stream: RowStream) -> RowStream:
        """A live source may never end, so its bad lines are told of as they come."""
        count, due = 0, 1
        for rows, done in stream:
            for _, fault in sorted(rows.faults.items()):
                count += fault.kind == "bad"
                if count == due:
                    log.warning("skipped bad line number %s: %s", f"{count:,}", fault.message)
                    due = due + 1 if due < _LOGGED_BAD_LINES else 10 ** len(str(due))
            yield rows, done
