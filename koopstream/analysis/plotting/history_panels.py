"""The panels that span the whole record: the signal, frequency, damping, and the forecast's error."""

from typing import TYPE_CHECKING

import numpy as np

from koopstream.analysis.oscillations.oscillation import Oscillation
from koopstream.analysis.plotting import style
from koopstream.analysis.plotting.time_axis import TimeAxis
from koopstream.analysis.trace import Trace
from koopstream.learning.arrays import Array
from koopstream.text import UNIT_SIZES, frequency_text, is_period

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAME = 0.08  # an estimate this near in frequency to an oscillation is drawn in its colour
_ERROR_BINS = 120


def signal(axes: "Axes", trace: Trace, column: int, axis: TimeAxis) -> None:
    """The least and greatest value in each stretch of rows, with the spells of the alarms behind them."""
    rows = np.arange(0, trace.rows, trace.bin_rows)
    low, high = trace.low[: len(rows), column], trace.high[: len(rows), column]
    axes.fill_between(axis.of_rows(rows), low, high, color=style.MEASURED, linewidth=0.7)
    ends = {alarm.id: alarm.sample for alarm in trace.alarms if alarm.state == "cleared"}
    for alarm in trace.alarms:
        if alarm.state == "active":
            start, end = axis.of_rows([alarm.sample, ends.get(alarm.id, trace.rows - 1)])
            # Each kind has a strip of its own above the signal, so that spells which overlap can be told apart.
            top = 1 - 0.035 * list(style.ALARMS).index(alarm.kind)
            colour = style.ALARMS[alarm.kind]
            axes.axvspan(start, end, top - 0.03, top, facecolor=colour, edgecolor=colour, label=f"{alarm.kind} alarm")
    axes.margins(y=0.16 if trace.alarms else 0.05)
    axes.set_title("Signal")
    style.legend(axes)


def estimates(
    panels: tuple["Axes", "Axes"], trace: Trace, found: list[Oscillation], axis: TimeAxis, timed: bool, limit: float
) -> None:
    """The short-memory estimates of frequency and of damping, and the damping below which an alarm is raised."""
    frequencies, dampings = panels
    rows = np.repeat(trace.errors[:, 0], trace.estimates.shape[1])
    points = trace.estimates.reshape(-1, 4)
    known = np.isfinite(points[:, 0])
    when, points = axis.of_rows(rows[known]), points[known]
    dampings.set_title("Damping, with its 90% interval")
    frequencies.set_title("Frequency")
    if not len(points):
        for axes in panels:
            style.say(axes, "no oscillation was seen")
        return
    values, label = _frequency_scale(points[:, 0], found[0].frequency_hz if found else np.median(points[:, 0]), timed)
    others = np.ones(len(points), dtype=bool)
    groups = []
    for each, colour in zip(found, style.OSCILLATIONS, strict=False):
        near = others & (np.abs(points[:, 0] / each.frequency_hz - 1) < _SAME)
        groups.append((near, colour, frequency_text(each.frequency_hz, timed)))
        others &= ~near
    for chosen, colour, name in [(others, style.MUTED, "others" if found else None), *reversed(groups)]:
        if chosen.any():
            frequencies.plot(when[chosen], values[chosen], ".", color=colour, markersize=3, label=name)
            dampings.vlines(when[chosen], *(100 * points[chosen, 2:].T), color=colour, alpha=0.18, linewidth=1.5)
            dampings.plot(when[chosen], 100 * points[chosen, 1], ".", color=colour, markersize=3)
    frequencies.set(title=label.split()[0].capitalize(), ylabel=label)
    if values.max() > 8 * values.min():
        frequencies.set_yscale("log")
        frequencies.yaxis.set_major_formatter("{x:g}")
    dampings.axhline(100 * limit, color=style.ALARMS["oscillation"], linewidth=0.9, linestyle="--", label="alarm limit")
    low, high = np.percentile(points[:, 1], [2, 95])
    dampings.set(ylabel="damping (%)", ylim=(100 * min(1.3 * low, 0) - 0.5, 150 * max(high, limit, 0.005)))
    for axes in panels:
        style.legend(axes)


def _frequency_scale(frequencies: Array, typical: float, timed: bool) -> tuple[Array, str]:
    """The frequencies as they are best read, which for a slow cycle is as periods, and the axis's label."""
    unit = frequency_text(typical, timed).split()[-1]
    if is_period(typical, timed):
        return 1 / frequencies / UNIT_SIZES.get(unit, 1), f"period ({unit})"
    return frequencies / UNIT_SIZES.get(unit, 1), f"frequency ({unit})"


def errors(axes: "Axes", trace: Trace, axis: TimeAxis) -> None:
    axes.set_title("Forecast error")
    points = trace.errors[np.isfinite(trace.errors[:, 1])]
    if not len(points):
        style.say(axes, "no forecast was scored")
        return
    # Points that are too close in time to tell apart are averaged.
    bins = np.unique(points[:, 0] * _ERROR_BINS // trace.rows, return_inverse=True)[1]
    rows, forecast, alone, held = (np.bincount(bins, column) / np.bincount(bins) for column in points.T)
    lines = (
        (held, style.MUTED, "persistence"),
        (alone, style.K_ALONE, "K alone"),
        (forecast, style.FORECAST, "forecast"),
    )
    for values, colour, name in lines:
        axes.plot(axis.of_rows(rows), values, color=colour, linewidth=1.1, label=name)
    if (positive := np.concatenate([forecast[forecast > 0], held[held > 0]])).size:
        axes.set_yscale("log", nonpositive="mask")
        axes.set_ylim(top=min(axes.get_ylim()[1], 100 * positive.max()))
    axes.set_ylabel("MSE of the last 100")
    style.legend(axes)
