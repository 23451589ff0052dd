"""Keeps connections from using up the process's open files.

ZeroMQ accepts every connection. With no descriptor left, checkpoints cannot be written, and on an ipc address ZeroMQ
aborts the process. The system hands out the lowest free descriptor, so a high one shows that few are left.
"""

import contextlib
import itertools
import logging
import os
import socket as system
import struct
import threading
from pathlib import Path

import zmq

from koopstream.clients import descriptors
from koopstream.clients.rate_limited_log import RateLimitedLog

log = logging.getLogger(__name__)

_MOST_RESERVED = 1024
_MONITORS = itertools.count()


class Gate:
    """Hangs up on a socket's new connections while only the reserve is left: a quarter of the limit, up to 1,024."""

    def __init__(self, socket: zmq.Socket[bytes], address: str) -> None:
        self._limit = descriptors.raise_limit()
        self._highest = self._limit - min(self._limit // 4, _MOST_RESERVED)
        self._path = Path(address[6:]) if address.startswith("ipc://") and address[6] != "@" else None
        self._hidden: Path | None = None
        self._notices = RateLimitedLog(log)
        events = zmq.EVENT_ACCEPTED | zmq.EVENT_MONITOR_STOPPED
        self._socket, self._events = socket, socket.get_monitor_socket(events, f"inproc://gate.{next(_MONITORS)}")
        self._thread = threading.Thread(target=self._watch, name="gate", daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        with contextlib.suppress(zmq.ContextTerminated), self._events:
            while True:
                if self._hidden is not None and not self._events.poll(200):
                    self._reopen_if_there_is_room()
                    continue
                event, descriptor = struct.unpack("=HI", self._events.recv_multipart()[0])
                if event == zmq.EVENT_MONITOR_STOPPED:
                    return
                if descriptor >= self._highest:
                    self._turn_away(descriptor)

    def _turn_away(self, descriptor: int) -> None:
        if self._path is not None and self._hidden is None:
            # Clients that keep trying could fill the reserve between two of our looks, so they must not find the path.
            with contextlib.suppress(OSError):
                self._hidden = self._path.rename(f"{self._path}.full")
        with contextlib.suppress(OSError):  # the client may have hung up first
            connection = system.socket(fileno=descriptor)
            try:
                connection.shutdown(system.SHUT_RDWR)
            finally:
                connection.detach()  # ZeroMQ closes it
        self._notices.warn(
            f"turned a client away, as the learner is near its limit of {self._limit:,} open files: raise that "
            "(ulimit -n, or LimitNOFILE in systemd), or let publishers share a Connection"
        )

    def _reopen_if_there_is_room(self) -> None:
        with contextlib.suppress(OSError):
            with open(os.devnull, "rb") as probe:
                lowest_free = probe.fileno()
            if lowest_free < self._highest:
                self._reopen()

    def _reopen(self) -> None:
        if self._hidden is not None and self._path is not None:
            self._hidden.rename(self._path)
            self._hidden = None

    def close(self) -> None:
        self._socket.monitor(None, 0)
        self._thread.join()
        with contextlib.suppress(OSError):
            self._reopen()
