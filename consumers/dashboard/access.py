"""Who may see the dashboard: the rules for the Host header and the token."""

import hashlib
import hmac
import ipaddress
import re
import socket
from collections.abc import Iterable

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from koopstream.errors import InputError

_AUTHORITY = re.compile(r"(?:\[(?P<bracketed>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::[0-9]{1,5})?")
_OPEN_PATHS = {"/healthz"}  # a probe carries no secret, and the answer names no stream


class Access:
    """The rules for a server that listens on `host`. `names` are further host names that it goes by."""

    def __init__(self, host: str, token: str | None = None, names: Iterable[str] = ()) -> None:
        self.host = host.strip("[]") or "0.0.0.0"
        self.local = _is_loopback(self.host.lower())
        token = (token or "").strip()
        if not self.local and not token:
            raise InputError(
                f"--host {host!r} is beyond loopback, which needs a token: set KOOPSTREAM_DASHBOARD_TOKEN or --token"
            )
        self._digest = _digest(token) if token else None
        self._names = {self.host.lower(), *map(_allowed_name, names)}
        if not self.local:
            self._names.add(socket.gethostname().lower())

    @property
    def needs_token(self) -> bool:
        return self._digest is not None

    def answers_to(self, header: str) -> bool:
        """Whether this Host header names this server.

        This guards against DNS rebinding, in which another site points its own name at our address. The port is not
        compared, because a tunnel or a container may publish the server under any port.
        """
        name = _host_name(header)
        if name is None:
            return False
        return name in self._names or _is_loopback(name) or (not self.local and _address(name) is not None)

    def middleware(self) -> Middleware:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            host = request.headers.get("Host", "")
            is_probe = not host and request.path in _OPEN_PATHS  # browsers always send the header; HAProxy does not
            if not is_probe and not self.answers_to(host):
                raise web.HTTPForbidden(text="The dashboard does not answer to this host name: see --allow-host.\n")
            if self.needs_token and request.path not in _OPEN_PATHS:
                self._check_token(request)
            return await handler(request)

        return guard

    def _check_token(self, request: web.Request) -> None:
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        typed = _digest(request.query.get("token", ""))
        # Browsers share cookies among a host's ports, so each dashboard needs a name of its own.
        cookie = f"koopstream-{_digest(request.host)[:8]}"
        if request.path == "/" and self._matches(typed):
            onward = web.HTTPSeeOther("./")  # takes the token out of the address bar
            onward.set_cookie(cookie, typed, httponly=True, samesite="Lax")
            raise onward
        offered = [
            typed,
            request.cookies.get(cookie, ""),
            _digest(bearer.strip()) if scheme.lower() == "bearer" else "",
        ]
        if not any(map(self._matches, offered)):
            raise web.HTTPUnauthorized(
                text="This dashboard needs its token: open /?token=SECRET, or send 'Authorization: Bearer SECRET'.\n",
                headers={"WWW-Authenticate": "Bearer"},
            )

    def _matches(self, digest: str) -> bool:
        return digest.isascii() and hmac.compare_digest(digest, self._digest or "")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _host_name(authority: str) -> str | None:
    match = _AUTHORITY.fullmatch(authority.lower())
    return (match["bracketed"] or match["name"]) if match else None


def _allowed_name(text: str) -> str:
    name = _host_name(text)
    if name is None:
        raise InputError(f"--allow-host takes a host name such as plant.example.org, not {text!r}")
    return name


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return address.is_loopback if address else name == "localhost"
