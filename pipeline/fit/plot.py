"""`fit --plot`: forecast against truth, the error over time, and the spectrum."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from koopstream.errors import require
from koopstream.learning.arrays import Array
from koopstream.text import printable
from pipeline.fit.outcome import Outcome
from pipeline.fit.report import described
from pipeline.fit.trace import Trace, drawn_outputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

_FORMATS = ".png", ".pdf", ".svg"
_TRUTH, _MODEL, _HELD = "#222222", "#0072B2", "#999999"  # from Okabe and Ito's palette, safe for colour-blind readers
_ALARMS = {"oscillation": ("#D55E00", "-"), "change": ("#CC79A7", "--")}
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "axes.grid": True,
    "grid.color": "#eeeeee",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "text.usetex": False,
}


def check(path: Path) -> None:
    require("matplotlib", "plot", "--plot")
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path}: a plot's name must end in one of {', '.join(_FORMATS)}")


def draw(outcome: Outcome, path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    model, trace = outcome.model, outcome.trace
    assert trace is not None
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is still worth its plot
        figure = Figure(figsize=(12, 7.2), dpi=130, layout="constrained")
        title = f"{outcome.name}: {model.pairs:,} pairs; {described(model.settings)}"
        figure.suptitle(_literal(title, 130), fontweight="bold", fontsize=11)
        left, right = figure.subfigures(1, 2, width_ratios=(1.1, 1), wspace=0.03)
        _forecasts(left, outcome, trace)
        panels = right.subplot_mosaic([["error", "error"], ["circle", "modes"]], height_ratios=(1.15, 1))
        _errors(panels["error"], outcome, trace)
        _eigenvalues(panels["circle"], outcome)
        _amplitudes(panels["modes"], outcome)
        figure.savefig(path)


def _literal(name: str, most: int) -> str:
    """`name` as plain text that fits: between two dollar signs, matplotlib would read mathematics."""
    text = printable(name)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def _time_axis(outcome: Outcome, latest: float) -> tuple[float, str]:
    """A unit, in seconds, in which times up to `latest` are easy to read, and the axis's label."""
    if not outcome.model.dt:
        return 1.0, "row"
    units = (86400.0, "days"), (3600.0, "h"), (60.0, "min")
    size, name = next((unit for unit in units if latest > 10 * unit[0]), (1.0, "s"))
    return size, f"time ({name})"


def _forecasts(figure: "SubFigure", outcome: Outcome, trace: Trace) -> None:
    layout, shown = outcome.model.layout, outcome.test and outcome.test.shown
    drawn = [layout.outputs[index] for index in drawn_outputs(layout)]
    panels = figure.subplots(len(drawn), sharex=True, squeeze=False)[:, 0]
    times, truth = shown[:2] if shown else (trace.times, trace.truth)
    unit, label = _time_axis(outcome, times.max())
    breaks = [] if shown else np.flatnonzero(trace.starts)
    for column, (axes, channel) in enumerate(zip(panels, drawn, strict=True)):
        apart = (np.insert(series, breaks, np.nan) for series in (times / unit, truth[:, column]))
        axes.plot(*apart, color=_TRUTH, linewidth=1, label="measured")
        if shown:
            axes.plot(times / unit, shown[2][:, column], color=_MODEL, linewidth=1.2, linestyle="--", label="free run")
        else:
            _recent_forecasts(axes, trace, column, times / unit)
        _keep_in_view(axes, truth[:, column])
        units = f" ({outcome.units[channel]})" if outcome.units and outcome.units[channel] else ""
        axes.set_ylabel(_literal(layout.channels[channel] + units, 26))
    title = (
        f"Test: the first {len(times):,} steps" if shown else f"The last forecasts, {outcome.scores.horizon} steps each"
    )
    panels[0].set_title(title)
    panels[-1].set_xlabel(label)
    _legend(panels[0])


def _recent_forecasts(axes: "Axes", trace: Trace, column: int, times: Array) -> None:
    for forecast in trace.forecasts:
        when, values = times[forecast.first :][: len(forecast.values)], forecast.values[:, column]
        axes.plot(
            when, values, color=_MODEL, linewidth=1.4, marker="o", markersize=3.5, markevery=[0], label="forecast"
        )
        if forecast.widths is not None:
            low, high = values - forecast.widths[:, column], values + forecast.widths[:, column]
            axes.fill_between(when, low, high, color=_MODEL, alpha=0.16, linewidth=0, label="90% interval")


