"""When K cannot be believed, judged from the model alone.

The factor R holds the second moments of all features. Among those are the recent outputs and inputs, so any small
regression of one of them on others can be done without the samples.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from koopstream.learning.arrays import Array
from koopstream.learning.operator import Operator

_PAIRS_A_FEATURE = 2  # with fewer, the error in fitting K is larger than the noise itself
_LAGS = 4  # earlier samples that are looked at; they suffice to predict a sum of two sines
_EDGE = 10  # sums at neighbouring ages differ in their first and last term, by up to so many variances
_FORESEEN = 0.25  # the share of a feedback law's residual that the past may explain
_EXACT = 1e-7  # a share of a signal's variance that is no more than the rounding of logged values
_EXPLAINED = 0.02  # a share of an output's variance that is too little to tell the plant's own motion from
# For so many earlier samples: the share of an input's moves that must be unforeseeable. One sine leaves only its noise.
_LEAST_SURPRISE = {2: 5e-3, _LAGS: 1e-6}


def doubts(model: Operator) -> list[str]:
    """A sentence for each reason not to believe this model's K. A sentence stays the same while its cause lasts."""
    layout = model.layout
    if model.remembered < _PAIRS_A_FEATURE * layout.features:
        settings = layout.settings
        more = "a longer memory" if settings.window or settings.forgetting < 1 else "more data"
        return [
            f"too few pairs for {layout.features:,} features (under {_PAIRS_A_FEATURE} for each), so K fits the noise "
            f"and its modes cannot be trusted: use {more}, fewer --delays or a smaller --dictionary"
        ]
    if not layout.inputs:
        return []
    with np.errstate(all="ignore"):
        moments = _Moments(model)
        if not np.isfinite(moments.gram).all():
            return []
        found = [_about_input(moments, index, model) for index in range(len(layout.inputs))]
    return [sentence for sentence in found if sentence]


class _Moments:
    """The centred second moments of the outputs and inputs, by their age: 0 is the predicted sample."""

    def __init__(self, model: Operator) -> None:
        layout, width = model.layout, len(model.layout.inputs)
        self.pairs = model.remembered
        self.oldest = min(layout.settings.delays, _LAGS + 1)
        self.newest = 0 if layout.settings.feedthrough else 1
        self._width, self._coordinates = width, layout.coordinates
        self._output_ages = self.oldest if model.lifting.dictionary.holds_state else 1
        inputs, outputs = (self.oldest + 1) * width, self._output_ages * layout.coordinates
        picks = np.zeros((layout.features, inputs + outputs))  # each signal as a combination of the features
        picks[layout.state_features :, :inputs][:inputs] = np.eye(inputs)
        if model.lifting.dictionary.holds_state:
            picks[layout.constant :, inputs:][:outputs] = np.eye(outputs)
        else:
            picks[: layout.state_features, inputs:] = model.readout.T
        picks = np.hstack([picks, (model.readout @ model.K).T])
        self.predicted = list(range(inputs + outputs, picks.shape[1]))  # K's prediction of the next outputs
        # Without the constant's row, R is the factor of the features less their means. δI is not part of the data.
        signals, varying = model.factor[layout.constant :] @ picks, picks[layout.constant :]
        self.gram = signals.T @ signals - model.delta * varying.T @ varying
        # Under forgetting, and where a mean is far from zero, δ cannot be taken out exactly.
        means = model.factor[0] @ picks / model.factor[0, 0] if layout.constant else np.zeros(picks.shape[1])
        self.floor = model.delta * (2 * means**2 + (1e-6 if layout.settings.forgetting == 1 else 2))

    def inputs(self, first: int, last: int, only: int | None = None) -> list[int]:
        """The positions of all inputs, or of one, at these ages."""
        chosen = range(self._width) if only is None else [only]
        return [age * self._width + each for age in range(first, min(last, self.oldest) + 1) for each in chosen]

    def outputs(self, first: int, last: int) -> list[int]:
        start = (self.oldest + 1) * self._width
        stop = start + min(last, self._output_ages) * self._coordinates
        return list(range(start + (first - 1) * self._coordinates, stop))

    def weights(self, wanted: Sequence[int], known: Sequence[int]) -> Array:
        """The regression of the wanted signals on the known ones, of shape (known, wanted)."""
        squares = self.gram[known, known]
        scales = np.where(squares > self.floor[known], 1 / np.sqrt(squares), 0.0)[:, None]
        correlations = self.gram[np.ix_(known, known)] * scales * scales.T
        return np.asarray(scales * np.linalg.lstsq(correlations, scales * self.gram[np.ix_(known, wanted)], 1e-13)[0])

    def unexplained(self, wanted: Sequence[int], known: Sequence[int]) -> list[float]:
        """The sum of squares of each wanted signal that this regression leaves."""
        explained = (self.gram[np.ix_(known, wanted)] * self.weights(wanted, known)).sum(axis=0)
        return list(np.maximum(self.gram[wanted, wanted] - explained, 0.0))

    def is_function(self, wanted: int, known: Sequence[int]) -> bool:
        return bool(self.unexplained([wanted], known)[0] <= _EXACT * self.gram[wanted, wanted] + self.floor[wanted])


