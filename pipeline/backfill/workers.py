"""Where chunks are reduced: in processes of our own, or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, Protocol, TypeVar

from koopstream.cli.process import use_one_blas_thread
from pipeline.cluster import dask_client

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

        if self._client.status != "running":
            raise ConnectionError("the Dask scheduler has gone")
        future = self._client.submit(work, key=f"backfill-{uuid.uuid4().hex}")

        def wait() -> Any:
            try:
                return future.result()
            except KilledWorker:
                raise ChildProcessError(_KEEP_DYING) from None
            except CancelledError:
                raise ConnectionError("the Dask scheduler has gone, or has cancelled the work") from None
            except ImportError as error:
                raise ValueError(f"a worker lacks something that is installed here: {error}") from None

        return wait


class _Processes:
    def __init__(self, count: int) -> None:
        self.count = count
        # The workers end when this pipe does: on `close`, and also if this process is killed.
        self._lifeline, self._held = multiprocessing.Pipe(duplex=False)
        self._pool = self._new_pool()
        self._unfinished: dict[Callable[[], Any], Future[Any]] = {}

    def start(self, work: Callable[[], Result]) -> Callable[[], Result]:
        def wait() -> Any:
            for _ in range(_ATTEMPTS):
                with suppress(BrokenProcessPool):
                    self._unfinished[work].result()
                    return self._unfinished.pop(work).result()
                self._recover()
            raise ChildProcessError(_KEEP_DYING)

        self._submit(work)
        return wait

    def close(self) -> None:
        self._held.close()
        self._pool.shutdown(cancel_futures=True)
        self._lifeline.close()

    def _new_pool(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(self.count, multiprocessing.get_context("spawn"), _prepare, (self._lifeline,))

    def _submit(self, work: Callable[[], Any]) -> None:
        try:
            self._unfinished[work] = self._pool.submit(work)
        except BrokenProcessPool as error:  # for whoever waits on it to find
            self._unfinished[work] = Future()
            self._unfinished[work].set_exception(error)

    def _recover(self) -> None:
        """One death breaks the whole pool."""
        log.warning("a worker has died; its work is being done again")
        self._pool.shutdown()
        self._pool = self._new_pool()
        for work, future in list(self._unfinished.items()):
            if not future.done() or isinstance(future.exception(), BrokenProcessPool):
                self._submit(work)


def _prepare(lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    use_one_blas_thread()

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()
