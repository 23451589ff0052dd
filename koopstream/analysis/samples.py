"""What a user hands to `Analyzer.update` (arrays, dicts, pandas objects) as values, names and times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, real

_LONGEST_SAMPLE = 512  # a longer first vector is taken to be one channel's signal
_TIME_NAMES = "time", "timestamp"


@dataclass(frozen=True)
class Times:
    seconds: Array  # NaN where a row has no time
    dated: bool = False  # whether they count from 1970
    utc_offset: float | None = None  # of the last row, if the dates have a zone


@dataclass(frozen=True)
class Samples:
    values: Array  # (rows, columns)
    names: tuple[str, ...] | None
    times: Times | None


def read_samples(given: Any, times: Any, channels: Sequence[str] | None) -> Samples:
    """`channels` are the stream's, once they are known. pandas objects are told by their form, with no import."""
    stamps, index = None if times is None else read_times(times), None
    if hasattr(given, "columns") and hasattr(given, "iloc"):
        given, index = _frame_columns(given), given.index
    elif hasattr(given, "iloc"):
        given, index = _series_columns(given, channels)
    elif isinstance(given, np.ndarray | np.void) and given.dtype.names:
        given = {name: given[name] for name in given.dtype.names}
    elif isinstance(given, list) and given and all(isinstance(row, Mapping) for row in given):
        given = {name: [row.get(name) for row in given] for name in dict.fromkeys(key for row in given for key in row)}
    names = None
    if isinstance(given, Mapping):
        columns = dict(given)
        for name in _time_columns(columns, channels):
            column = columns.pop(name)
            stamps = stamps or read_times(column)
        values = _stacked(columns)
        # pandas numbers the columns that have no name.
        names = None if list(columns) == list(range(len(columns))) else tuple(map(str, columns))
    else:
        values = _as_rows(_numbers(given, "rows"), stamps, channels)
    stamps = stamps or _index_times(index)
    if stamps and len(stamps.seconds) != len(values):
        raise InputError(f"there are {len(stamps.seconds):,} times for {len(values):,} rows")
    return Samples(values, names, stamps)


def read_times(given: Any) -> Times:
    """Seconds, dates or durations, as one value or as many."""
    if hasattr(given, "to_timestamp") and hasattr(given, "freq"):  # periods, such as months
        given = given.to_timestamp()
    if getattr(getattr(given, "dtype", None), "tz", None) is not None:
        dates = getattr(given, "array", given)
        known = dates[~dates.isna()]
        offset = known[-1].utcoffset().total_seconds() if len(known) else None
        return Times(read_times(dates.tz_convert(None)).seconds, True, offset)
    stamps = np.atleast_1d(np.asarray(given))
    if stamps.ndim != 1:
        raise InputError(f"times must be one value for each row, not an array of shape {stamps.shape}")
    if stamps.dtype.kind == "M":
        return Times((stamps - np.datetime64(0, "s")).astype("m8[us]") / np.timedelta64(1, "s"), True)
    if stamps.dtype.kind == "m":
        return Times(stamps / np.timedelta64(1, "s"))
    if stamps.dtype.kind in "OU" and len(stamps) and isinstance(stamps[0], date | str):
        moments = [_moment(each) for each in stamps.tolist()]
        seconds = np.array([each.replace(tzinfo=each.tzinfo or UTC).timestamp() for each in moments])
        zone = moments[-1].utcoffset()
        return Times(seconds, True, None if zone is None else zone.total_seconds())
    if stamps.dtype.kind == "O" and all(isinstance(each, timedelta) for each in stamps):
        return Times(np.array([each.total_seconds() for each in stamps]))
    return Times(_numbers(stamps, "times"))


def _moment(value: object) -> datetime:
    try:
        return datetime.fromisoformat(value.isoformat() if isinstance(value, date) else str(value))
    except ValueError:
        raise InputError(f"the time {value!r} is neither a number of seconds nor an ISO date") from None


def _frame_columns(frame: Any) -> dict[Any, Any]:
    columns = dict(frame.items())
    if len(columns) < len(frame.columns):
        raise InputError("two columns have the same name")
    return columns


def _series_columns(series: Any, channels: Sequence[str] | None) -> tuple[Any, Any]:
    """A Series is one sample if its index holds names, as a row of a DataFrame does. Otherwise it is one channel."""
    labelled = len(series) and all(isinstance(label, str) for label in series.index[:2])
    if labelled or (channels and len(channels) > 1):
        return dict(series.items()), series.name if isinstance(series.name, datetime | timedelta | float) else None
    return {0 if series.name is None else series.name: series}, series.index


def _index_times(index: Any) -> Times | None:
    """An index of whole numbers or of text only labels the rows."""
    if isinstance(index, datetime | timedelta | float):
        return read_times(index)
    kind = getattr(getattr(index, "dtype", None), "kind", "")
    return read_times(index) if kind in ("M", "m", "f") or hasattr(index, "freq") else None


def _time_columns(columns: Mapping[Any, Any], channels: Sequence[str] | None) -> list[Any]:
    return [name for name, column in columns.items() if str(name) not in (channels or ()) and _is_time(name, column)][
        :1
    ]


def _is_time(name: object, column: Any) -> bool:
    if str(name).lower() in _TIME_NAMES or isinstance(column, date):
        return True
    if getattr(getattr(column, "dtype", None), "kind", "") in ("M", "m"):
        return True
    if name != "t" or np.ndim(column) != 1 or len(column) < 3:
        return False
    steps = np.diff(_numbers(column, "the column 't'"))  # "t" may also be a temperature
    return bool(steps.min() > 0 and np.median(steps) < 1.5 * steps.min())


def _stacked(columns: Mapping[Any, Any]) -> Array:
    arrays = [np.atleast_1d(_numbers(column, f"the channel {name!r}")) for name, column in columns.items()]
    if not arrays:
        raise InputError("the rows have no channel")
    if any(array.ndim != 1 or len(array) != len(arrays[0]) for array in arrays):
        raise InputError("the channels must all be one number, or all be equally many numbers")
    return np.column_stack(arrays)


def _numbers(given: Any, what: str) -> Array:
    """As doubles, with NaN for what is None, masked or pandas' NA."""
    if isinstance(given, np.ndarray) and np.ma.isMaskedArray(given):
        return np.where(np.ma.getmaskarray(given), np.nan, real(np.ma.getdata(given), what))
    try:
        array = np.asarray(given)
    except ValueError:
        raise InputError(f"{what} must be a regular array of real numbers") from None
    if array.dtype.kind == "O":
        absent = [item is None or type(item).__name__ == "NAType" for item in array.flat]
        array = np.where(np.reshape(absent, array.shape), np.nan, array)
    return real(array, what)


def _as_rows(values: Array, times: Times | None, channels: Sequence[str] | None) -> Array:
    if values.ndim > 2:
        raise InputError(f"rows must be a sample or a (rows, channels) array, not of shape {values.shape}")
    if values.ndim == 2:
        return values
    if not values.size:
        return values.reshape(0, len(channels or "1"))
    looks_like_a_signal = len(times.seconds) > 1 if times else values.size > _LONGEST_SAMPLE
    one_channel = len(channels) == 1 if channels else looks_like_a_signal
    return values.reshape(-1, 1) if one_channel else values.reshape(1, -1)
