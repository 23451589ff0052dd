"""A table as a stream of usable rows, whatever its format."""

import hashlib
import logging
import math
import os
import sys
import threading
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, fields
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.block import Block as RowBlock
from koopstream.learning.archive import PathLike
from koopstream.learning.arrays import Array
from producers.tables.chunks import Stopped
from producers.tables.clock import Clock, find_clock, row_clock
from producers.tables.continuity import Block, Continuity, Tally
from producers.tables.formats import is_pipe, open_source
from producers.tables.options import TableOptions
from producers.tables.progress import progress_bar
from producers.tables.roles import Roles
from producers.tables.source import HEAD_ROWS, Kind, Note, Part, Rows, counted, listed, quoted

__all__ = ["Piece", "Stopped", "Table", "Tally", "fingerprint", "is_pipe", "log_notes", "open_table"]

log = logging.getLogger(__name__)

BLOCK_BYTES = 1 << 20  # of the file, for each block


@contextmanager
def open_table(
    path: PathLike, options: TableOptions, stop: threading.Event | None = None, stream: Iterator[bytes] | None = None
) -> Iterator["Table"]:
    """The table in a file or, for "-", on standard input. Once `stop` is set, its blocks end."""
    table = Table(Path(path), options, stop or threading.Event(), stream)
    log_notes(table.label, table.notes())
    with closing(table):
        yield table


def fingerprint(path: PathLike, options: TableOptions) -> str:
    """The same for the same bytes and options, wherever the file is. What comes through a pipe is always new.

    Checkpoints know a file by this, so it must never change. Options at their defaults are left out: a release may
    then add one.
    """
    if is_pipe(Path(path)):
        return os.urandom(16).hex()
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    given = {each.name: value for each in fields(options) if (value := getattr(options, each.name)) != each.default}
    digest.update(ascii(sorted(given.items())).encode())
    return digest.hexdigest()[:32]


def log_notes(label: str, notes: Iterable[Note]) -> None:
    for level, text in notes:
        log.log(level, "%s: %s", label, text)


@dataclass(frozen=True)
class Piece:
    """Consecutive rows of a table, which any process can read once the piece is pickled."""

    block: RowBlock
    tally: Tally

    def read(self) -> tuple[RowBlock, Tally]:
        return self.block, self.tally


