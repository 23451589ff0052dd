"""What the name of a column says about it."""

import re
import unicodedata
from collections.abc import Sequence

_SECONDS = {
    "ns": 1e-9,
    "(?:us|μs|usec|micros|microseconds?)": 1e-6,
    "(?:ms|msec|millis|milliseconds?)": 1e-3,
    "(?:s|secs?|seconds?)": 1.0,
    "(?:mins?|minutes?)": 60.0,
    "(?:h|hrs?|hours?)": 3600.0,
    "(?:d|days?)": 86400.0,
}
_UNIT = "|".join(_SECONDS)
_TIME = re.compile(
    r"(?:(?:elapsed|rel|relative|abs|absolute|unix|epoch|utc|local|gps|sim|sample|log|test|date) ?)?"
    r"(?:times?|time ?stamps?|date|datum|zeit|uhrzeit|temps|tiempo|fecha|tijd|czas|время|时间|時間|시간)"
    rf"(?: ?(?:utc|local|unix|epoch|elapsed))?(?:(?: in)? ?(?:{_UNIT}))?|(?:t|ts|elapsed|epoch|unix) (?:{_UNIT})"
)
_MAYBE_TIME = re.compile(
    r"t|ts|tt|stamp|clock|tout|x value|elapsed|epoch|unix|utc|secs?|seconds|ms|millis|micros|minutes|hours|days"
)
_COUNTER = re.compile(
    r"|#|unnamed \d+|i|k|n|no|nr|id|idx|index"
    r"|(?:row|line|sample|step|record|frame|scan|seq)s?(?: ?(?:no|nr|number|index|id))?"
)
_EPISODE = re.compile(r"(?:episode|trajectory|traj|trial|experiment)(?: ?(?:id|no|number))?|run ?id")


def distinct(names: Sequence[str]) -> list[str]:
    """The names as channels go by them: x3 for the nameless column 3, and flow#2 for a second flow."""
    taken: dict[str, None] = {}
    repeats: dict[str, int] = {}
    for position, written in enumerate(names):
        name = base = unicodedata.normalize("NFC", written) or f"x{position}"
        while name in taken:
            repeats[base] = repeats.get(base, 1) + 1
            name = f"{base}#{repeats[base]}"
        taken[name] = None
    return list(taken)


def means_time(name: str) -> bool:
    return _TIME.fullmatch(_words(name)) is not None


def may_mean_time(name: str) -> bool:
    """T is as often a temperature, so the values must decide."""
    words = _words(name)
    return _MAYBE_TIME.fullmatch(words) is not None or "time" in words


def may_count_rows(name: str) -> bool:
    return _COUNTER.fullmatch(_words(name)) is not None


def means_episode(name: str) -> bool:
    return _EPISODE.fullmatch(_words(name)) is not None


def time_unit(name: str, unit: str) -> float | None:
    """In seconds, if the units row or the end of the name gives one: time_ms, t [min], TimeMs."""
    for text in (_words(unit), _words(re.sub(r"(?i)^time(?:stamp)?(?!s$|stamp)", "time ", name))):
        for pattern, seconds in _SECONDS.items():
            if re.fullmatch(f"(?:.* )?{pattern}", text):
                return seconds
    return None


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))
