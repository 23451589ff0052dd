"""`fit --plot`: forecast against truth, the error over time, and the spectrum."""

import textwrap
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from koopstream.errors import InputError, require
from koopstream.learning.arrays import Array
from koopstream.text import printable
from pipeline.offline.fit.outcome import Outcome
from pipeline.offline.fit.report import described, strongest_oscillation
from pipeline.offline.fit.trace import Trace, drawn_outputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ".png", ".pdf", ".svg"
_BINS = 160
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
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(_FORMATS)}")


def draw(outcome: Outcome, path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    model, trace = outcome.model, outcome.trace
    assert trace is not None
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is still worth its plot
        figure = Figure(figsize=(12, 8), dpi=130, layout="constrained")
        title = f"{outcome.name}: {model.pairs:,} pairs; {described(model.settings)}"
        figure.suptitle(_literal(title, 120), fontweight="bold", fontsize=11)
        columns = figure.add_gridspec(1, 2, width_ratios=(2.1, 1), wspace=0.04)
        left, right = figure.add_subfigure(columns[0]), figure.add_subfigure(columns[1])
        count = len(drawn_outputs(model.layout))
        *channels, error = left.subplots(count + 1, height_ratios=[2 / count] * count + [0.9])
        _forecasts(channels, outcome, trace)
        _errors(error, outcome, trace)
        left.align_ylabels()
        circle, stems = right.subplots(2)
        _eigenvalues(circle, outcome)
        _amplitudes(stems, outcome)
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


def _forecasts(panels: list["Axes"], outcome: Outcome, trace: Trace) -> None:
    layout, shown = outcome.model.layout, outcome.test and outcome.test.shown
    drawn = [layout.outputs[index] for index in drawn_outputs(layout)]
    times, truth = shown[:2] if shown else (trace.times, trace.truth)
    unit, label = _time_axis(outcome, times.max())
    breaks = np.flatnonzero(trace.starts[: 0 if shown else None])
    for column, (axes, channel) in enumerate(zip(panels, drawn, strict=True)):
        apart = (np.insert(series, breaks, np.nan) for series in (times / unit, truth[:, column]))
        axes.plot(*apart, color=_HELD if shown else _TRUTH, linewidth=2.4 if shown else 1, label="measured")
        if shown:
            axes.plot(times / unit, shown[2][:, column], color=_MODEL, linewidth=1, label="free run")
        else:
            _recent_forecasts(axes, trace, column, times / unit)
        _keep_in_view(axes, truth[:, column])
        units = f" ({outcome.units[channel]})" if outcome.units and outcome.units[channel] else ""
        name = textwrap.wrap(layout.channels[channel] + units, max(20, 64 // len(panels)))
        axes.set_ylabel("\n".join(_literal(line, 60) for line in name[:3]), size=8 if len(panels) > 2 else 9)
        if axes is not panels[-1]:
            axes.sharex(panels[-1])
            axes.tick_params(labelbottom=False)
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
    times, mse, held = _averaged(np.array(trace.errors))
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


def _averaged(points: Array) -> Array:
    """Rows of time and errors as columns, with those that are too close in time to tell apart averaged."""
    bins = np.unique(np.floor(_BINS * points[:, 0] / (np.abs(points[:, 0]).max() or 1.0)), return_inverse=True)[1]
    return np.array([np.bincount(bins, column) / np.bincount(bins) for column in points.T])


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
    dots = axes.scatter(frequencies, amplitudes, s=24, **_by_residual(outcome))
    unit = "Hz" if outcome.model.dt else "cycles a step"
    # Fast sampling would crowd all that matters into a corner.
    highest = 1.2 * frequencies[amplitudes >= 0.02 * amplitudes.max()].max() or 0.5 / (outcome.model.dt or 1.0)
    if mode := strongest_oscillation(outcome.modes):
        note = f"{mode.frequency_hz:.3g} {unit}, damping {mode.damping_ratio:z.1%}"
        offset, side = (6, "left") if mode.frequency_hz < highest / 2 else (-6, "right")
        where = mode.frequency_hz, mode.amplitude
        axes.annotate(note, where, (offset, 5), textcoords="offset points", ha=side, size=8, in_layout=False)
    axes.set(title="Modes", xlabel=f"frequency ({unit})", ylabel="amplitude (scaled)")
    axes.set(xlim=(-0.03 * highest, 1.03 * highest), ylim=np.array([-0.03, 1.15]) * (amplitudes.max() or 1.0))
    axes.figure.colorbar(
        dots, ax=axes, label="residual: 0 fits recent samples, 1 does not", aspect=30, location="bottom"
    )


def _by_residual(outcome: Outcome) -> dict[str, Any]:
    """How to colour the modes, weakest first. One with no residual has not earned trust."""
    residuals = [1.0 if mode.residual is None else mode.residual for mode in outcome.modes[::-1]]
    return {"c": residuals, "cmap": "viridis", "vmin": 0, "vmax": 1, "edgecolors": "#555555", "linewidths": 0.3}
