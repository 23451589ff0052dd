"""The figures and sentences that the monitor, its webhook and the dashboard all show.

Sentences may quote the names of streams and channels, so a view must treat them as untrusted text.
"""

import math

from consumers.alarm_log import StreamAlarm
from consumers.report import SHRUNK as SHRUNK
from consumers.report import Latency, ReportedOscillation
from consumers.status_store import StreamState
from koopstream.text import date_text, duration_text, frequency_text, is_date, is_period

UNKNOWN = "-"
PIPELINE = "pipeline"  # stands for the stream's name in an alarm that is about no one stream


def figure(value: float | None) -> str:
    """A number to three significant digits."""
    if value is None or math.isnan(value):
        return UNKNOWN
    if 999.5 <= abs(value) < 99_999.5:
        return f"{value:,.0f}"
    return f"{value:.2e}" if 0 < abs(value) < 0.01 else f"{value:.3g}"


def count(value: float) -> str:
    """A count, in full below ten million."""
    if value < 1e7:
        return f"{value:,.0f}"
    return f"{value / 1e6:,.1f}M" if value < 1e10 else f"{value:.2e}"


def rate(value: float | None) -> str:
    return UNKNOWN if value is None else count(value) if value >= 10 else f"{value:.2g}"


def percent(share: float | None, decimals: int = 0) -> str:
    return f"{share:z.{decimals}%}" if share is not None and abs(share) <= 1 else UNKNOWN


def radius(value: float | None) -> str:
    return f"{value:.4f}" if value is not None and value < 9.9999 else figure(value)


def latency(value: Latency | None) -> str:
    """The median, the 99th percentile and the maximum, in milliseconds, as p50/p99/max."""
    if value is None:
        return UNKNOWN
    return "/".join(
        f"{ms:.1f}" if abs(ms) < 9.95 else f"{ms:.0f}" if abs(ms) < 99_999 else f"{ms:.0e}"
        for ms in (value.p50, value.p99, value.max)
    )


def modes(state: StreamState) -> list[str]:
    """K's strongest mode, and the strongest oscillation among the others (or else the second mode)."""
    report = state.report
    if report is None or not report.modes:
        return []
    first, *others = report.modes
    second = [mode for mode in others if mode.frequency_hz > 0] or others
    per_second = "/s" if report.dt else "/step"
    return [
        f"{cycle(mode.frequency_hz, bool(report.dt))} {percent(mode.damping_ratio, 1)}"
        if mode.frequency_hz > 0
        else f"real {mode.growth_rate:.2g}{per_second}"
        for mode in (first, *second[:1])
    ]


def losses(state: StreamState) -> list[str]:
    """The counts of what was refused, lost or set aside, leaving out those that are zero."""
    status = state.status
    counts = {"refused": status.refused, "dropped": status.dropped, "lost": status.lost} if status else {}
    counts["readings set aside"] = status.outliers if status else 0
    counts["forecasts diverged"] = state.scores.diverged
    return [f"{count(number)} {what}" for what, number in counts.items() if number]


def sample_time(time: float | None) -> str:
    """A sample's own time: a date in UTC, or the time from the start of its record."""
    if time is None or not math.isfinite(time):
        return UNKNOWN
    if is_date(time):
        return f"{date_text(round(time))} UTC"
    if 4 * 3600 <= abs(time) < 1e11:
        return duration_text(time)
    return f"{time:,.1f} s" if 10 <= abs(time) < 1e11 else f"{time:.3g} s"


def is_timed(state: StreamState) -> bool:
    """Whether the stream has a dt, so that its frequencies are in hertz rather than in cycles a sample."""
    return bool(state.report and state.report.dt)


def unit_of(state: StreamState, channel: str) -> str:
    """The unit of a predicted channel, or "" if it has none."""
    report, units = state.report, state.status and state.status.units
    if report is None or not units or channel not in report.channels:
        return ""
    position = report.positions[report.channels.index(channel)]
    return units[position] if position < len(units) else ""


def cycle(frequency: float, timed: bool = True) -> str:
    """Such as "1.131 Hz", or "period 24.0 h" for a slow cycle."""
    text = frequency_text(frequency, timed)
    return f"period {text}" if is_period(frequency, timed) else text


