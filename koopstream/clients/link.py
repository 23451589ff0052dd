"""A client's socket to one learner, and whether that learner is there."""

import enum
import errno
import itertools
import math
import struct
import time
from typing import Any

import zmq

from koopstream.clients import addresses
from koopstream.clients.keys import Keys, key_pair, public_key
from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.errors import InputError, Refused
from koopstream.wire import codec, messages
from koopstream.wire.codec import BadMessage
from koopstream.wire.events import TO_CLIENT
from koopstream.wire.messages import Pong

Context = zmq.Context[Any]
Received = list[tuple[object, int]]  # a typed message, a `Change` or None for an unreadable frame; and its bytes

_PING_EVERY = 1.0  # seconds
_SILENCE = 5.0  # after which the learner is taken to be away
_REDIAL = 30.0  # and the connection to be dead. Sooner, a large message on a slow line would never get through
_DRAIN = 2000  # frames at a time
_MOST_HANG_UPS = 10
_DIALS = itertools.count()  # a closed monitor keeps its address for a moment, so none is used twice
_NOBLOCK, _EVENTS, _READABLE = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)
_WATCHED = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class Change(enum.Enum):
    UP = "the learner is there and does not know this client, which has to open or subscribe afresh"
    DOWN = "the learner is away"


class Link:
    """Never waits for the learner. `receive` gives its messages, and each `Change`."""

    def __init__(self, address: str, keys: Keys | None, context: Context, notices: RateLimitedLog) -> None:
        self.address, self._context, self._notices = addresses.checked(address), context, notices
        self._curve = None if keys is None else (*key_pair(keys.key), public_key(keys.server_key))
        self.up = False
        self.pong = Pong(0, False, 0, 0)  # the newest
        self.pinged = self.ponged = 0  # the numbers of the last ping, and of the last that was answered
        self._greeted = 0  # the last ping sent before the newest change
        self._ever_up, self._hang_ups = False, 0
        self._next_ping = 0.0
        self._asked: float | None = None  # when the oldest unanswered ping went out
        self._dial()

    def _dial(self) -> None:
        try:
            self._connect(self._context.socket(zmq.DEALER))
        except zmq.ZMQError as error:
            advice = "; publishers can share a Connection" * (error.errno == errno.EMFILE)
            raise InputError(f"cannot connect to {self.address}: {zmq.strerror(error.errno or 0)}{advice}") from None

    def _connect(self, socket: zmq.Socket[bytes]) -> None:
        # The protocol's windows bound these queues in bytes. Old messages do no harm on a new connection, whereas
        # IMMEDIATE would discard what is unread when the learner hangs up: its final K and last acknowledgements.
        socket.linger, socket.sndhwm, socket.rcvhwm = 0, 0, 0
        socket.ipv6 = addresses.needs_ipv6(self.address)
        if self._curve:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._curve
        self._socket, self._monitor = socket, None
        try:
            if not self.address.startswith("inproc"):
                self._monitor = socket.get_monitor_socket(_WATCHED, f"inproc://koopstream.{next(_DIALS)}")
            socket.connect(self.address)
            self._descriptors = [each.fileno() for each in (socket, self._monitor) if each is not None]
        except zmq.ZMQError:
            self._hang_up()
            raise

    def send(self, frame: bytes) -> bool:
        """False if ZeroMQ has given the connection up for good, as it does over inproc. True promises nothing."""
        try:
            self._socket.send(frame, _NOBLOCK)
        except zmq.Again:
            return False
        return True

    def ping(self) -> int:
        """Ask for a pong, which comes after the answers to all that was sent before. Returns its number."""
        now = time.monotonic()
        self.pinged += 1
        self._next_ping = now + _PING_EVERY
        if not self.send(codec.encode("ping", number=self.pinged)):
            self._asked = -math.inf
        elif self._asked is None:
            self._asked = now
        return self.pinged

    def receive(self) -> Received:
        received: Received = []
        socket, now = self._socket, time.monotonic()
        for _ in range(_DRAIN):
            if not int(socket.get(_EVENTS)) & _READABLE:
                break
            frame, self._asked = socket.recv(), None
            try:
                message = messages.read(codec.decode(frame), TO_CLIENT)
            except BadMessage as error:
                self._notices.warn(f"ignored a message from {self.address}: {error}")
                message = None
            if type(message) is Pong:
                self._take_pong(message, received)
            else:
                received.append((message, len(frame)))
        if not received or now >= self._next_ping:  # news must not wait for this
            self._watch(received)
        silent = 0.0 if self._asked is None else now - self._asked
        if silent >= _SILENCE:
            self._lose(received)
        if silent >= _REDIAL:
            self._hang_up()
            self._dial()
            self._asked, self._next_ping = None, 0.0
        if now >= self._next_ping:
            self.ping()
        return received

    def _take_pong(self, pong: Pong, received: Received) -> None:
        self.pong = pong
        if not (self.up and pong.known) and pong.number > self._greeted:
            self.up, self._ever_up, self._greeted = True, True, self.pinged
            received.append((Change.UP, 0))
        self.ponged = pong.number

    def _watch(self, received: Received) -> None:
        while self._monitor is not None and int(self._monitor.get(_EVENTS)) & _READABLE:
            (event,) = struct.unpack("=H", self._monitor.recv_multipart()[0][:2])
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._hang_ups, self._next_ping = 0, 0.0
            elif event == zmq.EVENT_DISCONNECTED:
                self._lose(received)
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._turned_away("this client's key is not on its allow-list (learn --allow)")
            elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                self._turned_away("it uses no keys" if self._curve else "it needs keys: give --key and --server-key")
            elif self._curve and not self._ever_up:
                # A server that cannot read the greeting just hangs up; but so does one that is being killed.
                self._hang_ups += 1
                if self._hang_ups >= _MOST_HANG_UPS:
                    self._turned_away("it hangs up at the handshake, so --server-key is probably not its key")

    def _turned_away(self, reason: str) -> None:
        raise Refused(f"the learner at {self.address} turned this client away: {reason}")

    def _lose(self, received: Received) -> None:
        if self.up:
            received.append((Change.DOWN, 0))
            self.up, self._asked, self._next_ping, self._greeted = False, None, 0.0, self.pinged

    def descriptors(self) -> list[int] | None:
        """What to wait on for news, or None if there is news already. ZeroMQ signals only changes."""
        for each in (self._socket, self._monitor):
            if each is not None and int(each.get(_EVENTS)) & _READABLE:
                return None
        return self._descriptors

    def _hang_up(self, linger: int = 0) -> None:
        if self._monitor is not None:
            self._socket.disable_monitor()
            self._monitor.close(0)
        self._socket.close(linger)

    def close(self) -> None:
        if not self._socket.closed:
            self._hang_up(100 if self.up and self.send(codec.encode("bye")) else 0)
        self.up = False
