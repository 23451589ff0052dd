"""Several learners as Dask tasks behind one address, which tells each client where its stream's learner listens.

The learners share a state folder. A lease in that folder makes sure that each stream has only one writer.
"""

import contextlib
import logging
import os
import threading
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import zmq

from koopstream.cluster.dask_client import dask_client
from koopstream.cluster.shards import Shards
from koopstream.errors import InputError
from koopstream.wire import codec, messages
from koopstream.wire.codec import BadMessage
from pipeline.learner.dispatcher import pong
from pipeline.learner.loop import Learner
from pipeline.learner.options import Options
from pipeline.learner.sockets import Guard, Router
from pipeline.learner.state import leases
from pipeline.learner.state.leases import Claim, Fenced, Lease

log = logging.getLogger(__name__)

_CHECK_PERIOD = 0.2  # seconds between two checks of the leases


class Fleet:
    """Starts the shards, and answers pings with their addresses. No pair and no model passes through it."""

    pub_address = None

    def __init__(self, address: str, shards: int, scheduler: str | None, **options: Any) -> None:
        given = Options(**options)
        if given.state_dir is None:
            raise InputError("--shards needs --state-dir, a folder that every worker sees at the same path")
        if given.pub is not None:
            raise InputError("--pub cannot go with --shards, as models do not pass through this process")
        self._options = _with_absolute_paths(given)
        self._table: list[str | None] = [None] * shards
        with contextlib.ExitStack() as stack:
            self._claim = Claim(Path(given.state_dir))
            stack.callback(self._claim.release)
            self._router = Router(
                stack.enter_context(contextlib.closing(Guard(given, None))), address, given.limits.message_bytes
            )
            self.address = self._router.address
            # A local cluster's workers listen on loopback, which clients elsewhere could not reach.
            host = None if scheduler else _host_of(self.address)
            client = stack.enter_context(dask_client(scheduler, shards))
            work = partial(_serve_shard, self._claim.term, shards, host, self._options)
            self._shards = Shards(client, shards, work, transient=(Fenced,), outlive=True)
            self._resources = stack.pop_all()
        log.info("waiting for Dask's workers to start %d shard(s)", shards)

    def run(self, stop: threading.Event) -> None:
        """Serve until `stop` is set, and then let the shards save their streams."""
        with self._resources:
            try:
                next_check = 0.0
                while not stop.is_set():
                    if self._router.socket.poll(int(1000 * _CHECK_PERIOD), zmq.POLLIN):
                        self._router.drain(self._answer, 1000, 1 << 20)
                    if time.monotonic() >= next_check:
                        self._check()
                        next_check = time.monotonic() + _CHECK_PERIOD
            finally:
                with contextlib.suppress(OSError):  # this reaches the shards even if the scheduler has gone
                    leases.ask_to_stop(self._claim.term)
                self._shards.stop()

    def _answer(self, peer: bytes, frame: bytes | None) -> None:
        try:
            message = messages.read(codec.decode(frame or b""), messages.TO_LEARNER)
            if isinstance(message, messages.Ping):
                reply = pong(message.number, True, self._options.limits, shards=self._table)
            elif isinstance(message, messages.Bye):
                return
            else:
                raise BadMessage("this address only directs clients: send a ping, and connect to the stream's shard")
        except BadMessage as error:
            reply = codec.encode("refused", reason=str(error))
        self._router.send(peer, reply)

    def _check(self) -> None:
        if not self._claim.term.is_dir():
            raise Fenced(f"this fleet has lost its lease on {self._options.state_dir}")
        table = leases.announced(self._claim.term, len(self._table))
        for shard, address in enumerate(table):
            if address not in (None, self._table[shard]):
                log.info("shard %d listens on %s", shard, address)
        self._table = table
        self._shards.supervise()


def _serve_shard(
    term: Path, shards: int, host: str | None, options: Options, shard: int, stop: threading.Event
) -> None:
    """Run an ordinary learner on a free port, until it is stopped or another takes its place."""
    import distributed

    host = host or _host_of(distributed.get_worker().address)
    if not term.parents[1].is_dir():
        raise InputError(f"the worker does not see the state folder {term.parents[1]}")
    lease = Lease.take(term, shard, shards)
    learner = Learner(f"tcp://{host}:*", _lease=lease, **vars(options))
    lease.announce(learner.address)
    learner.run(stop)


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
    paths |= {name: [os.path.abspath(path) for path in getattr(options, name)] for name in ("allow", "admin")}
    return replace(options, **paths)
