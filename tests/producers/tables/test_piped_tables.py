"""A pipe is followed live, and a terminal gets a progress bar."""

import io
import itertools
import os
import subprocess
import sys
import threading

import click
import numpy as np
import pytest

from koopstream.ingest.block import Block
from producers.tables import progress
from producers.tables.flags import row_range
from producers.tables.options import TableOptions
from producers.tables.table import Stopped, open_table

needs_named_pipes = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")


@pytest.fixture
def pipe(tmp_path):
    os.mkfifo(tmp_path / "sensor")
    with open(tmp_path / "sensor", "r+b", buffering=0) as writer:
        yield tmp_path / "sensor", writer


@needs_named_pipes
def test_rows_are_handed_on_as_they_arrive_until_stop(pipe):
    (path, writer), stop = pipe, threading.Event()
    writer.write(b"logger 2.1 ready\ntime,x\n0,5.5\n0.5,3.5\n1,4.5\n1.5,2")
    with open_table(path, TableOptions(), stop) as table:
        blocks = table.read()
        assert (table.channels, table.dt) == (("x",), 0.5)
        assert next(blocks).values.ravel().tolist() == [5.5, 3.5, 4.5]
        for sent, value, start in ((b"5.5\n", 25.5, False), (b"2,1\r\n", 1, False), (b"9,7\n9.5,1", 7, True)):
            writer.write(sent)
            block = next(blocks)
            assert (block.values.tolist(), block.starts.tolist()) == ([[value]], [start])
        stop.set()
        assert list(blocks) == []  # the unfinished line is no row


@needs_named_pipes
def test_stop_ends_the_wait_for_a_silent_pipe(pipe):
    stop = threading.Event()
    threading.Timer(0.1, stop.set).start()
    with pytest.raises(Stopped), open_table(pipe[0], TableOptions(), stop):
        pass


@needs_named_pipes
def test_a_pipe_has_no_end_to_count_back_from(pipe):
    pipe[1].write(b"x\n" + b"1\n5\n" * 1500)
    with pytest.raises(ValueError, match="cannot count back"), open_table(pipe[0], TableOptions(rows=slice(-5, None))):
        pass


def test_standard_input_gives_what_the_file_gives():
    values = np.random.default_rng(0).integers(1000, size=9000)
    text = "time\tx\r\n" + "".join(f"{row / 30:.3f}\t{value}\r\n" for row, value in enumerate(values))
    program = """if True:
        from producers.tables.table import TableOptions
        from producers.tables.table import open_table
        with open_table("-", TableOptions()) as table:
            print(table.name, round(1 / table.dt, 9), sum(block.values.sum() for block in table.read()))
    """
    result = subprocess.run([sys.executable, "-c", program], input=text.encode("utf-16"), capture_output=True)
    assert result.stdout.decode().split() == ["stdin", "30.0", f"{values.sum()}.0"]


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_gets_a_progress_bar(read, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_DELAY", -1)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "300")
    read("x\n1\n5\n2\n")
    assert ("100%" in screen.getvalue()) == terminal


def test_a_row_range_is_a_slice_without_a_step():
    assert [row_range(None, None, text) for text in ("3:9", ":-1", "-5:")] == [slice(3, 9), slice(-1), slice(-5, None)]
    for text in ("7", "1:2:3", "a:b", "9:3"):
        with pytest.raises(click.BadParameter):
            row_range(None, None, text)


def streamed(*chunks, **options):
    """The table from a live source that gives these bytes, and is then stopped."""

    def stream():
        yield from chunks
        raise Stopped

    return open_table("logger.csv", TableOptions(**options), stream=stream())


def test_a_bad_line_in_a_live_source_is_a_counted_gap(caplog):
    with streamed(b"time,x\n0,5.5\n1,3.5\n2,4.5\n", b"3,1..5\n3,2.5\nreset\n", b"4,7\n5,1") as table:
        rows = Block.joined(list(table.read()))
    assert (rows.values.ravel().tolist(), np.flatnonzero(rows.starts).tolist()) == ([5.5, 3.5, 4.5, 2.5, 7], [0, 3, 4])
    assert table.counts()["bad_lines"] == 2 and "line 5" in caplog.text


def test_a_live_source_in_long_format_gives_each_sample_once_it_is_complete():
    lines = [f"{row // 2},{'ab'[row % 2]},{row % 7}\n".encode() for row in range(2400)]
    unread = iter([b"time,tag,value\n" + b"".join(lines[:2200]), *lines[2200:]])
    with open_table("logger.csv", TableOptions(), stream=unread) as table:
        blocks = table.read()
        assert (table.channels, len(next(blocks))) == (("a", "b"), 1100)
        assert next(blocks).values.tolist() == [[2200 % 7, 2201 % 7]] and next(unread) == lines[2202]


def test_a_line_without_an_end_is_refused_at_a_stated_size():
    endless = itertools.chain([b"x\n" + b"1\n5\n" * 1500], itertools.repeat(b"7" * (1 << 16)))
    with open_table("logger.csv", TableOptions(), stream=endless) as table:
        blocks = table.read()
        assert len(next(blocks)) == 3000
        with pytest.raises(ValueError, match="a line of over 64 MB"):
            next(blocks)


def test_a_file_with_its_newest_row_first_cannot_be_followed():
    with pytest.raises(ValueError, match="cannot be followed"), streamed(b"time,x\n3,1\n2,5\n1,2\n0,4\n"):
        pass
