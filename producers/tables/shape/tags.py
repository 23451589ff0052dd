"""Whether a table is in long format, with a row for each reading, and which sensors it then holds."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.learning.arrays import Array
from producers.tables import names
from producers.tables.clock.clock import within_range
from producers.tables.source import Columns, Kind, Rows

MOST_TAGS = 10_000


def tag_name(tag: Any) -> str:
    """The name of a sensor, which a file of numbers gives as a float. It is empty for none."""
    if isinstance(tag, float):
        return f"{tag:.15g}" if np.isfinite(tag) else ""
    return unicodedata.normalize("NFC", str(tag))


def numbered(tags: NDArray[Any]) -> tuple[list[str], NDArray[np.intp]]:
    """The distinct names among the tags, and each row's position in that list."""
    labels = np.nan_to_num(tags, nan=np.inf).tolist() if tags.dtype.kind == "f" else tags.tolist()
    distinct: dict[str, int] = {}  # one name may be spelled in two ways
    numbers = {label: distinct.setdefault(tag_name(label), len(distinct)) for label in dict.fromkeys(labels)}
    return list(distinct), np.fromiter(map(numbers.__getitem__, labels), np.intp, len(labels))


def takes_turns(columns: Columns, at: int, stamps: Array, values: Array) -> bool:
    """Whether the first rows show that column `at` names sensors that take turns, and not the state of one sensor.

    `stamps` and `values` are those of the same rows, (m,).
    """
    name = columns.names[at]
    if columns.kinds[at] is Kind.TEXT and at in columns.labels:
        labels = np.array(columns.labels[at], dtype=object)
    elif columns.kinds[at] is Kind.NUMBER and names.may_mean_sensor(name) and not np.any(columns.head[:, at] % 1 > 0):
        labels = columns.head[:, at]
    else:
        return False
    stamped = np.isfinite(stamps)
    (found, tags), stamps, values = numbered(labels[stamped]), stamps[stamped], values[stamped]
    if not 2 <= len(found) <= len(tags) / 2:
        return False
    order = np.argsort(tags, kind="stable")
    own = np.diff(tags[order]) == 0  # of the steps in that order, those from a sensor's reading to its next
    steps, own_steps, turns = np.abs(np.diff(stamps)), np.abs(np.diff(stamps[order]))[own], np.diff(tags) != 0
    if np.mean(turns & (steps == 0)) > 0.1 and np.mean(own_steps == 0) < 0.1:
        return True
    if names.means_sensor(name) and columns.kinds[at] is Kind.TEXT and turns.mean() > 0.25:
        return True
    with np.errstate(invalid="ignore", over="ignore"):
        mixed, apart = np.abs(np.diff(values))[turns], np.abs(np.diff(values[order]))[own]
    mixed, apart = mixed[np.isfinite(mixed)], apart[np.isfinite(apart)]
    smoother = len(mixed) > 3 and len(apart) > 3 and np.median(apart) < 0.8 * np.median(mixed)
    cyclic = np.mean(tags[len(found) :] == tags[: -len(found)]) > 0.9 and turns.mean() > 0.9
    # Sensors are read together or in a fixed cycle. The states of one sensor come in even steps, at any time.
    together = np.mean(steps[turns] < 0.3 * steps.mean()) > 0.15
    return bool(smoother and turns.mean() > 0.05 and (cyclic or together))


@dataclass
class Census:
    """The sensors of a table in long format, from a pass over its rows."""

    spans: dict[str, tuple[int, float, float]] = field(default_factory=dict)  # its values, and its first and last stamp
    rises: bool = False  # some stamp is later than the one before
    falls: bool = False
    shared: int = 0  # the rows whose sensor is another than that of the row before, while their stamp is the same
    turns: int = 0  # all rows whose sensor is another
    rows: int = 0

    @classmethod
    def of(cls, pieces: Iterable[Rows]) -> "Census":
        """The count stops once there are more than `MOST_TAGS` sensors."""
        census, last = cls(), None
        for rows in pieces:
            rows = replace(rows, stamps=within_range(rows.stamps))
            rows = rows[np.flatnonzero(rows.sound() & ~np.isnan(rows.stamps).all(axis=1))]
            if not len(rows):
                continue
            last = last or rows[:1]
            steps = np.diff(rows.stamps, axis=0, prepend=last.stamps)
            turns = rows.tags != np.concatenate([last.tags, rows.tags[:-1]])
            census.rises |= bool(np.any(np.fmin.reduce(steps, axis=1) > 0))
            census.falls |= bool(np.any(np.fmax.reduce(steps, axis=1) < 0))
            census.shared += int(np.sum(turns & (steps == 0).any(axis=1)))
            census.turns, census.rows, last = census.turns + int(turns.sum()), census.rows + len(rows), rows.tail(1)
            census._add(rows)
            if len(census.spans) > MOST_TAGS:
                break
        return census

    @property
    def concurrent(self) -> bool:
        """Whether several sensors were read over the same time, and not one after the other."""
        several = 1 < len(self.spans) <= min(MOST_TAGS, self.rows / 3)
        return several and ((self.rises and self.falls) or self.shared > 1 or self.turns > 0.1 * self.rows)

    def sensors(self) -> list[str]:
        """Their names in natural order, so that the channels do not depend on which sensor reported first."""

        def natural(name: str) -> list[str | int]:
            return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]{1,18})", name))]

        return sorted(self.spans, key=natural)

    def _add(self, rows: Rows) -> None:
        found, tags = numbered(rows.tags)
        stamps, valued = np.fmin.reduce(rows.stamps, axis=1), np.isfinite(rows.values).any(axis=1)
        firsts, lasts = np.full(len(found), np.inf), np.full(len(found), -np.inf)
        np.minimum.at(firsts, tags[valued], stamps[valued])
        np.maximum.at(lasts, tags[valued], stamps[valued])
        for name, count, first, last in zip(found, np.bincount(tags, valued), firsts, lasts, strict=True):
            if name:
                known = self.spans.get(name, (0, first, last))
                self.spans[name] = (known[0] + int(count), min(known[1], first), max(known[2], last))
