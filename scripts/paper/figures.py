"""The pictures. Colours are Okabe and Ito's, and lines that are compared also differ in style."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from koopstream.learning.arrays import Complex
from paper import prediction, vanderpol
from paper.learning_curves import HORIZON, Curve
from producers.simulators.vanderpol import VanDerPol

FORECAST_SIZES = (100, 350, 500, 2500)

_BLUE, _RED, _GREEN, _AMBER, _GREY, _PALE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#555555", "#C8C8C8"
_LINES = ((_BLUE, "-"), (_AMBER, (0, (4, 2))), (_GREEN, "-."), (_RED, (0, (1, 1))))
_PLANE = {"xlabel": "$x_1$", "ylabel": "$x_2$", "aspect": "equal"}
_HOUSE_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 110,
}


def use_house_style() -> None:
    matplotlib.rcParams.update(_HOUSE_STYLE)


def save(figures: Mapping[str, Figure], folder: Path) -> list[Path]:
    paths = [folder / f"paper-{name}.png" for name in figures]
    for path, figure in zip(paths, figures.values(), strict=True):
        figure.savefig(path, metadata={"Software": None}, pil_kwargs={"optimize": True})
    return paths


def _errors(axes: Axes, curves: Mapping[str, Curve], title: str) -> None:
    first = next(iter(curves.values()))
    axes.semilogy(first.pairs, first.persistence, color=_GREY, lw=1.2, ls="--", label="persistence")
    for (name, curve), (colour, style) in zip(curves.items(), _LINES, strict=False):
        axes.semilogy(curve.pairs, curve.mse, color=colour, ls=style, lw=1.6, label=name)
    axes.set(title=title, xlabel="pairs learned", ylabel="mean squared error")
    axes.grid(color="#EEEEEE")


def _smoothed(curve: Curve) -> Curve:
    turn = 2 * np.pi / VanDerPol.dt  # in samples
    near = np.abs(curve.pairs[:, None] - curve.pairs) <= turn / 2
    mse, persistence = ([np.median(values[each]) for each in near] for values in (curve.mse, curve.persistence))
    return Curve(curve.pairs, np.array(mse), np.array(persistence))


def learning(study: vanderpol.Study) -> Figure:
    """Forecasts as the model grows, over the error that they make."""
    figure = Figure(figsize=(10, 6.9))
    top, bottom = figure.subfigures(2, 1, squeeze=False).flat
    for axes, pairs in zip(top.subplots(1, len(FORECAST_SIZES), sharey=True), FORECAST_SIZES, strict=True):
        truth = study.run[pairs : pairs + HORIZON + 1]
        forecast = study.models[pairs].forecast(truth[0], HORIZON).values
        axes.plot(*study.run[: pairs + 1].T, color=_PALE, lw=1, label="learned so far")
        axes.plot(*truth.T, color="black", lw=1.4, label="what happens next")
        axes.plot(*forecast.T, "o", color=_BLUE, ms=4.5, mfc="none", mew=0.9, label="50-step forecast")
        axes.plot(*truth[0], "D", color=_RED, ms=6, label="now")
        axes.set(title=f"After {pairs:,} pairs", xlim=(-2.9, 2.9), ylim=(-2.9, 2.9), **_PLANE)
        axes.label_outer()
    top.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    errors = bottom.subplots()
    preset = study.curves[vanderpol.PILOT]
    errors.plot(preset.pairs, preset.mse, color=_BLUE, lw=0.5, alpha=0.25)
    curves = {f"centres: {name}": _smoothed(curve) for name, curve in study.curves.items()}
    _errors(errors, curves, "Error of the 50-step forecast (running median over one cycle)")
    errors.set(xlim=(0, vanderpol.STEPS), ylim=(3e-5, 1e4))  # early forecasts diverge, and leave the top
    errors.legend(loc="upper right", ncols=2)
    figure.suptitle("Learning the Van der Pol oscillator while it runs", fontsize=13)
    return figure


def phase_portrait() -> Figure:
    figure = Figure(figsize=(9, 4.6))
    corrected, printed = figure.subplots(1, 2, sharex=True, sharey=True)
    for start, colour in (((0.3, 0.0), _BLUE), ((-2.0, 2.6), _RED)):
        corrected.plot(*VanDerPol(start=start).trajectory(1200).T, color=colour, lw=0.8)
        corrected.plot(*start, "o", color=colour, ms=5)
    corrected.plot(*VanDerPol().trajectory(2000)[-130:].T, color="black", lw=2, label="limit cycle")
    corrected.set(title=r"$\dot x_2 = \mu(1 - x_1^2)\,x_2 - x_1$: one limit cycle", **_PLANE)
    corrected.legend(loc="lower right")
    for start in ((0.7, 0.0), (1.2, 0.0), (1.7, 0.0), (2.2, 0.0)):
        printed.plot(*vanderpol.as_printed(start, 60).T, color=_BLUE, lw=0.8)
        printed.plot(*start, "o", color=_BLUE, ms=5)
    printed.set(title=r"As printed, $\dot x_2 = \mu(1 - x_1^2) - x_1$: none", **_PLANE)
    printed.label_outer()
    return figure


def eigenvalues(spectra: Mapping[str, Sequence[Complex]]) -> Figure:
    figure = Figure(figsize=(9.6, 7))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
    for part, (name, row) in zip(figure.subfigures(len(spectra), 1, squeeze=False).flat, spectra.items(), strict=True):
        part.suptitle(name, fontweight="bold", fontsize=11)
        for axes, pairs, values in zip(part.subplots(1, 3, sharey=True), vanderpol.SPECTRUM_SIZES, row, strict=True):
            outside = np.abs(values) > 1
            axes.plot(circle.real, circle.imag, color=_PALE, lw=1)
            axes.plot(values[~outside].real, values[~outside].imag, "o", color=_BLUE, ms=3.5, label="|λ| ≤ 1")
            axes.plot(values[outside].real, values[outside].imag, "x", color=_RED, ms=8, mew=2, label="|λ| > 1")
            axes.set(title=f"{pairs:,} pairs: max |λ| = {abs(values[0]):.5f}", xlabel="Re λ", ylabel="Im λ")
            axes.set(aspect="equal", xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
            axes.label_outer()
        part.axes[0].legend(loc="center left", bbox_to_anchor=(0.08, 0.5))
    return figure


def eigenfunctions(study: vanderpol.Study) -> Figure:
    """For the two leading eigenvalues: the functions of the left eigenvectors, and below them those of the right."""
    figure = Figure(figsize=(10, 7.5))
    grid = figure.subplots(4, len(vanderpol.EIGENFUNCTION_SIZES), sharex=True, sharey=True)
    edge = vanderpol.REACH + 0.4
    side = np.linspace(-edge, edge, 120)
    points = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    for column, pairs in zip(grid.T, vanderpol.EIGENFUNCTION_SIZES, strict=True):
        model = study.models[pairs]
        panels = [
            (kind, index) for kind in (model.eigenfunctions, model.densities) for index in vanderpol.leading(model)
        ]
        for axes, (evaluate, index) in zip(column, panels, strict=True):
            # An eigenvector's size and phase are arbitrary: take each as real and positive at the same point.
            values = (evaluate(points)[:, index] / evaluate([2.0, 0.0])[index]).real.reshape(len(side), -1)
            filled = axes.contourf(side, side, values / np.abs(values).max(), np.linspace(-1, 1, 22), cmap="RdBu_r")
            axes.plot(*study.run[-130:].T, color="black", lw=0.6, ls="--")
            value = model.eigenvalues[index]
            label = f"λ = {value.real:.4f} + {value.imag:.4f}i" if value.imag else f"λ = {value.real:.5f}"
            axes.text(0.5, 0.01, label, transform=axes.transAxes, ha="center", va="bottom", fontsize=8)
            axes.set(aspect="equal", xticks=(-2, 0, 2), yticks=(-2, 0, 2))
        column[0].set_title(f"{pairs:,} pairs")
        column[-1].set_xlabel("$x_1$")
    names = [f"{rank} {kind}\n$x_2$" for kind in ("eigenfunction", "density") for rank in ("First", "Second")]
    for axes, name in zip(grid[:, 0], names, strict=True):
        axes.set_ylabel(name)
    figure.colorbar(filled, ax=grid, shrink=0.5, ticks=(-1, 0, 1), label="real part, over its largest size")
    return figure


def _with_errors(studies: Mapping[str, prediction.Study]) -> tuple[Figure, Axes, Axes]:
    """A figure with both error curves below, and the two empty panels above them."""
    figure = Figure(figsize=(10, 7.2))
    (first, second), (following, unseen) = figure.subplots(2, 2)
    window = next(iter(studies.values())).window
    _errors(following, {name: each.following for name, each in studies.items()}, "Forecast of the next 50 steps")
    _errors(unseen, {name: each.unseen for name, each in studies.items()}, f"Forecast of steps {window}")
    figure.legend(*unseen.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure, first, second


def ring(study: prediction.Study) -> Figure:
    figure, *panels = _with_errors({"koopstream": study})
    names = (("Angles", "θ (rad)"), ("Angular velocities", "dθ/dt (rad/s)"))
    for axes, states, (title, label) in zip(panels, np.hsplit(study.run, 2), names, strict=True):
        axes.plot(states, color=_BLUE, lw=0.6, alpha=0.4)
        axes.axvspan(study.origin + 1, len(states) - 1, color=_AMBER, alpha=0.2, lw=0, label=f"steps {study.window}")
        axes.set(title=f"{title} of the {states.shape[1]} oscillators", xlabel="step", ylabel=label)
    panels[0].legend(loc="upper center")
    return figure


def burgers(studies: Mapping[str, prediction.Study]) -> Figure:
    figure, field, profiles = _with_errors(studies)
    study = next(iter(studies.values()))
    u = np.pad(study.run, ((0, 0), (0, 1)))  # with the boundary at x = 1, which is not a channel
    x, times = np.linspace(0, 1, u.shape[1]), study.dt * np.arange(len(u))
    early = times <= 2
    filled = field.contourf(times[early], x, u[early].T, np.linspace(-1, 1, 42), cmap="RdBu_r")
    field.set(title="Flow field u(x, t)", xlabel="t", ylabel="x")
    figure.colorbar(filled, ax=field, ticks=(-1, 0, 1))
    steps = (0, 10, 20, 50, 100, 250)
    for step, colour in zip(steps, matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(steps))), strict=True):
        profiles.plot(x, u[step], color=colour, label=f"t = {times[step]:g}")
    profiles.set(title="Profiles", xlabel="x", ylabel="u")
    profiles.legend(ncols=2, columnspacing=1)
    return figure
