"""The running totals behind `Scores`."""

import math

import numpy as np

from koopstream.analysis.forecasting.pending import HELD, VARIANCE, Pending
from koopstream.analysis.forecasting.scoring import RECENT, STRETCHES, Scores, stretch_length, verdict
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array
from koopstream.learning.compiling import compiled

# The sums of one forecast: its squared errors, those of persistence, and their number. By step there are also K's
# squared errors and their number, the values inside their intervals, and the values that had an interval.
_ERROR, _PERSISTENCE, _COUNT, _K_ERROR, _K_COUNT, _INSIDE, _CHECKED = range(7)
_SCORED, _DIVERGED, _K_DIVERGED, _STRETCH_COUNT, _NEWEST_STRETCH = range(5)

_FEWEST = 10  # forecasts behind the mean squared errors, however far apart or wide they are
_RING_VALUES = 1 << 20


class Scorecard(Stored):
    """With `alone`, the forecasts are K's own, so that they diverge when K does."""

    STORED = ("_counts", "_origins", "_by_step", "_by_channel", "_stretches", "_overall")

    def __init__(self, horizon: int, outputs: int, alone: bool) -> None:
        self._horizon, self._alone = horizon, alone
        self._counts = np.array([0, 0, 0, 0, -1], dtype=np.int64)
        # Rings of the latest forecasts' sums. A wide field or a long horizon has room for fewer.
        recent = min(RECENT, max(_RING_VALUES // (5 * horizon + 3 * outputs), _FEWEST))
        self._origins = np.zeros((recent, 2), dtype=np.int64)  # with the spacing of each
        self._by_step = np.zeros((recent, _K_COUNT + 1, horizon))
        self._by_channel = np.zeros((recent, _COUNT + 1, outputs))
        self._stretches = np.zeros((STRETCHES, 4))  # scaled error, persistence's, values inside, values checked
        self._overall = np.zeros((2, _COUNT + 1, outputs))  # during the warm-up, and after it

    def advance(self, rows: Array, first: int, pending: Pending, warmup: int) -> None:
        """Compare rows of the outputs, numbered from `first`, with the open forecasts, and close the finished ones."""
        _compare(
            *(rows, first, pending.slots, pending.origins, pending.ends, pending.context, pending.members),
            *(pending.values, pending.widths, pending.by_step, pending.by_channel),
        )
        closed = pending.close(first + len(rows))
        if len(closed):
            _enter(
                *(self._counts, self._origins, self._by_step, self._by_channel, self._stretches, self._overall),
                *(self._alone, stretch_length(self._horizon), warmup, closed, pending.origins, pending.spacings),
                *(pending.context, pending.members, pending.by_step, pending.by_channel),
            )

    @np.errstate(all="ignore")
    def scores(self) -> Scores:
        scored, diverged, k_diverged, stretch_count, _ = self._counts.tolist()
        # Where origins are spaced, the latest forecasts stand for the last hundred origins.
        latest = (scored - 1 - np.arange(min(scored, len(self._origins)))) % len(self._origins)
        latest = latest[: max(_FEWEST, np.cumsum(self._origins[latest, 1]).searchsorted(RECENT, "right"))]
        by_step, by_channel = self._by_step[latest].sum(axis=0), self._by_channel[latest].sum(axis=0)
        totals = by_step.sum(axis=1)
        # The first third of a young model's record says little about what it has become.
        oldest = stretch_count // 3 if stretch_count < STRETCHES else stretch_count - STRETCHES
        errors, persistence, inside, checked = self._stretches[np.arange(oldest, stretch_count) % STRETCHES].T
        relative_error, beats_persistence = verdict(errors, persistence)
        overall = np.where(self._overall[1, _COUNT] > 0, self._overall[1], self._overall[0])
        return Scores(
            horizon=self._horizon,
            scored=scored,
            diverged=diverged,
            mse=float(totals[_ERROR] / totals[_COUNT]),
            persistence_mse=float(totals[_PERSISTENCE] / totals[_COUNT]),
            mse_by_horizon=by_step[_ERROR] / by_step[_COUNT],
            persistence_mse_by_horizon=by_step[_PERSISTENCE] / by_step[_COUNT],
            mse_by_channel=by_channel[_ERROR] / by_channel[_COUNT],
            persistence_mse_by_channel=by_channel[_PERSISTENCE] / by_channel[_COUNT],
            relative_error=relative_error,
            beats_persistence=beats_persistence,
            coverage=float(inside.sum() / checked.sum()) if checked.any() else math.nan,
            k_mse=float(totals[_K_ERROR] / totals[_K_COUNT]),
            k_diverged=k_diverged,
            overall_mse_by_channel=overall[_ERROR] / overall[_COUNT],
            overall_persistence_mse_by_channel=overall[_PERSISTENCE] / overall[_COUNT],
        )


@compiled
def _compare(
    rows: Array,
    first: int,
    slots: Numbers,
    origins: Numbers,
    ends: Numbers,
    context: Array,
    members: Array,
    values: Array,
    widths: Array,
    by_step: Array,
    by_channel: Array,
) -> None:
    for slot in slots:
        for number in range(max(first, origins[slot] + 1), min(first + len(rows), ends[slot] + 1)):
            step = number - origins[slot] - 1
            for channel in range(rows.shape[1]):
                truth = rows[number - first, channel]
                error, move = values[slot, step, channel] - truth, context[slot, HELD, channel] - truth
                if not np.isfinite(error + move):
                    continue
                for index, amount in ((_ERROR, error * error), (_PERSISTENCE, move * move), (_COUNT, 1.0)):
                    by_step[slot, index, step] += amount
                    by_channel[slot, index, channel] += amount
                own = members[slot, 0, step, channel] - truth
                if np.isfinite(own):
                    by_step[slot, _K_ERROR, step] += own * own
                    by_step[slot, _K_COUNT, step] += 1
                # A channel that has never moved would flatter the coverage.
                if not np.isnan(widths[slot, step, channel]) and context[slot, VARIANCE, channel] > 0:
                    by_step[slot, _INSIDE, step] += abs(error) <= widths[slot, step, channel]
                    by_step[slot, _CHECKED, step] += 1


@compiled
def _enter(
    counts: Numbers,
    recent_origins: Numbers,
    recent_by_step: Array,
    recent_by_channel: Array,
    stretches: Array,
    overall: Array,
    alone: bool,
    length: int,
    warmup: int,
    closed: Numbers,
    origins: Numbers,
    spacings: Numbers,
    context: Array,
    members: Array,
    by_step: Array,
    by_channel: Array,
) -> None:
    for slot in closed:
        k_diverged, compared = np.isinf(members[slot, 0, 0, 0]), False
        counts[_K_DIVERGED] += k_diverged
        for step in range(by_step.shape[2]):
            compared |= by_step[slot, _COUNT, step] > 0
        if not compared and not (alone and k_diverged):
            continue
        if origins[slot] // length != counts[_NEWEST_STRETCH]:
            counts[_NEWEST_STRETCH] = origins[slot] // length
            stretches[counts[_STRETCH_COUNT] % STRETCHES] = 0.0
            counts[_STRETCH_COUNT] += 1
        stretch = stretches[(counts[_STRETCH_COUNT] - 1) % STRETCHES]
        if not compared:
            counts[_DIVERGED] += 1
            stretch[0] = np.inf
            continue
        at = counts[_SCORED] % len(recent_origins)
        counts[_SCORED] += 1
        recent_origins[at, 0], recent_origins[at, 1] = origins[slot], spacings[slot]
        for step in range(by_step.shape[2]):
            for index in range(_K_COUNT + 1):
                recent_by_step[at, index, step] = by_step[slot, index, step]
            stretch[2] += by_step[slot, _INSIDE, step]
            stretch[3] += by_step[slot, _CHECKED, step]
        for channel in range(by_channel.shape[2]):
            for index in range(_COUNT + 1):
                amount = recent_by_channel[at, index, channel] = by_channel[slot, index, channel]
                overall[int(origins[slot] >= warmup), index, channel] += spacings[slot] * amount
                if index < _COUNT and context[slot, VARIANCE, channel] > 0:
                    stretch[index] += amount / context[slot, VARIANCE, channel]
