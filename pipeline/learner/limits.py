"""What a learner will take on. This module is light, as the flags are made from it."""

from dataclasses import dataclass, field, fields
from typing import Any

from koopstream.errors import InputError


def _limit(default: int, meaning: str, least: int = 1) -> Any:
    return field(default=default, metadata={"meaning": meaning, "least": least})


@dataclass(frozen=True)
class Limits:
    """What a `Learner` will take on. Each is checked before anything is allocated, and is `learn --max-NAME`.

    A client that would exceed one is refused, with the name of the flag. A stored stream is loaded whatever they are.

    Attributes:
        message_bytes: the bytes in one message, at least 1 MiB.
        channels: the channels of one stream.
        features: the features of one stream, which are K's columns.
        streams: the number of streams.
        memory: the bytes of all streams' state together, as estimated from their settings.
        producers: the producers that one stream remembers.
        subscribers: the subscribers at one time.

    Raises:
        ValueError: a limit is not a whole number, or is too small.

    >>> Limits(streams=100).streams
    100
    """

    message_bytes: int = _limit(16 << 20, "Bytes in one message.", least=1 << 20)
    channels: int = _limit(500_000, "Channels of one stream.")
    features: int = _limit(5_000, "Features of one stream.")
    streams: int = _limit(10_000, "Streams.")
    memory: int = _limit(8 << 30, "Bytes of all streams' state together.")
    producers: int = _limit(10_000, "Producers that one stream remembers.")
    subscribers: int = _limit(256, "Subscribers at one time.")

    def __post_init__(self) -> None:
        for each in fields(self):
            value, least = getattr(self, each.name), each.metadata["least"]
            if type(value) is not int or not least <= value < 2**53:
                raise InputError(f"the limit on {each.name} must be a whole number of at least {least}, not {value!r}")
