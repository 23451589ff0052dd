"""The running totals behind `Scores`."""

import math

import numpy as np

from koopstream.analysis.forecasting.kernels import kernel
from koopstream.analysis.forecasting.pending import HELD, VARIANCE, Pending
from koopstream.analysis.forecasting.scoring import RECENT, STRETCHES, Scores, stretch_length, verdict
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array, Mask

# The sums of one forecast: its squared errors, those of persistence, and their number. By step there are also K's
# squared errors and their number, the values inside their intervals, and the values that had an interval.
_ERROR, _PERSISTENCE, _COUNT, _K_ERROR, _K_COUNT, _INSIDE, _CHECKED = range(7)
_SCORED, _DIVERGED, _K_DIVERGED, _STRETCH_COUNT, _NEWEST_STRETCH = range(5)

_FEWEST = 10  # forecasts behind the mean squared errors, however far apart or wide they are
_RING_VALUES = 1 << 20


class Scorecard(Stored):
    """With `alone`, the forecasts are K's own, so that they diverge when K does."""

    STORED = ("_counts", "_spacings", "_by_step", "_by_channel", "_stretches", "_overall")

    def __init__(self, horizon: int, outputs: int, alone: bool) -> None:
        self._horizon, self._alone = horizon, alone
        self._counts = np.array([0, 0, 0, 0, -1], dtype=np.int64)
        # Rings of the latest forecasts' sums. A wide field or a long horizon has room for fewer.
        recent = min(RECENT, max(_RING_VALUES // (5 * horizon + 3 * outputs), _FEWEST))
        self._spacings = np.zeros(recent, dtype=np.int64)
        self._by_step = np.zeros((recent, horizon, _K_COUNT + 1))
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
                *(self._counts, self._spacings, self._by_step, self._by_channel, self._stretches, self._overall),
                *(self._alone, stretch_length(self._horizon), warmup, closed, pending.origins, pending.spacings),
                *(pending.context, pending.diverged, pending.by_step, pending.by_channel),
            )

    @np.errstate(all="ignore")
    def scores(self) -> Scores:
        scored, diverged, k_diverged, stretch_count, _ = self._counts.tolist()
        # Where origins are spaced, the latest forecasts stand for the last hundred origins.
        latest = (scored - 1 - np.arange(min(scored, len(self._spacings)))) % len(self._spacings)
        latest = latest[: max(_FEWEST, np.cumsum(self._spacings[latest]).searchsorted(RECENT, "right"))]
        chosen = np.bincount(latest, minlength=len(self._spacings)).astype(float)
        by_step = (chosen @ self._by_step.reshape(len(chosen), -1)).reshape(self._horizon, -1).T
        by_channel = (chosen @ self._by_channel.reshape(len(chosen), -1)).reshape(_COUNT + 1, -1)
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


@kernel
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
                if math.isnan(error + move):
                    continue
                by_step[slot, step, _ERROR] += error * error
                by_step[slot, step, _PERSISTENCE] += move * move
                by_step[slot, step, _COUNT] += 1
                by_channel[slot, _ERROR, channel] += error * error
                by_channel[slot, _PERSISTENCE, channel] += move * move
                by_channel[slot, _COUNT, channel] += 1
                own = members[slot, 0, step, channel] - truth
                if not math.isnan(own):
                    by_step[slot, step, _K_ERROR] += own * own
                    by_step[slot, step, _K_COUNT] += 1
                # A channel that has never moved would flatter the coverage.
                if not math.isnan(widths[slot, step, channel]) and context[slot, VARIANCE, channel] > 0:
                    by_step[slot, step, _INSIDE] += abs(error) <= widths[slot, step, channel]
                    by_step[slot, step, _CHECKED] += 1


@kernel
def _enter(
    counts: Numbers,
    recent_spacings: Numbers,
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
    diverged: Mask,
    by_step: Array,
    by_channel: Array,
) -> None:
    for slot in closed:
        k_diverged, compared = diverged[slot], False
        counts[_K_DIVERGED] += k_diverged
        for step in range(by_step.shape[1]):
            compared |= by_step[slot, step, _COUNT] > 0
        if not compared and not (alone and k_diverged):
            continue
        fresh = origins[slot] // length != counts[_NEWEST_STRETCH]
        counts[_NEWEST_STRETCH] = origins[slot] // length
        counts[_STRETCH_COUNT] += fresh
        stretch = (counts[_STRETCH_COUNT] - 1) % STRETCHES
        for index in range(stretches.shape[1] if fresh else 0):
            stretches[stretch, index] = 0.0
        if not compared:
            counts[_DIVERGED] += 1
            stretches[stretch, _ERROR] = math.inf
            continue
        at = counts[_SCORED] % len(recent_spacings)
        counts[_SCORED] += 1
        recent_spacings[at] = spacings[slot]
        for step in range(by_step.shape[1]):
            for index in range(_K_COUNT + 1):
                recent_by_step[at, step, index] = by_step[slot, step, index]
            stretches[stretch, 2] += by_step[slot, step, _INSIDE]
            stretches[stretch, 3] += by_step[slot, step, _CHECKED]
        for channel in range(by_channel.shape[2]):
            for index in range(_COUNT + 1):
                amount = recent_by_channel[at, index, channel] = by_channel[slot, index, channel]
                overall[int(origins[slot] >= warmup), index, channel] += spacings[slot] * amount
                if index < _COUNT and context[slot, VARIANCE, channel] > 0:
                    stretches[stretch, index] += amount / context[slot, VARIANCE, channel]
