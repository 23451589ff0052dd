"""The sampling interval that an instrument or a script wrote down beside its data."""

import re
from collections.abc import Iterable, Iterator, Sequence

_INTERVAL = (
    r"(?:sampl(?:e|ing)|horizontal|time) ?(?:interval|period|step|increment)|sampl(?:e|ing) ?time|[xt] ?inc(?:rement)?"
    r"|increment|delta ?[xt]|dt|ts|wf increment|h ?resolution"
)
_RATE = r"(?:sampl(?:e|ing)|scan) ?(?:rate|freq|frequency)|fs|srate"
_KEY = re.compile(rf"(?:(?P<interval>{_INTERVAL})|{_RATE})(?: (?:in )?(?P<unit>.+))?")
_VALUE = re.compile(r"\+?(?P<number>\d*[.,]?\d+(?:[eE][-+]?\d+)?) ?(?P<unit>[^\d\s]*)")
_ASSIGNMENT = re.compile(r"([^:=]+)[:=](.+)")
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}
_SECONDS |= {"min": 60.0, "minutes": 60.0, "h": 3600.0}
_HERTZ = re.compile(r"(?:([kmg]?)(?:hz|sa?[/ ]s|sps|samples[/ ]s))?")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


def is_setting(name: str) -> bool:
    """Whether this names a sampling interval or a sampling rate."""
    return interval(name, "1") is not None


def interval(name: str, value: str) -> float | None:
    """The interval in seconds, if a setting such as "Sample rate (kHz)" with the value "2.5" gives one."""
    key = _KEY.fullmatch(" ".join(re.findall(r"[^\W_]+", name.casefold())))
    written = _VALUE.fullmatch(value.strip())
    if not key or not written or re.fullmatch(r"[1-9]\d{0,2},\d{3}", written["number"]):  # 1,000 may be 1 or 1000
        return None
    number, unit = float(written["number"].replace(",", ".")), written["unit"].casefold() or key["unit"] or ""
    if not 1e-100 < number < 1e100:
        return None
    if key["interval"]:
        return number * _SECONDS[unit] if unit in _SECONDS else None
    hertz = _HERTZ.fullmatch(unit)
    return 1 / (number * _PREFIXES[hertz[1] or ""]) if hertz else None


def agreed_interval(settings: Iterable[tuple[str, str]]) -> float | None:
    """The interval that these names and values give, unless they contradict each other."""
    found = [seconds for name, value in settings if (seconds := interval(name, value))]
    return found[0] if found and max(found) < 1.01 * min(found) else None


def declared_interval(lines: Sequence[Sequence[str]]) -> float | None:
    """The interval in a grid of cells, where a value stands in its name's cell, to the right of it or below it."""

    lines = [
        re.split(r"[;\t]|,(?<!\d,)", cells[0]) if len(cells) == 1 else cells for cells in lines
    ]  # above one column

    def settings() -> Iterator[tuple[str, str]]:
        for cells, below in zip(lines, [*lines[1:], []], strict=False):
            for text in {*cells, " ".join(cells)}:
                if assignment := _ASSIGNMENT.fullmatch(text):
                    yield assignment[1], assignment[2]
            for at, name in enumerate(cells):
                right = [*cells[at + 1 : at + 3], "", ""]
                if _VALUE.fullmatch(right[0]):
                    unit = right[1].casefold()
                    yield name, right[0] + (unit if unit in _SECONDS or _HERTZ.fullmatch(unit) else "")
                elif at < len(below):
                    yield name, below[at]

    return agreed_interval(settings())
