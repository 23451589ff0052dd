"""Reports, alarms and statuses with known contents, for the tests of what reads them."""

import numpy as np

from consumers.report import AlarmReport, Latency, Report, ReportedForecast, ReportedMode, ReportedScores
from koopstream.wire import events

NOW = 1_800_000_000.0


def sample_report(pairs=100, mse=0.25, **changes):
    values = np.arange(6.0).reshape(3, 2)
    fields = {
        "epoch": 1,
        "pairs": pairs,
        "model_pairs": pairs,
        "horizon": 3,
        "steps": np.array([1.0, 2.0, 3.0]),
        "channels": ("x", "y"),
        "positions": (0, 2),
        "outputs": 2,
        "recent": np.ones((4, 2)),
        "breaks": (2,),
        "scores": ReportedScores(40, 0, mse, 2.0, mse / 2, 0.9, np.ones(2), np.ones(2), np.ones(3), np.ones(3)),
        "eigenvalues": np.array([0.3 + 0.4j, 0.3 - 0.4j]),
        "forecast": ReportedForecast(values, False, values - 1, values + 1),
        "modes": (ReportedMode(1.13, -0.07, 0.01, 0.8, np.array([1, 1j]), 0.1),),
        "dt": 0.1,
        "latency_ms": Latency(2.0, 15.0, 120.0),
    }
    return Report(**fields | changes)


def report(stream="pump", **changes):
    return events.Report(stream, sample_report(**changes).to_body())


def status(stream="pump", pairs=100, **changes):
    fields = {"epoch": 1, "producers": 1, "latency_ms": {"p50": 0.5, "p99": 1.5, "max": 30.0}}
    return events.Status(stream, pairs=pairs, **fields | changes)


def alarm(stream="pump", id="a", kind="oscillation", message="1.13 Hz", raised=NOW):
    return events.Alarm(stream, id, AlarmReport(kind, message, 100, raised).to_body())
