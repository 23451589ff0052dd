"""Several learners as Dask tasks behind one address. Dask places and restarts them; the state folder does the rest."""

import contextlib
import logging
import os
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import zmq

from koopstream.cli.process import log_to_standard_error, use_one_blas_thread
from koopstream.cluster.dask_client import dask_client
from koopstream.errors import InputError
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage
from pipeline.learner.dispatcher import pong
from pipeline.learner.loop import Learner
from pipeline.learner.options import Options
from pipeline.learner.sockets import Guard, Router
from pipeline.learner.state import leases
from pipeline.learner.state.leases import Claim, Fenced, Lease

log = logging.getLogger(__name__)

_LOOK_EVERY = 0.2  # seconds, at the tasks and the leases
_STOPPING = 60.0  # seconds that the shards get to save their streams


class Fleet:
    """The front door. It answers pings with the shards' addresses, and carries no pair and no model."""

    pub_address = None

    def __init__(self, address: str, shards: int, scheduler: str | None, **options: Any) -> None:
        given = Options(**options)
        if given.state_dir is None:
            raise InputError("--shards needs --state-dir, a folder that every worker sees at the same path")
        if given.pub is not None:
            raise InputError("--pub cannot go with --shards, as models do not pass through this process")
        self._options, self._shards = _with_absolute_paths(given), shards
        self._table: list[str | None] = [None] * shards
        with contextlib.ExitStack() as stack:
            self._claim = Claim(Path(given.state_dir))
            stack.callback(self._claim.release)
            self._router = Router(
                stack.enter_context(contextlib.closing(Guard(given, None))), address, given.limits.message_bytes
            )
            self.address = self._router.address
            # A local cluster's workers listen on loopback, which clients elsewhere could not reach.
            self._host = None if scheduler else _host_of(self.address)
            self._client = stack.enter_context(dask_client(scheduler, shards))
            self._tasks = [self._submit(shard) for shard in range(shards)]
            self._resources = stack.pop_all()
        log.info("waiting for Dask's workers to start %d shard(s)", shards)

    def _submit(self, shard: int) -> Any:
        key = f"koopstream-shard-{shard}-{os.urandom(6).hex()}"
        arguments = self._claim.term, shard, self._shards, self._host, _Sealed(self._options)
        return self._client.submit(serve_shard, *arguments, key=key)

    def run(self, stop: threading.Event) -> None:
        with self._resources:
            try:
                next_look = 0.0
                while not stop.is_set():
                    if self._router.socket.poll(int(1000 * _LOOK_EVERY), zmq.POLLIN):
                        self._router.drain(self._answer, 1000, 1 << 20)
                    if time.monotonic() >= next_look:
                        self._look()
                        next_look = time.monotonic() + _LOOK_EVERY
            finally:
                self._stop_shards()

    def _answer(self, peer: bytes, frame: bytes | None) -> None:
        try:
            message = codec.decode(frame or b"")
            if message["type"] == "ping":
                reply = pong(codec.count(message, "number", 0), True, self._options.limits, shards=self._table)
            elif message["type"] == "bye":
                return
            else:
                raise BadMessage("this address only directs clients: send a ping, and connect to the stream's shard")
        except BadMessage as error:
            reply = codec.encode("refused", reason=str(error))
        self._router.send(peer, reply)

    def _look(self) -> None:
        if not self._claim.term.is_dir():
            raise Fenced(f"this fleet has lost its lease on {self._options.state_dir}")
        table = leases.announced(self._claim.term, self._shards)
        for shard, task in enumerate(self._tasks):
            if table[shard] not in (None, self._table[shard]):
                log.info("shard %d listens on %s", shard, table[shard])
            if not task.done():
                continue
            if self._client.status != "running":
                raise ConnectionError("the Dask scheduler has gone, so the fleet stops; its streams are safe on disk")
            error = None if task.cancelled() else task.exception()
            if isinstance(error, ValueError | OSError | ImportError) and not isinstance(error, Fenced):
                raise InputError(f"shard {shard}: {error}")
            # Dask gives up on a task once a few workers have died under it, which in a year is to be expected.
            log.warning("starting shard %d again after %s", shard, type(error).__name__ if error else "it stopped")
            self._tasks[shard] = self._submit(shard)
        self._table = table

    def _stop_shards(self) -> None:
        with contextlib.suppress(OSError):
            leases.ask_to_stop(self._claim.term)
        deadline = time.monotonic() + _STOPPING
        started = [task for task, address in zip(self._tasks, self._table, strict=True) if address]
        while not all(task.done() for task in started) and time.monotonic() < deadline:
            time.sleep(0.05)


class _Sealed:
    """Dask looks inside dataclasses and containers for other tasks; it passes this by."""

    def __init__(self, options: Options) -> None:
        self.options = options


def serve_shard(term: Path, shard: int, shards: int, host: str | None, sealed: _Sealed) -> None:
    """The task: an ordinary learner on a free port, until the fleet stops or another takes its place."""
    import distributed

    use_one_blas_thread()
    log_to_standard_error()
    host = host or _host_of(distributed.get_worker().address)
    if not term.parents[1].is_dir():
        raise InputError(f"the worker does not see the state folder {term.parents[1]}")
    lease = Lease.take(term, shard, shards)
    learner = Learner(f"tcp://{host}:*", _lease=lease, **vars(sealed.options))
    lease.announce(learner.address)
    # Seceding frees the worker's thread, so that one worker can hold several shards.
    distributed.secede()
    learner.run()


def _host_of(address: str) -> str:
    if not address.startswith(("tcp://", "tls://")):
        return "127.0.0.1"
    host = address.partition("://")[2].rpartition(":")[0]
    if host in ("0.0.0.0", "[::]"):
        raise InputError("with --shards and no --scheduler, bind one address that clients can reach, not all")
    return host


def _with_absolute_paths(options: Options) -> Options:
    """A worker has its own working folder."""
    paths: dict[str, Any] = {
        name: os.path.abspath(path) for name in ("state_dir", "start_from", "key") if (path := getattr(options, name))
    }
    return replace(options, allow=[os.path.abspath(path) for path in options.allow], **paths)
