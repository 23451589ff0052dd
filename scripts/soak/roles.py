"""The processes under test, and what each needs in order to keep working."""

import json
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from consumers.listening import LISTENING
from pipeline.demo.children import Child, Children
from soak.plant import Plant
from soak.proxy import Proxy

_FILE_SECONDS = 10  # of samples in one file
_LIVE_BLOCKS = 20  # a second


class Role:
    """One koopstream command, started again whenever it is killed."""

    may_be_killed = True

    def __init__(self, children: Children, name: str, *arguments: str) -> None:
        self.name, self._children, self._arguments = name, children, arguments
        self.wake_at: float | None = None
        self.child = self._start()

    def _start(self) -> Child:
        return self._children.start(self.name, *self._arguments)

    def _signal(self, number: int) -> None:
        self.child._process.send_signal(number)

    @property
    def serving(self) -> bool:
        """Whether it has started up, so that a kill would interrupt real work."""
        return True

    def kill(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        """Kill it, call `meanwhile`, and start it again."""
        self._signal(signal.SIGKILL)
        if self.child._process.wait() not in (0, -signal.SIGKILL):
            raise self.child.failure()
        meanwhile()
        self.wake_at, self.child = None, self._start()

    def pause(self, seconds: float) -> None:
        self._signal(signal.SIGSTOP)
        self.wake_at = time.monotonic() + seconds

    def wake(self) -> None:
        self._signal(signal.SIGCONT)
        self.wake_at = None

    def tend(self) -> None:
        """To be called often. A role that ends by itself is an error."""
        if self.wake_at is not None and time.monotonic() >= self.wake_at:
            self.wake()
        if self.child.code is not None:
            self._ended()

    def _ended(self) -> None:
        raise self.child.failure()

    @property
    def megabytes(self) -> float:
        return float(psutil.Process(self.child._process.pid).memory_info().rss) / 1e6


class Consumer(Role):
    """The predictor or the monitor."""

    def _start(self) -> Child:
        self._listening = False
        return super()._start()

    @property
    def serving(self) -> bool:
        return self._listening

    def tend(self) -> None:
        super().tend()
        self._listening = self._listening or LISTENING in list(self.child.log)


class LearnerRole(Role):
    def __init__(self, children: Children, proxy: Proxy, folder: Path) -> None:
        self._proxy = proxy
        super().__init__(children, "learner", "learn", "--bind", "tcp://127.0.0.1:*", "--json", f"--state-dir={folder}")

    @property
    def serving(self) -> bool:
        """Once it listens, and a client has got through to it."""
        return self._proxy.target is not None and self._proxy.answered == self._proxy.target

    def kill(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        self._proxy.target = self._proxy.answered = None
        super().kill(meanwhile)

    def tend(self) -> None:
        super().tend()
        if self._proxy.target is None and self.child.output:
            self._proxy.target = int(json.loads(self.child.output[0])["address"].rpartition(":")[2])


class Producer(Role):
    """`produce file` on the stream of the same name."""

    def __init__(self, children: Children, name: str, address: str, path: Path, plant: Plant, *flags: str) -> None:
        self.plant, self._path = plant, path
        self.winding_up = self.finished = False
        model = "--raw", f"--delays={plant.delays}"
        target = f"--connect={address}", f"--stream={name}"
        super().__init__(children, name, "produce", "file", str(path), *target, *model, *flags)

    def _ended(self) -> None:
        if self.child.code or not self.winding_up:
            raise self.child.failure()
        self.finished = True


class FileProducer(Producer):
    """Replays one file after another."""

    def __init__(self, children: Children, name: str, address: str, path: Path, plant: Plant, rate: int) -> None:
        self._rows = rate * _FILE_SECONDS
        path.write_text(plant.begin() + plant.lines(self._rows))
        super().__init__(children, name, address, path, plant, f"--rate={rate}")

    def _ended(self) -> None:
        if self.child.code or self.winding_up:
            super()._ended()
        else:
            self._path.write_text(self.plant.begin() + self.plant.lines(self._rows))
            self.child = self._start()


class LiveProducer(Producer):
    """Follows a pipe. It is only paused and cut off: killed, it would take with it rows that exist nowhere else."""

    may_be_killed = False

    def __init__(self, children: Children, name: str, address: str, path: Path, plant: Plant, rate: int) -> None:
        os.mkfifo(path)
        super().__init__(children, name, address, path, plant)
        threading.Thread(target=self._feed, args=(max(plant.delays + 1, rate // _LIVE_BLOCKS),), daemon=True).start()

    def _feed(self, rows: int) -> None:
        with suppress(BrokenPipeError), self._path.open("w") as pipe:  # `tend` reports the reader's death
            pipe.write(self.plant.begin())
            while True:
                print(self.plant.lines(rows), end="", file=pipe, flush=True)
                if self.winding_up:
                    return
                time.sleep(1 / _LIVE_BLOCKS)
