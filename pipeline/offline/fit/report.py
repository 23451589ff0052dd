"""A model, and what `fit` found about it, as JSON and as text."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from koopstream.analysis.scoring import RECENT, Scores
from koopstream.learning.model import Model
from koopstream.learning.modes import Mode
from koopstream.learning.settings import Settings
from koopstream.text import printable
from pipeline.offline.fit.free_run import FreeRun
from pipeline.offline.fit.outcome import Outcome
from producers.tables.source import counted, listed

_MODES, _CHANNELS, _ALARMS = 6, 6, 12  # the most that the text lists


def as_text(lines: Sequence[str]) -> str:
    return "\n".join(printable(line) for line in lines)


def model_facts(model: Model, modes: Sequence[Mode]) -> dict[str, Any]:
    fields = "frequency_hz", "growth_rate", "damping_ratio", "amplitude", "residual"
    return {
        "pairs": model.pairs,
        "channels": model.channels,
        "outputs": model.outputs,
        "dt": model.dt,
        "features": model.layout.features,
        "settings": model.settings.to_map(),
        "provisional": model.provisional,
        "spectral_radius": model.spectral_radius,
        "modes": [
            {name: getattr(mode, name) for name in fields}
            | {"eigenvalue": [mode.eigenvalue.real, mode.eigenvalue.imag]}
            for mode in modes
        ],
    }


def facts(outcome: Outcome) -> dict[str, Any]:
    test = outcome.test
    return {
        **model_facts(outcome.model, outcome.modes),
        "refused": outcome.refused,
        **vars(outcome.scores),
        "test_rmse": test and test.rmse,
        "test_rmse_by_channel": test and test.rmse_by_channel,
        "test_persistence_rmse": test and test.persistence_rmse,
        "test_diverged": test and test.diverged,
        "alarms": [
            {"kind": each.alarm.kind, "time": each.time, "file": each.file, "message": each.alarm.message}
            | each.alarm.details
            for each in outcome.alarms
        ],
        "advice": outcome.advice,
        "warnings": outcome.warnings,
    }


def text(outcome: Outcome) -> str:
    model = outcome.model
    sections = [
        model_lines(outcome.name, model),
        _score_lines(outcome.scores, model),
        _test_lines(outcome.test) if outcome.test else [],
        mode_lines(model, outcome.modes),
        _alarm_lines(outcome),
        ["Advice", *(f"  {advice}" for advice in outcome.advice)] if outcome.advice else [],
    ]
    return "\n\n".join(as_text(lines) for lines in sections if lines)


def model_lines(name: str, model: Model) -> list[str]:
    step = f", every {model.dt:.6g} s" if model.dt else ""
    lines = [f"{name}: {counted(model.pairs, 'pair')}{step}", f"  channels  {listed(model.outputs, _CHANNELS)}"]
    if model.layout.inputs:
        lines.append(f"  inputs    {listed([model.channels[index] for index in model.layout.inputs])}")
    return [*lines, f"  model     {counted(model.layout.features, 'feature')}: {described(model.settings)}"]


def described(settings: Settings) -> str:
    parts = [
        str(settings.dictionary),
        f"{settings.delays} delays" if settings.delays > 1 else "",
        f"rank {settings.rank}" if settings.rank else "",
        f"forgetting {settings.forgetting}" if settings.forgetting < 1 else "",
        f"window {settings.window:,}" if settings.window else "",
        "delta auto" if settings.delta == "auto" else f"delta {settings.delta:g}",
        "raw" if settings.raw else "",
    ]
    return ", ".join(filter(None, parts))


def strongest_oscillation(modes: Sequence[Mode]) -> Mode | None:
    """The strongest mode that visibly rings, unless it is negligible."""
    ringing = (mode for mode in modes if mode.frequency_hz and mode.damping_ratio < 0.3)
    return next((mode for mode in ringing if mode.amplitude > 0.05 * modes[0].amplitude), None)


def mode_lines(model: Model, modes: Sequence[Mode]) -> list[str]:
    shown = [mode for mode in modes[:_MODES] if mode.amplitude > 1e-6 * modes[0].amplitude] or modes[:1]
    # Slow drifts can crowd out the oscillation that the user came for.
    if (swinging := strongest_oscillation(modes)) and swinging not in shown:
        shown = [*shown, swinging]
    rows = [["Hz" if model.dt else "cycles/step", "growth/s" if model.dt else "growth/step", "damping", "amplitude"]]
    for mode in shown:
        damping = f"{mode.damping_ratio:z.1%}" if mode.frequency_hz else "-"
        rows.append([f"{mode.frequency_hz:.4g}", _number(mode.growth_rate), damping, _number(mode.amplitude)])
    if any(mode.residual is not None for mode in shown):
        for row, cell in zip(rows, ["residual", *map(_residual, shown)], strict=True):
            row.append(cell)
    count = f"{len(shown)} of {len(modes)}, " if len(shown) < len(modes) else ""
    return [f"Modes, strongest first ({count}spectral radius {model.spectral_radius:.4f})", *_aligned(rows)]


def _residual(mode: Mode) -> str:
    return "-" if mode.residual is None else f"{mode.residual:.2f}"


def _score_lines(scores: Scores, model: Model) -> list[str]:
    diverged = f", {scores.diverged:,} diverged" if scores.diverged else ""
    if not scores.scored:
        return [
            f"No forecast was scored{diverged or f': {scores.horizon} steps take more rows; try a shorter --horizon'}"
        ]
    reached = int(np.isfinite(scores.mse_by_horizon).sum())
    errors = [("overall", scores.mse, scores.persistence_mse)]
    for step in (1, reached) if reached > 1 else ():
        errors.append((f"at step {step}", scores.mse_by_horizon[step - 1], scores.persistence_mse_by_horizon[step - 1]))
    if 1 < len(model.outputs) <= _CHANNELS:
        names = (f"of {printable(name)}" for name in model.outputs)
        errors += zip(names, scores.mse_by_channel, scores.persistence_mse_by_channel, strict=True)
    header = [f"MSE of the last {min(scores.scored, RECENT)}", "model", "persistence"]
    held = ", inputs held" if model.layout.inputs else ""
    lines = [
        f"Forecasts of {counted(reached, 'step')}{held} ({scores.scored:,} scored{diverged})",
        *_aligned([header, *([name, _number(ours), _number(theirs)] for name, ours, theirs in errors)], left=1),
    ]
    if math.isfinite(scores.relative_error):
        lines.append(
            f"  Over a longer record, the scaled MSE is typically {_number(scores.relative_error)} × persistence's."
        )
    if math.isfinite(scores.coverage):
        lines.append(f"  The 90% intervals held {scores.coverage:.0%} of the truth.")
    return lines


def _test_lines(test: FreeRun) -> list[str]:
    episodes = f" in {test.episodes:,} episodes" if test.episodes > 1 else ""
    result = "diverged" if test.diverged else f"RMSE {_number(test.rmse)}"
    return [
        f"Free run of {test.steps:,} test steps{episodes}",
        f"  {result}; persistence {_number(test.persistence_rmse)}",
    ]


def _alarm_lines(outcome: Outcome) -> list[str]:
    if not outcome.alarms:
        return ["No alarms"]
    rows = [
        [
            f"{each.time:,.{0 if (outcome.model.dt or 1) >= 1 else 2}f} s"
            if outcome.model.dt
            else f"row {each.time:,.0f}",
            each.alarm.kind,
            each.alarm.message + (f" ({each.file})" if outcome.files > 1 else ""),
        ]
        for each in outcome.alarms[:_ALARMS]
    ]
    width, more = max(len(row[0]) for row in rows), len(outcome.alarms) - len(rows)
    lines = [f"  {when:>{width}}  {kind:11}  {message}" for when, kind, message in rows]
    return ["Alarms", *lines, *([f"  and {more:,} more, which --json lists"] if more else [])]


def _number(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:z.3g}"


def _aligned(rows: Sequence[Sequence[str]], left: int = 0) -> list[str]:
    """Indented columns, of which the first `left` are flush left and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "   ".join(f"{cell:{'<' if at < left else '>'}{widths[at]}}" for at, cell in enumerate(row))
        for row in rows
    ]
