"""A role split into shards that run as long-lived Dask tasks. The fleet of learners and the predictor both use it.

Dask starts a task again when its worker dies, but it never moves a running one. This module adds the rest: it starts
the tasks that Dask has given up, keeps them evenly spread over the workers, and stops them in good order.
"""

import logging
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from koopstream.cli.process import log_to_standard_error, use_one_blas_thread
from koopstream.errors import InputError

log = logging.getLogger(__name__)

# Runs one shard, given its number, until the event is set. It is pickled, and called on a worker.
Work = Callable[[int, threading.Event], None]

_PREFIX = "koopstream-"
_SURVEY_PERIOD = 1.0  # seconds between two looks at where the shards run
_SETTLING = 2.0  # seconds for which the spread must have been uneven before a shard is moved
_STOPPING = 60.0  # seconds that the shards get to save their state
_SCHEDULER_PATIENCE = 1.0  # seconds; the caller of `supervise` may have clients to answer
_SCHEDULER_ERRORS = OSError, CancelledError, RuntimeError


@dataclass
class _Task:
    future: Any
    moved_to: str | None = None  # the worker that it was started on in order to even out the spread
    leaving_for: str | None = None  # it has been asked to stop, and will then start on this worker
    worker: str | None = None
    arrived: float = 0.0  # when it was first seen on that worker


