"""The learner: its parts put together, and the loop that drives them."""

from __future__ import annotations

import contextlib
import logging
import math
import socket
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import zmq

from koopstream.clients.addresses import DEFAULT_ADDRESS
from koopstream.clients.link import Context
from koopstream.ingest.block import Block
from koopstream.ingest.road import Ingest
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.settings import Settings
from koopstream.learning.stream import Stream
from koopstream.wire.codec import shard_of
from pipeline.learner.alarms.register import AlarmRegister
from pipeline.learner.broadcast import Broadcast
from pipeline.learner.dispatcher import Dispatcher
from pipeline.learner.limits import Limits
from pipeline.learner.options import Options, PathLike
from pipeline.learner.sockets import Guard, Mirror, Router
from pipeline.learner.state import leases
from pipeline.learner.state.alarm_files import AlarmFiles
from pipeline.learner.state.checkpoints import Checkpoints
from pipeline.learner.state.leases import Claim, Lease
from pipeline.learner.state.store import Store
from pipeline.learner.streams import Streams

log = logging.getLogger(__name__)

_TICK = 0.25  # seconds between rounds of housekeeping
_DRAIN_FRAMES, _DRAIN_BYTES = 1000, 4 << 20
_MOST_WAITING = 64 << 20  # bytes received and not yet learned, past which the socket is left unread


