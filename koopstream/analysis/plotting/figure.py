"""The panels put together."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from koopstream.analysis.local_pipeline import LocalPipeline
from koopstream.analysis.oscillations.oscillation import Oscillation
from koopstream.analysis.plotting import history_panels, present_panels, style
from koopstream.analysis.plotting.time_axis import Calendar, TimeAxis
from koopstream.analysis.trace import Trace
from koopstream.errors import InputError, require
from koopstream.learning.archive import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = ".png", ".pdf", ".svg"


def check(path: Path | None) -> None:
    """Refuse, before any work, a picture that cannot be made."""
    require("matplotlib", "plot", "A plot")
    if path is not None and path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(_FORMATS)}")


def draw(
    pipeline: LocalPipeline,
    title: str,
    calendar: Calendar | None,
    path: PathLike | None,
    run: present_panels.ShownRun | None = None,
) -> "Figure":
    """Write the picture to `path` or, without one, hand it to pyplot. A free `run` is drawn below the forecast."""
    from matplotlib import rc_context

    analysis, trace = pipeline.analysis, pipeline.trace
    assert trace is not None
    found, timed = analysis.oscillations(), analysis.dt is not None
    column, axis = _drawn_column(trace, pipeline, found), TimeAxis(trace, analysis.dt, calendar)
    channel = analysis.outputs[trace.kept[column]]
    label = style.channel_label(analysis.channels[channel], analysis.units[channel] if analysis.units else "")
    with rc_context(style.SETTINGS), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script is still worth its plot
        figure = _new_figure(path is None)
        figure.suptitle(style.literal(title, 120), fontweight="bold", fontsize=11)
        columns = figure.add_gridspec(1, 2, width_ratios=(1.45, 1), wspace=0.03)
        left, right = figure.add_subfigure(columns[0]), figure.add_subfigure(columns[1])
        signal, frequency, damping, error = left.subplots(4, sharex=True, height_ratios=(1.3, 1, 1, 1))
        history_panels.signal(signal, trace, column, axis)
        fundamentals = [each for each in found if each.harmonic_of is None]
        history_panels.estimates((frequency, damping), trace, fundamentals, axis, timed, analysis.options.damping)
        history_panels.errors(error, trace, axis)
        axis.label(error)
        spectrum, forecast, *test, circle = right.subplots(4 if run else 3)
        present_panels.spectrum(spectrum, *analysis.spectrum(), found, timed)
        present_panels.forecast(forecast, trace, column, analysis.forecast(), axis)
        if run:
            present_panels.free_run(test[0], run, column)
        present_panels.eigenvalues(circle, analysis.modes(fresh=True))
        for axes in (signal, forecast, *test):
            axes.set_ylabel(label, size=8 if "\n" in label else 9)
        left.align_ylabels()
        if path is not None:
            figure.savefig(path)
    return figure


def _new_figure(for_pyplot: bool) -> "Figure":
    size: dict[str, Any] = {"figsize": (13, 8.5), "dpi": 110, "layout": "constrained"}
    if for_pyplot:
        from matplotlib import pyplot

        return pyplot.figure(**size)
    from matplotlib.figure import Figure

    return Figure(**size)


def _drawn_column(trace: Trace, pipeline: LocalPipeline, found: list[Oscillation]) -> int:
    """Among the trace's channels, the one where the leading oscillation is strongest, or else the first that varies."""
    if not found:
        return int((np.fmax.reduce(trace.high) > np.fmin.reduce(trace.low)).argmax())
    names = [pipeline.analysis.channels[pipeline.analysis.outputs[at]] for at in trace.kept]
    channel = found[0].channel
    return names.index(channel) if channel in names else int(np.abs(found[0].shape[trace.kept]).argmax())
