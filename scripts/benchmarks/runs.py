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

LAP = 1024  # pairs, which a producer sends again and again
_PATIENCE = 120.0  # seconds

_running: dict[str, Any] = {}  # in each worker, what one call leaves for the next


@dataclass(frozen=True)
class Heat:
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


@functools.cache
def lap(system: str) -> tuple[Array, dict[str, Any]]:
    """Consecutive samples, and the paper's settings."""
    simulator = SYSTEMS[system]()
    return simulator.trajectory(LAP), simulator.settings()


def _context(heat: Heat) -> Any:
    return zmq.Context.instance() if heat.transport == "inproc" else None


def _serve(heat: Heat) -> str:
    stack = _running["learner"] = ExitStack()
    folder = stack.enter_context(tempfile.TemporaryDirectory())
    address = {"tcp": "tcp://127.0.0.1:*", "ipc": f"ipc://{folder}/socket", "inproc": f"inproc://{folder}"}
    servers: dict[str, Callable[..., Any]] = {
        "koopstream": Learner,
        "durable": functools.partial(Learner, state_dir=folder),
        "odmd": Odmd,
        "floor": Floor,
    }
    return str(stack.enter_context(servers[heat.rival](address[heat.transport], context=_context(heat))).address)


def _stop_serving() -> None:
    _running.pop("learner").close()


class _Watcher(threading.Thread):
    def __init__(self, heat: Heat, address: str) -> None:
        super().__init__(daemon=True)
        self.subscriber = Subscriber(address, "bench", context=_context(heat))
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


def _watch(heat: Heat, address: str) -> None:
    _running["watcher"] = _Watcher(heat, address)
    _running["watcher"].start()


def _seen(pairs: int) -> tuple[Array, Array, Array]:
    watcher = _running.pop("watcher")
    watcher.wanted = pairs
    watcher.join(_PATIENCE)
    if watcher.counts[-1] != pairs:
        raise TimeoutError(f"the subscriber got a model of {watcher.counts[-1]} pairs, and {pairs} were sent")
    return np.array(watcher.counts), np.array(watcher.times), watcher.model.K


def _produce(heat: Heat, address: str) -> tuple[int, float, float]:
    """The pairs sent, in whole laps; when the first was due; and when the last was acknowledged."""
    samples, settings = lap(heat.system)
    names, step = [f"x{index}" for index in range(samples.shape[1])], heat.block
    messages = [(samples[at : at + step], samples[at + 1 : at + step + 1]) for at in range(0, LAP, step)]
    options = {"channels": names, "settings": settings, "timeout": _PATIENCE, "context": _context(heat)}
    with Publisher(address, "bench", **options) as publisher:
        sent, send = publisher.position, publisher.send if step == 1 else publisher.send_many
        messages = [(x[0], y[0]) for x, y in messages] if step == 1 else messages
        time.sleep(0.05)  # for the subscriber to settle; it is not part of the time
        start = time.time()
        while time.time() < start + heat.seconds:
            if heat.rate is None:
                for x, y in messages:
                    send(x, y)
            else:
                for index, (x, y) in enumerate(messages):
                    due = start + (sent + index * step) / heat.rate
                    if (early := due - time.time()) > 0:
                        time.sleep(early)
                    send(x, y, due=due)
            sent += LAP
    return sent, start, time.time()


class Track:
    """Keeps its three processes from one heat to the next, as starting them takes longer than a heat."""

    def __init__(self) -> None:
        spawn = multiprocessing.get_context("spawn")
        self._processes: list[Executor] = [ProcessPoolExecutor(1, spawn) for _ in range(3)]
        self._threads: list[Executor] = [ThreadPoolExecutor(1)] * 3

    def run(self, heat: Heat) -> Result:
        learner, subscriber, producer = self._threads if heat.transport == "inproc" else self._processes
        address = learner.submit(_serve, heat).result()
        try:
            subscriber.submit(_watch, heat, address).result()
            pairs, start, acknowledged = producer.submit(_produce, heat, address).result()
            counts, times, K = subscriber.submit(_seen, pairs).result()
        finally:
            learner.submit(_stop_serving).result()
        index = np.arange(LAP // 8, pairs if heat.rate else 0)  # the first pairs wait for the stream to be set up
        latencies = times[np.searchsorted(counts, index + 1)] - (start + index / (heat.rate or 1))
        return Result(pairs, pairs / (max(acknowledged, times[-1]) - start), latencies, K)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for executor in (*self._processes, *self._threads):
            executor.shutdown()
