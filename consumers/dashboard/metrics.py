"""The streams' states as Prometheus metrics. What is unknown is left out, never given as zero."""

import re
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from consumers.alarm_log import KINDS, AlarmLog
from consumers.status_store import StatusStore, StreamState
from koopstream.text import printable

MOST_RANKS = 3  # oscillations of one stream
_PIPELINE_KINDS = ("checkpoint", "predictor")
_STREAM_KINDS = tuple(kind for kind in KINDS if kind not in _PIPELINE_KINDS)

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
    "oscillation_frequency_hertz": "Frequency of an oscillation; rank 1 is the strongest.",
    "oscillation_damping_ratio": "Damping ratio of an oscillation; rank 1 is the strongest.",
    "alarm_active": "1 while an alarm of this kind is active.",
}
_ESCAPE = re.compile(r"\\(?:[nrt\\]|x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8})")  # what `printable` writes
_Sample = tuple[str, dict[str, str], float | None]  # a metric's name, its further labels and its value


@dataclass
class _RisingCount:
    """Turns a learner's count, which falls back when the learner crashes, into one that never falls."""

    earlier: float = 0.0  # what was counted before the stream last started from nothing
    highest: float = 0.0
    created: object = None

    def follow(self, count: float, created: object) -> float:
        """`created` changes when the stream starts from nothing, and stays when it goes back to a checkpoint."""
        if created != self.created:
            self.earlier, self.highest, self.created = self.earlier + self.highest, 0.0, created
        # After a checkpoint is restored, the producers send the missing pairs again, and those must not count twice.
        self.highest = max(self.highest, count)
        return self.earlier + self.highest


class StatusCollector(Collector):
    def __init__(self, store: StatusStore) -> None:
        self._store = store
        self._counts: dict[str, dict[str, _RisingCount]] = {}

    def collect(self) -> Iterator[Metric]:
        store, now = self._store, time.time()
        yield GaugeMetricFamily("koopstream_learner_up", "1 if the learner answers.", store.learner == "live")
        yield GaugeMetricFamily("koopstream_predictor_up", "1 if a predictor reports.", store.predictor(now) == "live")
        families: dict[str, Metric] = {
            **{name: CounterMetricFamily(f"koopstream_{name}", text) for name, text in _COUNTERS.items()},
            **{name: GaugeMetricFamily(f"koopstream_{name}", text) for name, text in _GAUGES.items()},
        }
        self._counts = {name: self._counts.get(name, {}) for name in store.streams}
        samples = {"": list(_alarm_samples(store.pipeline_alarms, _PIPELINE_KINDS))}
        for name, state in store.streams.items():
            samples[_label(name)] = [*self._totals(state), *_samples(state, now)]
        for stream, found in samples.items():
            for name, labels, value in found:
                if value is not None:
                    suffix = "_total" if name in _COUNTERS else ""
                    families[name].add_sample(families[name].name + suffix, {"stream": stream, **labels}, value)
        yield from families.values()

    def _totals(self, state: StreamState) -> Iterator[_Sample]:
        status, counts = state.status, self._counts[state.name]
        if status is None:
            return
        given = {name: getattr(status, name) for name in ("refused", "dropped", "lost")}
        for name, count in {"pairs": state.pairs, **given}.items():
            yield name, {}, counts.setdefault(name, _RisingCount()).follow(count, status.created)


class Snapshot(Collector):
    """A collector's metrics as they are now, for another thread to read."""

    def __init__(self, collector: Collector) -> None:
        self._metrics = list(collector.collect())

    def collect(self) -> list[Metric]:
        return self._metrics


def _label(name: str) -> str:
    """The name with its control characters spelled out. Two different names never get the same label."""
    if name.isprintable() and not _ESCAPE.search(name):
        return name
    return printable(name.replace("\\", "\\\\"))


def _alarm_samples(log: AlarmLog, usual_kinds: tuple[str, ...]) -> Iterator[_Sample]:
    """The usual kinds are given from the start, because increase() misses a series that begins at 1."""
    active = {alarm.kind if alarm.kind in KINDS else "other" for alarm in log.active}
    for kind in dict.fromkeys([*usual_kinds, *log.counts]):
        yield "alarms", {"kind": kind}, log.counts[kind]
        yield "alarm_active", {"kind": kind}, kind in active


def _samples(state: StreamState, now: float) -> Iterator[_Sample]:
    status = state.status
    yield "stream_stale", {}, state.health(now) == "stale"
    yield from _alarm_samples(state.alarm_log, _STREAM_KINDS)
    latencies = {"model": state.learn_latency}
    if status and status.checkpoint_age is not None:
        yield "checkpoint_age_seconds", {}, status.checkpoint_age + now - state.status_at
    if state.report and state.predictor(now) == "live":
        latencies["forecast"] = state.forecast_latency
        yield "forecast_mse", {}, state.scores.mse
        yield "persistence_mse", {}, state.scores.persistence_mse
        yield "interval_coverage_ratio", {}, state.scores.coverage
        yield "spectral_radius", {}, state.report.spectral_radius
        for rank, found in enumerate((state.report.oscillations or ())[:MOST_RANKS], 1):
            yield "oscillation_frequency_hertz", {"rank": str(rank)}, found.frequency_hz if state.report.dt else None
            yield "oscillation_damping_ratio", {"rank": str(rank)}, found.damping_ratio
    for stage, latency in latencies.items():
        for statistic, milliseconds in asdict(latency).items() if latency else ():
            yield "latency_seconds", {"to": stage, "statistic": statistic}, milliseconds / 1000
