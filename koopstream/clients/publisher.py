"""The client that sends a stream."""

from __future__ import annotations

import math
import os
import time as clock
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from koopstream.clients.addresses import DEFAULT_ADDRESS
from koopstream.clients.keys import Keys
from koopstream.clients.link import Context
from koopstream.clients.sender import Sender
from koopstream.errors import InputError
from koopstream.learning.arrays import Array, finite, positive, real
from koopstream.learning.settings import CUSTOM, Settings
from koopstream.wire.codec import DOUBLE, Fields, checked_name
from koopstream.wire.messages import LONGEST_BOOKMARK

_PIECE = 256 << 10  # bytes of numbers in one message
_HOLD = 64 << 20
_FEW = 16  # up to so many numbers, Python checks them quicker than numpy


@runtime_checkable
class SharedConnection(Protocol):
    """What a publisher needs of a `Connection`."""

    @property
    def sender(self) -> Sender: ...


class Publisher:
    """Sends one stream's samples or pairs to a learner, each to be learned exactly once.

    It connects in the background, and follows the learner through restarts. A send copies its values and returns at
    once, unless the learner is far behind or away. Leaving the `with` block ends the stream, and waits until all is
    acknowledged. If an exception ends the block, the learner is told, and raises an alarm.

    Args:
        address: the learner's, or a `Connection` to share.
        stream: the stream's name, of 1 to 256 characters.
        channels: the channels' names. Without them, the first send fixes their number.
        units: a unit for each channel.
        dt: the seconds between two samples.
        settings: a `Settings`, or a dict of only those that matter. The learner's own override them.
        producer_id: names the source across restarts of this program.
        replay: the source can be read again. Skip its first `position` rows, and on `Rewind` start over with a new
            publisher.
        timeout: the most seconds that any call waits for the learner. By default it waits for ever.
        drop: a send never waits. If there is no room, it discards its rows and counts them in `dropped`.
        allow_missing: NaN in a sample is a missing value, and no error. K learns no pair that has one.
        detect_gaps: no pair is formed where a sample's time is not about `dt` after the last. If false, times only
            label the samples, and `new_episode` marks the gaps.
        keys: for a learner that has keys.
        context: a `zmq.Context`. It is needed only for an `inproc://` address.

    Raises:
        ValueError: an argument cannot be used. A send raises it for a wrong shape, NaN or infinity.
        Refused: from any later call, if the learner has turned this client or its stream away.
        TimeoutError: from a call that has waited for `timeout` seconds.

    >>> from pipeline import Learner
    >>> with Learner("tcp://127.0.0.1:*") as learner:
    ...     with Publisher(learner.address, "tank", channels=["level"], dt=0.1) as publisher:
    ...         for step in range(50):
    ...             publisher.send_sample([100 * 0.9**step])
    >>> publisher.pairs
    49
    """

    def __init__(
        self,
        address: str | SharedConnection = DEFAULT_ADDRESS,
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
        allow_missing: bool = False,
        detect_gaps: bool = True,
        keys: Keys | None = None,
        context: Context | None = None,
    ) -> None:
        if replay and (producer_id is None or drop):
            raise InputError("replay needs a producer_id, and cannot go with drop")
        self.stream = checked_name(stream, "the stream's name")
        self._opening: Fields = {
            "stream": stream,
            "producer": None if producer_id is None else checked_name(producer_id, "producer_id"),
            "instance": os.urandom(12).hex(),
            "replay": bool(replay),
            "channels": None if channels is None else _names(channels, "channels"),
            "units": None if units is None else _names(units, "units", least=0),
            "dt": None if dt is None else positive(dt, "dt"),
            "settings": _settings_map(settings),
        }
        timeout = timeout if timeout in (None, 0) else positive(timeout, "timeout")
        self._allow_missing, self._detect_gaps = allow_missing, detect_gaps
        self._interrupted = not replay
        self._shape: tuple[int, ...] | None = None
        self._owns_sender = not isinstance(address, SharedConnection)
        if not isinstance(address, SharedConnection):
            self._sender = Sender(address, keys, context, _HOLD)
        elif keys is None and context is None:
            self._sender = address.sender
        else:
            raise InputError("keys and context belong to the Connection, not to its publishers")
        self._delivery = self._sender.add(stream, timeout, drop)
        if channels is not None:
            self._start(len(channels))

    def _start(self, channels: int) -> None:
        self._shape = (channels,)
        self._sender.start(self._delivery, self._opening | {"channels": self._opening["channels"] or channels})

    @property
    def position(self) -> int:
        """The rows that the learner had from this `producer_id` when this publisher began. Waits for its answer."""
        self._wait_until_opened()
        return self._delivery.outbox.start or 0

    @property
    def bookmark(self) -> tuple[int, bytes] | None:
        """The newest bookmark that the learner had from this `producer_id` when this publisher began, if any.

        It comes as (row, bookmark), where `position - row` rows have been sent since. Waits for the learner's answer.
        """
        self._wait_until_opened()
        return self._delivery.outbox.bookmark

    def _wait_until_opened(self) -> None:
        if self._shape is None:
            raise InputError("the position is known only once the channels are: give channels=")
        self._sender.wait_until_opened(self._delivery)

    @property
    def pairs(self) -> int:
        """The pairs that the learner is known to have learned from this publisher."""
        return self._delivery.outbox.pairs

    @property
    def refused(self) -> int:
        """The pairs that the learner has refused, as when their features overflow."""
        return self._delivery.outbox.refused

    @property
    def dropped(self) -> int:
        """The rows that were discarded for want of room, with `drop`."""
        return self._delivery.dropped

    @property
    def lost(self) -> int:
        """The rows that the learner acknowledged and then lost, with its memory or a damaged checkpoint."""
        return self._delivery.outbox.lost

    def send(self, x: ArrayLike, y: ArrayLike, *, due: float | None = None) -> None:
        """Send one pair, in which the sample `y` follows the sample `x`. Each has the shape (channels,).

        `due` is the `time.time()` from which the pair's latency counts. By default it is now.
        """
        self._put("pairs", 1, self._one(x, "x") + self._one(y, "y"), due)

    def send_many(self, X: ArrayLike, Y: ArrayLike, *, due: float | None = None) -> None:
        """Send a pair from each row of `X` and `Y`, which have the shape (pairs, channels). `due` is as in `send`."""
        before, after = self._rows(X, "X"), self._rows(Y, "Y")
        if before.shape != after.shape:
            self._interrupted = True
            raise InputError(f"X and Y must have the same shape, not {before.shape} and {after.shape}")
        due, step = due or clock.time(), max(1, _PIECE // (16 * before.shape[1] + 8))
        for start in range(0, len(before), step):
            piece = np.concatenate([before[start : start + step], after[start : start + step]], axis=1)
            self._put("pairs", len(piece), piece.tobytes(), due)

    def send_sample(self, x: ArrayLike, time: float | None = None, *, due: float | None = None) -> None:
        """Send the next sample, of shape (channels,). The learner pairs it with the one before.

        `time` is the sample's own time in seconds, and `due` is as in `send`.
        """
        if time is None and not self._allow_missing:
            self._put("samples", 1, self._one(x, "x"), due)
        else:
            self._put_samples(self._rows(x, "x", single=True, missing=self._allow_missing), time, due, None)

    def send_samples(
        self,
        samples: ArrayLike,
        times: ArrayLike | None = None,
        *,
        due: float | None = None,
        bookmark: bytes | None = None,
    ) -> None:
        """Send the next samples, of shape (rows, channels), with their own `times` in seconds, of shape (rows,).

        `due` is as in `send`. A `bookmark` of up to 4,096 bytes is stored together with the first of these rows, so
        that a restarted program can find its place in the source: see the property `bookmark`.
        """
        if bookmark is not None and (type(bookmark) is not bytes or len(bookmark) > LONGEST_BOOKMARK):
            raise InputError(f"a bookmark must be at most {LONGEST_BOOKMARK:,} bytes")
        self._put_samples(self._rows(samples, "samples", missing=self._allow_missing), times, due, bookmark)

    def new_episode(self) -> None:
        """Say that the next sample does not follow the last. A send that raises has the same effect."""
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

    def _rows(self, given: ArrayLike, name: str, single: bool = False, missing: bool = False) -> Array:
        interrupted, self._interrupted = self._interrupted, True  # stays so if these rows are refused
        values = _numbers(given, name, missing)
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
            if self._shape is None:
                self._start(values.shape[1])
        self._interrupted = interrupted
        return values

    def _times(self, given: ArrayLike, rows: int) -> Array:
        interrupted, self._interrupted = self._interrupted, True
        times = np.atleast_1d(_numbers(given, "the time", missing=not self._detect_gaps))
        if times.shape != (rows,):
            raise InputError(f"there must be one time for each of the {rows} samples, not shape {times.shape}")
        self._interrupted = interrupted
        return times

    def _put_samples(self, rows: Array, times: ArrayLike | None, due: float | None, bookmark: bytes | None) -> None:
        stamps = None if times is None else self._times(times, len(rows))
        common: Fields = {"missing": True} if self._allow_missing else {}
        if stamps is not None and not self._detect_gaps:
            common["labels"] = True
        due, step = due or clock.time(), max(1, _PIECE // (8 * rows.shape[1] + 8))
        for start in range(0, len(rows), step):
            piece, extra = rows[start : start + step], dict(common)
            if stamps is not None:
                extra["times"] = stamps[start : start + step].tobytes()
            if bookmark is not None and not start:
                extra["bookmark"] = bookmark
            self._put("samples", len(piece), piece.tobytes(), due, extra)

    def _put(self, kind: str, rows: int, data: bytes, due: float | None, extra: Fields | None = None) -> None:
        if self._interrupted or extra:
            extra = {"break": self._interrupted, "dropped": 0, "times": b"", **(extra or {})}
        self._interrupted = True  # stays so if these rows are dropped, or the wait for room fails
        if self._sender.put(self._delivery, kind, rows, data, clock.time() if due is None else float(due), extra):
            self._interrupted = False

    def flush(self) -> None:
        """Wait until all that was sent is learned and, if the learner has a state folder, on disk."""
        self._sender.flush([self._delivery])

    def close(self, error: str | None = None) -> None:
        """End the stream, and wait until that is acknowledged.

        Give `error` if the source has failed. The learner then raises an alarm with that text.
        """
        self._end(None, error or "")

    def _end(self, raised: BaseException | None, error: str = "") -> None:
        if self._owns_sender:
            self._sender.close(raised, error)
        else:
            self._sender.end([self._delivery], raised, error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, raised: BaseException | None = None, *_: object) -> None:
        self._end(raised)

    def __repr__(self) -> str:
        closed = ", closed" if self._delivery.closed else ""
        return f"Publisher({self._sender.address!r}, {self.stream!r}, pairs={self.pairs}{closed})"


def _numbers(given: ArrayLike, name: str, missing: bool) -> Array:
    values = real(given, name) if missing else finite(given, name)
    if missing and np.isinf(values).any():
        raise InputError(f"{name} holds infinity; a missing value is NaN")
    return values.astype(DOUBLE, copy=False)


def _names(given: Sequence[str], what: str, least: int = 1) -> list[str]:
    if isinstance(given, str | bytes | int) or not len(given):
        raise InputError(f"{what} must be a list of names, not {given!r}")
    return [str(checked_name(name, f"each of the {what}", least=least)) for name in given]


def _settings_map(settings: Settings | Mapping[str, Any] | None) -> Fields:
    """Only what was given, so that the rest cannot contradict a stream that exists."""
    if not isinstance(settings, Settings | Mapping | None):
        raise InputError(f"settings must be a Settings or a dict, not {type(settings).__name__}")
    given = settings.to_map() if isinstance(settings, Settings) else dict(settings or {})
    checked = Settings.from_map(given).to_map(complete=True)
    if checked["dictionary"] == CUSTOM:
        raise InputError("a function of your own works in RecursiveEDMD only, as code is never sent")
    return {name: value for name, value in checked.items() if name in given or (name == "centres" and value)}
