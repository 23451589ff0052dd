"""However a table is cut up, it gives the same rows and counts, in memory that does not grow."""

import pickle
import threading
import tracemalloc

import numpy as np
import pytest
from support.table_files import csv, plant, tenths

import producers.tables.table
from koopstream.ingest.block import Block
from producers.tables.decode import text
from producers.tables.options import TableOptions
from producers.tables.table import Table, Tally, open_table

VALUES, ROWS = plant(900), np.arange(900)
AGAIN = np.r_[:200, 150:400, 399, 399:500, 520:900]
DIRTY = csv("time,a,b", tenths(900)[AGAIN], np.where(ROWS % 97 == 5, "1..2", VALUES[:, 0])[AGAIN], VALUES[AGAIN, 1])
TABLES = {
    "dirty": (DIRTY.replace("\n70.0,", "\ntime,a,b\n\n# again\n70.0,") + "Total,1,2\n", {"skip_bad_lines": True}),
    "turning coarse": (csv("time,a,b", [f"{time:g}" for time in tenths(900, 99_950)], VALUES), {}),
    "episodes without stamps": (csv("episode,a,b", ROWS // 70, VALUES), {"missing": (str(VALUES[9, 0]),)}),
    "newest first": (csv("time,a,b", tenths(900)[::-1], VALUES[::-1]), {}),
    "resampled": (DIRTY, {"skip_bad_lines": True, "resample": 0.25}),
}


@pytest.mark.parametrize("size", [300, 5000])
@pytest.mark.parametrize("name", TABLES)
def test_pieces_that_are_read_apart_give_what_one_reading_gives(read, tmp_path, name, size):
    content, options = TABLES[name]
    whole = read(content, **options)
    table = Table(tmp_path / "pump.csv", TableOptions(**options), threading.Event())
    pieces = [pickle.dumps(piece) for piece, _ in table.pieces(size)]
    blocks, tallies = zip(*(pickle.loads(piece).read() for piece in pieces), strict=True)
    rows, tally = Block.joined(blocks), Tally()
    for each in tallies:
        tally.add(each)
    assert len(pieces) > 1 and tally.counts() == whole.table.counts()
    assert np.array_equal(rows.values, whole.values, equal_nan=True) and np.array_equal(rows.starts, whole.starts)
    assert np.array_equal(rows.times, whole.times) or "without stamps" in name


@pytest.mark.parametrize("form", ["plain", "newest first", "by sensor", "resampled"])
def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch, form):
    monkeypatch.setattr(producers.tables.table, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(text, "COMPILED_FROM", 0)
    monkeypatch.setattr("producers.tables.shape.order._BATCH", 2)

    def peak(rows):
        times, values = tenths(rows), plant(rows)
        if form == "by sensor":
            content = csv("time,tag,value", np.tile(times, 2), np.repeat(["a", "b"], rows), values.T.ravel())
        else:
            content = csv("time,a,b", times[:: -1 if form == "newest first" else 1], values)
        (tmp_path / "long.csv").write_text(content)
        tracemalloc.start()
        try:
            with open_table(
                tmp_path / "long.csv", TableOptions(resample=0.1 if form == "resampled" else None)
            ) as table:
                assert sum(map(len, table.read())) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # loads the scanner
    assert peak(30_000) < 1.2 * peak(3000)
