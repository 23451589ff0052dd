"""From messages to readings with a time, less the bad payloads and the duplicates."""

import logging
from collections import Counter, OrderedDict
from typing import NamedTuple

from koopstream.clients.rate_limited_log import RateLimitedLog
from koopstream.errors import InputError
from producers.mqtt.client import Message
from producers.mqtt.payloads import parse

log = logging.getLogger(__name__)

_REMEMBERED = 20_000  # messages with a time of their own, among which a duplicate is recognised


class Reading(NamedTuple):
    time: float  # in seconds
    topic: str
    values: dict[str, float]  # as in a `Payload`
    arrival: float  # seconds since 1970
    stamped: bool  # the time is the payload's own


class Decoder:
    def __init__(self, time_key: str | None = None) -> None:
        self.counts: Counter[str] = Counter(dict.fromkeys(("messages", "bad_payloads", "duplicates", "stale"), 0))
        self._time_key, self._log = time_key, RateLimitedLog(log)
        self._seen: OrderedDict[int, None] = OrderedDict()
        self._offset = 0.0  # of the payloads' clock from ours, so that messages with and without a time share a grid

    def decode(self, message: Message) -> Reading | None:
        """None for a message that gives no new reading."""
        self.counts["messages"] += 1
        try:
            values, time = parse(message.payload, self._time_key)
        except InputError as error:
            self.counts["bad_payloads"] += 1
            self._log.warn(f"skipped a message on {message.topic[:200]}: {error}")
            return None
        if time is None and message.delayed:
            self.counts["stale"] += 1
            return None
        if time is None:
            return Reading(message.arrival + self._offset, message.topic, values, message.arrival, False)
        if (content := hash((message.topic, message.payload))) in self._seen:
            self.counts["duplicates"] += 1
            return None
        self._seen[content] = None
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
        self._offset = time - message.arrival
        return Reading(time, message.topic, values, message.arrival, True)
