"""ZeroMQ addresses, checked before a socket sees them."""

import ipaddress
import re
import socket

from koopstream.errors import InputError

DEFAULT_ADDRESS = "tcp://127.0.0.1:5757"

_TCP = re.compile(r"tcp://(\[[0-9A-Fa-f:.]+\]|[\w.*-]+):(\d{1,5}|\*)", re.ASCII)


def checked(address: str, binding: bool = False) -> str:
    """`address` as ZeroMQ wants it. ZeroMQ itself would take port 99999 for another, or wait for ever on port 0."""
    if isinstance(address, str) and re.fullmatch(r"(ipc|inproc)://[^\0]+", address):
        return address
    match = _TCP.fullmatch(address) if isinstance(address, str) else None
    if match is not None:
        host, port = match.groups()
        wild = port == "*" or int(port) == 0
        if (wild or int(port) < 65536) and (binding or not (wild or "*" in host)):
            return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port}"
    raise InputError(f"{address!r} is not an address: write tcp://HOST:PORT, as in {DEFAULT_ADDRESS}, or ipc://PATH")


def needs_ipv6(address: str) -> bool:
    """Whether its host has only IPv6 addresses. With its IPv6 option on, ZeroMQ would never try a host's IPv4 one."""
    match = _TCP.fullmatch(address)
    if match is None or match[1].startswith("["):
        return match is not None
    try:
        families = {found[0] for found in socket.getaddrinfo(match[1], None, type=socket.SOCK_STREAM)}
    except (OSError, UnicodeError):  # ZeroMQ keeps trying, and a link asks again when it dials anew
        return False
    return families == {socket.AF_INET6}


def is_local(address: str) -> bool:
    """Whether only this machine can reach a socket bound there."""
    match = _TCP.fullmatch(checked(address, binding=True))
    if match is None:
        return True
    try:
        return ipaddress.ip_address(match[1].strip("[]")).is_loopback
    except ValueError:
        return False