def _about_input(moments: _Moments, index: int, model: Operator) -> str | None:
    name, (last,) = model.channels[model.layout.inputs[index]], moments.inputs(1, 1, index)
    poor = f"the input {name} cannot identify the plant"
    if moments.is_function(last, []):
        return f"{poor}, as it does not vary: its effect is unknown until it does"
    if moments.is_function(last, moments.inputs(1, 1)[:index]):
        return f"{poor}, as it moves in step with the other inputs: vary each by itself"
    if _is_too_regular(moments, index):
        return (
            f"{poor}: it is as regular as a sine, and the outputs only follow it, so many different plants fit equally "
            "well. Use a richer input, such as steps, a sweep or noise"
        )
    feedthrough = model.layout.settings.feedthrough
    if moments.is_function(last, moments.outputs(1, 1)):
        return (
            f"{poor}, as it is an exact function of the outputs in the same row. If feedback computes it, add an "
            f"independent signal to it{', and use --no-feedthrough' if feedthrough else ''}"
        )
    if feedthrough and _is_fed_back(moments, index):
        return (
            f"the input {name} seems to be computed from the outputs in the same row, as under feedback. K then takes "
            "it for their cause, and its modes are wrong: use --no-feedthrough"
        )
    return None


def _is_too_regular(moments: _Moments, index: int) -> bool:
    """Whether the input is not persistently exciting: it follows from the past, and an output follows from it."""
    gram, newest = moments.gram, moments.newest
    if moments.oldest == newest:
        return False
    now, before = moments.inputs(newest, newest + 1, index)
    moves = gram[now, now] + gram[before, before] - 2 * gram[now, before]
    outputs = [each for each in moments.outputs(1, 1) if gram[each, each] > moments.floor[each]]
    for lags, least in _LEAST_SURPRISE.items():
        own = moments.inputs(newest, newest + lags, index)
        (surprise,) = moments.unexplained([now], own[1:] + moments.outputs(newest + 1, newest + lags))
        if outputs and surprise <= least * moves + moments.floor[now]:
            left = moments.unexplained(outputs, own)
            if any(each < _EXPLAINED * gram[output, output] for each, output in zip(left, outputs, strict=True)):
                return True
    return False


def _is_fed_back(moments: _Moments, index: int) -> bool:
    """Whether the outputs drive the input (Granger's test), by a law within its own row.

    A smooth input passes Granger's test too, because the outputs remember its past. So the outputs in its own row must
    also explain it better than the whole past does, and leave a residual that has no pattern.
    """
    now, last = moments.inputs(0, 1, index)
    inputs, outputs, same_row = moments.inputs(1, _LAGS), moments.outputs(1, _LAGS), moments.outputs(1, 1)
    freedom = moments.pairs - len(inputs) - len(outputs)
    (by_inputs,), (by_past,) = moments.unexplained([now], inputs), moments.unexplained([now], inputs + outputs)
    (by_same_row,) = moments.unexplained([last], same_row)
    # Chance gains about one residual variance for each output term, so this is far in the tail of an F test.
    driven = (by_inputs - by_past) * freedom > (3 * len(outputs) + 20) * by_past
    best = by_same_row * (freedom - _EDGE) <= by_past * (moments.pairs - len(same_row))
    # What a true law leaves of the next input is an independent signal, which the past cannot foresee.
    past, left = inputs + outputs, [now, *moments.predicted]
    law = np.append(1.0, -moments.weights([last], same_row))
    foreseen = (moments.gram[np.ix_(past, left)] @ law) @ (moments.weights(left, past) @ law)
    return bool(driven and best and foreseen < _FORESEEN * by_same_row)
