"""The samples round each alarm. An excerpt is posted at once, and again as the samples after the alarm arrive."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from consumers.predictor.description import Description
from consumers.predictor.recent_rows import ROWS_AFTER, ROWS_BEFORE, RecentRows, breaks_in
from consumers.report import Excerpt

_MOST_CHANNELS = 16
_MOST_OPEN = 20  # a failure that takes hundreds of sensors at once gets excerpts for the first of them


@dataclass
class _Open:
    row: int  # at which the alarm was raised
    columns: list[int]  # of the recent rows
    posted_to: int = 0  # the row before which the last posted version ended


class ExcerptRecorder:
    """The excerpts of one stream that are not yet complete."""

    def __init__(self, recent: RecentRows) -> None:
        self._recent = recent
        self._after = recent.capacity * ROWS_AFTER // (ROWS_BEFORE + ROWS_AFTER)
        self._open: dict[str, _Open] = {}  # by the alarm's id

    @property
    def has_grown(self) -> bool:
        return any(each.posted_to < self._recent.end for each in self._open.values())

    def start(self, id: str, row: int, position: int | None) -> None:
        """Begin an excerpt round this row. A wide stream keeps the channels nearest to the one at `position`."""
        recent = self._recent
        if len(self._open) < _MOST_OPEN and recent.begin <= row < recent.end:
            nearest = np.argsort(np.abs(np.array(recent.positions) - (position or 0)), kind="stable")[:_MOST_CHANNELS]
            self._open[id] = _Open(row, sorted(nearest.tolist(), key=recent.positions.__getitem__))

    def due(self, description: Description, grown: bool = False) -> list[tuple[str, Excerpt]]:
        """The excerpts that are new or complete, each with its alarm's id; with `grown`, all that have new rows."""
        found = []
        for id, each in list(self._open.items()):
            stop = min(each.row + self._after, self._recent.end)
            complete = stop == each.row + self._after
            if complete or not each.posted_to or (grown and each.posted_to < stop):
                found.append((id, self._cut(each, stop, complete, description)))
                each.posted_to = stop
            if complete:
                del self._open[id]
        return found

    def state(self) -> dict[str, Any]:
        return {"open": [{"id": id, **asdict(each)} for id, each in self._open.items()]}

    def restore(self, state: Mapping[str, Any]) -> None:
        self._open = {each["id"]: _Open(each["row"], each["columns"], each["posted_to"]) for each in state["open"]}

    def _cut(self, wanted: _Open, stop: int, complete: bool, description: Description) -> Excerpt:
        recent = self._recent
        start = max(recent.begin, wanted.row + self._after - recent.capacity)
        rows, positions = recent.between(start, stop), [recent.positions[column] for column in wanted.columns]
        has_units = len(description.units) == len(description.channels)
        return Excerpt(
            channels=tuple(description.channels[position] for position in positions),
            positions=tuple(positions),
            values=rows.values[:, wanted.columns],
            times=rows.times.copy(),
            alarm_row=wanted.row - start,
            complete=complete,
            breaks=breaks_in(rows),
            set_aside=recent.set_aside_between(start, stop, positions),
            dt=description.dt,
            units=tuple(description.units[position] for position in positions) if has_units else (),
        )
