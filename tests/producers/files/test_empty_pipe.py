"""`produce file -` before its first row."""

import os
import threading

from producers.files.replay import replay
from producers.sending import Sending
from producers.tables.options import TableOptions


def test_a_stop_while_a_pipe_is_still_empty_is_no_error(tmp_path, capsys):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer, stop = os.open(pipe, os.O_RDWR), threading.Event()
    stop.set()
    replay(pipe, TableOptions(), {}, Sending("inproc://nobody", stop=stop))
    os.close(writer)
    assert capsys.readouterr().out == ""
