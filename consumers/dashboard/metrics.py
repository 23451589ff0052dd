"""The board as Prometheus metrics. What is unknown is left out, never given as zero."""

import time
from collections.abc import Iterator
from dataclasses import asdict

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from consumers.status_store import StatusStore, StreamState

_COUNTERS = {
    "pairs": "Pairs learned.",
    "refused": "Refusals by the learner.",
    "dropped": "Rows that a producer dropped rather than wait.",
    "lost": "Rows lost with a learner's state.",
    "alarms": "Alarms heard by this dashboard.",
}
_GAUGES = {
    "forecast_mse": "Mean squared error of the recent forecasts, in the stream's units.",
    "persistence_mse": "The same for holding the last value.",
    "interval_coverage_ratio": "Share of measured values inside their 90% interval.",
    "spectral_radius": "Largest modulus among the eigenvalues of K.",
    "latency_seconds": "From sample to model, or to forecast, over the recent messages.",
    "checkpoint_age_seconds": "Time since the stream was last written to disk.",
    "stream_stale": "1 if the stream has fallen silent without ending.",
}


class StatusCollector(Collector):
    def __init__(self, store: StatusStore) -> None:
        self._store = store

    def collect(self) -> Iterator[Metric]:
        store, now = self._store, time.time()
        yield GaugeMetricFamily("koopstream_learner_up", "1 if the learner answers.", store.learner == "live")
        yield GaugeMetricFamily("koopstream_predictor_up", "1 if a predictor reports.", store.predictor(now) == "live")
        families: dict[str, Metric] = {
            **{name: CounterMetricFamily(f"koopstream_{name}", text) for name, text in _COUNTERS.items()},
            **{name: GaugeMetricFamily(f"koopstream_{name}", text) for name, text in _GAUGES.items()},
        }
        for state in store.streams.values():
            for name, labels, value in _samples(state, now):
                if value is not None:
                    suffix = "_total" if name in _COUNTERS else ""
                    families[name].add_sample(families[name].name + suffix, {"stream": state.name, **labels}, value)
        yield from families.values()


def _samples(state: StreamState, now: float) -> Iterator[tuple[str, dict[str, str], float | None]]:
    status = state.status
    yield "pairs", {}, state.pairs
    yield "stream_stale", {}, state.health(now) == "stale"
    for kind in {"oscillation": 0, "change": 0, **state.alarm_counts}:  # increase() misses a series that starts at 1
        yield "alarms", {"kind": kind}, state.alarm_counts[kind]
    latencies = {"model": state.learn_latency}
    if status:
        for name in ("refused", "dropped", "lost"):
            yield name, {}, getattr(status, name)
        if status.checkpoint_age is not None:
            yield "checkpoint_age_seconds", {}, status.checkpoint_age + now - state.status_at
    if state.report and state.predictor(now) == "live":
        latencies["forecast"] = state.forecast_latency
        yield "forecast_mse", {}, state.scores.mse
        yield "persistence_mse", {}, state.scores.persistence_mse
        yield "interval_coverage_ratio", {}, state.scores.coverage
        yield "spectral_radius", {}, state.report.spectral_radius
    for stage, latency in latencies.items():
        for statistic, milliseconds in asdict(latency).items() if latency else ():
            yield "latency_seconds", {"to": stage, "statistic": statistic}, milliseconds / 1000
