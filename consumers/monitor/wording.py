"""Figures and states in the few characters that a terminal has room for."""

import math

from consumers.report import Latency
from consumers.status_store import StreamState

UNKNOWN = "-"


def figure(value: float | None) -> str:
    """Three significant digits."""
    if value is None or math.isnan(value):
        return UNKNOWN
    if 999.5 <= abs(value) < 99_999.5:
        return f"{value:,.0f}"
    return f"{value:.2e}" if 0 < abs(value) < 0.01 else f"{value:.3g}"


def count(value: float) -> str:
    """Exact below ten million."""
    if value < 1e7:
        return f"{value:,.0f}"
    return f"{value / 1e6:,.1f}M" if value < 1e10 else f"{value:.2e}"


def rate(value: float | None) -> str:
    return UNKNOWN if value is None else count(value) if value >= 10 else f"{value:.2g}"


def percent(share: float | None, decimals: int = 0) -> str:
    return f"{share:.{decimals}%}" if share is not None and abs(share) <= 1 else UNKNOWN


def radius(value: float | None) -> str:
    return f"{value:.4f}" if value is not None and value < 9.9999 else figure(value)


def latency(value: Latency | None) -> str:
    """p50/p99/max."""
    if value is None:
        return UNKNOWN
    return "/".join(
        f"{ms:.1f}" if abs(ms) < 9.95 else f"{ms:.0f}" if abs(ms) < 99_999 else f"{ms:.0e}"
        for ms in (value.p50, value.p99, value.max)
    )


def modes(state: StreamState) -> list[str]:
    """The strongest mode, and the strongest oscillation among the others (or else the second mode)."""
    report = state.report
    if report is None or not report.modes:
        return []
    first, *others = report.modes
    second = [mode for mode in others if mode.frequency_hz > 0] or others
    hertz, per_second = (" Hz", "/s") if report.dt else ("/step", "/step")
    return [
        f"{mode.frequency_hz:.3g}{hertz} {percent(mode.damping_ratio, 1)}"
        if mode.frequency_hz > 0
        else f"real {mode.growth_rate:.2g}{per_second}"
        for mode in (first, *second[:1])
    ]


def losses(state: StreamState) -> list[str]:
    """What has gone wrong, as counts that are not zero."""
    status = state.status
    counts = {"refused": status.refused, "dropped": status.dropped, "lost": status.lost} if status else {}
    counts["forecasts diverged"] = state.scores.diverged
    return [f"{count(number)} {what}" for what, number in counts.items() if number]
