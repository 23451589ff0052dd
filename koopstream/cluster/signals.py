"""Keeping Ctrl-C and SIGTERM away from worker processes."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

from koopstream.cli.process import STOP_SIGNALS


@contextmanager
def stop_signals_blocked() -> Iterator[None]:
    """Threads and processes that this thread starts inside the block never receive SIGINT or SIGTERM.

    A terminal sends Ctrl-C to the whole process group, which would end the workers before they have saved their work.
    They inherit the signal mask from their first instruction, so the parent must stop them itself. A signal that
    arrives for this process meanwhile is not lost: it is handled at the end of the block at the latest.
    """
    resource_tracker.ensure_running()  # starting it later would unblock the signals
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
