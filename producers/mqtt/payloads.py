"""The readings in a message: one number, or the numbers of a JSON object, which may also give their time."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from koopstream.errors import InputError
from koopstream.text import is_date

_LARGEST_BYTES = 1 << 20
_TIME_KEYS = ("time", "timestamp", "time_stamp", "ts", "datetime")  # in any case
_SWITCH = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
_NO_VALUE = {"null", "none", "unavailable", "unknown"}
_LATEST_SECONDS = 1e11  # since 1970; a larger time is in milli-, micro- or nanoseconds


class Payload(NamedTuple):
    values: dict[str, float]  # by key, with "/" between nested ones and "" for a bare number; only finite ones
    time: float | None  # in seconds


def parse(payload: bytes, time_key: str | None = None) -> Payload:
    """Raises `InputError` for a bad payload. The reason never repeats it, as a topic may carry anything."""
    if len(payload) > _LARGEST_BYTES:
        raise InputError(f"it is over {_LARGEST_BYTES:,} bytes")
    try:
        text = payload.decode("utf-8-sig").strip(" \t\r\n\0")
        fields = dict(_flattened(json.loads(text, parse_int=float))) if text.startswith("{") else {"": text.strip('"')}
    except (ValueError, RecursionError):
        raise InputError("it is neither a number nor a JSON object") from None
    named = next((name for name in fields if name.lower() in _TIME_KEYS), None)
    key = time_key or named or ("t" if _is_date(fields.get("t")) else None)  # "t" is as often a temperature
    time = _seconds(fields.pop(key)) if key is not None and key in fields else None
    numbers = {name: number for name, value in fields.items() if (number := _number(value)) is not None}
    if not numbers:
        raise InputError("it holds no number")
    return Payload({name: number for name, number in numbers.items() if math.isfinite(number)}, time)


def _flattened(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        else:
            yield prefix + name, value


def _number(value: Any) -> float | None:
    """NaN for a value that says it is missing, and None for one that is no reading at all."""
    if isinstance(value, bool | float):
        return float(value)
    if value is None or (isinstance(value, str) and value.lower() in _NO_VALUE):
        return math.nan
    if isinstance(value, str) and "_" not in value:
        with suppress(ValueError):
            return _SWITCH[value.lower()] if value.lower() in _SWITCH else float(value)
    return None


def _is_date(value: Any) -> bool:
    try:
        return is_date(_seconds(value))
    except InputError:
        return False


def _seconds(value: Any) -> float:
    """From a number, or from an ISO 8601 date, which is in UTC unless it gives its offset."""
    time = None if isinstance(value, bool) else _number(value)
    if time is None and isinstance(value, str):
        with suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(value)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    for unit in (1, 1e3, 1e6, 1e9):
        if time is not None and abs(time) < unit * _LATEST_SECONDS:
            return time / unit
    raise InputError("its time is neither a number nor an ISO 8601 date")
