"""What the scores and the latest samples say that the user should know, or try."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from koopstream.analysis.scoring import Scores
from koopstream.learning import forecasting
from koopstream.learning.arrays import Array, rows_in_range
from koopstream.learning.model import Model

_EXAMINED = 64  # channels, spread over a wider field
_REPEATS = 0.4  # the autocorrelation of an oscillation falls below minus this, and then rises above it


@np.errstate(all="ignore")
def one_step_errors(model: Model, spans: Array) -> Array:
    """(m, outputs): the truth less the prediction at the end of each span, with the inputs as they really were."""
    planned = model.lifting.split(spans[:, -1:])[1] if model.layout.inputs else None
    predicted, _ = forecasting.run(model, spans[:, :-1], 1, planned)
    return np.asarray((spans[:, -1, model.layout.outputs] if model.layout.inputs else spans[:, -1]) - predicted[:, 0])


def on_scores(scores: Scores, model: Model) -> list[str]:
    found = []
    if scores.beats_persistence is False:
        found.append("the model does no better than persistence (holding the last value)")
        if model.layout.inputs:
            found[-1] += " while its inputs are held too; a free run with the true inputs is the fairer test"
    if scores.diverged > 0.1 * (scores.scored + scores.diverged) and scores.beats_persistence is not True:
        found.append(
            f"{scores.diverged:,} of {scores.scored + scores.diverged:,} forecasts diverged: "
            "try a larger --delta, a smaller dictionary or a shorter --horizon"
        )
    return found


def on_delays(model: Model, samples: Array) -> list[str]:
    """Suggest delays if a channel oscillates in these consecutive samples, and the model's errors swing with it."""
    delays, outputs = model.layout.settings.delays, np.array(model.layout.outputs)
    if len(samples) < delays + 24:
        return []
    examined = np.arange(0, len(outputs), math.ceil(len(outputs) / _EXAMINED))
    signals = samples[delays - 1 :, outputs[examined]]
    periods = [_period(signal) for signal in signals.T]
    if not any(periods):
        return []
    spans = sliding_window_view(samples, delays + 1, axis=0).swapaxes(1, 2)
    errors = _unexplained(model, spans, one_step_errors(model, spans)[:, examined])
    for output, period, error, move in zip(examined, periods, errors.T, np.diff(signals, axis=0).T, strict=True):
        if period and _strength(error, period) > 0.4 * _strength(move, period):
            pace = f"at about {1 / (period * model.dt):.2g} Hz" if model.dt else f"about every {period:.0f} samples"
            more = max(2 * delays, min(round(period / 4), 12))
            return [f"{model.outputs[output]} oscillates {pace}, which the model cannot express: try --delays {more}"]
    return []


def _unexplained(model: Model, spans: Array, errors: Array) -> Array:
    """The errors less what a linear map from the present state would mend, for which no delay is needed."""
    outputs, inputs = model.lifting.split(spans)
    known = np.hstack([outputs[:, :-1].reshape(len(spans), -1), inputs.reshape(len(spans), -1)])
    if not rows_in_range(known, errors).all():
        return np.zeros_like(errors)
    known -= known.mean(axis=0)
    return np.asarray(errors - known @ np.linalg.lstsq(known, errors, rcond=1e-8)[0])


def _period(signal: Array) -> float | None:
    """In samples, if the signal clearly repeats at least three times."""
    times = np.linspace(-1, 1, len(signal))
    swing = signal - signal.mean()
    swing -= times * (times @ swing) / (times @ times)
    size = np.abs(swing).max()
    if not size > 1e-9 * np.abs(signal).max():
        return None
    padded = 8 * len(signal)
    power = np.abs(np.fft.rfft(swing / size, padded)) ** 2
    period = padded / max(1, int(power.argmax()))
    if period > len(signal) / 3:
        return None
    correlation = np.fft.irfft(power)[: 2 * math.ceil(period) + 1]
    correlation /= correlation[0]
    half, whole, twice = (correlation[round(period * cycles)] for cycles in (0.5, 1, 2))
    return period if half < -_REPEATS and whole > _REPEATS and twice > _REPEATS / 2 else None


def _strength(signal: Array, period: float) -> float:
    wave = np.hanning(len(signal)) * np.exp(2j * np.pi * np.arange(len(signal)) / period)
    return float(abs((signal - signal.mean()) @ wave))