class Table:
    """Logs what it skipped when its blocks end. `label` is how messages name it."""

    def __init__(
        self, path: Path, options: TableOptions, stop: threading.Event, stream: Iterator[bytes] | None = None
    ) -> None:
        piped = str(path) == "-"
        self.name = "stdin" if piped else Path(path.name.removesuffix(".gz")).stem
        self.label = "standard input" if piped else str(path)
        self._stop, self._reading = stop, list[Generator[Any, None, None]]()
        self._source = open_source(path, self.label, options, stop, stream)
        columns = self._source.columns
        self._roles = Roles(self.label, columns, options)
        self._selection = self._roles.selection
        positions = self._selection.channels.tolist()
        self.channels = tuple(self._roles.names[at] for at in positions)
        units = tuple(columns.units[at] for at in positions) if columns.units else ()
        self.units = units if any(units) else None
        self._range = self._row_range(options.rows or slice(None))
        self._rows = self._selected(BLOCK_BYTES)
        self.clock = self._find_clock(options.dt)
        self.dt = self.clock.dt
        self.tally = Tally()
        self.utc_offset: float | None = None

    def resolve(self, columns: Iterable[str | int]) -> tuple[str, ...]:
        """The channels' names for columns given by name, or by position in the file."""
        found = tuple(self._roles.names[self._roles.position(column)] for column in columns)
        for name in found:
            if name not in self.channels:
                raise InputError(f"{self.label}: {quoted(name)} is not among the channels, {listed(self.channels, 40)}")
        return found

    def with_inputs_named(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Model settings as the user gave them: a position there counts the file's columns, not the channels."""
        return {
            name: self.resolve(value) if name in ("inputs", "angles") else value for name, value in settings.items()
        }

    def read(self) -> Iterator[RowBlock]:
        """The rows, once, with NaN for a missing value. The rows before a faulty one come before its error."""
        self._reading.append(RowBlock(b.values, b.starts, b.times) for b in self._blocks(keep=True))
        return self._reading[-1]

    def pieces(self, size: int) -> Iterator[tuple[Piece, float]]:
        """In place of `read`: the same rows in pieces of about `size` bytes, each with the share then done."""
        continuity = Continuity(self.clock, keep=True)
        for part, done in self.parts(size):
            rows = part.read()
            if rows.faults:
                raise InputError(rows.faults[min(rows.faults)])
            if len(rows):
                before, continuity.tally = continuity.tally, Tally()
                block = continuity.feed(rows)
                self.tally.add(before)
                yield Piece(RowBlock(block.values, block.starts, block.times), continuity.tally), done

    def counts(self) -> dict[str, int]:
        """What has been read, set aside or repaired so far."""
        return self.tally.counts()

    def warnings(self) -> list[str]:
        """The warnings that have been logged."""
        return [text for level, text in self.notes() + self.tally.warnings(self.channels) if level >= logging.WARNING]

    def times_after(self, time: float, count: int) -> Array:
        """The times of the `count` rows that would follow a row at `time`."""
        return time + (self.dt or 1.0) * np.arange(1.0, count + 1)

    def blocks(self) -> Iterator[Block]:
        """The usable rows, once. The rows before a faulty one are given before its error is raised."""
        self._reading.append(self._blocks())
        return self._reading[-1]

    def parts(self, size: int) -> Iterator[tuple[Part, float]]:
        """In place of `blocks`: the selected rows, unread where that can be, each part with the share then done."""
        if self._source.live:
            return self._rows
        return self._source.parts(self._selection, size) if self._range == (0, sys.maxsize) else self._selected(size)

    def notes(self) -> list[Note]:
        """What was understood."""
        roles, selection = self._roles, self._selection
        facts = [f"{counted(len(self.channels), 'channel')} ({listed(self.channels)})"]
        stamps = " and ".join(quoted(roles.names[at]) for at in selection.time)
        if roles.counts_rows:
            facts.append(f"row numbers in {stamps}")
        else:
            facts.append(f"time from {stamps} {self.clock.remark}".strip() if stamps else "no time column")
        facts.append(f"dt = {self.dt:.6g} s" if self.dt else "dt unknown (give --dt for results in seconds)")
        if selection.episode is not None:
            facts.append(f"episodes from {quoted(roles.names[selection.episode])}")
        notes = [(logging.INFO, "; ".join(facts + self._source.notes))]
        for reason, names in roles.left_out.items():
            notes.append((logging.INFO, f"left out {listed([quoted(name) for name in names], 20)}: {reason}"))
        if ramps := roles.ramps():
            notes.append((logging.WARNING, f"{quoted(ramps[0])} rises steadily: if it is the time, give --time-column"))
        if self.clock.doubt:
            notes.append((logging.WARNING, self.clock.doubt))
        return notes

    def order_for(self, channels: tuple[str, ...], dt: float | None) -> slice | list[int]:
        """The index that puts the channels in a model's order, if the table suits that model."""
        if sorted(self.channels) != sorted(channels):
            raise InputError(
                f"{self.label} has the channels {listed(self.channels)}, but the model has {listed(channels)}: "
                "choose the same ones with --columns"
            )
        if dt and self.dt and not math.isclose(dt, self.dt, rel_tol=0.01):
            raise InputError(f"{self.label} is sampled every {self.dt:.6g} s, but the model steps by {dt:.6g} s")
        positions = {name: at for at, name in enumerate(self.channels)}
        return slice(None) if self.channels == channels else [positions[name] for name in channels]

    def close(self) -> None:
        for blocks in self._reading:
            blocks.close()

    def _blocks(self, keep: bool = False) -> Generator[Block, None, None]:
        continuity = Continuity(self.clock, keep)
        self.tally = continuity.tally
        with progress_bar(self.label) as advance:
            for rows, done in self._rows:
                if self._stop.is_set() and not self._source.live:  # a pipe ends by itself, after what it has given
                    break
                valid = min(rows.faults, default=len(rows))
                if valid and len((block := continuity.feed(rows.cut(0, valid))).values):
                    yield block
                if rows.faults:
                    raise InputError(rows.faults[valid])
                if not self._source.live:
                    advance(done)
        log_notes(self.label, [(logging.INFO, continuity.tally.summary()), *continuity.tally.warnings(self.channels)])

    def _row_range(self, rows: slice) -> tuple[int, int]:
        count = sys.maxsize
        if min(rows.start or 0, rows.stop or 0) < 0:
            if self._source.live:
                raise InputError(f"--rows cannot count back from the end of {self.label}")
            count = sum(len(part.read()) for part, _ in self._source.parts(self._selection, BLOCK_BYTES))
        return rows.indices(count)[:2]

    def _selected(self, size: int) -> Iterator[tuple[Rows, float]]:
        (start, stop), seen = self._range, 0
        with suppress(Stopped):
            for part, done in self._source.parts(self._selection, size):
                rows = part.read()
                wanted = rows.cut(max(0, start - seen), max(0, stop - seen))
                seen += len(rows)
                if len(wanted):
                    yield wanted, max(done, min(1.0, seen / stop))
                if seen >= stop:
                    return
            if seen <= start:
                raise InputError(f"{self.label} has {counted(seen, 'data row')}, so --rows selects none")

    def _find_clock(self, dt: float | None) -> Clock:
        """From the first selected rows, which are then put back."""
        columns, time = self._source.columns, self._selection.time
        timed = bool(time) and not self._roles.counts_rows
        wanted = min(HEAD_ROWS, len(columns.head)) if timed else 1
        ahead: list[tuple[Rows, float]] = []
        while sum(len(rows) for rows, _ in ahead) < wanted and (piece := next(self._rows, None)):
            ahead.append(piece)
        if not ahead and self._stop.is_set():
            raise Stopped
        if not ahead:
            raise InputError(f"{self.label}: --rows selects no rows")
        self._rows = chain(ahead, self._rows)
        self.start: float | None = None
        if not timed:
            return row_clock(dt or columns.dt) if time else Clock(dt or columns.dt)
        stamps = np.concatenate([rows.stamps for rows, _ in ahead])[:wanted]
        if columns.kinds[time[0]] is Kind.DATE and np.isfinite(stamps).any():
            self.start = float(stamps[np.isfinite(stamps)][0])
        try:
            return find_clock(stamps, columns.names[time[0]], columns.units[time[0]] if columns.units else "", dt)
        except ValueError as error:
            raise InputError(f"{self.label}: the stamps in {quoted(self._roles.names[time[0]])} {error}") from None
