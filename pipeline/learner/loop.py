"""The learner: its parts put together, and the loop that drives them."""

import contextlib
import logging
import math
import socket
import threading
import time
from pathlib import Path
from typing import Any, Self

import numpy as np
import zmq

from koopstream.clients.addresses import DEFAULT_ADDRESS
from koopstream.clients.link import Context
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings
from koopstream.learning.stream import Stream
from koopstream.wire.codec import shard_of
from pipeline.learner.broadcast import Broadcast
from pipeline.learner.dispatcher import Dispatcher
from pipeline.learner.options import Options
from pipeline.learner.sockets import Guard, Mirror, Router
from pipeline.learner.state import leases, store
from pipeline.learner.state.checkpoints import Checkpoints
from pipeline.learner.state.leases import Claim, Lease
from pipeline.learner.streams import Streams

log = logging.getLogger(__name__)

_TICK = 0.25  # seconds between rounds of housekeeping
_DRAIN_FRAMES, _DRAIN_BYTES = 1000, 4 << 20
_MOST_WAITING = 64 << 20  # bytes received and not yet learned, past which the socket is left unread


class Learner:
    """Learns every stream that producers open at `address`, and publishes the models there.

    It listens from the moment it is made; `address` then has any wildcard port filled in. Call `run`, or use it as a
    context manager, which runs it on a thread. The keywords are the fields of `Options`.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        context: Context | None = None,
        _lease: Lease | None = None,
        **options: Any,
    ) -> None:
        self._options, self._lease = Options(**options), _lease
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
        # Loads or compiles the kernels before any pair has to wait for them.
        Stream(Layout(Settings(raw=True), ["x"])).learn(np.ones((2, 2, 1)))

        epoch = self._lease.epoch if self._lease else leases.next_epoch()
        self._streams, self._checkpoints = Streams(options, epoch, self._how_to_reset), None
        if self._lease is not None:
            files = store.Store(self._lease)
            for served in files.load():
                self._streams.restore(served)
            self._checkpoints = stack.enter_context(contextlib.closing(Checkpoints(files, self._wake)))
            log.info("keeping state in %s, which holds %d stream(s)", files.folder, len(self._streams.by_name))
        else:
            log.info("no --state-dir: the learner keeps nothing when it stops")
        for served in self._streams.load_seed(self._is_ours):
            if self._checkpoints:
                self._checkpoints.changed(served)
        self._broadcast = Broadcast(self._streams.by_name, options.publish_interval, self._mirror)
        self._dispatcher = Dispatcher(
            self._streams, self._broadcast, self._checkpoints, options.limits, self._is_ours, self._router.send
        )

    def _is_ours(self, stream: str) -> bool:
        return self._lease is None or shard_of(stream, self._lease.shards) == self._lease.shard

    def _how_to_reset(self, stream: str) -> str:
        if self._lease is None:
            return "use another stream name, or restart the learner to reset the stream"
        files = self._lease.folder / store.stem(stream)
        return f"use another stream name, or to reset the stream stop the learner and delete {files}.*"

    def run(self, stop: threading.Event | None = None) -> None:
        """Serve until `stop` is set or `stop()` is called. Then learn what has come, save it, publish it and close."""
        poller, intake = zmq.Poller(), self._dispatcher.intake
        for each in (self._router.socket, self._wake_reader.fileno(), *([self._mirror.socket] if self._mirror else [])):
            poller.register(each, zmq.POLLIN)
        with self._resources:
            drained = True
            while not (self._stopping or (stop is not None and stop.is_set())):
                if drained and not intake.waiting:
                    ready = zmq.zmq_poll(poller.sockets, self._sleep_ms())
                    if len(ready) > 1 or (ready and ready[0][0] is not self._router.socket):
                        self._attend(ready)
                drained = self._turn()
            self._finish()

    def _sleep_ms(self) -> int:
        saving = self._checkpoints.next_due if self._checkpoints else math.inf
        due = min(self._next_tick, saving, self._dispatcher.intake.next_acks, *self._broadcast.timers())
        return max(0, math.ceil(1000 * (due - time.monotonic())))

    def _attend(self, ready: list[tuple[Any, int]]) -> None:
        if any(each == self._wake_reader.fileno() for each, _ in ready):
            self._wake_reader.recv(4096)
        self._broadcast.greet_mirror()

    def _turn(self) -> bool:
        """Receive, learn, publish, acknowledge. Returns whether the socket was emptied."""
        dispatcher, intake = self._dispatcher, self._dispatcher.intake
        dispatcher.now, drained = time.monotonic(), False
        if intake.waiting_bytes < _MOST_WAITING:
            drained = self._router.drain(dispatcher.take, _DRAIN_FRAMES, _DRAIN_BYTES)
        intake.work()
        now = time.monotonic()
        self._check_lease(now)
        self._broadcast.publish(now, keeping_up=drained and not intake.waiting)
        self._broadcast.flush(now, dispatcher.send)
        saved, durable = self._checkpoints.step(now) if self._checkpoints else ((), ())
        self._check_lease(time.monotonic())
        intake.acknowledge(now, durable)
        dispatcher.answer_pings()
        for served in saved:
            intake.changed[served] = None
        if now >= self._next_tick:
            self._keep_house(now)
        return drained

    def _check_lease(self, now: float) -> None:
        if self._lease is not None and now - self._lease_seen >= leases.TRUSTED_FOR:
            self._lease.check()
            self._lease_seen = now

    def _keep_house(self, now: float) -> None:
        self._next_tick = now + _TICK
        intake = self._dispatcher.intake
        self._dispatcher.forget_silent()
        self._broadcast.greet_mirror()
        intake.release_silent(now)
        self._broadcast.publish(now, keeping_up=not intake.waiting)
        self._stopping |= self._lease is not None and self._lease.asked_to_stop
        if intake.changed and now >= self._next_status:
            self._next_status = now + max(_TICK, 0.001 * len(intake.changed))  # with thousands, less often
            self._send_statuses()

    def _send_statuses(self) -> None:
        intake = self._dispatcher.intake
        changed, intake.changed = intake.changed, {}
        for served in changed:
            for warning in served.review():
                intake.notices.warn(f"{served.name!r}: {warning}")
            self._broadcast.note("status", served.name)

    def _finish(self) -> None:
        dispatcher, intake = self._dispatcher, self._dispatcher.intake
        self._turn()
        while intake.waiting:
            intake.work()
        durable = self._checkpoints.finish() if self._checkpoints else []
        self._check_lease(math.inf)
        self._send_statuses()
        self._broadcast.release()
        self._broadcast.flush(time.monotonic(), dispatcher.send)
        intake.acknowledge(math.inf, durable)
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
        with contextlib.suppress(OSError):  # it is ringing already, or the learner has closed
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
