"""One timed run of producer, learner and subscriber: as three processes or, over inproc, as three threads."""

import functools
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import zmq

from benchmarks.rivals import Floor, Odmd
from koopstream import Publisher, Subscriber
from koopstream.learning.arrays import Array
from pipeline import Learner
from producers.simulators.systems import SYSTEMS

CYCLE = 1024  # pairs, which a producer sends again and again
_PATIENCE = 120.0  # seconds

_running: dict[str, Any] = {}  # in each worker, what one call leaves for the next


@dataclass(frozen=True)
class Trial:
    rival: str  # koopstream, durable (koopstream with a state folder), odmd or floor
    transport: str
    system: str
    block: int = 1  # pairs a message
    rate: float | None = None  # pairs a second; None is flat out
    seconds: float = 1.0


@dataclass(frozen=True)
class Result:
    pairs: int
    rate: float  # from the first send until all is acknowledged and the subscriber has the last K
    latencies: Array  # of a paced run: seconds from when each pair was due until the subscriber had a K with it
    K: Array
    costs: tuple[float, ...]  # processor seconds a pair of learner, subscriber and producer; over inproc, each has all


@functools.cache
def trajectory(system: str) -> tuple[Array, dict[str, Any]]:
    """Consecutive samples, and the paper's settings."""
    simulator = SYSTEMS[system]()
    return simulator.trajectory(CYCLE), simulator.settings()


def _context(trial: Trial) -> Any:
    return zmq.Context.instance() if trial.transport == "inproc" else None


def _serve(trial: Trial) -> str:
    stack = _running["learner"] = ExitStack()
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    address = {"tcp": "tcp://127.0.0.1:*", "ipc": f"ipc://{folder}/socket", "inproc": f"inproc://{folder}"}
    servers: dict[str, Callable[..., Any]] = {
        "koopstream": Learner,
        "durable": functools.partial(Learner, state_dir=folder),
        "odmd": Odmd,
        "floor": Floor,
    }
    return str(stack.enter_context(servers[trial.rival](address[trial.transport], context=_context(trial))).address)


def _stop_serving() -> None:
    _running.pop("learner").close()


class _Watcher(threading.Thread):
    def __init__(self, trial: Trial, address: str) -> None:
        super().__init__(daemon=True)
        self.subscriber = Subscriber(address, "bench", context=_context(trial))
        self.wanted, self.counts, self.times = np.inf, [0], [0.0]

    def run(self) -> None:
        with self.subscriber:
            while self.counts[-1] < self.wanted:
                try:
                    self.model = self.subscriber.receive(0.05)
                except TimeoutError:
                    continue
                self.times.append(time.time())
                self.counts.append(self.model.pairs)


def _watch(trial: Trial, address: str) -> None:
    _running["watcher"] = _Watcher(trial, address)
    _running["watcher"].start()


def _seen(pairs: int) -> tuple[Array, Array, Array]:
    watcher = _running.pop("watcher")
    watcher.wanted = pairs
    watcher.join(_PATIENCE)
    if watcher.counts[-1] != pairs:
        raise TimeoutError(f"the subscriber got a model of {watcher.counts[-1]} pairs, and {pairs} were sent")
    return np.array(watcher.counts), np.array(watcher.times), watcher.model.K


def _produce(trial: Trial, address: str) -> tuple[int, float, float]:
    """The pairs sent, in whole cycles; when the first was due; and when the last was acknowledged."""
    samples, settings = trajectory(trial.system)
    names, step = [f"x{index}" for index in range(samples.shape[1])], trial.block
    messages = [(samples[at : at + step], samples[at + 1 : at + step + 1]) for at in range(0, CYCLE, step)]
    options = {"channels": names, "settings": settings, "timeout": _PATIENCE, "context": _context(trial)}
    with Publisher(address, "bench", **options) as publisher:
        sent, send = publisher.position, publisher.send if step == 1 else publisher.send_many
        messages = [(x[0], y[0]) for x, y in messages] if step == 1 else messages
        time.sleep(0.05)  # for the subscriber to settle; it is not part of the time
        start = time.time()
        while time.time() < start + trial.seconds:
            if trial.rate is None:
                for x, y in messages:
                    send(x, y)
            else:
                for index, (x, y) in enumerate(messages):
                    due = start + (sent + index * step) / trial.rate
                    if (early := due - time.time()) > 0:
                        time.sleep(early)
                    send(x, y, due=due)
            sent += CYCLE
    return sent, start, time.time()


class Workers:
    """Keeps its three processes from one trial to the next, as starting them takes longer than a trial."""

    def __init__(self) -> None:
        spawn = multiprocessing.get_context("spawn")
        self._processes: list[Executor] = [ProcessPoolExecutor(1, spawn) for _ in range(3)]
        self._threads: list[Executor] = [ThreadPoolExecutor(1)] * 3

    def run(self, trial: Trial) -> Result:
        learner, subscriber, producer = self._threads if trial.transport == "inproc" else self._processes
        roles = learner, subscriber, producer
        address = learner.submit(_serve, trial).result()
        try:
            subscriber.submit(_watch, trial, address).result()
            before = [role.submit(time.process_time).result() for role in roles]
            pairs, start, acknowledged = producer.submit(_produce, trial, address).result()
            counts, times, K = subscriber.submit(_seen, pairs).result()
            used = [role.submit(time.process_time).result() - then for role, then in zip(roles, before, strict=True)]
        finally:
            learner.submit(_stop_serving).result()
        index = np.arange(CYCLE // 8, pairs if trial.rate else 0)  # the first pairs wait for the stream to be set up
        latencies = times[np.searchsorted(counts, index + 1)] - (start + index / (trial.rate or 1))
        return Result(
            pairs,
            pairs / (max(acknowledged, times[-1]) - start),
            latencies,
            K,
            tuple(seconds / pairs for seconds in used),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for executor in (*self._processes, *self._threads):
            executor.shutdown()
