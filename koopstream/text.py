"""Names and numbers made safe to print."""

import json
import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

UNIT_SIZES = {"d": 86_400, "h": 3600, "min": 60, "GHz": 1e9, "MHz": 1e6, "kHz": 1e3}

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
    for unit, least in (("d", 3), ("h", 2), ("min", 2)):
        if abs(seconds) >= least * UNIT_SIZES[unit]:
            return f"{seconds / UNIT_SIZES[unit]:,.1f} {unit}"
    return f"{seconds:.1f} s" if abs(seconds) >= 10 else f"{seconds:.3g} s"


def frequency_text(frequency: float, timed: bool = True) -> str:
    """A frequency such as "1.131 Hz" or, for a slow cycle, its period. Unless `timed`, it is in cycles a sample."""
    if not timed:
        return f"{_four_digits(1 / frequency)} samples" if frequency > 0 else "0 cycles a sample"
    if is_period(frequency):
        return duration_text(1 / frequency)
    unit = next((unit for unit in ("GHz", "MHz", "kHz") if frequency >= 0.99995 * UNIT_SIZES[unit]), "Hz")
    return f"{_four_digits(frequency / UNIT_SIZES.get(unit, 1))} {unit}"


def _four_digits(value: float) -> str:
    return f"{value:#.4g}".rstrip(".") if 0 < value < 9999 else f"{value:,.0f}"


def frequency_range_text(frequency: float, interval: tuple[float, float], timed: bool = True) -> str:
    """As `frequency_text`, with an interval in the same unit and to as many places: "1.131 Hz (1.129 to 1.133)"."""
    text = frequency_text(frequency, timed)
    shown, unit = text.split(" ", 1)
    if is_period(frequency, timed):
        ends = [1 / end / UNIT_SIZES.get(unit, 1) if end > 0 else math.inf for end in reversed(interval)]
    else:
        ends = [end / UNIT_SIZES.get(unit, 1) for end in interval]
    places = len(shown.partition(".")[2])
    return f"{text} ({ends[0]:,.{places}f} to {ends[1]:,.{places}f})"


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
