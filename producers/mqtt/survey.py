"""The first readings, from which the channels and the grid's step are chosen."""

import logging
from collections import defaultdict
from collections.abc import Sequence

import msgspec
import numpy as np

from koopstream.errors import InputError
from koopstream.ingest.timing import estimate_dt
from producers.mqtt.readings import Reading
from producers.tables.source import listed

log = logging.getLogger(__name__)

_FEWEST = 4  # readings of one channel that show its interval
_MOST = 100_000  # readings, at which the survey ends in any case
_PATIENCE = 5  # times `settle` that it waits for a topic or a channel that was named
_LONG_GAP = 5.0  # of a channel's intervals: a longer gap is not bridged
_LONGEST_NAME = 256


class Channel(msgspec.Struct, frozen=True, array_like=True):
    name: str
    topic: str
    key: str  # in the payload; "" for a bare number
    longest_gap: float  # seconds that may be bridged


class Plan(msgspec.Struct, frozen=True):
    """The stream's shape. The learner keeps it as a bookmark in JSON, so that a later run has the same."""

    step: float
    channels: tuple[Channel, ...]


class Survey:
    """Listens until no new channel has come for `settle` seconds, and some channel has shown its interval."""

    def __init__(
        self, filters: Sequence[str], columns: Sequence[str] | None, step: float | None, settle: float
    ) -> None:
        self.readings: list[Reading] = []
        self._columns, self._step, self._settle = columns, step, settle
        self._unheard = {each for each in filters if not {"+", "#", "$share"} & set(each.split("/"))}
        self._times: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
        self._last_news = 0.0

    def add(self, reading: Reading) -> None:
        self.readings.append(reading)
        self._unheard.discard(reading.topic)
        for key in reading.values:
            times = self._times[reading.topic, key]
            self._last_news = self._last_news if times else reading.arrival
            times.append(reading.time)

    def is_done(self, now: float) -> bool:
        if len(self.readings) >= _MOST:
            return True
        awaited = self._unheard or not set(self._columns or ()) <= set(self._names())
        shown = any(len(set(times[-64:])) >= _FEWEST for times in self._times.values())
        return shown and now - self._last_news >= self._settle * (_PATIENCE if awaited else 1)

    def _names(self) -> dict[str, tuple[str, str]]:
        """Every name by which a channel can be chosen: its topic and key, and its key alone if no other has that."""
        keys = defaultdict(list)
        for topic, key in self._times:
            keys[key].append(topic)
        short = {key: (topics[0], key) for key, topics in keys.items() if key and len(topics) == 1}
        return short | {_full_name(*source): source for source in self._times}

    def _chosen(self) -> dict[str, tuple[str, str]]:
        if self._columns:
            names = self._names()
            if absent := [name for name in self._columns if name not in names]:
                heard = listed(sorted(_full_name(*source) for source in self._times), 20)
                raise InputError(f"no reading of {listed(absent)} has come, only of {heard}; --settle waits longer")
            return {name: names[name] for name in self._columns}
        # K learns only from rows in which every channel has a value, so a one-off message must not become a channel.
        sources = sorted(source for source, times in self._times.items() if len(times) > 1)
        left_out = sorted(self._unheard | {_full_name(*source) for source in self._times.keys() - set(sources)})
        if left_out:
            log.warning("left out %s, with fewer than two readings so far; --settle waits longer", listed(left_out))
        one_topic = len({topic for topic, _ in sources}) == 1
        return {
            (key if one_topic and key else _full_name(topic, key))[-_LONGEST_NAME:]: (topic, key)
            for topic, key in sources
        }

    def plan(self) -> Plan:
        """The step is the one that was given, or else the interval of the fastest channel."""
        chosen = self._chosen()
        stamped = {reading.topic for reading in self.readings if reading.stamped}
        intervals = {name: _interval(self._times[source], source[0] in stamped) for name, source in chosen.items()}
        known = [interval for interval in intervals.values() if interval]
        if not chosen or not (known or self._step):
            raise InputError("the readings' times do not advance, so there is no grid to put them on")
        elapsed = [each.values["t"] for each in self.readings if "t" in each.values and not each.stamped]
        if len(elapsed) >= _FEWEST and (np.diff(elapsed) >= 0).all() and elapsed[-1] > elapsed[0]:
            log.warning('"t" rises steadily: if it is the time, give --time-column t')
        step = self._step or min(known)
        unknown = max([*known, self._settle, step])  # stands for the interval of a channel that was heard only once
        gaps = {name: max(_LONG_GAP * (interval or unknown), 2 * step) for name, interval in intervals.items()}
        return Plan(step, tuple(Channel(name, *source, gaps[name]) for name, source in chosen.items()))


def _full_name(topic: str, key: str) -> str:
    return f"{topic}/{key}" if key else topic


def _interval(times: list[float], stamped: bool) -> float | None:
    """Times of arrival jitter and come in bursts, so only their mean interval counts, and only to two digits."""
    if stamped:
        return estimate_dt(np.unique(times))
    steps = np.diff(np.sort(times))
    usual = steps[steps <= _LONG_GAP * np.quantile(steps, 0.9)] if len(steps) else steps
    return float(f"{usual.mean():.1e}") if usual.any() else None
