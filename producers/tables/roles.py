"""Which column is what: the channels, the time stamps, the episodes, and those to leave out."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.ingest.timing import estimate_dt, follows
from koopstream.learning.arrays import Array
from producers.tables import names
from producers.tables.clock import within_range
from producers.tables.options import TableOptions
from producers.tables.source import Columns, Kind, Selection, counted, listed, quoted

_MOST_SEARCHED = 1000  # among more columns than this, some smooth one would pass for a clock by chance


class Roles:
    """The user's choices and, for the rest, what the first rows suggest. `label` starts each error."""

    def __init__(self, label: str, columns: Columns, options: TableOptions) -> None:
        self._label, self._columns = label, columns
        self.names = names.distinct(columns.names)
        self._positions = {name: position for position, name in enumerate(self.names)}
        self.left_out: dict[str, list[str]] = defaultdict(list)  # names, by the reason
        self._searched = range(len(self.names) if len(self.names) <= _MOST_SEARCHED else 1)
        self._asked = [self.position(column) for column in options.columns or ()]
        episode = self._episode(options.episode_column)
        free = [at for at in self._searched if at != episode]
        counters = [at for at in free if at not in self._asked and self._counts_rows(at)]
        time = self._time(options.time_column, [at for at in free if at not in counters])
        self.counts_rows = bool(counters) and not time  # row numbers stand in for stamps: they too show gaps
        if self.counts_rows:
            time = (counters.pop(0),)
        taken = {*time} if episode is None else {*time, episode}
        self.selection = Selection(self._channels(taken, counters), time, episode)

    def position(self, column: str | int) -> int:
        """Of a column given by its name or its position."""
        column = unicodedata.normalize("NFC", str(column))
        if column in self._positions:
            return self._positions[column]
        if column.isdecimal() and int(column) < len(self.names):
            return int(column)
        alike = [at for at, name in enumerate(self.names) if name.casefold() == column.casefold()]
        if len(alike) != 1:
            raise InputError(f"{self._label} has no column {quoted(column)}; its columns are {listed(self.names, 40)}")
        return alike[0]

    def _values(self, at: int) -> Array:
        """The first values of a column, without the missing ones."""
        values = within_range(self._columns.head[:, at])
        return np.asarray(values[~np.isnan(values)])

    def _episode(self, given: str | None) -> int | None:
        if given is not None:
            return self.position(given)
        named = (at for at in self._searched if names.means_episode(self.names[at]) and at not in self._asked)
        return next(named, None)

    def _counts_rows(self, at: int) -> bool:
        name = self._columns.names[at]
        if names.means_time(name) or names.may_mean_time(name) or len(self.names) == 1:
            return False
        if at and not (name and names.may_count_rows(name)):
            return False
        values = self._values(at)
        return _steady_step(values) == 1 and bool(np.all(values % 1 == 0))

    def _time(self, given: str | None, free: Sequence[int]) -> tuple[int, ...]:
        kinds = self._columns.kinds
        if given is not None:
            at = self.position(given)
            if kinds[at] in (Kind.TEXT, Kind.EMPTY):
                raise InputError(f"{self._label}: the column {quoted(self.names[at])} holds neither numbers nor dates")
        else:
            merit, at = max(((self._merit(at), -at) for at in free), default=(0, 0))
            if not merit:
                return ()
            at = -at
        whole_days = (at for at in free if kinds[at] is Kind.DATE and not np.any(self._values(at) % 86400 > 0))
        day = next(whole_days, None)
        clock = next((at for at in free if kinds[at] is Kind.CLOCK), None)
        return (day, clock) if day is not None and clock is not None and at in (day, clock) else (at,)

    def _merit(self, at: int) -> float:
        """0 for a column that is not the time. Of those that may be, one that ticks with every row is the best."""
        name, kind, values = self._columns.names[at], self._columns.kinds[at], self._values(at)
        if 2 * len(values) < len(self._columns.head) or (len(values) > 1 and not np.ptp(values)):
            return 0
        advancing = float(np.mean(np.diff(values) > 0)) if len(values) > 1 else 1.0
        ticks = 10 * (advancing > 0.6)
        if names.means_time(name):
            return ticks + 4
        if kind is not Kind.NUMBER:
            return ticks + 3
        if names.may_mean_time(name):
            # Stamps may jitter, but they go back only where a run starts again.
            back = np.diff(values) <= 0
            restarts = values[1:][back] <= values[0]
            rising = back.sum() - restarts.sum() <= 0.02 * len(values)
            if ticks and rising and (name != "T" or _steady_step(values)):
                return 12
        since_1970 = len(values) > 0 and values[0] > 6e8
        unexplained = at not in self._asked and (not name or at == 0 or since_1970) and len(self.names) > 1
        return 11 if unexplained and _steady_step(values) else 0

    def _channels(self, taken: set[int], counters: Sequence[int]) -> NDArray[np.intp]:
        if self._asked:
            chosen = [at for at in self._asked if at not in taken]
            self._check(chosen)
        else:
            reasons = self._reasons(taken, counters)
            chosen = [at for at in range(len(self.names)) if at not in taken and at not in reasons]
            for at, reason in reasons.items():
                if at not in taken and (self._columns.names[at] or self._columns.kinds[at] is not Kind.EMPTY):
                    self.left_out[reason].append(self.names[at])
        if not chosen:
            reasons_given = "".join(f"; {listed(found)}: {why}" for why, found in self.left_out.items())
            raise InputError(f"{self._label} has no column of numbers to learn from{reasons_given}")
        return np.array(chosen, dtype=np.intp)

    def _check(self, chosen: Sequence[int]) -> None:
        if len(set(chosen)) < len(chosen):
            raise InputError("--columns names a column twice")
        for at in chosen:
            if self._columns.kinds[at] in (Kind.DATE, Kind.CLOCK):
                raise InputError(f"{self._label}: the column {quoted(self.names[at])} holds dates, so it is no channel")

    def _reasons(self, taken: set[int], counters: Sequence[int]) -> dict[int, str]:
        """Why each column that is no channel is not."""
        columns, reasons = self._columns, dict.fromkeys(counters, "row numbers")
        finite = np.isfinite(columns.head)
        filled = np.asarray(finite.any(axis=0))
        rows = counted(len(columns.head), "row")
        for at, kind in enumerate(columns.kinds):
            if kind is Kind.TEXT:
                reasons[at] = "not numeric"
            elif kind in (Kind.DATE, Kind.CLOCK) or (at in self._searched and names.means_time(self.names[at])):
                reasons[at] = "dates or times"
            elif not filled[at]:
                reasons[at] = f"empty in the first {rows}"
        # A column with next to no values would cost every pair.
        pairs = (finite[1:] & finite[:-1]).sum(axis=0)
        most = np.delete(pairs, [*reasons, *taken]).max(initial=0)
        for sparse in np.flatnonzero(pairs < 0.02 * most).tolist():
            reasons.setdefault(sparse, f"mostly empty in the first {rows}")
        return reasons

    def ramps(self) -> list[str]:
        """The channels that look like time stamps, in a table that seems to have none."""
        if self._asked or self.selection.time or len(self.names) > _MOST_SEARCHED:
            return []
        return [self.names[at] for at in self.selection.channels if _steady_step(self._values(at))]


def _steady_step(values: Array) -> float | None:
    """The step of values that rise as only a clock does: evenly but for rounding, missing rows and fresh starts."""
    step = estimate_dt(values) if len(values) >= 4 and np.mean(values[1:] > values[:-1]) >= 0.6 else None
    if step is None:
        return None
    steps = np.diff(values) / step
    steps = steps[(steps >= 0) | (values[1:] > values[0])]
    if np.mean(follows(values, None, step)[1:]) < 0.6:
        return None
    # A slow signal too rises evenly for a while, so a short look must be exact.
    slack = 0.05 if len(values) >= 50 else 1e-6
    on_beat = np.abs(steps - np.maximum(1, np.round(steps))) <= slack
    if np.mean(on_beat) < 0.98:
        return None
    drift = np.cumsum(np.where(np.abs(steps - 1) <= slack, steps - 1, 0))
    return step if np.ptp(drift) <= (0.1 if on_beat.all() and np.all(steps < 1.5) else 1) else None