class Learner:
    """Learns every stream that producers open at `address`, and publishes the models there.

    It listens from the moment it is made. Call `run`, or use it as a context manager, which runs it on a thread. The
    keywords are the flags of `koopstream learn`.

    Args:
        address: where to listen, as tcp://HOST:PORT, ipc://PATH or inproc://NAME. The port * takes a free one.
        state_dir: the folder for checkpoints and alarms. Without it, nothing outlives the learner.
        settings: model settings that override every stream's own, as a `Settings` or a dict.
        stream_settings: the same for single streams, by name, on top of `settings`.
        start_from: a saved model from which new streams with its channels start.
        stream: the only stream that starts from `start_from`.
        limits: what the learner will take on.
        pub: a second address, where the models are mirrored for stock SUB sockets.
        publish_interval: the seconds between two models of a stream under a backlog.
        key: the learner's secret key file. It turns encryption on, and goes with `allow`.
        allow: the public key files of the clients that may connect, or folders of them.
        admin: as `allow`, for the clients that may also set, reset and delete streams.
        insecure: listen beyond loopback without keys.
        context: a `zmq.Context`. It is needed only for an `inproc://` address.

    Attributes:
        address: where it listens, with any wildcard port filled in.
        pub_address: the same for `pub`, or None.

    Raises:
        ValueError: an argument cannot be used, the address or the folder is taken, or `settings` contradict a
            stored stream.
        OSError: the state folder cannot be used or, when the learner stops, its last pairs could not be saved.

    >>> from koopstream import Publisher
    >>> with Learner("tcp://127.0.0.1:*", settings={"delays": 2}) as learner:
    ...     with Publisher(learner.address, "tank") as publisher:
    ...         publisher.send_samples([[8.0], [4.0], [2.0], [1.0]])
    >>> publisher.pairs
    2
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        state_dir: PathLike | None = None,
        settings: Settings | Mapping[str, Any] | None = None,
        stream_settings: Mapping[str, Mapping[str, Any]] | None = None,
        start_from: PathLike | None = None,
        stream: str | None = None,
        limits: Limits | None = None,
        pub: str | None = None,
        publish_interval: float = Options.publish_interval,
        key: PathLike | None = None,
        allow: Sequence[PathLike] = (),
        admin: Sequence[PathLike] = (),
        insecure: bool = False,
        context: Context | None = None,
        _lease: Lease | None = None,
    ) -> None:
        self._options = Options(
            state_dir=state_dir,
            settings=settings,
            stream_settings=stream_settings or {},
            start_from=start_from,
            stream=stream,
            limits=limits or Limits(),
            pub=pub,
            publish_interval=publish_interval,
            key=key,
            allow=allow,
            admin=admin,
            insecure=insecure,
        )
        self._lease = _lease
        self._stopping, self._thread = False, threading.Thread(target=self._run_on_thread, name="learner", daemon=True)
        self._failure: BaseException | None = None
        self._next_tick = self._next_status = self._lease_seen = 0.0
        with contextlib.ExitStack() as stack:
            self._set_up(address, context, stack)
            self._resources = stack.pop_all()

    def _set_up(self, address: str, context: Context | None, stack: contextlib.ExitStack) -> None:
        options = self._options
        if self._lease is None and options.state_dir is not None:
            claim = Claim(Path(options.state_dir))
            stack.callback(claim.release)
            self._lease = Lease.take(claim.term)
        self._wake_reader, self._wake_writer = (stack.enter_context(end) for end in socket.socketpair())
        self._wake_writer.setblocking(False)
        guard = stack.enter_context(contextlib.closing(Guard(options, context)))
        self._router = Router(guard, address, options.limits.message_bytes)
        self._mirror = None if options.pub is None else Mirror(guard, options.pub)
        self.address, self.pub_address = self._router.address, self._mirror.address if self._mirror else None
        _load_kernels()
        self._streams = Streams(options, self._lease.epoch if self._lease else leases.next_epoch(), self._is_ours)
        self._checkpoints: Checkpoints | None = None
        self._alarm_files: AlarmFiles | None = None
        if self._lease is not None:
            self._streams.restore(store := Store(self._lease))
            self._alarm_files = stack.enter_context(contextlib.closing(AlarmFiles(self._lease, self._wake)))
            self._checkpoints = Checkpoints(store, self._alarm_files, self._wake)
            stack.callback(self._checkpoints.close)
            log.info("keeping state in %s, which holds %d stream(s)", store.folder, len(self._streams.by_name))
        else:
            log.info("no --state-dir: the learner keeps nothing when it stops")
        for served in self._streams.load_seed():
            if self._checkpoints:
                self._checkpoints.changed(served)
        alarms, router = AlarmRegister(self._alarm_files), self._router
        self._broadcast = Broadcast(self._streams, alarms, options.publish_interval, self._mirror)
        self._dispatcher = Dispatcher(
            self._streams,
            self._broadcast,
            alarms,
            self._checkpoints,
            options.limits,
            router.send,
            router.sender_is_admin,
        )

    def _is_ours(self, stream: str) -> bool:
        return self._lease is None or shard_of(stream, self._lease.shards) == self._lease.shard

    def run(self, stop: threading.Event | None = None) -> None:
        """Serve until `stop` is set or `stop()` is called. Then learn what has come, save it, publish it and close."""
        poller, scheduler = zmq.Poller(), self._dispatcher.scheduler
        for each in (self._router.socket, self._wake_reader.fileno(), *([self._mirror.socket] if self._mirror else [])):
            poller.register(each, zmq.POLLIN)
        with self._resources:
            drained = True
            while not (self._stopping or (stop is not None and stop.is_set())):
                if drained and not scheduler.waiting:
                    ready = zmq.zmq_poll(poller.sockets, self._sleep_ms())
                    if len(ready) > 1 or (ready and ready[0][0] is not self._router.socket):
                        self._attend(ready)
                drained = self._turn()
            self._finish()

    def _sleep_ms(self) -> int:
        saving = self._checkpoints.next_due if self._checkpoints else math.inf
        acks, release = self._dispatcher.acks.next_due, self._dispatcher.scheduler.next_release
        due = min(self._next_tick, saving, acks, release, *self._broadcast.timers())
        return max(0, math.ceil(1000 * (due - time.monotonic())))

    def _attend(self, ready: list[tuple[Any, int]]) -> None:
        if any(each == self._wake_reader.fileno() for each, _ in ready):
            self._wake_reader.recv(4096)
        self._broadcast.greet_mirror()

    def _turn(self) -> bool:
        """Receive, learn, publish, acknowledge. Returns whether the socket was emptied."""
        dispatcher, scheduler, drained = self._dispatcher, self._dispatcher.scheduler, False
        dispatcher.begin_turn(time.monotonic())
        if not scheduler.waiting or scheduler.waiting_bytes < _MOST_WAITING:
            drained = self._router.drain(dispatcher.take, _DRAIN_FRAMES, _DRAIN_BYTES)
        scheduler.work()
        now = time.monotonic()
        if drained and now >= scheduler.next_release:  # until it is drained, the awaited rows may be in the socket
            scheduler.release_overdue(now)
        if now >= self._next_tick:
            self._keep_house(now)
        if self._alarm_files:
            self._alarm_files.step(now)
        self._check_lease(now)
        self._broadcast.publish(now, keeping_up=drained and not scheduler.waiting)
        self._broadcast.flush(now, dispatcher.send)
        scheduler.stop_clocks()
        tried, durable = self._checkpoints.step(now) if self._checkpoints else ((), ())
        self._check_lease(time.monotonic())
        dispatcher.acks.send(now, durable)
        dispatcher.answer_pings()
        for served in tried:
            self._broadcast.status_changed(served)
        return drained

    def _check_lease(self, now: float) -> None:
        if self._lease is not None and now - self._lease_seen >= leases.TRUSTED_FOR:
            self._lease.check()
            self._lease_seen = now

    def _keep_house(self, now: float) -> None:
        self._next_tick = now + _TICK
        self._dispatcher.forget_silent(now)
        self._broadcast.greet_mirror()
        self._dispatcher.watchdog.check(now)
        if self._lease is not None and self._lease.asked_to_stop:
            self._stopping = True  # never written as False, which could undo a `stop()` from another thread
        if (stale := len(self._broadcast.stale_statuses)) and now >= self._next_status:
            self._next_status = now + max(_TICK, 0.001 * stale)  # with thousands, less often
            self._broadcast.publish_statuses()

    def _finish(self) -> None:
        dispatcher = self._dispatcher
        self._turn()
        while dispatcher.scheduler.waiting:
            dispatcher.scheduler.work()
        durable = []
        if self._checkpoints and self._alarm_files:
            durable = self._checkpoints.finish()
            self._alarm_files.finish()
        else:  # rows that are held back would be lost with the learner
            for served in self._streams.by_name.values():
                dispatcher.scheduler.finish(served)
        self._check_lease(math.inf)
        self._broadcast.release()
        self._broadcast.flush(time.monotonic(), dispatcher.send)
        dispatcher.acks.send(math.inf, durable)
        if self._checkpoints and self._checkpoints.trouble:
            raise OSError(
                f"the last pairs are not saved, and their producers still hold them: {self._checkpoints.trouble}"
            )
        streams = self._streams.by_name.values()
        log.info("stopped with %d pairs in %d stream(s)", sum(served.stream.pairs for served in streams), len(streams))

    def stop(self) -> None:
        """Ask `run` to end. Any thread may call it."""
        self._stopping = True
        self._wake()

    def _wake(self) -> None:
        with contextlib.suppress(OSError):  # a wake-up is pending already, or the learner has closed
            self._wake_writer.send(b"!")

    def _run_on_thread(self) -> None:
        try:
            self.run()
        except BaseException as error:  # raised again in the thread that leaves the block
            self._failure = error

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._thread.join()
        if self._failure is not None:
            raise self._failure

    def __repr__(self) -> str:
        folder = "" if self._lease is None else f", state_dir={str(self._lease.folder)!r}"
        return f"Learner({self.address!r}{folder}, streams={len(self._streams.by_name)})"


def _load_kernels() -> None:
    """Load or compile the kernels before any row has to wait for them."""
    stream = Stream(Layout(Settings(raw=True), default_names(24)))
    for pairs in (2, 2, 256, 256):  # short blocks and long ones have kernels of their own
        stream.learn(np.random.default_rng(pairs).normal(size=(pairs, 2, 24)))
    stream.model()
    ingest = Ingest(Layout(Settings(), ["x"]))
    ingest.feed(Block.of(np.ones((2, 1))))
    ingest.flush()
