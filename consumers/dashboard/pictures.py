"""A predictor's report, cut down to what the page draws."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from consumers.dashboard.timeline import clock_of, row_times
from consumers.report import Report, ReportedMode
from koopstream.learning.arrays import Array
from koopstream.text import printable
from koopstream.wire.events import Status

MOST_CELLS = 24_000  # of a heat map
FEWEST_FOR_A_FIELD = 5  # channels
_DEFAULT_PICKS = (
    0.1,
    0.4,
    0.75,
)  # along a field, away from its ends and its middle, where nodes often lie
_INPUTS_DRAWN = 2


def channel_units(positions: Sequence[int], status: Status | None) -> list[str]:
    """The units of the channels at these positions in the stream. An unknown unit is empty."""
    known = (status.units if status else None) or ()
    return [printable(known[position]) if position < len(known) else "" for position in positions]


def picked_channels(report: Report, asked: Sequence[int], lead: str | None) -> list[int]:
    """The channels to draw in full: those `asked` for, or else a few that include the one named `lead`."""
    width = len(report.channels)
    if width < FEWEST_FOR_A_FIELD:
        return _valid_or(asked, list(range(width)), width)
    usual = [int(share * width) for share in _DEFAULT_PICKS]
    if lead is not None and lead in report.channels:
        first = report.channels.index(lead)
        usual = [first, *sorted(sorted(usual, key=lambda each: abs(each - first))[1:])]
    return _valid_or(asked, usual, width)


def picked_inputs(report: Report, asked: Sequence[int]) -> list[int]:
    width = 0 if report.recent_inputs is None else len(report.input_channels)
    return _valid_or(asked, list(range(min(width, _INPUTS_DRAWN))), width)


@np.errstate(all="ignore")
def signals(
    report: Report, status: Status | None, picks: list[int], input_picks: list[int], scaled: bool | None
) -> dict[str, Any]:
    """The picked channels and inputs in full and, for a field, all the channels as a heat map."""
    units, times = channel_units(report.positions, status), row_times(report)
    futures = {name: getattr(report.forecast, name, None) for name in ("values", "lower", "upper")}
    is_field = len(report.channels) >= FEWEST_FOR_A_FIELD and np.isfinite(report.recent).any()
    drawn = [*(report.channels[pick] for pick in picks), *(report.input_channels[pick] for pick in input_picks)]
    return {
        "names": [printable(name) for name in report.channels],
        "units": units,
        "outputs": report.outputs,
        "dt": report.dt,
        "picks": picks,
        "measured": report.recent[:, picks].T,
        "times": times,
        "clock": clock_of(times, report.dt),
        "breaks": report.breaks,
        "steps": report.steps,
        **{name: None if array is None else array[:, picks].T for name, array in futures.items()},
        "inputs": {
            "names": [printable(name) for name in report.input_channels],
            "units": channel_units(report.input_positions, status),
            "picks": input_picks,
            "measured": [] if report.recent_inputs is None else report.recent_inputs[:, input_picks].T,
        },
        "set_aside": [  # `strip` counts the picked channels, and then the picked inputs
            {"row": each.row, "strip": strip, "value": each.value}
            for each in report.set_aside
            for strip, name in enumerate(drawn)
            if name == each.channel
        ],
        "field": _field(report, units, scaled) if is_field else None,
    }


@np.errstate(all="ignore")
def spectrum(report: Report) -> dict[str, Any]:
    """K's own eigenvalues and modes."""
    modes = [
        {
            "eigenvalue": _eigenvalue(mode, report.dt or 1.0),
            "frequency": mode.frequency_hz,
            "growth": mode.growth_rate,
            "damping": mode.damping_ratio,
            "amplitude": mode.amplitude,
            "residual": mode.residual,
            "sizes": packed(np.abs(mode.shape) if mode.frequency_hz else mode.shape.real),
            "phases": packed(np.angle(mode.shape, deg=True)) if mode.frequency_hz else None,
        }
        for mode in report.modes
    ]
    return {"dt": report.dt, "real": report.eigenvalues.real, "imaginary": report.eigenvalues.imag, "modes": modes}


def horizon(report: Report) -> dict[str, Any]:
    scores = report.scores
    return {"dt": report.dt, "steps": report.steps, "mse": scores.step_mse, "persistence": scores.step_persistence_mse}


def _valid_or(asked: Sequence[int], usual: list[int], width: int) -> list[int]:
    return list(asked) if len(asked) == len(usual) and all(0 <= pick < width for pick in asked) else usual


def _eigenvalue(mode: ReportedMode, dt: float) -> list[float]:
    modulus, turn = np.exp(mode.growth_rate * dt), 2 * np.pi * mode.frequency_hz * dt
    return [modulus * np.cos(turn), modulus * np.sin(turn)]


def _field(report: Report, units: list[str], scaled: bool | None) -> dict[str, Any]:
    """Colours come from the measured samples alone, or a diverging forecast would wash them out."""
    known = np.isfinite(report.recent)
    means = np.where(known, report.recent, 0).sum(axis=0) / known.sum(axis=0).clip(1)
    measured = np.where(known, report.recent, np.where(known.any(axis=0), means, means[known.any(axis=0)][0]))
    values, first, stride = _on_a_grid(report)
    peaks, kinds = np.abs(measured).max(axis=0), np.array(units)
    peak_of_unit = {unit: peaks[kinds == unit].max() or 1.0 for unit in set(units)}
    peaks_alike = np.array([peak_of_unit[unit] for unit in units])
    if scaled is None:  # one scale suits a field that swings about zero, but not sensors at levels of their own
        scaled = not (measured.min() < 0 < measured.max() and np.median(peaks / peaks_alike) > 0.1)
    if scaled:
        spread = measured.std(axis=0)
        spread[spread <= 1e-12 * peaks] = np.inf  # a constant channel must not show its mean's rounding error
        values, low, high, unit = (values - measured.mean(axis=0)) / spread, -3.0, 3.0, "σ"
    elif len(peak_of_unit) > 1:
        values, low, high, unit = values / peaks_alike, -1.0, 1.0, "/ peak"
    else:
        low, high, unit = measured.min(), measured.max(), units[0]
        if low < 0 < high:
            low, high = -peaks.max(), peaks.max()
    cells = packed(values.T)
    return {"cells": cells, "first": first, "stride": stride, "scaled": scaled, "range": [low, high], "unit": unit}


def _on_a_grid(report: Report) -> tuple[Array, float, float]:
    """The samples and the forecast in evenly spaced rows, with the first row's step and the spacing."""
    values, steps = report.recent, np.arange(1.0 - len(report.recent), 1)
    if report.forecast and (np.diff(report.steps, prepend=0) > 0).all() and np.isfinite(report.steps).all():
        values, steps = np.vstack([values, report.forecast.values]), np.concatenate([steps, report.steps])
    stride = np.ceil((steps[-1] - steps[0] + 1) / (MOST_CELLS // values.shape[1]))
    ticks = stride * np.arange(np.ceil(steps[0] / stride), np.floor(steps[-1] / stride) + 1)
    return values[np.searchsorted(steps, ticks).clip(max=len(steps) - 1)], ticks[0], stride


def packed(array: Array) -> dict[str, str]:
    """Plotly's own form for a typed array, which takes a third of the bytes of JSON numbers and is quicker to write."""
    cells = array.clip(-1e38, 1e38).astype("<f4")
    return {
        "dtype": "f4",
        "bdata": base64.b64encode(cells.tobytes()).decode(),
        "shape": ",".join(map(str, array.shape)),
    }
