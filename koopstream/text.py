"""Names and numbers made safe to print."""

import json
import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

_FIRST_DATE = 1e8  # seconds since 1970, in 1973: a live stream's smaller times are taken to be elapsed seconds


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot drive a terminal or forge a log line."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with None for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def json_line(value: Any) -> str:
    """Strict JSON on one line."""
    return json.dumps(plain(value), allow_nan=False)


def duration_text(seconds: float) -> str:
    """A span of time in the unit that a person would choose, such as "24.0 h"."""
    for unit, length, least in (("d", 86_400, 3), ("h", 3600, 2), ("min", 60, 2)):
        if abs(seconds) >= least * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.3g} s"


def frequency_text(frequency: float, timed: bool = True) -> str:
    """A frequency such as "1.131 Hz" or, for a slow cycle, its period. Unless `timed`, it is in cycles a sample."""
    if not timed:
        return f"{1 / frequency:.4g} samples" if frequency > 0 else "0 cycles a sample"
    if 0 < frequency < 0.05:
        return duration_text(1 / frequency)
    for unit, size in (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)):
        if frequency >= size:
            return f"{frequency / size:.4g} {unit}"
    return f"{frequency:.4g} Hz"


def is_period(frequency: float, timed: bool = True) -> bool:
    """Whether `frequency_text` gives this frequency as a period."""
    return frequency > 0 and (not timed or frequency < 0.05)


def is_date(time: float) -> bool:
    """Whether a live sample's time is in seconds since 1970, rather than in seconds from some start."""
    return _FIRST_DATE <= time < 1e11


def date_text(time: float, utc_offset: float | None = None) -> str:
    """Seconds since 1970 as an ISO date. With a `utc_offset` in seconds, it is that zone's, and says so."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(1000 * time))
    moment = (
        moment.replace(tzinfo=None) if utc_offset is None else moment.astimezone(timezone(timedelta(0, utc_offset)))
    )
    return moment.isoformat(" ", "milliseconds" if moment.microsecond else "seconds")
