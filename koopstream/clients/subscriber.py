"""The client that follows a stream's models."""

from __future__ import annotations

import math
import time
from typing import Self

from koopstream.clients.addresses import DEFAULT_ADDRESS
from koopstream.clients.feed import Feed
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context
from koopstream.errors import InputError
from koopstream.learning.arrays import positive
from koopstream.learning.model import Model
from koopstream.wire.messages import ModelMessage

_CREDIT = 1 << 20
_CATCHING_UP = 1.0  # seconds that a model is held back while a newer one may be on its way


class Subscriber:
    """An iterator of a stream's models, which starts with the current one.

    Each is the newest at the time of asking, so a slow reader skips models and holds nobody up. It connects in the
    background, and follows the learner through restarts. Use it from one thread.

    Args:
        address: the learner's, or a fleet's.
        stream: the stream's name. By default it follows all streams, and `model.stream` tells them apart.
        timeout: the most seconds to wait for a new model. By default it waits for ever.
        keys: for a learner that has keys.
        context: a `zmq.Context`. It is needed only for an `inproc://` address.

    Raises:
        ValueError: an argument cannot be used.
        Refused: while iterating, if the learner has turned this client away.
        TimeoutError: while iterating, after `timeout` seconds without a new model.

    >>> from koopstream import Publisher
    >>> from pipeline import Learner
    >>> with Learner("tcp://127.0.0.1:*") as learner:
    ...     with Publisher(learner.address, "tank", settings={"raw": True}) as publisher:
    ...         publisher.send([10.0], [5.0])
    ...     with Subscriber(learner.address, "tank", timeout=60) as models:
    ...         next(models).K.round(3).tolist()
    [[0.5]]
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        stream: str | None = None,
        *,
        timeout: float | None = None,
        keys: Keys | None = None,
        context: Context | None = None,
    ) -> None:
        self._stream, self._timeout = stream, timeout if timeout in (None, 0) else positive(timeout, "timeout")
        streams = () if stream is None else (stream,)
        self._feed = Feed(address, ["model"], streams, credit=_CREDIT, keys=keys, context=context)
        self._newest: dict[str, ModelMessage] = {}
        self._given: dict[str | None, tuple[int, int]] = {}
        self._closed = False

    def receive(self, timeout: float | None = None) -> Model:
        """Wait for the next model, and return it.

        `timeout`, in seconds, replaces the subscriber's own. With 0, it waits only for a model that is on its way.
        """
        if self._closed:
            raise InputError("the subscriber is closed")
        patience = self._timeout if timeout is None else timeout
        deadline = time.monotonic() + (math.inf if patience is None else patience)
        while True:
            self._collect(0.0 if self._newest else deadline - time.monotonic())
            if self._feed.behind:
                limit = time.monotonic() + _CATCHING_UP
                while self._feed.behind and (left := limit - time.monotonic()) > 0:
                    self._collect(left)
            while self._newest:
                for model in self._feed.read([self._newest.pop(next(iter(self._newest)))]):
                    # After a reconnection the current model comes again.
                    if isinstance(model, Model) and self._given.get(model.stream) != (model.epoch, model.counter):
                        self._given[model.stream] = model.epoch, model.counter
                        return model
            if time.monotonic() >= deadline:
                which = "" if self._stream is None else f" of the stream {self._stream!r}"
                cause = "" if self._feed.connected else ": no learner answers there"
                raise TimeoutError(f"no new model{which} came from {self._feed.address} in {patience:g} s{cause}")

    def _collect(self, timeout: float) -> None:
        for message in self._feed.messages(timeout):
            if isinstance(message, ModelMessage):
                self._newest[message.stream] = message

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Model:
        if self._closed:
            raise StopIteration
        return self.receive()

    def close(self) -> None:
        """Hang up. Iteration then ends, and `receive` raises ValueError."""
        self._closed = True
        self._feed.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Subscriber({self._feed.address!r}, {self._stream!r}{', closed' if self._closed else ''})"
