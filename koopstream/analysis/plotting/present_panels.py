"""The panels that show the end of the record: the forecast or a free run, the spectrum, and K's eigenvalues."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from koopstream.analysis.forecasting.forecast import IntervalForecast
from koopstream.analysis.oscillations.oscillation import Oscillation
from koopstream.analysis.plotting import style
from koopstream.analysis.plotting.time_axis import TimeAxis
from koopstream.analysis.trace import Trace
from koopstream.learning.arrays import Array
from koopstream.learning.modes import Mode
from koopstream.text import frequency_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELLED = 3  # oscillations on the spectrum


@dataclass(frozen=True)
class ShownRun:
    """The start of K's free run on test rows. The arrays are (steps, kept), for the outputs that a `Trace` keeps."""

    truth: Array
    values: Array


def forecast(axes: "Axes", trace: Trace, column: int, ahead: IntervalForecast | None, axis: TimeAxis) -> None:
    last, output = trace.last, trace.kept[column]
    when = axis.of_rows(np.arange(trace.rows - len(last), trace.rows))
    breaks = np.flatnonzero(last.starts)
    apart = np.insert(when, breaks, when[breaks]), np.insert(last.values[:, column], breaks, np.nan)
    axes.plot(*apart, color=style.MEASURED, linewidth=0.9, label="measured")
    if ahead is not None:
        when = axis.of_rows(trace.rows + np.arange(len(ahead.values)))
        marker = "o" if len(when) == 1 else ""
        axes.plot(when, ahead.values[:, output], color=style.FORECAST, linewidth=1.4, marker=marker, label="forecast")
        if np.isfinite(ahead.lower[:, output]).any():
            bounds = ahead.lower[:, output], ahead.upper[:, output]
            axes.fill_between(when, *bounds, color=style.FORECAST, alpha=0.18, linewidth=0, label="90% interval")
    _keep_in_view(axes, np.concatenate([trace.low[:, column], trace.high[:, column]]))
    axes.set_title("Forecast")
    axis.label(axes)
    style.legend(axes)


def free_run(axes: "Axes", run: ShownRun, column: int) -> None:
    axes.plot(run.truth[:, column], color=style.MUTED, linewidth=2.4, label="measured")
    axes.plot(run.values[:, column], color=style.K_ALONE, linewidth=1, label="free run")
    _keep_in_view(axes, run.truth[:, column])
    axes.set(title="Test of K alone", xlabel="step")
    style.legend(axes)


def _keep_in_view(axes: "Axes", measured: Array) -> None:
    """A wild forecast must not flatten the measurements."""
    measured = measured[np.isfinite(measured)]
    if len(measured) and (reach := 1.5 * np.ptp(measured)) > 1e-9 * np.abs(measured).max():
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, measured.min() - reach), min(high, measured.max() + reach))


def spectrum(axes: "Axes", frequencies: Array, power: Array, found: list[Oscillation], timed: bool) -> None:
    axes.set_title("Spectrum, and the oscillations on it")
    shown = (frequencies > 0) & (power > 0)
    if shown.sum() < 2:
        style.say(axes, "there is no spectrum to show")
        axes.set_xticks([])
        return
    frequencies, power = frequencies[shown], power[shown]
    axes.loglog(frequencies, power, color=style.MEASURED, linewidth=0.9)
    colours = iter(style.OSCILLATIONS[:_LABELLED])
    for each in found:
        height = np.exp(np.interp(np.log(each.frequency_hz), np.log(frequencies), np.log(power)))
        if each.harmonic_of is not None:
            axes.plot(each.frequency_hz, height, "o", color=style.MUTED, fillstyle="none", label="harmonic")
        elif colour := next(colours, None):
            label = f"{frequency_text(each.frequency_hz, timed)}, damping {each.damping_ratio:z.1%}"
            axes.plot(each.frequency_hz, height, "o", color=colour, label=label)
        else:
            axes.plot(each.frequency_hz, height, "o", color=style.MUTED, markersize=4, label="weaker")
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        axes.legend(entries.values(), entries, loc="best", handletextpad=0.2)
    axes.set(xlabel=f"frequency ({'Hz' if timed else 'cycles a sample'})", ylabel="power density (scaled)")


def eigenvalues(axes: "Axes", modes: list[Mode]) -> None:
    axes.set_title("Eigenvalues of K, sized by amplitude")
    if not modes:
        style.say(axes, "K has learned no pair")
        axes.set_xticks([])
        return
    angles = np.linspace(0, 2 * np.pi, 361)
    axes.plot(np.cos(angles), np.sin(angles), color=style.MUTED, linewidth=0.8, zorder=1)
    weakest_first = modes[::-1]
    values = np.array([mode.eigenvalue for mode in weakest_first])
    sizes = 5 + 70 * np.array([mode.amplitude for mode in weakest_first]) / (modes[0].amplitude or 1.0)
    residuals = [1.0 if mode.residual is None else mode.residual for mode in weakest_first]  # untested is untrusted
    for side in (values, values.conj()):
        dots = axes.scatter(side.real, side.imag, sizes, residuals, vmin=0, vmax=1, edgecolors="#555555", lw=0.3)
    axes.set(xlabel="real part", ylabel="imaginary part")
    axes.set_aspect("equal", adjustable="datalim")
    axes.figure.colorbar(dots, ax=axes, label="residual (0 fits recent rows)", aspect=25, pad=0.02)
