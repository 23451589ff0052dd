"""The installed commands as child processes, to be measured from outside."""

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from koopstream.errors import require


@contextmanager
def command(*arguments: str) -> Iterator[subprocess.Popen[str]]:
    line = [sys.executable, "-P", "-m", "pipeline", *arguments]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as child:
        try:
            yield child
        finally:
            child.terminate()


@contextmanager
def learner(*arguments: str) -> Iterator[tuple[str, Any]]:
    """A learner's address, and its `psutil.Process`."""
    psutil = require("psutil", "bench", "this benchmark")
    with command("learn", "--bind", "tcp://127.0.0.1:*", "--json", *arguments) as child:
        assert child.stdout is not None
        yield json.loads(child.stdout.readline())["address"], psutil.Process(child.pid)


def processor_seconds(process: Any) -> float:
    times = process.cpu_times()
    return float(times.user + times.system)
