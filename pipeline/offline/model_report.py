"""A model of K as JSON and as text, for `fit` and `show`."""

import math
from collections.abc import Sequence
from typing import Any

from koopstream.learning.model import Model
from koopstream.learning.modes import Mode
from koopstream.learning.settings import Settings
from koopstream.text import printable
from producers.tables.source import counted, listed

CHANNELS = 6  # the most that the text lists
_MODES = 6


def as_text(lines: Sequence[str]) -> str:
    return "\n".join(printable(line) for line in lines)


def number(value: float) -> str:
    if 999.5 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return "-" if math.isnan(value) else f"{value:z.3g}"


def aligned(rows: Sequence[Sequence[str]], left: int = 0) -> list[str]:
    """Indented columns, of which the first `left` are flush left and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "   ".join(f"{cell:{'<' if at < left else '>'}{widths[at]}}" for at, cell in enumerate(row)) for row in rows
    )
    return [f"  {line}".rstrip() for line in lines]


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


def heading_lines(name: str, model: Model, size: str) -> list[str]:
    """`size` says how much was learned, such as "299 pairs"."""
    step = f", every {model.dt:.6g} s" if model.dt else ""
    lines = [f"{name}: {size}{step}", f"  channels  {listed(model.outputs, CHANNELS)}"]
    if model.layout.inputs:
        lines.append(f"  inputs    {listed([model.channels[index] for index in model.layout.inputs])}")
    return lines


def settings_line(model: Model) -> str:
    return f"  model     {counted(model.layout.features, 'feature')}: {described(model.settings)}"


def described(settings: Settings) -> str:
    parts = [
        str(settings.dictionary),
        f"{settings.delays} delays" if settings.delays > 1 else "",
        f"rank {settings.rank}" if settings.rank else "",
        f"forgetting {settings.forgetting}" if settings.forgetting < 1 else "",
        f"window {settings.window:,}" if settings.window else "",
        "delta auto" if settings.delta == "auto" else f"delta {settings.delta:g}",
        "raw" if settings.raw else "",
        "" if settings.feedthrough else "no feedthrough",
    ]
    return ", ".join(filter(None, parts))


def mode_lines(model: Model, modes: Sequence[Mode], most: int = _MODES) -> list[str]:
    shown = [mode for mode in modes[:most] if mode.amplitude > 1e-6 * modes[0].amplitude] or modes[:1]
    # Slow drifts can crowd out the strongest mode that rings.
    ringing = (mode for mode in modes if mode.frequency_hz and mode.damping_ratio < 0.3)
    swinging = next((mode for mode in ringing if mode.amplitude > 0.05 * modes[0].amplitude), None)
    if swinging and swinging not in shown:
        shown = [*shown, swinging]
    rows = [["Hz" if model.dt else "cycles/step", "growth/s" if model.dt else "growth/step", "damping", "amplitude"]]
    for mode in shown:
        damping = f"{mode.damping_ratio:z.1%}" if mode.frequency_hz else "-"
        rows.append([f"{mode.frequency_hz:.4g}", number(mode.growth_rate), damping, number(mode.amplitude)])
    if any(mode.residual is not None for mode in shown):
        for row, cell in zip(rows, ["residual", *map(_residual, shown)], strict=True):
            row.append(cell)
    count = f"{len(shown)} of {len(modes)}, " if len(shown) < len(modes) else ""
    return [f"Modes of K, strongest first ({count}spectral radius {model.spectral_radius:.4f})", *aligned(rows)]


def _residual(mode: Mode) -> str:
    return "-" if mode.residual is None else f"{mode.residual:.2f}"
