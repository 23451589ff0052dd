"""Each stream's recent error, throughput and latency, in bounded memory."""

import numpy as np

from consumers.status_store import StatusStore, StreamState
from koopstream.learning.arrays import Array

_LATENCIES = ("learn_p50", "learn_p99", "forecast_p50", "forecast_p99")
COLUMNS = ("time", "rate", "mse", "persistence_mse", "k_mse", *_LATENCIES)
PERIOD = 0.5  # least seconds between two points
MOST_POINTS = 600  # of one stream
MOST_POINTS_IN_ALL = 500_000  # 36 MB

_NOTHING = np.empty((0, len(COLUMNS)))


class History:
    """A point is added only for a stream that has news, so one that has ended keeps its picture."""

    def __init__(self) -> None:
        self._points: dict[str, Array] = {}
        self._recorded_at = -np.inf

    def of(self, stream: str) -> Array:
        """Rows of `COLUMNS`, oldest first, with NaN for what was unknown. An array never changes once given out."""
        return self._points.get(stream, _NOTHING)

    def record(self, store: StatusStore, now: float) -> None:
        if 0 <= now - self._recorded_at < PERIOD:
            return
        self._recorded_at = now
        most = min(MOST_POINTS, MOST_POINTS_IN_ALL // max(1, len(store.streams)))
        self._points = {name: _extended(self.of(name), state, now, most) for name, state in store.streams.items()}


def _extended(points: Array, state: StreamState, now: float, most: int) -> Array:
    if len(points):
        recorded_at, rate = points[-1, :2]
        has_stalled = rate > 0 and state.rate(now) == 0
        if max(state.status_at, state.report_at) <= recorded_at and not has_stalled:
            return points if len(points) <= most else points[-most:].copy()
    reporting = state.predictor(now) == "live"  # a dead predictor's last scores would pass for steady ones
    errors = state.scores.mse, state.scores.persistence_mse, state.report.k_mse if state.report else None
    point = [now, state.rate(now), *(error if reporting else None for error in errors)]
    for latency in (state.learn_latency, state.forecast_latency if reporting else None):
        point += [latency.p50, latency.p99] if latency else [None, None]
    return np.vstack([points[max(0, len(points) + 1 - most) :], np.array(point, dtype=float)])
