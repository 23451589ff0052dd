"""A subscription that lasts through a broker's restarts, in a thread of its own."""

import logging
import ssl
import threading
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from koopstream.errors import InputError, require
from producers.mqtt.address import PASSWORD_VARIABLE, Address

log = logging.getLogger(__name__)

_KEEPALIVE_SECONDS = 15
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.1, 2.0
_BACKLOG_SECONDS = 1.0  # after a session is resumed, in which messages may have waited at the broker
_MOST_WAITING, _MOST_WAITING_BYTES = 200_000, 64 << 20


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrival: float  # seconds since 1970
    delayed: bool  # it may be much older than its arrival


class Client:
    """Use it in a `with` block, and call `receive`. It asks for QoS 1, and for a session that the broker keeps."""

    def __init__(self, address: Address, filters: Sequence[str], client_id: str) -> None:
        mqtt = require("paho.mqtt.client", "mqtt", "Reading from MQTT")
        for each in filters:
            _check_filter(each)
        self.counts: Counter[str] = Counter(
            dict.fromkeys(("retained", "redelivered", "overflowed", "reconnections"), 0)
        )
        self._address, self._filters = address, filters
        self._paho = paho = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id, clean_session=False)
        if address.username:
            paho.username_pw_set(address.username, address.password)
        if address.tls:
            paho.tls_set_context(address.tls)
        paho.on_connect, paho.on_subscribe, paho.on_message = self._connected, self._subscribed, self._arrived
        self._waiting: list[Message] = []
        self._waiting_bytes = 0
        self._news = threading.Condition()
        self._last_with_id: dict[int, int] = {}  # by packet id, a hash of the last message that had it
        self._backlog_until = 0.0
        self._ever_subscribed = False
        self._trouble = self._refusal = ""
        self._failure: Exception | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._thread.join(_LAST_RETRY_SECONDS)  # it may be stuck in a connection attempt

    def receive(self, timeout: float) -> list[Message]:
        """The messages that have arrived, after waiting at most so long for one. Raises what ended the subscription."""
        with self._news:
            if not self._waiting:
                self._news.wait(timeout)
            messages, self._waiting, self._waiting_bytes = self._waiting, [], 0
        if self._failure and not messages:
            raise self._failure
        return messages

    def _run(self) -> None:
        pause = _FIRST_RETRY_SECONDS
        try:
            while not self._closed.is_set():
                reason = self._stay_connected()
                if not self._trouble:
                    pause = _FIRST_RETRY_SECONDS
                if reason != self._trouble and not self._closed.is_set():
                    log.warning("the broker at %s %s; trying again", self._address, reason)
                self._trouble = reason
                self._closed.wait(pause)
                pause = min(2 * pause, _LAST_RETRY_SECONDS)
        except Exception as error:  # `receive` raises it in the main thread
            self._failure = error
        finally:
            self._paho.disconnect()

    def _stay_connected(self) -> str:
        """Returns why the connection has ended or failed."""
        self._refusal = ""
        try:
            self._paho.connect(self._address.host, self._address.port, _KEEPALIVE_SECONDS)
        except ssl.SSLCertVerificationError as error:
            return self._fail_at_first(f"has a certificate that is not trusted ({error.verify_message}): see --tls-ca")
        except OSError as error:
            hint = ": does it use TLS on that port?" if isinstance(error, ssl.SSLError | ConnectionResetError) else ""
            return f"cannot be reached ({error.strerror or error}){hint}"
        while not self._closed.is_set() and not self._paho.loop(0.1):
            pass
        if self._refusal or self._ever_subscribed:
            return self._refusal or "has closed the connection"
        return "closes the connection at once: it may need mqtts://, or a client's certificate"

    def _fail_at_first(self, reason: str) -> str:
        """At the start, the reason is the user's to mend. Later it may pass, as when a broker is being set up anew."""
        if not self._ever_subscribed:
            raise InputError(f"the broker at {self._address} {reason}")
        return reason

    def _connected(self, paho: Any, _data: object, flags: Any, reason: Any, _properties: object) -> None:
        if reason == "Server unavailable":
            self._refusal = "is not available"
        elif reason.is_failure:
            remedy = f"see --username, and {PASSWORD_VARIABLE} or --password-file"
            self._refusal = self._fail_at_first(f"has refused the connection ({reason}): {remedy}")
        else:
            self._backlog_until = time.monotonic() + _BACKLOG_SECONDS if flags.session_present else 0.0
            paho.subscribe([(each, 1) for each in self._filters])

    def _subscribed(self, _paho: object, _data: object, _id: int, reasons: list[Any], _properties: object) -> None:
        if refused := [each for each, reason in zip(self._filters, reasons, strict=False) if reason.is_failure]:
            raise InputError(f"the broker at {self._address} has refused a subscription to {', '.join(refused)}")
        log.info("subscribed to %s at %s", ", ".join(self._filters), self._address)
        self.counts["reconnections"] += self._ever_subscribed
        self._ever_subscribed, self._trouble = True, ""

    def _arrived(self, _paho: object, _data: object, message: Any) -> None:
        arrival, content = time.time(), hash((message.topic, message.payload))
        if message.retain:
            self.counts["retained"] += 1
        elif message.dup and self._last_with_id.get(message.mid) == content:
            self.counts["redelivered"] += 1
        elif len(self._waiting) >= _MOST_WAITING or self._waiting_bytes >= _MOST_WAITING_BYTES:
            if not self.counts["overflowed"]:
                log.warning("dropping messages, as the learner is behind or away")
            self.counts["overflowed"] += 1
        else:
            self._last_with_id[message.mid] = content
            with self._news:
                delayed = message.dup or time.monotonic() < self._backlog_until
                self._waiting.append(Message(message.topic, message.payload, arrival, delayed))
                self._waiting_bytes += len(message.payload)
                self._news.notify()


def _check_filter(text: str) -> None:
    levels = text.split("/")
    misplaced = "#" in levels[:-1] or any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    if misplaced or not text or not text.isprintable() or len(text.encode()) > 65535:
        raise InputError(f"{text!r} is not a topic filter: + stands for one whole level, and # for all the last ones")
