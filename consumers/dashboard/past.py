"""Each stream's longer past, collected from its reports: envelopes of the samples, and the oscillations' estimates."""

import math
from collections.abc import Sequence

import numpy as np

from consumers.dashboard.pyramid import Pyramid
from consumers.dashboard.timeline import row_times
from consumers.report import Report, ReportedOscillation
from consumers.status_store import StatusStore
from koopstream.learning.arrays import Array

ENVELOPE_BYTES = 128 << 20  # for all streams together
ESTIMATE_BYTES = 64 << 20
ESTIMATE_COLUMNS = ("frequency", "frequency_low", "frequency_high", "damping", "damping_low", "damping_high")
SAME_FREQUENCY = 0.12  # an estimate this close to an oscillation's frequency, relatively, may be of that oscillation
_FOLLOWED = 4  # oscillations kept for each moment


class StreamPast:
    """What the reports on one stream have shown so far. `share` is its part of the memory of all streams."""

    def __init__(self, report: Report, share: float) -> None:
        self.report = report
        self.time = -math.inf  # of the newest row
        self._channels = _channels(report)
        # An envelope's row holds its first time, its last time, each channel's minimum and each channel's maximum.
        self._envelopes = Pyramid(2 + 2 * len(self._channels), _merge_envelopes, int(share * ENVELOPE_BYTES))
        self._estimates = Pyramid(1 + _FOLLOWED * len(ESTIMATE_COLUMNS), _first, int(share * ESTIMATE_BYTES))
        self.take(report)

    @property
    def nbytes(self) -> int:
        return self._envelopes.nbytes + self._estimates.nbytes

    @property
    def kept(self) -> dict[str, float]:
        """How far back each kind of record reaches, in the units of the time axis."""
        starts = {"samples": self._envelopes.start, "estimates": self._estimates.start}
        return {name: 0.0 if start is None else self.time - start for name, start in starts.items()}

    def fits(self, report: Report) -> bool:
        return _channels(report) == self._channels

    def limit(self, share: float) -> None:
        self._envelopes.limit(int(share * ENVELOPE_BYTES))
        self._estimates.limit(int(share * ESTIMATE_BYTES))

    def take(self, report: Report) -> None:
        self.report, times = report, row_times(report)
        if not len(times) or not np.isfinite(times[-1]):
            return
        if times[-1] < self.time:  # the source has started over, or its clock was set back
            self.time = float(np.nextafter(times[0], -np.inf))
            self._envelopes.rewind(times[0])
            self._estimates.rewind(times[0])
        new = times > np.maximum.accumulate(np.concatenate([[self.time], times[:-1]]))
        if new.any():
            values = all_recent(report)[new]
            self._envelopes.extend(np.column_stack([times[new], times[new], values, values]))
            self.time = float(times[new][-1])
        row, before = _estimates_row(self.time, report.recent_oscillations), self._estimates.newest[-1:, 1:]
        if before.tobytes() != row[:, 1:].tobytes():
            self._estimates.extend(row)

    @np.errstate(all="ignore")
    def envelope(self, span: float, columns: Sequence[int]) -> tuple[Array, Array, Array]:
        """The last `span` of these columns of `all_recent`, as times (n,), minima and maxima (n, columns).

        A row of NaN stands wherever samples are missing between two others.
        """
        rows = self._envelopes.since(self.time - span)
        if len(rows) > 2:
            rows = _with_holes(rows, 2 * float(np.median(np.diff(rows[:, 0]))))
        lows = 2 + np.array(columns, dtype=np.intp)
        return rows[:, 0] / 2 + rows[:, 1] / 2, rows[:, lows], rows[:, lows + len(self._channels)]

    @np.errstate(all="ignore")
    def course(self, frequency: float, rivals: Sequence[float], span: float) -> Array:
        """One oscillation's estimates in the last `span`, as rows of the time and then `ESTIMATE_COLUMNS`.

        An estimate is taken for this oscillation if it is near `frequency`, and no nearer to one of the other
        oscillations' frequencies in `rivals`. Where there was none, the row holds NaN.
        """
        rows = self._estimates.since(self.time - span)
        if len(rows) and rows[-1, 0] < self.time:  # the newest estimates still stand
            rows = np.vstack([rows, [self.time, *rows[-1, 1:]]])
        estimates = rows[:, 1:].reshape(len(rows), _FOLLOWED, len(ESTIMATE_COLUMNS))
        distances = np.abs(estimates[:, :, :1] - np.array([frequency, *rivals]))
        ours = (distances.argmin(axis=2) == 0) & (distances[:, :, 0] <= SAME_FREQUENCY * frequency)
        chosen = estimates[np.arange(len(rows)), np.where(ours, distances[:, :, 0], np.inf).argmin(axis=1)]
        return np.column_stack([rows[:, 0], np.where(ours.any(axis=1)[:, None], chosen, np.nan)])


