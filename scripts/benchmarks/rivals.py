"""The learner's rivals: the least that can stand behind the same socket and speak the same protocol."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any, Self

import msgpack
import numpy as np
import zmq

from koopstream.clients.link import Context
from koopstream.errors import require
from koopstream.learning.arrays import Array
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings
from koopstream.learning.stream import Stream
from koopstream.wire import codec
from koopstream.wire.messages import Subscribe
from koopstream.wire.models import ModelWriter
from koopstream.wire.outbox import OVERHEAD
from koopstream.wire.subscription import Subscription
from pipeline.learner.broadcast import REST
from pipeline.learner.dispatcher import pong
from pipeline.learner.limits import Limits
from pipeline.learner.options import Options
from pipeline.learner.scheduler import is_burst
from pipeline.learner.sockets import Guard, Router


def numpy_lift(settings: Settings) -> Callable[[Array], Array]:
    """ψ of the last axis, as one would write it. It shares no code with the product."""
    if settings.centres is None:
        return lambda points: points
    centres, sigma = np.array(settings.centres), float(str(settings.dictionary).split(":")[2])
    return lambda points: np.exp(-((points[..., None, :] - centres) ** 2).sum(axis=-1) / sigma**2)


class Floor:
    """Unpacks, acknowledges and publishes as the learner does, for one stream. It checks and learns nothing."""

    def __init__(self, address: str, context: Context | None) -> None:
        self._guard = Guard(Options(), context)
        self._router = Router(self._guard, address, Limits().message_bytes)
        self.address = self._router.address
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)
        self._subscriptions: dict[bytes, Subscription] = {}
        self._pings: dict[bytes, int] = {}
        self._producer, self._session, self._ack_owed, self._ended = b"", 0, False, False
        self._rows, self._due = 0, 0.0
        self._messages = self._bytes = 0  # in this turn
        self._rest_until = 0.0
        self.model: dict[str, Any] = {}

    def prepare(self, settings: Settings, channels: int) -> None:
        """Make a model message of the right size."""
        stream = Stream(Layout(settings, [f"x{index}" for index in range(channels)]))
        stream.learn(np.ones((1, 2, channels)))
        self.model = codec.decode(ModelWriter("bench", 1).write(stream, 0, None))
        self._room = len(codec.pack(self.model)) + 1024

    def learn(self, data: bytes, rows: int) -> None:
        """Take the pairs of one message."""

    def frame(self) -> bytes:
        self.model |= {"counter": self._rows, "pairs": self._rows, "due": self._due}
        return codec.pack(self.model, room=self._room)

    def _timed_frame(self, *_: object) -> bytes:
        began, frame = time.monotonic(), self.frame()
        self._rest_until = began + min(Options.publish_interval, REST * (time.monotonic() - began))
        return frame

    def _take(self, peer: bytes, frame: bytes | None) -> None:
        message = msgpack.unpackb(frame)
        kind = message["type"]
        if kind == "pairs":
            self.learn(message["data"], message["rows"])
            self._messages, self._bytes = self._messages + 1, self._bytes + len(message["data"]) + OVERHEAD
            self._rows, self._due, self._ack_owed = self._rows + message["rows"], message["due"], True
        elif kind in ("sync", "end"):
            self._ack_owed, self._ended = True, kind == "end"
        elif kind == "ping":
            self._pings[peer] = message["number"]
        elif kind == "credit":
            self._subscriptions[peer].grant(message["bytes"])
        elif kind == "subscribe":
            self._subscriptions[peer] = Subscription(Subscribe(["model"], credit=message["credit"]))
        elif kind == "open":
            if not self.model:
                self.prepare(Settings.from_map(message["settings"]), len(message["channels"]))
            self._producer, self._session = peer, message["session"]
            self._answer("opened", position=self._rows, lost=0, epoch=1, keeps=False)

    def _answer(self, kind: str, **fields: Any) -> None:
        marks = dict.fromkeys(("learned", "durable", "pairs"), self._rows)
        self._router.send(self._producer, codec.encode(kind, session=self._session, **marks, **fields))

    def _run(self) -> None:
        published, next_model, rested, interval = 0, 0.0, 0.0, Options().publish_interval
        while not self._stop.is_set():
            pause = 0.05 if published == self._rows else max(0.0, rested - time.monotonic())
            zmq.zmq_poll([(self._router.socket, zmq.POLLIN)], math.ceil(1000 * pause))
            self._messages = self._bytes = 0
            drained, now = self._router.drain(self._take, 1000, 1 << 20), time.monotonic()
            if self._messages:
                rested = self._rest_until if is_burst(self._messages, self._bytes) else 0.0
            if published < self._rows and now >= (rested if drained else next_model):
                published, next_model = self._rows, now + interval
                for subscription in self._subscriptions.values():
                    subscription.note(("model", "bench", ""))
            for peer, subscription in self._subscriptions.items():
                for frame in subscription.frames(now, self._timed_frame):
                    self._router.send(peer, frame)
            if self._ack_owed:
                self._ack_owed = False
                self._answer("ack", ended=self._ended)
            while self._pings:
                peer, number = self._pings.popitem()
                self._router.send(peer, pong(number, True, Limits()))

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._guard.close()


class Odmd(Floor):
    """The same, with a numpy lift and odmd's update."""

    def prepare(self, settings: Settings, channels: int) -> None:
        super().prepare(settings, channels)
        features, self._lift = self.model["K"]["shape"][0], numpy_lift(settings)
        self._peer = require("odmd", "bench", "this benchmark").OnlineDMD(features, weighting=1.0)
        self._peer.A = np.zeros((features, features))  # its own start is random
        self._peer._P = np.eye(features) / float(settings.delta)

    def learn(self, data: bytes, rows: int) -> None:
        for x, y in self._lift(np.frombuffer(data).reshape(rows, 2, -1)):
            self._peer.update(x, y)

    def frame(self) -> bytes:
        self.model["K"]["data"] = self._peer.A.tobytes()
        return super().frame()
