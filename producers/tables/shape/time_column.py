"""Which column holds the time, judged by its name and by its first values."""

from collections.abc import Sequence

import numpy as np

from koopstream.ingest.timing import estimate_dt, follows
from koopstream.learning.arrays import Array
from producers.tables import names
from producers.tables.clock.clock import within_range
from producers.tables.clock.groups import find_groups
from producers.tables.clock.stamps import runs_backwards
from producers.tables.source import HEAD_ROWS, Columns, Kind


def first_values(columns: Columns, at: int) -> Array:
    """The first values of a column, without the missing ones."""
    values = within_range(columns.head[:, at])
    return np.asarray(values[~np.isnan(values)])


def counts_rows(columns: Columns, at: int) -> bool:
    """Whether a column holds row numbers."""
    name = columns.names[at]
    if names.means_time(name) or names.may_mean_time(name) or len(columns.names) == 1:
        return False
    if at and not (name and names.may_count_rows(name)):
        return False
    values = first_values(columns, at)
    if names.may_count_rows(name):
        values = _without_doubles(_oldest_first(values))
    return steady_step(values) == 1 and bool(np.all(values % 1 == 0))


def likeliest(columns: Columns, free: Sequence[int], asked: Sequence[int]) -> int | None:
    """The one of the `free` columns that holds the time, if any. `asked` are those that the user wants as channels."""
    merit, at = max(((_merit(columns, at, at in asked), -at) for at in free), default=(0, 0))
    return -at if merit else None


def steady_step(values: Array) -> float | None:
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


def _merit(columns: Columns, at: int, asked: bool) -> float:
    """0 for a column that is not the time. Of those that may be, one that ticks with every row is the best."""
    name, kind, written = columns.names[at], columns.kinds[at], first_values(columns, at)
    if 2 * len(written) < len(columns.head):
        return 0
    if len(written) > 1 and not np.ptp(written):  # it may yet advance, after more rows than these
        return 0.5 * (len(written) > HEAD_ROWS / 2 and (names.means_time(name) or kind is not Kind.NUMBER))
    since_1970 = len(written) > 0 and written[0] > 6e8
    named = names.means_time(name) or kind is not Kind.NUMBER
    # A column such as "position" or "time left" may fall steadily, and must not turn the table round.
    values = _oldest_first(written) if named or since_1970 or not name or names.abbreviates_time(name) else written
    ticks = 10 * bool(len(values) < 2 or np.mean(np.diff(values) > 0) > 0.6)
    if named:
        return ticks + (4 if names.means_time(name) else 3)
    if names.may_mean_time(name):
        if name == "T" or values is not written:
            fits = steady_step(_without_doubles(values)) is not None or (name != "T" and ticks and since_1970)
        else:
            fits = _rises(values) and (bool(ticks) or names.abbreviates_time(name))
        if fits:
            return ticks + 2
    unexplained = not asked and (not name or at == 0 or since_1970) and len(columns.names) > 1
    epoch = not name and any(6e8 < values[0] * unit < 4e9 for unit in (1, 1e-3, 1e-6, 1e-9)) and _rises(values)
    packets = not name and at == 0 and len(values) > 50 and np.all(np.diff(values) > 0) and _in_packets(values)
    return ticks + 1 if unexplained and (steady_step(_without_doubles(values)) or epoch or packets) else 0


def _in_packets(values: Array) -> bool:
    return find_groups(values, np.empty((len(values), 0)), insist=True) is not None


def _rises(values: Array) -> bool:
    """Stamps may repeat and jitter, but they go far back only where a run starts again."""
    steps = np.diff(values)
    if np.sum(steps > 0) < min(3, len(steps)):
        return False
    back = (steps < 0) & (values[1:] > values[0])
    reach = min(16, len(values) // 8 + 1)
    return bool(back.sum() <= 0.02 * np.sum(steps != 0) or (reach > 4 and np.all(values[reach:] > values[:-reach])))


def _oldest_first(values: Array) -> Array:
    return values[::-1] if len(values) > 1 and runs_backwards(values) else values


def _without_doubles(values: Array) -> Array:
    """With each value that stands twice in a row taken once. Longer runs stay, as they are those of a slow signal."""
    repeats = np.diff(values, prepend=np.nan) == 0
    return values if np.any(repeats[1:] & repeats[:-1]) else values[~repeats]
