"""Where a broker is, and how to be let in."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from koopstream.errors import InputError

PASSWORD_VARIABLE = "KOOPSTREAM_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FORM = "the broker must be given as mqtt://HOST[:PORT], or mqtts://HOST[:PORT] for TLS"


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: ssl.SSLContext | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtt' if self.tls is None else 'mqtts'}://{host}:{self.port}"

    @classmethod
    def of(
        cls,
        url: str,
        username: str | None = None,
        password_file: Path | None = None,
        tls_ca: Path | None = None,
        tls_cert: Path | None = None,
        tls_key: Path | None = None,
    ) -> "Address":
        """From the command's arguments. No error repeats the URL, which may hold a secret by mistake."""
        try:
            parts = urlsplit(url)
            port = parts.port or _PORTS[parts.scheme]
            (parts.hostname or "").encode("idna")
        except (ValueError, KeyError):
            raise InputError(_FORM) from None
        if parts.password is not None:
            raise InputError(
                f"other users can see a password in the URL: put it in {PASSWORD_VARIABLE}, or give --password-file"
            )
        if parts.scheme not in _PORTS or not parts.hostname or parts.path.strip("/") or parts.query or parts.fragment:
            raise InputError(f"{_FORM}; topics go in --topic")
        if parts.scheme == "mqtt" and (tls_ca or tls_cert or tls_key):
            raise InputError("the --tls options need an mqtts:// address")
        username = username or (unquote(parts.username) if parts.username else None)
        if password_file and not username:
            raise InputError("a password needs a user name: give --username")
        tls = _tls_context(tls_ca, tls_cert, tls_key) if parts.scheme == "mqtts" else None
        return cls(parts.hostname, port, tls, username, _password(password_file) if username else None)


def _password(path: Path | None) -> str | None:
    if path is None:
        return os.environ.get(PASSWORD_VARIABLE)
    try:
        return path.read_text("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise InputError(f"{path} must hold the password as UTF-8 text") from None


def _tls_context(authority: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    """It checks the broker's certificate and name, against `authority` or else the system's authorities."""
    if key and not certificate:
        raise InputError("--tls-key needs --tls-cert")
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError as error:
        raise InputError(f"{authority} holds no certificate in PEM form") from error
    try:
        if certificate:
            context.load_cert_chain(certificate, key, password="")  # so that it never prompts for one
    except ssl.SSLError as error:
        raise InputError(
            "--tls-cert and --tls-key must be a certificate and its unencrypted key, in PEM form"
        ) from error
    return context
