"""A TCP proxy on loopback whose connections can be cut."""

import random
import socket
import socketserver
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_HANDSHAKE = 2000  # bytes; past these a connection has carried acknowledgements or models, not just a greeting


class Proxy(socketserver.ThreadingTCPServer):
    """Keeps one address while the learner behind it comes back on a new `target` port each time."""

    daemon_threads, request_queue_size = True, 64

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.address = f"tcp://127.0.0.1:{self.server_address[1]}"
        self.target: int | None = None
        self.answered: int | None = None  # the last port from which a learner has sent more than a greeting
        self._clients: dict[socket.socket, None] = {}
        threading.Thread(target=self.serve_forever, args=(0.1,), daemon=True).start()

    def finish_request(self, request: Any, client_address: Any) -> None:
        if (port := self.target) is None:
            return

        def note(carried: int) -> None:
            if carried > _HANDSHAKE and self.target == port:
                self.answered = port

        with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as learner:
            for end in (request, learner):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # a reset, not a goodbye
            self._clients[request] = None
            back = threading.Thread(target=_carry, args=(learner, request, note), daemon=True)
            back.start()
            _carry(request, learner)
            back.join()
            del self._clients[request]

    def cut(self, chance: random.Random) -> bool:
        """Break some of the connections, with whatever is on its way. False if there are none."""
        clients = list(self._clients)
        for client in chance.sample(clients, chance.randint(1, len(clients))) if clients else ():
            _break(client)
        return bool(clients)

    def server_close(self) -> None:
        self.shutdown()
        super().server_close()


def _carry(source: socket.socket, sink: socket.socket, note: Callable[[int], None] = lambda _: None) -> None:
    carried = 0
    with suppress(OSError):
        while data := source.recv(1 << 16):
            sink.sendall(data)
            note(carried := carried + len(data))
    _break(source)
    _break(sink)


def _break(end: socket.socket) -> None:
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
