"""One HTTP POST to a webhook. The URL is a secret, so no error and no log line holds any part of it."""

import base64
import http.client
import ipaddress
import socket
import ssl
import threading
import urllib.request
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.error import URLError
from urllib.parse import quote, unquote, urlsplit, urlunsplit

from koopstream import __version__
from koopstream.errors import InputError

_REJECTIONS = 400, 413, 422  # statuses that may be about this one message, and not about the server


@dataclass(frozen=True)
class Failure:
    reason: str
    rejected: bool = False  # the server works, but would not take this message
    retry_after: float = 0.0  # seconds that the server has asked for


class Endpoint:
    """An http or https URL that takes JSON. A user and password in it are sent by basic authentication.

    Raises InputError for any other URL. `timeout` is the seconds that one attempt may take in all.
    """

    def __init__(self, url: str, timeout: float = 10.0) -> None:
        try:
            parts = urlsplit(url.strip())
            host = (parts.hostname or "").encode("idna").decode()
            usable = parts.scheme in ("http", "https") and host and " " not in host and parts.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise InputError("--webhook needs a URL that starts with http:// or https:// and names a host")
        self._timeout = timeout
        self._headers = {"Content-Type": "application/json", "User-Agent": f"koopstream/{__version__}"}
        if parts.username is not None:
            credentials = unquote(f"{parts.username}:{parts.password or ''}").encode()
            self._headers["Authorization"] = f"Basic {base64.b64encode(credentials).decode()}"
        location = (f"[{host}]" if ":" in host else host) + (f":{parts.port}" if parts.port else "")
        path, query = (quote(part, safe="%/:=&?~+!$,;'@()*[]") for part in (parts.path, parts.query))
        self._url = urlunsplit((parts.scheme, location, path, query, ""))
        self._proxies = {} if _is_loopback(host) else urllib.request.getproxies()

    def post(self, body: bytes) -> Failure | None:
        """Returns None if the server has answered with a 2xx status."""
        # This opener is given no handler for redirects, so it follows none.
        opener, handler = urllib.request.OpenerDirector(), _InterruptibleHandler()
        opener.add_handler(urllib.request.ProxyHandler(self._proxies))
        opener.add_handler(urllib.request.UnknownHandler())
        opener.add_handler(handler)
        # A socket's timeout holds for each read alone, so a server that trickles its answer could take for ever.
        deadline = threading.Timer(self._timeout, handler.interrupt)
        deadline.daemon = True
        deadline.start()
        try:
            with opener.open(urllib.request.Request(self._url, body, self._headers), timeout=self._timeout) as answer:
                failure = _judged(answer.status, answer.headers.get("Retry-After", ""))
        except (OSError, ValueError, http.client.HTTPException) as error:
            failure = Failure(_explained(error.reason if isinstance(error, URLError) else error))
        finally:
            deadline.cancel()
        return Failure(_explained(TimeoutError())) if handler.interrupted else failure


class _InterruptibleHandler(urllib.request.AbstractHTTPHandler):
    """Opens one connection, which another thread can cut."""

    http_request = https_request = urllib.request.AbstractHTTPHandler.do_request_

    def __init__(self) -> None:
        super().__init__()
        self.interrupted = False
        self._connection: http.client.HTTPConnection | None = None

    def http_open(self, request: urllib.request.Request) -> http.client.HTTPResponse:
        kind = http.client.HTTPSConnection if request.type == "https" else http.client.HTTPConnection

        def connect(host: str, /, *_: Any, **options: Any) -> http.client.HTTPConnection:
            self._connection = kind(host, **options)
            return self._connection

        return self.do_open(connect, request)

    https_open = http_open

    def interrupt(self) -> None:
        self.interrupted = True
        if self._connection is not None and (connected := self._connection.sock) is not None:
            with suppress(OSError):
                connected.shutdown(socket.SHUT_RDWR)


def _judged(status: int, retry_after: str) -> Failure | None:
    if 200 <= status < 300:
        return None
    reason = f"it answers with status {status}" + (", and redirects are not followed" if 300 <= status < 400 else "")
    return Failure(reason, status in _REJECTIONS, float(retry_after[:9]) if retry_after.isdecimal() else 0.0)


def _explained(error: object) -> str:
    """The libraries' own messages are not used, as they may quote the host or the path."""
    causes: dict[type[Exception], str] = {
        TimeoutError: "it does not answer in time",
        ConnectionRefusedError: "it refuses the connection",
        ConnectionError: "it breaks the connection",
        socket.gaierror: "its host name is not found",
        ssl.SSLCertVerificationError: "its certificate cannot be verified",
        ssl.SSLError: "TLS fails",
        http.client.HTTPException: "its answer is not HTTP",
    }
    return next((text for kind, text in causes.items() if isinstance(error, kind)), "it cannot be reached")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
