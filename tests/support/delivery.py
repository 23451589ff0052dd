"""What the tests of the wire, the learner and the clients share."""

import json
import math
import queue
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import msgpack
import numpy as np
import psutil
from support.oracle import relative_error, ridge

from koopstream import Subscriber
from koopstream.clients.feed import Feed
from koopstream.wire.events import Status
from pipeline import Limits
from pipeline.learner.alarms.register import AlarmRegister
from pipeline.learner.broadcast import Broadcast
from pipeline.learner.dispatcher import Dispatcher
from pipeline.learner.options import Options
from pipeline.learner.streams import Streams

PATIENCE = 90.0  # seconds; only a failing test waits so long
ANY_PORT = "tcp://127.0.0.1:*"
RAW = {"raw": True}


def noise(rows, channels=3, seed=0):
    """Samples that no K fits, so that one pair more or less shows in K."""
    return np.random.default_rng(seed).normal(size=(rows, channels))


def assert_learned(model, *episodes, delays=1):
    """`model` is the raw, linear ridge solve over exactly the pairs within these runs of samples."""
    states = [np.hstack([rows[delays - 1 - lag : len(rows) - lag] for lag in range(delays)]) for rows in episodes]
    X, Y = np.concatenate([each[:-1] for each in states]), np.concatenate([each[1:] for each in states])
    assert model.pairs == len(X)
    assert relative_error(model.K, ridge(X, Y)) < 1e-9


def until(condition):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return value


def current(address, stream=None, pairs=0, **options):
    """The learner's first model that has at least so many pairs."""
    with Subscriber(address, stream, timeout=PATIENCE, **options) as models:
        return next(model for model in models if model.pairs >= pairs)


def status(address, stream, condition=lambda _: True, **options) -> Status:
    with Feed(address, ["status"], [stream], **options) as feed:
        return until(lambda: next(filter(condition, feed.poll(0.1)), None))


def frame(kind, /, **fields):
    """A message as docs/protocol.md has it, made without the product's codec."""
    return msgpack.packb({"v": 1, "type": kind, **fields})


class Bench:
    """A learner's insides without sockets: frames go in, and come out unpacked."""

    def __init__(self, mirror=None, **options):
        options = Options(**options)
        self.streams, self.alarms = Streams(options, 1), AlarmRegister()
        self.broadcast = Broadcast(self.streams, self.alarms, options.publish_interval, mirror)
        self.dispatcher = Dispatcher(self.streams, self.broadcast, self.alarms, None, options.limits, self._send)
        self._answers = []

    def _send(self, peer, frame):
        self._answers.append({"peer": peer, **msgpack.unpackb(frame)})
        return True

    def ask(self, *frames, peer=b"peer"):
        """All that is sent in answer, to any peer."""
        for each in frames:
            self.dispatcher.take(peer, each)
        while self.dispatcher.scheduler.waiting:
            self.dispatcher.scheduler.work()
        self.broadcast.publish(time.monotonic(), keeping_up=True)
        self.broadcast.flush(time.monotonic(), self.dispatcher.send)
        self.dispatcher.acks.send(math.inf)
        self.dispatcher.answer_pings()
        answers, self._answers = self._answers, []
        return answers

    def open(self, stream="pump", session=1, peer=b"peer", **fields):
        fields = {"instance": "one", "channels": 3, "settings": RAW, **fields}
        return self.ask(frame("open", session=session, stream=stream, **fields), peer=peer)[0]

    def send(self, rows, seq=0, session=1, peer=b"peer", **fields):
        return self.ask(samples_frame(rows, seq, session, **fields), peer=peer)

    def model(self, stream="pump"):
        return self.streams.by_name[stream].stream.model()


def limited(**limits):
    return Bench(limits=Limits(**limits))


def samples_frame(rows, seq=0, session=1, /, **fields):
    return frame("samples", **{"session": session, "seq": seq, "rows": len(rows), "data": rows.tobytes(), **fields})


def suspend(pid):
    """SIGSTOP, and wait until it has taken hold: on a busy machine, threads run on for a while after it is sent."""
    process = psutil.Process(pid)
    process.suspend()
    until(lambda: process.status() == psutil.STATUS_STOPPED and all(map(_is_halted, process.threads())))


def _is_halted(thread):
    try:
        return psutil.Process(thread.id).status() == psutil.STATUS_STOPPED
    except psutil.NoSuchProcess:
        return True


class Command:
    """An installed koopstream command, running."""

    def __init__(self, *arguments, **options):
        program = Path(sys.executable).with_name("koopstream")
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.process = subprocess.Popen([program, *map(str, arguments)], text=True, **pipes, **options)
        self._log, self._output = [], queue.Queue()
        self._readers = [
            threading.Thread(target=lambda pipe=pipe, put=put: list(map(put, pipe)), daemon=True)
            for pipe, put in ((self.process.stderr, self._log.append), (self.process.stdout, self._output.put))
        ]
        for reader in self._readers:
            reader.start()

    @property
    def log(self):
        return "".join(self._log)

    def says(self, text):
        until(lambda: text in self.log or not self._readers[0].is_alive())
        assert text in self.log

    def line(self):
        until(lambda: not self._output.empty() or not self._readers[1].is_alive())
        assert not self._output.empty(), self.log
        return self._output.get()

    def json(self):
        return json.loads(self.line())

    def ended(self, signal=None):
        """Its exit status."""
        if signal is not None:
            self.process.send_signal(signal)
        self.process.wait(PATIENCE)
        for reader in self._readers:
            reader.join(PATIENCE)
        assert "Traceback" not in self.log, self.log
        return self.process.returncode


class Commands(ExitStack):
    """Starts commands, and kills those that are left."""

    def __call__(self, *arguments, **options):
        command = Command(*arguments, **options)
        self.enter_context(command.process)
        self.callback(lambda: [reader.join(PATIENCE) for reader in command._readers])
        self.callback(command.process.kill)
        return command

    def learner(self, *arguments, bind=ANY_PORT, **options):
        """The command, once it listens, and its address."""
        command = self("learn", "--json", "--bind", bind, *arguments, **options)
        return command, command.json()["address"]


def write_csv(path, rows):
    heading = ",".join(f"sensor{index}" for index in range(rows.shape[1]))
    np.savetxt(path, rows, fmt="%.17g", delimiter=",", header=heading, comments="")
    return path
