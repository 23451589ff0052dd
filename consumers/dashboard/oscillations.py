"""A stream's oscillations as the page shows them: each with its long-run estimate, its recent one and its trend."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from consumers import wording
from consumers.dashboard.past import ESTIMATE_COLUMNS, SAME_FREQUENCY, StreamPast
from consumers.dashboard.pictures import packed
from consumers.report import ReportedOscillation
from consumers.status_store import StreamState
from koopstream.learning.arrays import Array
from koopstream.text import printable

TREND_CYCLES = 1500  # how far back a trend looks unless the reader asks for more
_SPARK_POINTS = 32
_LEAST_CHANGE = 0.005  # of a damping ratio, to be called a trend


@dataclass(frozen=True)
class Tracked:
    """One oscillation. `overall` has the long memory, and `recent` has the short one on which alarms rest."""

    overall: ReportedOscillation
    recent: ReportedOscillation | None

    @cached_property
    def current(self) -> ReportedOscillation:
        """The newest figures there are, under the long-run frequency, which names the oscillation."""
        if self.recent is None:
            return self.overall
        changing = ("damping_ratio", "damping_interval", "amplitude", "channel")
        return replace(self.overall, **{name: getattr(self.recent, name) for name in changing})


def tracked(state: StreamState) -> list[Tracked]:
    """The stream's oscillations, strongest first, and then any weakly damped one that has only just appeared."""
    report = state.report
    if report is None:
        return []
    overall, threshold = report.oscillations or (), report.damping_threshold or 0.0
    matches: dict[ReportedOscillation, ReportedOscillation] = {}
    appeared = []
    for recent in report.recent_oscillations:
        match = min(overall, key=lambda each: abs(each.frequency_hz - recent.frequency_hz), default=None)
        if match and _is_near(recent.frequency_hz, match.frequency_hz):
            matches.setdefault(match, recent)
        elif recent.damping_interval[1] < threshold:
            appeared.append(Tracked(recent, recent))
    return [*(Tracked(each, matches.get(each)) for each in overall), *appeared]


def nearest(found: list[Tracked], frequency: float | None) -> Tracked | None:
    """The oscillation at about this frequency, if there is one."""
    if not frequency:
        return None
    near = [each for each in found if _is_near(frequency, each.overall.frequency_hz)]
    return min(near, key=lambda each: abs(each.overall.frequency_hz - frequency), default=None)


def weakest(state: StreamState, found: list[Tracked], before: float | None = None) -> Tracked | None:
    """The oscillation under alarm, or else the least damped one.

    Recent estimates scatter, and the choice must not flicker with them. So the one at the frequency `before`, or else
    the least damped in the long run, gives way only to one whose whole interval lies below its own.
    """
    for alarm in state.active_alarms:
        if alarm.rank and (alarmed := nearest(found, alarm.frequency_hz)):
            return alarmed
    candidates = [each for each in found if each.overall.harmonic_of is None] or found
    if not candidates:
        return None
    held = nearest(candidates, before) or min(candidates, key=lambda each: each.overall.damping_ratio)
    rival = min(candidates, key=lambda each: each.current.damping_interval[1])
    return rival if rival.current.damping_interval[1] < held.current.damping_interval[0] else held


def course(past: StreamPast, chosen: Tracked, found: list[Tracked], span: float | None = None) -> Array:
    """`StreamPast.course` for the chosen oscillation."""
    frequency = chosen.overall.frequency_hz
    usual = TREND_CYCLES / frequency if frequency > 0 else math.inf
    return past.course(frequency, [each.overall.frequency_hz for each in found if each is not chosen], span or usual)


@np.errstate(all="ignore")
def trend(rows: Array) -> dict[str, Any]:
    """A few points of a course's damping, and whether the newest interval lies clear of the median of them all."""
    damping, low, high = (rows[:, 1 + ESTIMATE_COLUMNS.index(f"damping{end}")] for end in ("", "_low", "_high"))
    # A row is added only when the estimates change, so the rows are first spread evenly over time.
    moments = np.linspace(rows[0, 0], rows[-1, 0], _SPARK_POINTS) if len(rows) > 2 else np.empty(0)
    even = damping[np.searchsorted(rows[:, 0], moments, side="right") - 1]
    known = even[np.isfinite(even)]
    if len(known) < 3:
        return {"points": [], "direction": None, "change": None}
    usual = float(np.median(known))
    change = float(damping[-1]) - usual
    clear = abs(change) > max(_LEAST_CHANGE, abs(usual) / 4) and not low[-1] <= usual <= high[-1]
    direction = "steady" if not clear else "falling" if change < 0 else "rising"
    return {"points": known.clip(-1, 1).round(4), "direction": direction, "change": change}


def described(state: StreamState, found: Tracked) -> dict[str, Any]:
    overall, current, timed = found.overall, found.current, wording.is_timed(state)
    alarms = [alarm for alarm in state.active_alarms if alarm.rank]
    severities = [alarm.severity for alarm in alarms if nearest([found], alarm.frequency_hz)]
    return {
        "cycle": wording.cycle(overall.frequency_hz, timed),
        "frequency": overall.frequency_hz,
        "frequency_interval": overall.frequency_interval_hz,
        "damping": current.damping_ratio,
        "damping_interval": current.damping_interval,
        "severity": next(iter(severities), None),  # of the worst alarm on it, unless that only informs
        "is_recent": found.recent is not None,
        "amplitude": current.amplitude,
        "channel": printable(current.channel),
        "unit": printable(wording.unit_of(state, current.channel)),
        "harmonic_of": overall.harmonic_of and wording.cycle(overall.harmonic_of, timed),
    }


@np.errstate(all="ignore")
def panel(state: StreamState, found: list[Tracked], chosen: Tracked | None) -> dict[str, Any] | None:
    """The list of oscillations, the power spectrum and the chosen oscillation's shape. None without an analysis."""
    report = state.report
    if report is None or report.oscillations is None:
        return None
    return {
        "timed": wording.is_timed(state),
        "threshold": report.damping_threshold,
        "chosen": found.index(chosen) if chosen else None,
        "found": [
            described(state, each)
            | {"overall_damping": each.overall.damping_ratio, "overall_interval": each.overall.damping_interval}
            for each in found
        ],
        "density": report.spectrum and {"frequency": report.spectrum.frequencies_hz, "power": report.spectrum.density},
        "shape": chosen and _shape(chosen),
    }


def _shape(found: Tracked) -> dict[str, Any] | None:
    """The long-run shape, at the present amplitude. Phases run from -90° to 270°, so that 0° and 180° hold still."""
    overall = found.overall
    if overall.shape is None:
        return None
    sizes = np.abs(overall.shape) * np.divide(found.current.amplitude, overall.amplitude)
    return {"sizes": packed(sizes), "phases": packed((np.angle(overall.shape, deg=True) + 90) % 360 - 90)}


def _is_near(frequency: float, other: float) -> bool:
    return abs(frequency - other) <= SAME_FREQUENCY * other
