"""How a command behaves as a process: its log, its errors, its signals and its BLAS threads."""

import logging
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

import click

from koopstream.errors import InputError, MissingExtra
from koopstream.text import printable

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM
_ECHO = 1.0  # seconds


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + printable(record.getMessage())


class _StandardError(logging.Handler):
    """Looks `sys.stderr` up at each line, so that live displays can redirect it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except OSError:  # a closed terminal or a full disk under the log must not stop the role
            return


def log_to_standard_error() -> None:
    """Show what the four packages log, one line a record."""
    handler = _StandardError()
    handler.setFormatter(_Formatter())
    for package in ("koopstream", "producers", "pipeline", "consumers"):
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)


def use_one_blas_thread() -> None:
    """Our matrices are small and our processes many: BLAS threads would only fight over the cores."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = "1"  # for the libraries still to be loaded, here and in child processes
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Turn every error into click's one-line form. With KOOPSTREAM_DEBUG=1, its traceback is printed first."""
    try:
        yield
    except (BrokenPipeError, click.ClickException, click.Abort, click.exceptions.Exit):
        raise  # click deals with these; it ends quietly when the reader of our output has gone
    except Exception as error:
        if os.environ.get("KOOPSTREAM_DEBUG", "0") not in ("", "0"):
            traceback.print_exception(error)
        raise click.ClickException(printable(_explained(error))) from error


def _explained(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
    if isinstance(error, InputError | MissingExtra | MemoryError):
        return str(error) or "out of memory"
    return (
        f"internal error ({type(error).__name__}: {error}). This is a defect in koopstream, not a fault in your "
        "input; set KOOPSTREAM_DEBUG=1 to see the traceback"
    )


def stop_on_signals() -> threading.Event:
    """An event that SIGINT and SIGTERM set. A later signal interrupts whatever is still going on.

    One that follows at once is the same request: `timeout` signals both a command and its process group.
    """
    stop = threading.Event()
    first: float | None = None

    def handle(*_: Any) -> None:
        nonlocal first
        if first is None:
            first = monotonic()
        elif monotonic() > first + _ECHO:
            raise KeyboardInterrupt
        # The interrupted code may be inside `stop.wait`, holding the lock that `set` needs.
        threading.Thread(target=stop.set).start()

    for number in STOP_SIGNALS:
        signal.signal(number, handle)
    return stop
