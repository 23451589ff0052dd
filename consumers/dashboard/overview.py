"""The first page: the table of all streams, and the alarms of all streams."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from consumers.alarm_log import StreamAlarm
from consumers.dashboard import oscillations, summaries
from consumers.dashboard.past import Pasts, StreamPast
from consumers.status_store import StatusStore, StreamState
from koopstream.text import printable

MOST_LISTED = 100  # rows on one page of the table, and alarms in each of the two lists


@dataclass
class _Row:
    """One stream. What is dear to work out is left until the row is shown, or the table is sorted by it."""

    state: StreamState
    past: StreamPast | None
    condition: str

    @cached_property
    def words(self) -> str:
        alarms = " ".join(f"{alarm.kind} {alarm.severity}" for alarm in self.state.active_alarms)
        return f"{self.state.name} {self.condition} {alarms}".casefold()

    @cached_property
    def found(self) -> list[oscillations.Tracked]:
        return oscillations.tracked(self.state)

    @cached_property
    def weakest(self) -> oscillations.Tracked | None:
        return oscillations.weakest(self.state, self.found)

    @cached_property
    def trend(self) -> dict[str, Any] | None:
        if self.past is None or self.weakest is None:
            return None
        return oscillations.trend(oscillations.course(self.past, self.weakest, self.found))

    @cached_property
    def fields(self) -> dict[str, Any]:
        state, report = self.state, self.state.report
        return {
            "name": state.name,
            "label": printable(state.name),
            "condition": self.condition,
            "pairs": state.pairs,
            "severity": summaries.severity(state),
            "alarm": state.worst_alarm and printable(state.worst_alarm.kind),
            "analysed": report is not None and report.oscillations is not None,
            "oscillation": self.weakest and oscillations.described(state, self.weakest),
            "threshold": report and report.damping_threshold,
            "trend": self.trend,
            "relative_error": state.scores.relative_error,
            "against_persistence": summaries.against_persistence(state),
        }


_SORT_KEYS: dict[str, Callable[[_Row], float | None]] = {
    "frequency": lambda row: row.weakest.overall.frequency_hz if row.weakest else None,
    "damping": lambda row: row.weakest.current.damping_ratio if row.weakest else None,
    "trend": lambda row: row.trend["change"] if row.trend else None,
    "forecast": lambda row: row.state.scores.relative_error,
}


class Overview:
    """All streams at one moment. Every open page shares it, and takes its own selection."""

    def __init__(self, store: StatusStore, pasts: Pasts, now: float) -> None:
        self._store, self.made_at = store, now
        self._rows = [
            _Row(state, pasts.of(state.name), summaries.condition(state, now)) for state in store.worst_first(now)
        ]
        self._active = store.active_alarms()
        self._counts = {
            "total": len(self._rows),
            "conditions": Counter(row.condition for row in self._rows),
            "severities": Counter(alarm.severity for alarm in self._active),
        }

    def table(self, words: Sequence[str], sort: str, page: int, most: int = MOST_LISTED) -> dict[str, Any]:
        """One page of the streams that match all of `words`. `sort` names a column, with "-" in front to reverse it."""
        rows = _sorted(self._matching(words), sort.removeprefix("-"), sort.startswith("-"))
        first = MOST_LISTED * min(page, max(0, len(rows) - 1) // MOST_LISTED)
        listed = [row.fields for row in rows[first : first + most]]
        return {**self._counts, "matched": len(rows), "first": first, "page_size": MOST_LISTED, "streams": listed}

    def alarms(self, words: Sequence[str]) -> dict[str, Any]:
        """The active alarms of all streams, whatever the filter, and the latest alarms of the streams that match it."""
        names = {row.state.name for row in self._matching(words)}
        history = [alarm for alarm in self._history if alarm.stream in names or not words]
        return {"active": self._listed(self._active), "history": self._listed(history)}

    @cached_property
    def _history(self) -> list[StreamAlarm]:
        return self._store.alarm_history(100 * MOST_LISTED)

    def _matching(self, words: Sequence[str]) -> list[_Row]:
        return [row for row in self._rows if all(word in row.words for word in words)] if words else self._rows

    def _listed(self, alarms: list[StreamAlarm]) -> list[dict[str, Any]]:
        return [summaries.alarm_fields(alarm, self._store.streams.get(alarm.stream)) for alarm in alarms[:MOST_LISTED]]


def _sorted(rows: list[_Row], column: str, reverse: bool) -> list[_Row]:
    """`rows` come worst first, and equal rows stay in that order. Rows that lack the figure come last either way."""
    if column == "name":
        return sorted(rows, key=lambda row: row.state.name.casefold(), reverse=reverse)
    if column not in _SORT_KEYS:
        return rows[::-1] if reverse else rows

    def key(row: _Row) -> float:
        value = _SORT_KEYS[column](row)
        return math.inf if value is None or math.isnan(value) else -value if reverse else value

    return sorted(rows, key=key)