def damping(oscillation: ReportedOscillation) -> str:
    """With its 90% interval, such as "2.0% (1.5 to 2.5%)"."""
    low, high = oscillation.damping_interval
    return f"{oscillation.damping_ratio:z.1%} ({100 * low:z.1f} to {high:z.1%})"


def amplitude(state: StreamState, found: ReportedOscillation) -> str:
    """With its unit, if the channel has one."""
    return f"{figure(found.amplitude)} {unit_of(state, found.channel)}".strip()


def oscillation(state: StreamState, found: ReportedOscillation) -> str:
    """Such as "1.13 Hz, damping 2.0% (1.5 to 2.5%), 0.83 kV RMS in Sub:2"."""
    harmonic = "" if found.harmonic_of is None else f", a harmonic of {cycle(found.harmonic_of, is_timed(state))}"
    frequency = cycle(found.frequency_hz, is_timed(state))
    return f"{frequency}, damping {damping(found)}, {amplitude(state, found)} RMS in {found.channel}{harmonic}"


def against_persistence(relative_error: float | None) -> str:
    """The scaled error beside that of holding the last value: "9.1 times better", "as good" or "1.3 times worse"."""
    if relative_error is None or not relative_error >= 0:
        return UNKNOWN
    if 0.95 <= relative_error <= 1.05:
        return "as good"
    ratio = relative_error if relative_error > 1 else 1 / max(relative_error, 1e-300)
    times = "over 1,000" if ratio > 1000 else f"{ratio:.0f}" if ratio >= 9.95 else f"{ratio:.1f}"
    return f"{times} times {'worse' if relative_error > 1 else 'better'}"


def forecast(state: StreamState) -> str:
    """Such as "9.1 times better than persistence"."""
    verdict = against_persistence(state.scores.relative_error)
    if verdict == UNKNOWN:
        return "not scored yet"
    return f"{verdict} {'as' if verdict == 'as good' else 'than'} persistence"


def weights(state: StreamState) -> list[str]:
    """The one or two members that carry most of the forecast, each like "K 75%"."""
    heaviest = [each for each in (state.report.weights if state.report else ())[:2] if each.weight >= 0.05]
    return [f"{each.member} {percent(each.weight)}" for each in heaviest]


def alarm(event: StreamAlarm) -> str:
    """A raising or a clearing in one line, without the stream's name."""
    if event.active:
        head, text, time = f"ALARM {event.kind}", event.message, event.time
    else:
        head, text, time = f"CLEARED {event.kind}", event.cleared_message or event.message, event.cleared_time
    when = "" if sample_time(time) == UNKNOWN else f", at {sample_time(time)}"
    return f"{head}: {text} ({event.severity}{when})"


def situation(state: StreamState, now: float, weakest: ReportedOscillation | None = None) -> str:
    """What is going on in a stream, in a sentence or two: its worst alarm, or else its oscillations.

    `weakest` is the estimate to quote, by default the report's least damped one.
    """
    worst, report = state.worst_alarm, state.report
    if worst and worst.rank:
        others = len(state.active_alarms) - 1
        since = "" if sample_time(worst.time) == UNKNOWN else f" since {sample_time(worst.time)}"
        more = f" {others} more {'alarm is' if others == 1 else 'alarms are'} active." if others else ""
        return f"{'Critical' if worst.rank > 1 else 'Warning'}{since}: {worst.message.rstrip('.')}.{more}"
    prefix = {"ended": "The stream has ended. ", "stale": "No samples are arriving. "}.get(state.health(now), "")
    if report is None or report.oscillations is None:
        return f"{prefix}No predictor is looking for oscillations in this stream."
    if not report.oscillations:
        return f"{prefix}No oscillation has been found in {count(report.samples)} samples."
    which = "One oscillation" if len(report.oscillations) == 1 else f"{len(report.oscillations)} oscillations"
    weakest = weakest or report.weakest_oscillation or report.oscillations[0]
    lead = f"{which}:" if len(report.oscillations) == 1 else f"{which}. The least damped:"
    return f"{prefix}{lead} {oscillation(state, weakest)}."
