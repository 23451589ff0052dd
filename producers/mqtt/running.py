"""One run of `produce mqtt`, from the subscription to the learner."""

import hashlib
import logging
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import msgspec

from koopstream.errors import InputError
from koopstream.wire.messages import LONGEST_BOOKMARK
from producers.mqtt.address import Address
from producers.mqtt.client import Client
from producers.mqtt.grid import Grid
from producers.mqtt.readings import Decoder, Reading
from producers.mqtt.survey import Plan, Survey
from producers.outlet import Outlet
from producers.sending import Sending
from producers.tables.source import counted, listed

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.05
_BOOKMARK_SECONDS = 10.0  # between two, so that a learner that has lost its state soon has the plan again


@dataclass(frozen=True)
class Options:
    filters: Sequence[str]
    columns: Sequence[str] | None = None
    time_key: str | None = None
    step: float | None = None
    settle: float = 2.0
    client_id: str | None = None


def run(address: Address, options: Options, settings: dict[str, Any], sending: Sending) -> None:
    """Send the topics' readings until `sending` is stopped."""
    with sending.outlet(_default_stream(options.filters)) as outlet:
        source = _digest(
            address.host, address.port, sorted(options.filters), options.columns, options.step, options.time_key
        )
        client_id = (
            options.client_id
            or f"koopstream-{_digest(socket.gethostname(), sending.address, outlet.sent.stream, source)}"
        )
        with Client(address, options.filters, client_id) as client:
            relay = _Relay(client, Decoder(options.time_key), outlet, f"mqtt-{source}")
            try:
                relay.run(options, settings, resume=not sending.drop)
            finally:
                outlet.sent.source = relay.counts()
    if troubles := [f"{name.replace('_', ' ')}: {count:,}" for name, count in outlet.sent.source.items() if count]:
        log.info("%s", "; ".join(troubles))


class _Relay:
    def __init__(self, client: Client, decoder: Decoder, outlet: Outlet, producer_id: str) -> None:
        self._client, self._decoder, self._outlet, self._id = client, decoder, outlet, producer_id
        self._grid: Grid | None = None

    def counts(self) -> dict[str, int]:
        return {**self._decoder.counts, **self._client.counts, **(self._grid.counts if self._grid else {})}

    def run(self, options: Options, settings: dict[str, Any], resume: bool) -> None:
        outlet, readings = self._outlet, list[Reading]()
        while not (readings or outlet.stop.is_set()):  # so that a broker's refusal shows even if no learner is there
            readings = self._receive()
        plan = self._earlier_plan() if resume and readings else None
        if plan is None:
            plan, readings = self._survey(options, readings)
        if plan is None:
            return
        names = [channel.name for channel in plan.channels]
        log.info("%s (%s), on a grid of %g s", counted(len(names), "channel"), listed(names), plan.step)
        self._grid = grid = Grid(plan, exact=bool(settings.get("raw") or settings.get("keep_outliers")))
        outlet.open(channels=names, dt=plan.step, settings=settings, producer_id=self._id, allow_missing=True)
        bookmark, marked_at = msgspec.json.encode(plan), -_BOOKMARK_SECONDS
        while True:
            # A clock read before the messages are fetched, as sending may have taken long while the learner was away.
            stopped, now = outlet.stop.is_set(), time.time()
            for reading in readings + self._receive():
                grid.add(reading)
            rows, readings = grid.flush() if stopped else grid.rows(now), []
            due = len(rows) and len(bookmark) <= LONGEST_BOOKMARK and now - marked_at >= _BOOKMARK_SECONDS
            outlet.send(rows, bookmark if due else None, whole=True)
            marked_at = now if due else marked_at
            if stopped:
                return

    def _receive(self) -> list[Reading]:
        decoded = map(self._decoder.decode, self._client.receive(_POLL_SECONDS))
        return [reading for reading in decoded if reading is not None]

    def _earlier_plan(self) -> Plan | None:
        """A sensor that is down just now must not change the channels of a stream that exists."""
        for name, _, bookmark in self._outlet.known_producers():
            if name == self._id and bookmark:
                with suppress(msgspec.DecodeError):
                    return msgspec.json.decode(bookmark, type=Plan)
        return None

    def _survey(self, options: Options, readings: list[Reading]) -> tuple[Plan | None, list[Reading]]:
        """If the command is stopped meanwhile, there is a plan only if the readings so far give one."""
        survey = Survey(options.filters, options.columns, options.step, options.settle)
        while True:
            stopped, now = self._outlet.stop.is_set(), time.time()
            for reading in readings + self._receive():
                survey.add(reading)
            readings = []
            if stopped:
                with suppress(InputError):
                    return survey.plan(), survey.readings
                return None, []
            if survey.is_done(now):
                return survey.plan(), survey.readings


def _default_stream(filters: Sequence[str]) -> str:
    """The last level that all the filters share before any wildcard, such as "pump" for plant/pump/+."""
    name = "mqtt"
    for level, *others in zip(*(each.split("/") for each in filters), strict=False):
        if level in ("+", "#") or set(others) - {level}:
            break
        name = level or name
    return name


def _digest(*facts: object) -> str:
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:12]