class Pasts:
    """The `StreamPast` of every stream that has a report. The streams share the memory equally."""

    def __init__(self) -> None:
        self._pasts: dict[str, StreamPast] = {}
        self._share = 1.0

    def of(self, stream: str) -> StreamPast | None:
        return self._pasts.get(stream)

    def record(self, store: StatusStore) -> None:
        reports = {name: state.report for name, state in store.streams.items() if state.report}
        self._pasts = {name: past for name, past in self._pasts.items() if name in reports}
        share = 0.5 ** max(0, len(reports) - 1).bit_length()  # a power of two, so that it seldom changes
        if share != self._share:
            self._share = share
            for each in self._pasts.values():
                each.limit(share)
        for name, report in reports.items():
            past = self._pasts.get(name)
            if past and past.report is report:
                continue
            if past and past.fits(report):
                past.take(report)
            else:
                self._pasts[name] = StreamPast(report, share)


def all_recent(report: Report) -> Array:
    """The report's recent rows, with the inputs' columns after those of the predicted channels."""
    return report.recent if report.recent_inputs is None else np.hstack([report.recent, report.recent_inputs])


def _channels(report: Report) -> tuple[str, ...]:
    return report.channels + (() if report.recent_inputs is None else report.input_channels)


def _estimates_row(time: float, found: Sequence[ReportedOscillation]) -> Array:
    """Of many oscillations, those are kept whose damping is most surely low."""
    ranked = sorted(found, key=lambda each: (each.harmonic_of is not None, each.damping_interval[1]))
    row = [time]
    for each in ranked[:_FOLLOWED]:
        row += [each.frequency_hz, *each.frequency_interval_hz, each.damping_ratio, *each.damping_interval]
    return np.array([row + [math.nan] * (1 + _FOLLOWED * len(ESTIMATE_COLUMNS) - len(row))])


def _with_holes(envelopes: Array, longest: float) -> Array:
    """The envelopes with a row of NaN in each pause over `longest`. One that spans a pause is put at both its ends."""
    spans_pause = envelopes[:, 1] - envelopes[:, 0] > longest
    rows = np.repeat(envelopes, 1 + spans_pause, axis=0)
    second = (np.cumsum(1 + spans_pause) - 1)[spans_pause]
    rows[second - 1, 1], rows[second, 0] = rows[second - 1, 0], rows[second, 1]
    return np.insert(rows, 1 + np.flatnonzero(rows[1:, 0] - rows[:-1, 1] > longest), np.nan, axis=0)


def _merge_envelopes(groups: Array) -> Array:
    middle = 1 + groups.shape[2] // 2
    lows, highs = np.fmin.reduce(groups[:, :, 2:middle], axis=1), np.fmax.reduce(groups[:, :, middle:], axis=1)
    return np.column_stack([groups[:, 0, 0], groups[:, -1, 1], lows, highs])


def _first(groups: Array) -> Array:
    return groups[:, 0]
