"""From samples in the user's units to features, and back.

The order of the features, which is the order of K's columns:

1. the constant 1, unless `raw`;
2. the dictionary over the state, which is the outputs of the last `delays` samples, newest first;
3. with inputs, the features that depend on one. The inputs also run newest first, from the predicted sample back.

K's rows are groups 1 and 2. Without feedthrough, the predicted sample's inputs count as zero. K then keeps its shape,
and gives them no weight.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, shaped
from koopstream.learning.dictionaries import RBF, Custom, Dictionary, Fourier, Linear
from koopstream.learning.layout import Layout
from koopstream.learning.scaling import Scaling

_PIECE = 1 << 20  # values


@dataclass(frozen=True, eq=False)
class Lifting:
    layout: Layout
    scaling: Scaling
    dictionary: Dictionary

    @classmethod
    def fit(cls, layout: Layout, spans: Array) -> Lifting:
        """The lifting that suits these spans. Where `layout.warmup` is 0, their values do not matter."""
        scaling = Scaling.from_samples(np.ascontiguousarray(np.concatenate([spans[0, :-1], spans[:, -1]])), layout)
        # A channel may vary only where an episode starts, or among the centres: then its scale cannot wait.
        draft = cls(layout, scaling, layout.dictionary).with_flat_channels_scaled(spans)
        dictionary = layout.dictionary
        if layout.settings.centres:
            given = np.reshape(layout.settings.centres, (-1, layout.settings.delays, len(layout.channels)))
            draft = draft.with_flat_channels_scaled(given)
            dictionary = dictionary.with_parameters(draft.scaling.apply(given).reshape(len(given), -1))
        outputs, inputs = draft.split(spans)
        dictionary = dictionary.fitted(draft._points(outputs[:, :-1], inputs))
        if isinstance(dictionary, Fourier) and not layout.settings.feedthrough:
            # With these frequencies at zero, a client that knows nothing of the setting computes the same features.
            frequencies = np.array(dictionary.parameters)
            frequencies[:, 1 + layout.state_size :][:, : len(layout.inputs)] = 0.0
            dictionary = dictionary.with_parameters(frequencies)
        if isinstance(dictionary, Custom):  # only now is its size known
            layout = Layout(layout.settings, layout.channels, dictionary)
        return cls(layout, draft.scaling, dictionary)

    def split(self, samples: Array) -> tuple[Array, Array]:
        """The model's coordinates of the outputs, and the scaled inputs. The last axis is the channels."""
        layout, basis = self.layout, self.scaling.basis
        if basis is not None and samples.ndim > 1 and len(samples) > 1 and samples.size > _PIECE:
            # A wide field is scaled a part at a time, as only its few coordinates are kept.
            halves = [self.split(half) for half in np.array_split(samples, 2)]
            return np.concatenate([half[0] for half in halves]), np.concatenate([half[1] for half in halves])
        scaled = samples if layout.settings.raw else self.scaling.apply(samples)
        outputs = scaled[..., layout.outputs] if layout.inputs else scaled
        if basis is not None:
            outputs = outputs @ basis / len(basis)
        return outputs, scaled[..., layout.inputs] if layout.inputs else samples[..., :0]

    def state_features(self, outputs: Array) -> Array:
        """Groups 1 and 2, from coordinates of shape (m, delays, coordinates), oldest first."""
        features = self.dictionary.evaluate(_newest_first(outputs))
        if not self.layout.constant:
            return features
        lifted = np.empty((len(features), 1 + features.shape[1]))
        lifted[:, 0], lifted[:, 1:] = 1.0, features
        return lifted

    def features(self, outputs: Array, inputs: Array) -> Array:
        """All features, from `delays` samples of coordinates and `delays + 1` of scaled inputs, oldest first."""
        return self._with_inputs(self.state_features(outputs), outputs, inputs)

    def _with_inputs(self, features: Array, outputs: Array, inputs: Array) -> Array:
        if not self.layout.inputs:
            return features
        return np.hstack([features, self.dictionary.driven(self._points(outputs, inputs), self.layout.state_size)])

    def _points(self, outputs: Array, inputs: Array) -> Array:
        """The state followed by the inputs, as the dictionary takes them."""
        layout, points = self.layout, np.hstack([_newest_first(outputs), _newest_first(inputs)])
        if not layout.settings.feedthrough:
            points[:, layout.state_size : layout.state_size + len(layout.inputs)] = 0.0
        return points

    @np.errstate(all="ignore")
    def rows(self, spans: Array) -> tuple[Array, Array]:
        """The features and the targets of each span. What overflows comes out as infinity or NaN."""
        outputs, inputs = self.split(spans)
        before, after = outputs[:, :-1], outputs[:, 1:]
        targets = self.state_features(after)
        if len(spans) < 2 or isinstance(self.dictionary, Linear):
            features = self.state_features(before)
        else:  # a pair that starts where the last one ended has been lifted already
            fresh = np.concatenate([[True], (before[1:] != after[:-1]).any(axis=(1, 2))])
            features = np.roll(targets, 1, axis=0)
            features[fresh] = self.state_features(before[fresh])
        if not self.dictionary.holds_state:
            targets = np.concatenate([targets, outputs[:, -2]], axis=1)
        return self._with_inputs(features, before, inputs), targets

    def directions(self, coordinates: NDArray[Any]) -> NDArray[Any]:
        """Changes of the coordinates (last axis) as changes of the outputs, in the user's units."""
        basis = self.scaling.basis
        scaled = coordinates if basis is None else coordinates @ basis.T
        return np.asarray(scaled * self.scaling.scale[self.layout.outputs])

    def outputs(self, coordinates: Array) -> Array:
        """The outputs in the user's units: the inverse of `split`."""
        return np.asarray(self.directions(coordinates) + self.scaling.centre[self.layout.outputs])

    def with_flat_channels_scaled(self, spans: Array) -> Lifting:
        """With a scale for each flat channel that varies in `spans`. Earlier pairs' features stay as they were."""
        if not self.scaling.flat.any():
            return self
        scaling = self.scaling.with_flat_channels_scaled(spans.reshape(-1, spans.shape[-1]))
        return self if scaling is self.scaling else replace(self, scaling=scaling)

    def arrays(self) -> dict[str, Array]:
        """All that the layout does not already say."""
        scaling, arrays = self.scaling, {}
        if not self.layout.settings.raw:
            arrays["scaling"] = np.array([scaling.centre, scaling.scale, scaling.flat])
        if scaling.basis is not None:
            arrays["basis"] = scaling.basis
        if self.dictionary.parameters is not None:
            arrays["dictionary"] = self.dictionary.parameters
        return arrays

    @classmethod
    def from_arrays(cls, layout: Layout, arrays: Mapping[str, Any]) -> Lifting:
        """The inverse of `arrays`, trusting nothing."""
        settings, dictionary = layout.settings, layout.dictionary
        scaling = Scaling.identity(len(layout.channels))
        if not settings.raw:
            centre, scale, flat = shaped(arrays, "scaling", (3, len(layout.channels)))
            if (scale <= 0).any():
                raise InputError("a channel's scale is not positive")
            scaling = Scaling(centre, scale, flat != 0)
        if settings.rank:
            scaling = replace(scaling, basis=shaped(arrays, "basis", (len(layout.outputs), settings.rank)))
        if isinstance(dictionary, RBF | Fourier):
            width = layout.state_size + layout.input_size + isinstance(dictionary, Fourier)
            dictionary = dictionary.with_parameters(shaped(arrays, "dictionary", (dictionary.count, width)))
        return cls(layout, scaling, dictionary)

    def same_as(self, other: Lifting) -> bool:
        """Whether both give every span the same features."""

        def choices(lifting: Lifting) -> tuple[object, ...]:
            layout, dictionary = lifting.layout, lifting.dictionary
            identity = dictionary.function if isinstance(dictionary, Custom) else dictionary.spec
            arrays = {name: array.tobytes() for name, array in lifting.arrays().items()}
            return identity, layout.span, layout.inputs, layout.settings.feedthrough or not layout.inputs, arrays

        return choices(self) == choices(other)


def _newest_first(history: Array) -> Array:
    rows, samples, width = history.shape
    return history[:, 0] if samples == 1 else history[:, ::-1].reshape(rows, samples * width)
