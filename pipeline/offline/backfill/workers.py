"""Where chunks are reduced: in processes of our own, or on a Dask cluster."""

import logging
import multiprocessing
import os
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, Protocol, TypeVar

from koopstream.cli.process import use_one_blas_thread
from koopstream.cluster.dask_client import dask_client
from koopstream.cluster.signals import stop_signals_blocked
from koopstream.errors import InputError

log = logging.getLogger(__name__)

Result = TypeVar("Result")
_ATTEMPTS = 4
_KEEP_DYING = "the workers keep dying; if it is for lack of memory, use fewer of them or a smaller --chunk-bytes"


class Workers(Protocol):
    count: int

    def start(self, work: Callable[[], Result]) -> Callable[[], Result]:
        """Begin the work, and return what waits for its result. Work that dies with its worker is done again."""
        ...


@contextmanager
def open_workers(jobs: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Those of the scheduler, or `jobs` local processes, by default one for each core."""
    if scheduler is not None:
        with dask_client(scheduler) as client:
            yield _Cluster(client)
    else:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with closing(_Processes(jobs or cores or 1)) as processes:
            yield processes


class _Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        if not client.nthreads():
            log.info("waiting for a worker to join %s", client.scheduler.address)
            client.wait_for_workers(1)
        self.count = max(1, sum(client.nthreads().values()))

    def start(self, work: Callable[[], Result]) -> Callable[[], Result]:
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        if self._client.status != "running":
            raise ConnectionError("the Dask scheduler has gone")
        future = self._client.submit(work, key=f"backfill-{uuid.uuid4().hex}")

        def wait() -> Any:
            try:
                return future.result()
            except KilledWorker:
                raise ChildProcessError(_KEEP_DYING) from None
            except (CancelledError, CommClosedError):
                raise ConnectionError("the Dask scheduler has gone, or has cancelled the work") from None
            except FileNotFoundError as error:
                raise InputError(f"a worker cannot see {error.filename}: all need the files at that path") from None
            except ImportError as error:
                raise InputError(f"a worker lacks something that is installed here: {error}") from None

        return wait


class _Processes:
    """A thread for each process, and a pipe to it.

    ProcessPoolExecutor will not do: one death breaks it, and a death in the middle of a result hangs it.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._threads = ThreadPoolExecutor(count, "back-fill")
        self._workers: dict[int, tuple[BaseProcess, Connection]] = {}  # by the thread that talks to it
        self._starting = threading.Lock()
        self._closed = False

    def start(self, work: Callable[[], Result]) -> Callable[[], Result]:
        return self._threads.submit(self._do, work).result

    def close(self) -> None:
        with self._starting:
            self._closed = True
        for process, _ in self._workers.values():
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for process, pipe in self._workers.values():
            process.join()
            pipe.close()

    def _do(self, work: Callable[[], Any]) -> Any:
        for _ in range(_ATTEMPTS):
            process, pipe = self._worker()
            try:
                pipe.send(work)
                result, error = pipe.recv()
            except (EOFError, OSError):
                pipe.close()
                process.join()
                if not self._closed:
                    log.warning("a worker has died; its work is being done again")
                continue
            if error is not None:
                raise error
            return result
        raise ChildProcessError(_KEEP_DYING)

    def _worker(self) -> tuple[BaseProcess, Connection]:
        """This thread's worker, which is started first if there is none or the last one has died."""
        thread = threading.get_ident()
        with self._starting:
            if self._closed:
                raise CancelledError
            if thread not in self._workers or self._workers[thread][1].closed:
                ours, theirs = multiprocessing.Pipe()
                # Once only the worker holds its end of the pipe, its death reads as the end of the data.
                with theirs, stop_signals_blocked():
                    process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,))
                    process.start()
                self._workers[thread] = process, ours
            return self._workers[thread]


def _serve(pipe: Connection) -> None:
    use_one_blas_thread()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            work = pipe.recv()
            try:
                answer: tuple[Any, Exception | None] = work(), None
            except Exception as error:  # raised again in the parent
                answer = None, error
            pipe.send(answer)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)
