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
_SENSOR = re.compile(
    r"(?:tag|sensor|channel|variable|signal|metric|topic|param|parameter|point|measurement|quantity|series|entity|item"
    r"|field|key|name)(?: ?(?:name|id|no|number))?"
)
_SITE = re.compile(r"(?:id|device|station|node|meter|site|location|probe|unit|asset)(?: ?(?:name|id|no|number))?")
_VALUE = re.compile(r"(?:(?:tag|sensor|raw|measured|numeric) ?)?(?:value|val|reading|wert|valeur|valor)")
_QUALITY = re.compile(r"flags?|(?:.* )?(?:qc|qa|qf|(?:qc|qa|quality) ?(?:flag|code))")
_DATE_PARTS = {
    "year": "year|yyyy|yy|yr|jahr|année|año|年",
    "month": "month|mon|mo|mm|monat|mois|mes|月",
    "quarter": "quarter|qtr|q|quartal",
    "day": "day|dd|dy|da|day of month|tag|jour|día|dia|日",
    "day of year": "doy|day of year|jday|julian ?day|yday|day",
    "hour": "hours?|hh|hr|h|he|hour ending|stunde|heure|hora|时|時",
    "minute": "minutes?|min|mm|mn|mi|minuto|分",
    "second": "seconds?|secs?|ss|s|sekunde|秒",
    "millisecond": "milliseconds?|millis|millitm|msec|ms",
    "hhmm": "hhmm|hrmn|hour minute|hour|time|uhrzeit",
    "hhmmss": "hhmmss|time|uhrzeit",
    "packed": "(?:.* )?(?:date|datum|month|period|day)|year ?month|yyyymm(?:dd)?(?:hh)?(?:mm)?|ym",
}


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


def find(column: str | int, names: Sequence[str]) -> int | None:
    """The position of a column that is given by its name, by its position, or by its name in another case."""
    column = unicodedata.normalize("NFC", str(column))
    if column in names:
        return names.index(column)
    if column.isdecimal() and int(column) < len(names):
        return int(column)
    alike = [at for at, name in enumerate(names) if name.casefold() == column.casefold()]
    return alike[0] if len(alike) == 1 else None


def means_time(name: str) -> bool:
    return _TIME.fullmatch(_words(name)) is not None


def may_mean_time(name: str) -> bool:
    """Whether the name may mean the time. The values must then decide, as T is as often a temperature."""
    return abbreviates_time(name) or "time" in _words(name)


def abbreviates_time(name: str) -> bool:
    """Like `may_mean_time`, but not for a name such as "time left", which may well count down."""
    return _MAYBE_TIME.fullmatch(_words(name)) is not None


def may_mean_date_part(name: str, part: str) -> bool:
    return re.fullmatch(f"(?:{_DATE_PARTS[part]})(?: utc| lst)?", _words(name)) is not None


def means_sensor(name: str) -> bool:
    """Whether a column of this name usually says which quantity a row holds."""
    return _SENSOR.fullmatch(_words(name)) is not None


def may_mean_sensor(name: str) -> bool:
    return means_sensor(name) or _SITE.fullmatch(_words(name)) is not None


def means_value(name: str) -> bool:
    return _VALUE.fullmatch(_words(name)) is not None


def means_quality(name: str) -> bool:
    return _QUALITY.fullmatch(_words(name)) is not None


def may_count_rows(name: str) -> bool:
    return _COUNTER.fullmatch(_words(name)) is not None


def means_episode(name: str) -> bool:
    return _EPISODE.fullmatch(_words(name)) is not None


def time_unit(name: str, unit: str) -> float | None:
    """In seconds, if the units row or the end of the name gives one: time_ms, t [min], TimeMs."""
    for text in (
        _words(unit).partition(" since ")[0],
        _words(re.sub(r"(?i)^time(?:stamp)?(?!s$|stamp)", "time ", name)),
    ):
        for pattern, seconds in _SECONDS.items():
            if re.fullmatch(f"(?:.* )?{pattern}", text):
                return seconds
    return None


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))
