"""The client that sends a stream."""

import logging
import math
import os
import time as clock
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from koopstream.clients.addresses import DEFAULT_ADDRESS
from koopstream.clients.connection import GRACE, Channel, Connection
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context
from koopstream.errors import InputError
from koopstream.learning.arrays import Array, finite, positive
from koopstream.learning.settings import CUSTOM, Settings
from koopstream.wire.codec import DOUBLE, Message, checked_name
from koopstream.wire.outbox import Outbox

log = logging.getLogger(__name__)

_PIECE = 256 << 10  # bytes of numbers in one message
_HOLD = 64 << 20
_FEW = 16  # up to so many numbers, Python checks them quicker than numpy


class Publisher:
    """Sends one stream's pairs or samples to a learner, each to be learned exactly once.

    A send returns at once unless the learner is far behind or away. Then it waits, for at most `timeout` seconds, or
    with `drop` it discards the new rows and counts them. Leaving the `with` block waits until all is acknowledged.

    `settings` is a `Settings`, or a dict of only those that matter. `producer_id` names the source across restarts of
    this program. With `replay` the source can be read again: skip its first `position` rows, and on `Rewind` start
    over with a new publisher. Every send takes `due`, the `time.time()` from which its latency counts.
    """

    def __init__(
        self,
        address: str | Connection = DEFAULT_ADDRESS,
        stream: str = "default",
        *,
        channels: Sequence[str] | None = None,
        units: Sequence[str] | None = None,
        dt: float | None = None,
        settings: Settings | Mapping[str, Any] | None = None,
        producer_id: str | None = None,
        replay: bool = False,
        timeout: float | None = None,
        drop: bool = False,
        keys: Keys | None = None,
        context: Context | None = None,
    ) -> None:
        if replay and (producer_id is None or drop):
            raise InputError("replay needs a producer_id, and cannot go with drop")
        if isinstance(address, Connection) and (keys is not None or context is not None):
            raise InputError("keys and context belong to the Connection, not to its publishers")
        self.stream = checked_name(stream, "the stream's name")
        self._opening: Message = {
            "stream": stream,
            "producer": None if producer_id is None else checked_name(producer_id, "producer_id"),
            "instance": os.urandom(12).hex(),
            "replay": bool(replay),
            "channels": None if channels is None else _names(channels, "channels"),
            "units": None if units is None else _names(units, "units", least=0),
            "dt": None if dt is None else positive(dt, "dt"),
            "settings": _settings_map(settings),
        }
        self._timeout = timeout if timeout in (None, 0) else positive(timeout, "timeout")
        self._drop, self.dropped, self._unreported = drop, 0, 0
        self._interrupted = not replay
        self._closed = False
        self._channel: Channel | None = None
        self._shape: tuple[int, ...] | None = None
        self._owns_connection = not isinstance(address, Connection)
        if not isinstance(address, Connection):
            address = Connection(address, keys=keys, context=context, hold=_HOLD)
        self._connection, self._lock = address, address._lock
        with self._lock:
            address._publishers[self] = None
            if channels is not None:
                self._open(len(channels))

    def _open(self, channels: int) -> None:
        self._opening["channels"] = self._opening["channels"] or channels
        self._shape, self._channel = (channels,), self._connection._add(self.stream, self._opening)

    @property
    def position(self) -> int:
        """The rows that the learner had from this `producer_id` when this publisher began. Waits for its answer."""
        if self._channel is None:
            raise InputError("the position is known only once the channels are: give channels=")
        outbox = self._channel.outbox
        if outbox.start is None:
            self._wait(outbox, lambda: outbox.start is not None, "open the stream", self._deadline())
        return outbox.start or 0

    @property
    def pairs(self) -> int:
        """The pairs that the learner is known to have learned from this publisher."""
        return self._channel.outbox.pairs if self._channel else 0

    @property
    def refused(self) -> int:
        """The pairs that the learner has refused, as when their features overflow."""
        return self._channel.outbox.refused if self._channel else 0

    @property
    def lost(self) -> int:
        """The rows that the learner acknowledged and then lost, with its memory or a damaged checkpoint."""
        return self._channel.outbox.lost if self._channel else 0

    def send(self, x: ArrayLike, y: ArrayLike, *, due: float | None = None) -> None:
        """One pair: the sample `y` follows the sample `x`."""
        self._put("pairs", 1, self._one(x, "x") + self._one(y, "y"), due)

    def send_many(self, X: ArrayLike, Y: ArrayLike, *, due: float | None = None) -> None:
        """A pair from each row of `X` and `Y`."""
        before, after = self._rows(X, "X"), self._rows(Y, "Y")
        if before.shape != after.shape:
            self._interrupted = True
            raise InputError(f"X and Y must have the same shape, not {before.shape} and {after.shape}")
        self._put_rows("pairs", np.concatenate([before, after], axis=1), due)

    def send_sample(self, x: ArrayLike, time: float | None = None, *, due: float | None = None) -> None:
        """The next sample. The learner forms the pairs; given `time` in seconds, it forms none across a gap."""
        self._put("samples", 1, self._one(x, "x"), due, None if time is None else self._times(time, 1).tobytes())

    def send_samples(self, samples: ArrayLike, times: ArrayLike | None = None, *, due: float | None = None) -> None:
        """The next samples, a row each."""
        rows = self._rows(samples, "samples")
        self._put_rows("samples", rows, due, None if times is None else self._times(times, len(rows)))

    def new_episode(self) -> None:
        """The next sample does not follow the last. A send that raises has the same effect."""
        self._interrupted = True

    def _one(self, x: ArrayLike, name: str) -> bytes:
        if (
            type(x) is np.ndarray
            and x.dtype is DOUBLE
            and x.shape == self._shape
            and math.isfinite(sum(x.tolist()) if len(x) <= _FEW else np.vdot(x, x))
        ):
            return x.tobytes()
        return self._rows(x, name, single=True).tobytes()

    def _rows(self, given: ArrayLike, name: str, single: bool = False) -> Array:
        interrupted, self._interrupted = self._interrupted, True  # stays so if these rows are refused
        values = finite(given, name)
        if single and values.ndim < 2:
            values = values.reshape(1, -1)
        elif not single and values.ndim == 1 and (self._shape == (1,) or not values.size):
            values = values.reshape(-1, self._shape[0] if self._shape else 1)
        elif single or values.ndim != 2:
            wanted = "one sample" if single else "rows of samples"
            raise InputError(f"{name} must be {wanted}, not an array of shape {values.shape}")
        if len(values):
            if not values.size or (self._shape or values.shape[1:]) != values.shape[1:]:
                expected = self._shape[0] if self._shape else "at least 1"
                raise InputError(f"{name} has {values.shape[1]} channels, but the stream has {expected}")
            with self._lock:
                if self._channel is None and not self._closed:
                    self._open(values.shape[1])
        self._interrupted = interrupted
        return values.astype(DOUBLE, copy=False)

    def _times(self, given: ArrayLike, rows: int) -> Array:
        interrupted, self._interrupted = self._interrupted, True
        times = np.atleast_1d(finite(given, "the time"))
        if times.shape != (rows,):
            raise InputError(f"there must be one time for each of the {rows} samples, not shape {times.shape}")
        self._interrupted = interrupted
        return times.astype(DOUBLE, copy=False)

    def _put_rows(self, kind: str, rows: Array, due: float | None, times: Array | None = None) -> None:
        due, step = due or clock.time(), max(1, _PIECE // (8 * rows.shape[1] + 8))
        for start in range(0, len(rows), step):
            piece, stamps = rows[start : start + step], None if times is None else times[start : start + step].tobytes()
            self._put(kind, len(piece), piece.tobytes(), due, stamps)

    def _put(self, kind: str, rows: int, data: bytes, due: float | None, times: bytes | None = None) -> None:
        due, channel = clock.time() if due is None else float(due), self._channel
        if self._closed or channel is None:
            raise InputError("the publisher is closed")
        outbox = channel.outbox
        if (outbox.full or outbox.failure or self._connection._failure) and not self._make_room(outbox, rows):
            return
        with self._lock:
            extra = None
            if self._interrupted or times:
                extra = {"break": self._interrupted, "dropped": self._unreported, "times": times or b""}
                self._interrupted, self._unreported = False, 0
            frame = outbox.put(kind, rows, data, due, extra)
            if frame is not None and channel.link is not None:
                channel.link.send(frame)

    def _make_room(self, outbox: Outbox, rows: int) -> bool:
        interrupted, self._interrupted = self._interrupted, True
        try:
            self._wait(outbox, lambda: not outbox.full, "take more", 0.0 if self._drop else self._deadline())
        except TimeoutError:
            if not self._drop:
                raise
            if not self._unreported:
                self._connection._routes.notices.warn(
                    f"dropping rows of {self.stream!r}: the learner is behind or away"
                )
            self.dropped, self._unreported = self.dropped + rows, self._unreported + rows
            return False
        self._interrupted = interrupted
        return True

    def _deadline(self) -> float | None:
        return None if self._timeout is None else clock.monotonic() + self._timeout

    def _wait(self, outbox: Outbox, done: Callable[[], bool], action: str, deadline: float | None) -> None:
        connection = self._connection
        in_time = connection._wait(lambda: bool(outbox.failure) or (done() and not connection._failure), deadline)
        if outbox.failure:
            raise outbox.failure
        if not in_time:
            reason = connection._routes.obstacle() or f"the learner at {connection._routes.address} did not {action}"
            held = f"; {outbox.held_rows:,} rows of {self.stream!r} are not acknowledged" if outbox.held_rows else ""
            raise TimeoutError(f"timed out: {reason}{held}")

    def flush(self) -> None:
        """Wait until all that was sent is learned and, where the learner keeps its state, on disk."""
        if (channel := self._channel) is None or self._closed:
            return

        def acknowledged() -> bool:
            channel.outbox.hurry()
            self._connection._transmit(channel)
            return not channel.outbox.held_rows

        self._wait(channel.outbox, acknowledged, "acknowledge all", self._deadline())

    def close(self) -> None:
        """End the stream, and wait until that is acknowledged."""
        self.__exit__(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._owns_connection:
            self._connection.__exit__(kind)
        else:
            self._begin_ending()
            self._finish(clock.monotonic(), failing=kind is not None)

    def _begin_ending(self) -> None:
        with self._lock:
            if self._channel is not None and not self._closed:
                self._channel.outbox.end()
                self._connection._transmit(self._channel)

    def _finish(self, began: float, failing: bool) -> None:
        """While another error is on its way up, try briefly and only warn. A dropping publisher never raises."""
        if self._closed:
            return
        self._closed, channel, patience = True, self._channel, self._timeout
        if failing or (self._drop and patience is None):
            patience = GRACE if patience is None else min(patience, GRACE)
        try:
            if channel is not None and (channel.outbox.rows or channel.outbox.start is not None or not failing):
                deadline = None if patience is None else began + patience
                self._wait(channel.outbox, lambda: channel.outbox.ended, "acknowledge the end", deadline)
        except Exception as error:
            if not failing and not (self._drop and isinstance(error, TimeoutError)):
                raise
            if isinstance(error, TimeoutError) and channel is not None and channel.outbox.held_rows:
                self.dropped += channel.outbox.held_rows if self._drop else 0
                log.warning("%s", error)
        finally:
            with self._lock:
                del self._connection._publishers[self]
                if channel is not None:
                    self._connection._remove(channel)


def _names(given: Sequence[str], what: str, least: int = 1) -> list[str]:
    if isinstance(given, str | bytes | int) or not len(given):
        raise InputError(f"{what} must be a list of names, not {given!r}")
    return [str(checked_name(name, f"each of the {what}", least=least)) for name in given]


def _settings_map(settings: Settings | Mapping[str, Any] | None) -> Message:
    """Only what was given, so that the rest cannot contradict a stream that exists."""
    if not isinstance(settings, Settings | Mapping | None):
        raise InputError(f"settings must be a Settings or a dict, not {type(settings).__name__}")
    given = settings.to_map() if isinstance(settings, Settings) else dict(settings or {})
    checked = Settings.from_map(given).to_map()
    if checked["dictionary"] == CUSTOM:
        raise InputError("a function of your own works in RecursiveEDMD only, as code is never sent")
    return {name: value for name, value in checked.items() if name in given or (name == "centres" and value)}
