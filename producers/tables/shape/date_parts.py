"""A date that is spread over several columns, or packed into the digits of one number."""

from collections.abc import Iterator, Sequence

import numpy as np

from koopstream.ingest.timing import estimate_dt, follows
from koopstream.learning.arrays import Array
from producers.tables import names
from producers.tables.clock.clock import DAY
from producers.tables.clock.stamps import runs_backwards
from producers.tables.decode import calendar
from producers.tables.decode.calendar import CLOCK, DATE, NUMBER, PACKED
from producers.tables.source import Columns, Kind

Stamping = dict[str, int]  # the column of each part, with those of the day before those of the time of day

IN_ORDER = ("year", "month", "day", "hour", "minute", "second", "millisecond")
_DAYS = (IN_ORDER[:3], ("year", "day of year"), IN_ORDER[:2], ("year", "quarter"))
_TIMES = (*(IN_ORDER[3:stop] for stop in (7, 6, 5, 4)), (CLOCK, "millisecond"), (CLOCK,), ("hhmm",), ("hhmmss",))


def alone(columns: Columns, at: int) -> Stamping:
    """For stamps that are this one column."""
    return {{Kind.DATE: DATE, Kind.CLOCK: CLOCK}.get(columns.kinds[at], NUMBER): at}


def find_stamping(columns: Columns, free: Sequence[int], single: int | None, insist: bool) -> Stamping:
    """The parts among the `free` columns that make the evenest clock, or else the `single` likeliest column alone.

    With `insist`, that column must be among the parts.
    """
    best = {} if single is None else alone(columns, single)
    # Parts must do better than a column of whole dates or a named clock. Against any other column, as well will do.
    firm = single is not None and (DATE in best or names.means_time(columns.names[single]))
    score = _evenness(stamps_of(columns, best)) if best else 0.0
    for stamping in _candidates(columns, free):
        within = single in stamping.values()
        if stamping == best or (insist and not within):
            continue
        evenness = _evenness(stamps_of(columns, stamping))
        named = any(columns.names[at] for at in stamping.values())
        if PACKED in stamping:
            named = names.may_mean_date_part(columns.names[stamping[PACKED]], PACKED)
        natural = {DATE, CLOCK} >= set(stamping) or PACKED in stamping
        wins_ties = named and within and natural if within or firm else not best or len(stamping) > len(best)
        if evenness > (0 if named or (firm and within) else 0.7) and (
            evenness > score or (evenness == score and wins_ties)
        ):
            best, score, firm, single = stamping, evenness, True, single if insist else None
    return best


def stamps_of(columns: Columns, stamping: Stamping) -> Array:
    """The stamps of the first rows, (m,)."""
    found = [columns.head[:, [at]] for at in stamping.values()]
    return calendar.stamps(list(stamping), found, len(columns.head))[:, 0]


def _candidates(columns: Columns, free: Sequence[int]) -> Iterator[Stamping]:
    """The ways to make stamps from these columns, those with more parts before those with fewer."""
    for day in _days(columns, free):
        repeats = not day or _repeats(columns, day)
        for parts in _TIMES if repeats or len(day) > 1 else ():
            stamping = _extended(columns, free, day, parts)
            if stamping and (day or len(parts) > 1):
                # Where each row has a day of its own, a column such as "min" that varies is no part of the time.
                added = columns.head[:, [stamping[part] for part in parts]]
                if repeats or (columns.names[stamping[parts[0]]] and np.all(added == added[0])):
                    yield stamping
        if day:
            yield day


def _days(columns: Columns, free: Sequence[int]) -> Iterator[Stamping]:
    for at in free:
        values, name = columns.head[:, at], columns.names[at]
        first = next(iter(values[np.isfinite(values)]), np.nan)
        if columns.kinds[at] is Kind.DATE and not np.any(np.nan_to_num(values) % DAY):
            yield {DATE: at}
        elif columns.kinds[at] is Kind.NUMBER:
            may_be_packed = first >= 1700 and (_is_named(columns, at, PACKED) or not name or at == 0)
            if may_be_packed and _is_valid(columns, {PACKED: at}):
                yield {PACKED: at}
            if _is_named(columns, at, "year") or (not name and 1900 <= first < 2100 and first % 1 == 0):
                yield from filter(None, (_extended(columns, free, {"year": at}, parts[1:]) for parts in _DAYS))
                before = [each for each in (at - 2, at - 1) if each in free and not columns.names[each]]
                for parts in (("day", "month"), ("month", "day")) if len(before) == 2 else ():
                    if _is_valid(columns, stamping := {**dict(zip(parts, before, strict=True)), "year": at}):
                        yield stamping
    yield {}


def _extended(columns: Columns, free: Sequence[int], stamping: Stamping, parts: Sequence[str]) -> Stamping | None:
    """With a column for each of these parts: the nearest of the right name or, without names, the next one."""
    stamping = dict(stamping)
    for part in parts:
        last = next(reversed(stamping.values()), -1)
        for at in sorted(set(free) - set(stamping.values()), key=lambda at: (at < last, abs(at - last))):
            adjacent = bool(stamping) and at == last + 1 and not columns.names[at] and DATE not in stamping
            adjacent &= part != "quarter"
            if part == CLOCK:
                fits = columns.kinds[at] is Kind.CLOCK
            else:
                fits = columns.kinds[at] is Kind.NUMBER and (adjacent or _is_named(columns, at, part))
                # A nameless column is a part only while the stamps still repeat, or if it is the 0 of whole hours.
                if fits and adjacent and "hour" in stamping:
                    fits = _repeats(columns, stamping) or not columns.head[:, at].any()
            if fits and _is_valid(columns, {**stamping, part: at}):
                stamping[part] = at
                break
        else:
            return None
    return stamping


def _repeats(columns: Columns, stamping: Stamping) -> bool:
    """Whether these parts leave many rows with the stamp of the row before."""
    return bool(np.sum(np.diff(stamps_of(columns, stamping)) == 0) > 0.25 * (len(columns.head) - 1))


def _is_named(columns: Columns, at: int, part: str) -> bool:
    name = columns.names[at]
    return bool(name) and (names.may_mean_date_part(name, part) or (part == PACKED and names.means_time(name)))


def _is_valid(columns: Columns, stamping: Stamping) -> bool:
    """Whether the parts make a date in all but a stray one of the rows that have them all."""
    filled = np.asarray(np.isfinite(columns.head[:, list(stamping.values())]).all(axis=1))
    invalid = np.isnan(stamps_of(columns, stamping)[filled])
    return bool(2 * filled.sum() > len(filled) and invalid.mean() <= 0.002)


def _evenness(stamps: Array) -> float:
    """The share of the rows that are one step after the row before."""
    stamps = stamps[::-1] if runs_backwards(stamps) else stamps
    step = estimate_dt(stamps)
    return float(np.mean(follows(stamps, None, step)[1:])) if step else 0.0