def _keep_in_view(axes: "Axes", truth: Array) -> None:
    """A wild forecast must not flatten the measurements."""
    (low, high), reach = axes.get_ylim(), 1.5 * np.ptp(truth)
    if reach > 1e-9 * np.abs(truth).max():
        axes.set_ylim(max(low, truth.min() - reach), min(high, truth.max() + reach))


def _legend(axes: "Axes") -> None:
    """One entry for each label, in a row at the right of the title."""
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    spacing: dict[str, Any] = {"borderaxespad": 0, "borderpad": 0.3, "columnspacing": 1, "handlelength": 1.5}
    axes.legend(entries.values(), entries, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, **spacing)


def _errors(axes: "Axes", outcome: Outcome, trace: Trace) -> None:
    axes.set_title("Forecast error")
    if not trace.errors:
        axes.text(0.5, 0.5, "no forecast was scored", ha="center", transform=axes.transAxes, color=_HELD)
        axes.set(xticks=[], yticks=[])
        return
    times, mse, held = np.array(trace.errors).T
    unit, label = _time_axis(outcome, times.max())
    axes.plot(times / unit, held, color=_HELD, linewidth=1.2, label="persistence")
    axes.plot(times / unit, mse, color=_MODEL, linewidth=1.2, label="model")
    if (mse > 0).any() or (held > 0).any():
        axes.set_yscale("log", nonpositive="mask")
    for each in outcome.alarms:
        colour, style = _ALARMS[each.alarm.kind]
        axes.axvline(each.elapsed / unit, color=colour, linestyle=style, linewidth=1, zorder=1.5, label=each.alarm.kind)
    axes.set(xlabel=label, ylabel="MSE of the last 100 forecasts")
    _legend(axes)


def _eigenvalues(axes: "Axes", outcome: Outcome) -> None:
    angles = np.linspace(0, 2 * np.pi, 361)
    axes.plot(np.cos(angles), np.sin(angles), color=_HELD, linewidth=0.8, zorder=1)
    weakest_first = outcome.modes[::-1]
    values = np.array([mode.eigenvalue for mode in weakest_first])
    sizes = 5 + 70 * np.array([mode.amplitude for mode in weakest_first]) / (outcome.modes[0].amplitude or 1.0)
    for side in (values, values.conj()):
        axes.scatter(side.real, side.imag, s=sizes, **_by_residual(outcome))
    axes.set(title="Eigenvalues, sized by amplitude", xlabel="real part", ylabel="imaginary part")
    axes.set_aspect("equal", adjustable="datalim")


def _amplitudes(axes: "Axes", outcome: Outcome) -> None:
    frequencies, amplitudes = np.array([(mode.frequency_hz, mode.amplitude) for mode in outcome.modes[::-1]]).T
    axes.vlines(frequencies, 0, amplitudes, color=_HELD, linewidth=0.8, zorder=1)
    dots = axes.scatter(frequencies, amplitudes, s=24, clip_on=False, **_by_residual(outcome))
    unit = "Hz" if outcome.model.dt else "cycles a step"
    if strongest := next((mode for mode in outcome.modes if mode.frequency_hz and mode.damping_ratio < 0.3), None):
        note = f"{strongest.frequency_hz:.3g}, damping {strongest.damping_ratio:z.1%}"
        axes.annotate(note, (strongest.frequency_hz, strongest.amplitude), (5, 5), textcoords="offset points", size=8)
    nyquist = 0.5 / (outcome.model.dt or 1.0)
    axes.set(title="Modes", xlabel=f"frequency ({unit})", ylabel="amplitude (scaled)")
    axes.set(xlim=(-0.03 * nyquist, 1.03 * nyquist), ylim=(0, 1.15 * amplitudes.max() or 1.0))
    axes.figure.colorbar(dots, ax=axes, label="residual (0 is trustworthy)", aspect=30)


def _by_residual(outcome: Outcome) -> dict[str, Any]:
    """How to colour the modes, weakest first. One with no residual has not earned trust."""
    residuals = [1.0 if mode.residual is None else mode.residual for mode in outcome.modes[::-1]]
    return {"c": residuals, "cmap": "viridis", "vmin": 0, "vmax": 1, "edgecolors": "#555555", "linewidths": 0.3}
