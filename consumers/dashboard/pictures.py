"""A predictor's report, cut down to what the page draws."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from consumers.report import Report, ReportedMode
from koopstream.learning.arrays import Array
from koopstream.text import printable
from koopstream.wire.events import Status

MOST_CELLS = 24_000  # of a heat map
FEWEST_FOR_A_FIELD = 5  # channels
_DEFAULT_PICKS = (0.1, 0.4, 0.75)  # along a field: off its ends and its middle, where nodes tend to lie


def channel_units(report: Report, status: Status | None) -> list[str]:
    """The unit of each of the report's channels, from those of the whole stream; empty where it is unknown."""
    known = (status.units if status else None) or ()
    return [printable(known[position]) if position < len(known) else "" for position in report.positions]


@np.errstate(all="ignore")
def signals(report: Report, units: list[str], picks: Sequence[int], scaled: bool | None) -> dict[str, Any]:
    """A few channels in full and, for a field, all of them as a heat map. Times are in steps from the newest sample."""
    width, forecast = len(report.channels), report.forecast
    is_field = width >= FEWEST_FOR_A_FIELD
    chosen = [int(share * width) for share in _DEFAULT_PICKS] if is_field else list(range(width))
    if len(picks) == len(chosen) and all(0 <= pick < width for pick in picks):
        chosen = list(picks)
    futures = {name: getattr(forecast, name, None) for name in ("values", "lower", "upper")}
    return {
        "names": [printable(name) for name in report.channels],
        "units": units,
        "outputs": report.outputs,
        "dt": report.dt,
        "picks": chosen,
        "measured": report.recent[:, chosen].T,
        "breaks": report.breaks,
        "steps": report.steps,
        **{name: None if array is None else array[:, chosen].T for name, array in futures.items()},
        "field": _field(report, units, scaled) if is_field and len(report.recent) else None,
    }


@np.errstate(all="ignore")
def spectrum(report: Report) -> dict[str, Any]:
    modes = [
        {
            "eigenvalue": _eigenvalue(mode, report.dt or 1.0),
            "frequency": mode.frequency_hz,
            "growth": mode.growth_rate,
            "damping": mode.damping_ratio,
            "amplitude": mode.amplitude,
            "residual": mode.residual,
            "sizes": _packed(np.abs(mode.shape) if mode.frequency_hz else mode.shape.real),
            "phases": _packed(np.angle(mode.shape, deg=True)) if mode.frequency_hz else None,
        }
        for mode in report.modes
    ]
    return {"dt": report.dt, "real": report.eigenvalues.real, "imaginary": report.eigenvalues.imag, "modes": modes}


def horizon(report: Report) -> dict[str, Any]:
    scores = report.scores
    return {"dt": report.dt, "steps": report.steps, "mse": scores.step_mse, "persistence": scores.step_persistence_mse}


def _eigenvalue(mode: ReportedMode, dt: float) -> list[float]:
    modulus, turn = np.exp(mode.growth_rate * dt), 2 * np.pi * mode.frequency_hz * dt
    return [modulus * np.cos(turn), modulus * np.sin(turn)]


def _field(report: Report, units: list[str], scaled: bool | None) -> dict[str, Any]:
    """Colours come from the measured samples alone, or a diverging forecast would wash them out."""
    measured = report.recent
    values, first, stride = _on_a_grid(report)
    peaks, kinds = np.abs(measured).max(axis=0), np.array(units)
    peak_of_unit = {unit: peaks[kinds == unit].max() or 1.0 for unit in set(units)}
    peaks_alike = np.array([peak_of_unit[unit] for unit in units])
    if scaled is None:  # one scale suits a field that swings about zero, but not sensors at levels of their own
        scaled = not (measured.min() < 0 < measured.max() and np.median(peaks / peaks_alike) > 0.1)
    if scaled:
        spread = measured.std(axis=0)
        spread[spread <= 1e-12 * peaks] = np.inf  # rounding in the mean is no signal
        values, low, high, unit = (values - measured.mean(axis=0)) / spread, -3.0, 3.0, "σ"
    elif len(peak_of_unit) > 1:
        values, low, high, unit = values / peaks_alike, -1.0, 1.0, "/ peak"
    else:
        low, high, unit = measured.min(), measured.max(), units[0]
        if low < 0 < high:
            low, high = -peaks.max(), peaks.max()
    cells = _packed(values.T)
    return {"cells": cells, "first": first, "stride": stride, "scaled": scaled, "range": [low, high], "unit": unit}


def _on_a_grid(report: Report) -> tuple[Array, float, float]:
    """The samples and the forecast in evenly spaced rows, with the first row's step and the spacing."""
    values, steps = report.recent, np.arange(1.0 - len(report.recent), 1)
    if report.forecast and (np.diff(report.steps, prepend=0) > 0).all() and np.isfinite(report.steps).all():
        values, steps = np.vstack([values, report.forecast.values]), np.concatenate([steps, report.steps])
    stride = np.ceil((steps[-1] - steps[0] + 1) / (MOST_CELLS // values.shape[1]))
    ticks = stride * np.arange(np.ceil(steps[0] / stride), np.floor(steps[-1] / stride) + 1)
    return values[np.searchsorted(steps, ticks).clip(max=len(steps) - 1)], ticks[0], stride


def _packed(array: Array) -> dict[str, str]:
    """Plotly's own form for a typed array: a third of the bytes of JSON numbers, and no time to write."""
    cells = array.clip(-1e38, 1e38).astype("<f4")
    return {
        "dtype": "f4",
        "bdata": base64.b64encode(cells.tobytes()).decode(),
        "shape": ",".join(map(str, array.shape)),
    }
