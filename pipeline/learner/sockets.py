"""The sockets that a learner binds, under one key policy."""

import contextlib
import errno
import logging
import socket as system
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator

from koopstream.clients import addresses, keys
from koopstream.clients.link import Context
from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.errors import InputError
from pipeline.learner.gate import Gate
from pipeline.learner.options import Options, PathLike

log = logging.getLogger(__name__)

Socket = zmq.Socket[bytes]
_NOBLOCK, _MORE_NOBLOCK, _RCVMORE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE), zmq.RCVMORE
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
_LINGER = 1000  # milliseconds for the last frames to leave
_MIRROR_BYTES = 64 << 20
_DOMAIN = "koopstream"  # pyzmq finds a callback only under the exact domain, not under "*"


class Guard:
    """Binds sockets, and with keys admits only the clients on the allow-list."""

    def __init__(self, options: Options, context: Context | None) -> None:
        self._insecure, self._notices = options.insecure, RateLimitedLog(log)
        self._pair = keys.key_pair(options.key) if options.key else None
        self._admins = _public_keys(options.admin)
        self._allowed = _public_keys(options.allow) | self._admins
        self._gates: list[Gate] = []
        self._own_context = context is None
        self._context: Context = context or zmq.Context()
        self._sockets: list[Socket] = []
        self._authenticator: ThreadAuthenticator | None = None
        if self._pair:  # before any bind: CURVE by itself lets in anyone who knows our public key
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.configure_curve_callback(_DOMAIN, self)
            self._authenticator.start()

    @property
    def has_keys(self) -> bool:
        return self._pair is not None

    def is_admin(self, key: str) -> bool:
        return key.encode() in self._admins

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._allowed:
            self._notices.warn(f"turned away a client whose key is not on the allow-list: {key.decode()}")
        return key in self._allowed

    def bind(self, kind: int, address: str, **settings: Any) -> tuple[Socket, str]:
        """The socket, and its address with any wildcard port filled in."""
        address = addresses.checked(address, binding=True)
        if not (self._pair or self._insecure or addresses.is_local(address)):
            raise InputError(
                f"other machines can reach {address}: give --key and --allow (see koopstream keygen), or --insecure"
            )
        socket = self._context.socket(kind)
        self._sockets.append(socket)
        for name, value in {
            "linger": _LINGER,
            "ipv6": addresses.needs_ipv6(address),
            "tcp_keepalive": 1,
            **settings,
        }.items():
            setattr(socket, name, value)
        if self._pair:
            socket.curve_secretkey, socket.curve_server, socket.zap_domain = self._pair[1], True, _DOMAIN.encode()
            with contextlib.suppress(zmq.ZMQError):  # only builds with the draft interface have it
                socket.set(zmq.ZAP_ENFORCE_DOMAIN, 1)
        try:
            if _is_taken(address):
                raise zmq.ZMQError(errno.EADDRINUSE)
            socket.bind(address)
        except zmq.ZMQError as error:
            busy = error.errno == errno.EADDRINUSE
            reason = "it is in use; is another learner running?" if busy else error.strerror
            raise InputError(f"cannot listen on {address}: {reason}") from None
        address = socket.get_string(zmq.LAST_ENDPOINT)
        if not address.startswith("inproc"):
            self._gates.append(Gate(socket, address))
        return socket, address

    def close(self) -> None:
        for gate in self._gates:
            gate.close()
        for socket in self._sockets:
            if (address := socket.get_string(zmq.LAST_ENDPOINT)).startswith("inproc"):
                socket.unbind(address)  # closing frees it only later, when the next learner may have tried to bind
            socket.close()
        if self._authenticator is not None:
            self._authenticator.stop()
        if self._own_context:
            self._context.term()


def _public_keys(paths: Iterable[PathLike]) -> set[bytes]:
    return {keys.public_key(file) for path in paths for file in _key_files(Path(path))}


def _key_files(path: Path) -> list[Path]:
    found = sorted(path.glob(f"*{keys.PUBLIC}")) if path.is_dir() else [path]
    if not found:
        raise InputError(f"{path} holds no {keys.PUBLIC} file, so no client could connect")
    return found


