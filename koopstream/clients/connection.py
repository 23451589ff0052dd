"""Many publishers on one socket."""

from __future__ import annotations

import threading
from typing import Any, Self

from koopstream.clients.addresses import DEFAULT_ADDRESS
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context
from koopstream.clients.publisher import Publisher
from koopstream.clients.sender import Sender
from koopstream.learning.arrays import whole


class Connection:
    """One socket and one background thread, shared by any number of publishers.

    Use it in a process that publishes many streams. Threads may share a connection, with a publisher each. Leaving the
    `with` block ends all of its streams, and waits until the learner has acknowledged them.

    Args:
        address: the learner's, or a fleet's.
        keys: for a learner that has keys.
        context: a `zmq.Context`. It is needed only for an `inproc://` address.
        hold: the most bytes of rows that are kept, for all streams together, until the learner has them on disk.
        stop: once this event is set, any waiting for the learner ends within two seconds, with a TimeoutError.

    Raises:
        ValueError: the address, a key file or `hold` cannot be used.

    >>> from pipeline import Learner
    >>> with Learner("tcp://127.0.0.1:*") as learner, Connection(learner.address) as connection:
    ...     pumps = [connection.publisher(f"pump{number}") for number in range(3)]
    ...     for pump in pumps:
    ...         pump.send_samples([[8.0], [4.0], [2.0]])
    >>> [pump.pairs for pump in pumps]
    [2, 2, 2]
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        keys: Keys | None = None,
        context: Context | None = None,
        hold: int = 512 << 20,
        stop: threading.Event | None = None,
    ) -> None:
        self._sender = Sender(address, keys, context, whole(hold, "hold"), stop)

    def publisher(self, stream: str, **options: Any) -> Publisher:
        """A new `Publisher` of `stream` on this connection. The options are its keywords, less `keys` and `context`."""
        return Publisher(self, stream, **options)

    @property
    def sender(self) -> Sender:
        """What its publishers send through. Only `Publisher` needs it."""
        return self._sender

    def flush(self) -> None:
        """Do what `Publisher.flush` does, for every publisher. The learner can then save their streams together."""
        self._sender.flush(self._sender.deliveries)

    def close(self) -> None:
        """End every stream, wait until all is acknowledged, and hang up. Raises the first error of any publisher."""
        self._sender.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, raised: BaseException | None = None, *_: object) -> None:
        self._sender.close(raised)

    def __repr__(self) -> str:
        return f"Connection({self._sender.address!r}, publishers={len(self._sender.deliveries)})"
