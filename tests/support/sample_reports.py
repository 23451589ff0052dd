"""Reports, alarms and statuses with known contents, for the tests of what reads them."""

import numpy as np

from consumers.report import (
    Excerpt,
    Latency,
    Report,
    ReportedForecast,
    ReportedMode,
    ReportedOscillation,
    ReportedScores,
    SetAside,
    Spectrum,
    Weight,
)
from koopstream.wire import events
from koopstream.wire.alarms import AlarmBody

NOW = 1_800_000_000.0


def oscillation(frequency_hz=1.13, damping_ratio=0.02, **changes):
    fields = {
        "frequency_interval_hz": (0.99 * frequency_hz, 1.01 * frequency_hz),
        "damping_interval": (damping_ratio - 0.005, damping_ratio + 0.005),
        "amplitude": 0.83,
        "channel": "y",
        "shape": np.array([0.4, 0.83j]),
        "share": 0.7,
    }
    return ReportedOscillation(frequency_hz=frequency_hz, damping_ratio=damping_ratio, **fields | changes)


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
        "oscillations": (oscillation(),),
        "recent_oscillations": (oscillation(damping_ratio=0.015),),
        "spectrum": Spectrum(np.array([0.5, 1.13, 4.0]), np.array([0.1, 20.0, 0.01])),
        "damping_threshold": 0.03,
        "k_mse": 2 * mse,
        "weights": (Weight("K", 0.75), Weight("persistence", 0.25)),
        "samples": pairs + 1,
        "times": NOW + 0.1 * np.arange(-3, 1),
        "input_channels": ("u",),
        "input_positions": (1,),
        "recent_inputs": np.zeros((4, 1)),
        "set_aside": (SetAside(1, "x", -9999.0),),
    }
    return Report(**fields | changes)


def sample_excerpt(**changes):
    times = NOW + 0.1 * np.arange(-60, 40)
    values = np.exp(2j * np.pi * 1.13 * (times - NOW))[:, None].view(float)
    fields = {"channels": ("x", "y"), "positions": (0, 2), "values": values, "times": times, "alarm_row": 60}
    return Excerpt(**fields | {"complete": True, "dt": 0.1} | changes)


def report(stream="pump", **changes):
    return events.Report(stream, sample_report(**changes).to_body())


def status(stream="pump", pairs=100, **changes):
    fields = {"epoch": 1, "producers": 1, "latency_ms": {"p50": 0.5, "p99": 1.5, "max": 30.0}}
    return events.Status(stream, pairs=pairs, **fields | changes)


def alarm(stream="pump", id="a", kind="oscillation", message="1.13 Hz", raised=NOW, **changes):
    """An event that is news. Its `body` can be posted."""
    body = AlarmBody(kind, message, 100, raised, **changes)
    return events.AlarmState(stream, id, body, (body.state,))


def clearing(stream="pump", id="a", cleared=NOW + 60, cleared_message="1.13 Hz has died away", **changes):
    return alarm(stream, id, state="cleared", cleared=cleared, cleared_message=cleared_message, **changes)