class Shards:
    """Runs `work` for each of `count` shards on the workers of a `distributed.Client`.

    Call `supervise` a few times a second, and `stop` at the end. A shard is started again if it returns unasked, or
    raises one of `transient` or a defect. With `outlive`, the shards go on when this process is killed.
    """

    def __init__(
        self, client: Any, count: int, work: Work, *, transient: tuple[type[Exception], ...] = (), outlive: bool = False
    ) -> None:
        self._client, self._work, self._transient, self._outlive = client, work, transient, outlive
        self._unfit: set[str] = set()  # workers on which a moved shard has failed
        self._next_survey = 0.0
        self._uneven_since: float | None = None
        self._tasks: dict[int, _Task] = {}
        placement = self._placement() or {}
        # Workers that run the fewest shards of other roles come first.
        workers = sorted(placement, key=lambda worker: len(placement[worker]))
        for shard in range(count):
            self._start(shard, workers[shard % len(workers)] if workers else None)

    def supervise(self) -> None:
        """Start the shards that have stopped, and move one if a worker has two more than another.

        Raises InputError if a shard cannot run as it is set up, and ConnectionError if the scheduler has gone.
        """
        if self._client.status != "running":
            raise ConnectionError("the Dask scheduler has gone, so the shards stop")
        now = time.monotonic()
        if now < self._next_survey:
            return
        self._next_survey = now + _SURVEY_PERIOD
        for shard, task in self._tasks.items():
            if task.future.done():
                self._restart(shard, task)
        if placement := self._placement():
            self._spread(placement, now)

    def stop(self) -> None:
        """Ask every shard to stop, and wait for those that run on some worker."""
        placement = self._placement()
        running = None if placement is None else {key for keys in placement.values() for key in keys}
        futures = [task.future for task in self._tasks.values() if running is None or task.future.key in running]
        # After one failure the others are not tried, as each would wait for the same silent scheduler.
        all(self._signal(future, "set") for future in futures)
        deadline = time.monotonic() + _STOPPING
        while not all(future.done() for future in futures) and time.monotonic() < deadline:
            time.sleep(0.05)
        all(self._signal(future, "clear") for future in futures if future.done())

    def _start(self, shard: int, worker: str | None, moved: bool = False) -> None:
        key = f"{_PREFIX}shard-{shard}-{os.urandom(6).hex()}"
        # Dask searches a task's arguments for other tasks, but does not look inside its function.
        run = partial(_run_shard, self._work, shard, key, self._outlive)
        future = self._client.submit(run, key=key, workers=worker, allow_other_workers=worker is not None)
        self._tasks[shard] = _Task(future, worker if moved else None)

    def _restart(self, shard: int, task: _Task) -> None:
        error = None if task.future.cancelled() else task.future.exception()
        if task.leaving_for:
            self._signal(task.future, "clear")
        if isinstance(error, InputError | OSError | ImportError) and not isinstance(error, self._transient):
            if task.moved_to is None:
                raise InputError(f"shard {shard}: {error}")
            # A badly set up worker that joins the cluster must not end a role that was running well without it.
            log.warning("shard %d cannot run on %s, which is left out from now on: %s", shard, task.moved_to, error)
            self._unfit.add(task.moved_to)
        elif error is None and task.leaving_for:
            self._start(shard, task.leaving_for, moved=True)
            return
        else:
            # Dask gives up on a task once a few workers have died under it, which in a year is to be expected.
            log.warning("starting shard %d again after %s", shard, repr(error)[:200] if error else "it stopped")
        placement = self._placement()
        self._start(shard, self._idlest(placement) if placement else None)

    def _spread(self, placement: Mapping[str, Sequence[str]], now: float) -> None:
        where = {key: worker for worker, keys in placement.items() for key in keys}
        for task in self._tasks.values():
            if (worker := where.get(task.future.key)) != task.worker:
                task.worker, task.arrived = worker, now
        if any(task.worker is None or task.leaving_for for task in self._tasks.values()):
            return  # only one shard is out of service at a time
        loads, idlest = Counter(task.worker for task in self._tasks.values()), self._idlest(placement)
        # The shard that came last is moved, so that those which a failure has not disturbed are left in peace.
        shard, task = max(self._tasks.items(), key=lambda item: (loads[item[1].worker], item[1].arrived))
        if idlest is None or loads[task.worker] - loads[idlest] < 2:
            self._uneven_since = None
        elif self._uneven_since is None:
            self._uneven_since = now
        elif now - self._uneven_since >= _SETTLING and self._signal(task.future, "set"):
            log.info("moving shard %d to %s, which has fewer shards", shard, idlest)
            task.leaving_for, self._uneven_since = idlest, None

    def _idlest(self, placement: Mapping[str, Sequence[str]]) -> str | None:
        """The worker with the fewest of these shards, and among equals the one with the fewest of any role."""
        ours = {task.future.key for task in self._tasks.values()}
        loads = {worker: (len(ours.intersection(keys)), len(keys)) for worker, keys in placement.items()}
        return min((worker for worker in loads if worker not in self._unfit), key=loads.__getitem__, default=None)

    def _placement(self) -> dict[str, list[str]] | None:
        """The keys of the shards on each worker, or None if the scheduler does not answer."""
        try:
            found = self._ask(self._client.processing)
        except _SCHEDULER_ERRORS:
            return None
        return {worker: [key for key in keys if str(key).startswith(_PREFIX)] for worker, keys in found.items()}

    def _signal(self, future: Any, action: str) -> bool:
        """Set or clear the Dask event that asks a task to stop. Returns whether the scheduler has taken that."""
        from distributed import Event

        try:
            self._ask(getattr(Event(future.key, self._client), action))
        except _SCHEDULER_ERRORS:
            return False
        return True

    def _ask(self, question: Callable[[], Any]) -> Any:
        if self._client.status != "running":
            raise ConnectionError("the Dask scheduler has gone")

        async def asked() -> Any:
            return await question()  # on its own event loop, a client's methods return awaitables

        return self._client.sync(asked, callback_timeout=_SCHEDULER_PATIENCE)


def _run_shard(work: Work, shard: int, key: str, outlive: bool) -> None:
    import distributed

    use_one_blas_thread()
    log_to_standard_error()
    worker, request = distributed.get_worker(), distributed.Event(key, distributed.get_client())
    distributed.secede()  # this frees the worker's thread, so that one worker can hold several shards
    stop = threading.Event()

    def is_wanted() -> bool:
        """The scheduler cancels the tasks of a client that has died, but Dask cannot interrupt their threads."""
        task = worker.state.tasks.get(key)
        return task is not None and task.state != "cancelled"

    def watch() -> None:
        with suppress(*_SCHEDULER_ERRORS):
            while not (stop.is_set() or request.wait(_SURVEY_PERIOD)) and (outlive or is_wanted()):
                pass
        stop.set()

    threading.Thread(target=watch, name=f"watch-{key}", daemon=True).start()
    try:
        work(shard, stop)
    finally:
        stop.set()
