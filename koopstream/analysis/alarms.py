"""What an alarm says."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Alarm:
    kind: Literal["oscillation", "change"]
    sample: int  # at which it was raised, counting all that the analyst has observed from 0
    message: str  # one line; it may quote a channel's name, so print it as untrusted text
    details: dict[str, float | str]  # oscillation: frequency_hz, damping_ratio, channel; change: rise, channel
