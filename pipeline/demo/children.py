"""Child processes that run koopstream commands and never outlive their parent."""

import errno
import os
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

_GRACE = 10.0  # seconds between asking a child to stop and killing it
_LINES_KEPT = 100

# A parent that gets SIGKILL runs no handler, but its pipes close. This program waits for that, and ends the children.
_GUARD = """
import os, signal, time
for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGTSTP):
    signal.signal(number, signal.SIG_IGN)
os.read(0, 1)
os.killpg(0, signal.SIGTERM)
time.sleep(1)
os.killpg(0, signal.SIGKILL)
"""


class Child:
    """`koopstream *arguments`, with the last lines of its output kept. With `shown`, it prints to our stdout."""

    def __init__(self, role: str, arguments: list[str], group: int | None, shown: bool) -> None:
        self.role = role
        self.output: deque[str] = deque(maxlen=_LINES_KEPT)
        self.log: deque[str] = deque(maxlen=_LINES_KEPT)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "pipeline", *arguments],  # -P, or a user's own pipeline.py would be run
            stdin=subprocess.DEVNULL,
            stdout=None if shown else subprocess.PIPE,
            stderr=subprocess.PIPE,
            errors="replace",
            process_group=group,
        )
        pipes = ((self._process.stdout, self.output), (self._process.stderr, self.log))
        self._readers = [threading.Thread(target=_read, args=each, daemon=True) for each in pipes if each[0]]
        for reader in self._readers:
            reader.start()

    @property
    def code(self) -> int | None:
        """Its exit status, once it has ended and all that it wrote has been read."""
        if self._process.poll() is not None:
            for reader in self._readers:
                reader.join(_GRACE)
        return self._process.returncode

    def failure(self) -> OSError:
        """Why it has ended, as an error to raise."""
        code = self.code or 0
        if code < 0:
            return ChildProcessError(f"the {self.role} was killed by signal {-code} ({signal.strsignal(-code)})")
        explained = any(line.startswith(("Error: ", "Traceback ")) for line in self.log)
        if code == 1 and not explained and self._process.stdout is None:  # how click ends when our reader has gone
            return BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))
        last_words = f": {self.log[-1].removeprefix('Error: ')}" if explained else ""
        return ChildProcessError(f"the {self.role} stopped with status {code}{last_words}")

    def stop(self) -> None:
        self._process.terminate()
        try:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(_GRACE)
        finally:  # also when a second Ctrl-C cuts the wait short
            self._process.kill()
            self._process.wait()


def _read(pipe: IO[str], lines: deque[str]) -> None:
    with pipe:
        for line in pipe:
            lines.append(line.rstrip("\n"))


class Children(ExitStack):
    """Starts child processes. Leaving the `with` block stops them, in the reverse order of their starts.

    They have a process group of their own, so that Ctrl-C reaches only the parent, which can stop them in order.
    """

    def __init__(self) -> None:
        super().__init__()
        self.started: list[Child] = []
        self._group = self.enter_context(_guarded_group()) if os.name == "posix" else None

    def start(self, role: str, *arguments: str, shown: bool = False) -> Child:
        child = Child(role, list(arguments), self._group, shown)
        self.callback(child.stop)
        self.started.append(child)
        return child


@contextmanager
def _guarded_group() -> Iterator[int]:
    """A new process group that ends with this process, and that Ctrl-Z suspends with it."""
    command, nowhere = [sys.executable, "-I", "-S", "-c", _GUARD], subprocess.DEVNULL
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere, process_group=0) as guard:

        def suspend(*_: object) -> None:
            os.killpg(guard.pid, signal.SIGTSTP)
            os.kill(os.getpid(), signal.SIGSTOP)
            os.killpg(guard.pid, signal.SIGCONT)

        previous = signal.signal(signal.SIGTSTP, suspend)
        try:
            yield guard.pid
        finally:
            signal.signal(signal.SIGTSTP, previous)
            os.killpg(guard.pid, signal.SIGKILL)