def _is_taken(address: str) -> bool:
    """ZeroMQ would silently take an ipc path over from a live listener, or replace a file there."""
    path = Path(address.removeprefix("ipc://"))
    if not address.startswith("ipc://") or not path.exists():
        return False
    if not path.is_socket():
        raise InputError(f"cannot listen on {address}: a file is in the way")
    with system.socket(system.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


class Router:
    """The one socket that all clients talk to."""

    def __init__(self, guard: Guard, address: str, message_bytes: int) -> None:
        # Up to twice the limit a message still arrives, so that its sender can be told why it is refused.
        self.socket, self.address = guard.bind(
            zmq.ROUTER, address, maxmsgsize=2 * message_bytes, rcvhwm=256, sndhwm=32_768, router_mandatory=True
        )
        self._guard, self._checks_keys = guard, guard.has_keys and not self.address.startswith("inproc")
        self._last: zmq.Frame | None = None

    def _receive_with_key(self) -> bytes:
        self._last = self.socket.recv(copy=False)
        return self._last.bytes

    def sender_is_admin(self) -> bool:
        """Whether the frame in hand may change a stream. A routing id can be chosen freely, so its own key decides."""
        if not self._checks_keys:
            return True
        return self._last is not None and self._guard.is_admin(str(self._last.get("User-Id")))

    def drain(self, take: Callable[[bytes, bytes | None], None], frames: int, size: int) -> bool:
        """Hand on what has come, within these bounds: None for a message of several frames. True if that was all."""
        receive, get = self.socket.recv, self.socket.get
        receive_frame = self._receive_with_key if self._checks_keys else receive
        for index in range(frames):
            if index == 1 and not int(get(_EVENTS)) & _READABLE:  # as is usual; raising zmq.Again is slow
                return True
            try:
                peer = receive(_NOBLOCK)
            except zmq.Again:
                return True
            frame = receive_frame()
            if get(_RCVMORE):
                while get(_RCVMORE):
                    receive(copy=False)
                take(peer, None)
            else:
                take(peer, frame)
            if (size := size - len(frame)) <= 0:
                break
        return False

    def send(self, peer: bytes, frame: bytes) -> bool:
        """False if the peer has gone, or has long stopped reading."""
        try:
            self.socket.send(peer, _MORE_NOBLOCK)
        except zmq.ZMQError:
            return False
        self.socket.send(frame, _NOBLOCK)
        return True


class Mirror:
    """Models for stock SUB sockets, best effort. XPUB shows who listens."""

    def __init__(self, guard: Guard, address: str) -> None:
        self.socket, self.address = guard.bind(zmq.XPUB, address, xpub_verbose=True, maxmsgsize=4096)
        self._prefixes: set[bytes] = set()
        self._largest = 0

    @staticmethod
    def topic(stream: str) -> bytes:
        """With a delimiter, as subscriptions match by prefix."""
        return stream.encode() + b"\0"

    def newcomers(self) -> set[bytes]:
        """The prefixes subscribed to since the last call."""
        found = set()
        for _ in range(1000):
            try:
                event = self.socket.recv(_NOBLOCK)
            except zmq.Again:
                break
            if event[:1] == b"\1" and len(self._prefixes) < 100_000:
                self._prefixes.add(event[1:])
                found.add(event[1:])
            elif event[:1] == b"\0":
                self._prefixes.discard(event[1:])
        if found and self._largest:  # a new connection starts with the limit that the socket had when it was bound
            self._limit_queues()
        return found

    def _limit_queues(self) -> None:
        """ZeroMQ's limit counts messages, and we mean bytes."""
        self.socket.sndhwm = max(2, _MIRROR_BYTES // self._largest)

    def wants(self, stream: str) -> bool:
        topic = self.topic(stream)
        return bool(self._prefixes) and any(topic[:length] in self._prefixes for length in range(len(topic) + 1))

    def send(self, stream: str, frame: bytes) -> None:
        if len(frame) > self._largest:
            self._largest = len(frame)
            self._limit_queues()
        self.socket.send(self.topic(stream), _MORE_NOBLOCK)
        self.socket.send(frame, _NOBLOCK)
