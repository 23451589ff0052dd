"""Readings from many topics, put in order of time and then on one grid."""

import logging
import math
from collections import Counter
from operator import attrgetter

import numpy as np

from koopstream.ingest.block import Block
from producers.mqtt.readings import Reading
from producers.mqtt.spikes import Spikes
from producers.mqtt.survey import Plan
from producers.tables.resampling import Resampler

log = logging.getLogger(__name__)

_LEAST_PATIENCE = 2.0  # seconds that the other topics wait for one that is silent
_MOST_PENDING = 100_000
_STEP_BACK = 8  # late readings in a row, which show that the clock has been set back
_MOST_NAMED = 20  # unknown channels that the log names


class Grid:
    """Takes readings as they arrive. A reading waits until every topic that is not silent has reached its time."""

    def __init__(self, plan: Plan, exact: bool = False) -> None:
        """With `exact`, every reading is interpolated as it is, even a code or an angle that wraps."""
        self._spikes = None if exact else Spikes(plan)
        self.counts: Counter[str] = Counter(dict.fromkeys(("late", "unknown_readings"), 0))
        self._plan, self._columns = plan, {(each.topic, each.key): at for at, each in enumerate(plan.channels)}
        self._patience = {each.topic: max(_LEAST_PATIENCE, each.longest_gap) for each in plan.channels}
        self._latest: dict[str, tuple[float, float]] = {}  # by topic, its last reading's time and arrival
        self._pending: list[Reading] = []
        self._late: list[Reading] = []
        self._released = -math.inf  # the time of the last reading that the resampler has been given
        self._resampler: Resampler | None = None
        self._ready: list[Block] = []
        self._named: set[tuple[str, str]] = set()

    def add(self, reading: Reading) -> None:
        unknown = [key for key in reading.values if (reading.topic, key) not in self._columns]
        for key in unknown:
            self._note_unknown(reading.topic, key)
        if len(unknown) < len(reading.values):
            self._queue(reading)

    def _queue(self, reading: Reading) -> None:
        if not self._latest:
            self._latest = dict.fromkeys(self._patience, (-math.inf, reading.arrival))
        if reading.time >= self._released - self._plan.step / 2:
            self._latest[reading.topic] = reading.time, reading.arrival
            self._pending.append(self._spikes.take_out(reading) if self._spikes else reading)
            self._late.clear()
            return
        self._late.append(reading)
        self.counts["late"] += 1
        if len(self._late) >= _STEP_BACK * len(self._patience):
            self._start_again()

    def _start_again(self) -> None:
        log.warning(
            "the readings' time has gone back by %.6g s: starting a new episode", self._released - self._late[0].time
        )
        self._ready = [self.flush()]
        late, self._late, self._latest, self._released = self._late, [], {}, -math.inf
        self.counts["late"] -= len(late)
        for reading in late:
            self._queue(reading)

    def _note_unknown(self, topic: str, key: str) -> None:
        self.counts["unknown_readings"] += 1
        if (topic, key) not in self._named and len(self._named) < _MOST_NAMED:
            self._named.add((topic, key))
            log.info("ignoring %s, which is not one of the stream's channels", f"{topic} {key}".strip()[:200])

    def rows(self, now: float) -> Block:
        """The rows that are settled at this time of arrival."""
        heard = [time for topic, (time, arrival) in self._latest.items() if now - arrival < self._patience[topic]]
        self._release(min(heard, default=math.inf) if len(self._pending) < _MOST_PENDING else math.inf)
        if not heard and self._resampler:
            self._ready.append(self._resampler.advance(math.inf))
        return self._taken()

    def flush(self) -> Block:
        """All the remaining rows. The next reading starts a new episode."""
        self._release(math.inf)
        if self._resampler:
            self._ready.append(self._resampler.flush())
        self._resampler, rows = None, self._taken()
        if self._spikes:
            self._spikes.forget()
        return rows

    def _release(self, until: float) -> None:
        due = sorted((each for each in self._pending if each.time <= until), key=attrgetter("time"))
        if not due:
            return
        self._pending = [each for each in self._pending if each.time > until]
        times, rows = np.unique([each.time for each in due], return_inverse=True)
        values = np.full((len(times), len(self._columns)), np.nan)
        for row, reading in zip(rows.tolist(), due, strict=True):
            for key, value in reading.values.items():
                if (column := self._columns.get((reading.topic, key))) is not None and not math.isnan(value):
                    values[row, column] = value
        if self._resampler is None:  # the grid begins at a reading, so that evenly stamped ones need no interpolation
            gaps = np.array([each.longest_gap for each in self._plan.channels])
            self._resampler = Resampler(self._plan.step, gaps, origin=float(times[0]))
        self._released = max(self._released, float(times[-1]))
        self._ready.append(self._resampler.feed(times, values))

    def _taken(self) -> Block:
        ready, self._ready = self._ready, []
        rows = Block.joined(ready) if ready else Block.of(np.empty((0, len(self._columns))))
        if self._spikes:
            self._spikes.put_back(rows)
        return rows
