"""What a source's rows held that could not be used as it came, for the log and the JSON."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from koopstream.learning.arrays import Array
from koopstream.text import date_text, is_date

_EXAMPLES = 5  # readings that are named
_NAMES = 8  # channels that one sentence lists


class Reading(NamedTuple):
    """One value that was set aside."""

    row: int  # counted from 0
    time: float  # NaN where the row has none
    channel: int
    value: float


def _time_text(time: float) -> str:
    return date_text(time) if is_date(time) else f"{time:.10g} s"


@dataclass
class Counts:
    rows: int = 0
    incomplete: int = 0  # rows that came with a missing value
    outliers: int = 0  # rows in which a reading was set aside
    by_channel: Counter[int] = field(default_factory=Counter)  # readings that were set aside
    examples: list[Reading] = field(default_factory=list)  # the first few of those
    angles: dict[int, float] = field(default_factory=dict)  # the period of each channel that is unwrapped

    def note_set_aside(self, set_aside: Array, times: Array) -> None:
        """Count the readings of a block, before its rows are counted. `set_aside` is as in `Batch`."""
        rows, channels = set_aside[:, :2].T.astype(np.intp)
        self.outliers += len(np.unique(rows))
        self.by_channel.update(channels.tolist())
        for row, channel, value in set_aside[: _EXAMPLES - len(self.examples)].tolist():
            self.examples.append(Reading(self.rows + int(row), float(times[int(row)]), int(channel), value))

    def add(self, later: "Counts") -> None:
        """Take in the counts of the rows that follow these."""
        room = _EXAMPLES - len(self.examples)
        self.examples += [each._replace(row=each.row + self.rows) for each in later.examples[:room]]
        self.rows += later.rows
        self.incomplete += later.incomplete
        self.outliers += later.outliers
        self.by_channel.update(later.by_channel)
        self.angles.update(later.angles)

    def notes(self, channels: Sequence[str], time_text: Callable[[float], str] = _time_text) -> list[str]:
        """Sentences for the log. Rows are counted from 0, as `--rows` counts them."""
        found = []
        if total := self.by_channel.total():
            named = [
                f"{channels[each.channel]} = {each.value:.10g} in row {each.row}"
                + (f" (at {time_text(each.time)})" if math.isfinite(each.time) else "")
                for each in self.examples
            ]
            more = f", and {total - len(named):,} more" if total > len(named) else ""
            found.append(
                f"set aside {total:,} bad reading{'s' if total > 1 else ''}: {', '.join(named)}{more}. "
                "To learn from every reading, give --keep-outliers"
            )
        for period in sorted(set(self.angles.values())):
            names = [channels[at] for at, each in sorted(self.angles.items()) if each == period]
            more = f" and {len(names) - _NAMES:,} more" if len(names) > _NAMES else ""
            unit = "degrees" if period == 360 else "radians"
            found.append(f"unwrapped as angles in {unit}: {', '.join(names[:_NAMES])}{more}")
        return found

    def facts(self, channels: Sequence[str]) -> dict[str, Any]:
        """The fields for a command's JSON."""
        return {
            "outliers": self.outliers,
            "outliers_by_channel": {channels[at]: count for at, count in sorted(self.by_channel.items())},
            "first_outliers": [{**each._asdict(), "channel": channels[each.channel]} for each in self.examples],
            "angles": [channels[at] for at in sorted(self.angles)],
        }

    def state(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "incomplete": self.incomplete,
            "outliers": self.outliers,
            "by_channel": np.array(list(self.by_channel.items()), dtype=np.float64).reshape(-1, 2),
            "examples": np.array(self.examples, dtype=np.float64).reshape(-1, 4),
            "angles": np.array(list(self.angles.items()), dtype=np.float64).reshape(-1, 2),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self.rows, self.incomplete, self.outliers = (int(state[name]) for name in ("rows", "incomplete", "outliers"))
        self.by_channel = Counter({int(at): int(count) for at, count in state["by_channel"].tolist()})
        self.examples = [Reading(int(row), time, int(at), value) for row, time, at, value in state["examples"].tolist()]
        self.angles = {int(at): period for at, period in state["angles"].tolist()}
