"""Recursive EDMD on pairs of samples, for use in a program of one's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.archive import PathLike
from koopstream.learning.arrays import FLOAT, LARGEST, Array, finite, real
from koopstream.learning.dictionaries import Custom, Dictionary
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.model import Model, as_states
from koopstream.learning.regression import RecursiveRidge
from koopstream.learning.settings import Settings
from koopstream.learning.stream import MOST_FEATURES, Stream

Function = Callable[[Array], ArrayLike]


class RecursiveEDMD:
    """Recursive extended dynamic mode decomposition: the matrix K with K ψ(x) ≈ ψ(y), kept exact as pairs arrive.

    After every pair K = z φ⁻¹, where φ = δI + Σ ψ(x)ψ(x)ᵀ and z = Σ ψ(y)ψ(x)ᵀ (Sinha, Nandanoori and Yeung, "Online
    Learning of Dynamical Systems: An Operator Theoretic Approach"). A pair costs O(features²), and memory is constant.

    - `dictionary` is ψ: None for the linear one, a built-in dictionary or its name (such as "poly:2"), or a function
      from one sample to a vector of features.
    - `delta` is the regularisation δ > 0, or "auto" to choose it on the first 200 pairs.
    - `forgetting` is the weight that the past keeps at each pair, from 0.01 to 1.

    Nothing is scaled, and no constant feature is added. The first pair fixes the number of channels. Bad arguments
    raise `ValueError`, and a pair that is refused leaves the estimator as it was.

    >>> estimator = RecursiveEDMD()
    >>> estimator.update_many([[1, 0], [0, 1]], [[0.9, 0], [0, 0.5]])
    >>> estimator.K.round(3).tolist()
    [[0.9, 0.0], [0.0, 0.5]]
    """

    def __init__(
        self,
        dictionary: Dictionary | str | Function | None = None,
        delta: float | Literal["auto"] = 1e-4,
        forgetting: float = 1.0,
    ) -> None:
        self._custom = None
        if callable(dictionary) and not isinstance(dictionary, Dictionary):
            dictionary = self._custom = Custom(dictionary)
        chosen = "linear" if dictionary is None else dictionary
        self._settings = Settings(chosen, delta, forgetting=forgetting, raw=True)
        self._stream: Stream | None = None
        self._direct: RecursiveRidge | None = None  # where a sample is its own features, pairs go straight to it
        self._shape: tuple[int, ...] | None = None  # of a sample that can skip the slower checks
        self._pair = np.empty((1, 2, 0))

    def __repr__(self) -> str:
        settings = self._settings
        return (
            f"<RecursiveEDMD {settings.dictionary}, delta={settings.delta}, "
            f"forgetting={settings.forgetting:g}, {self.pairs} pairs>"
        )

    @property
    def pairs(self) -> int:
        """The number of pairs learned."""
        return self._stream.pairs if self._stream else 0

    @property
    def K(self) -> Array:
        """A copy of K, of shape (features, features). Before the first pair, this raises `ValueError`."""
        return self._direct.weights() if self._direct else self.model().K.copy()

    @property
    def C(self) -> Array:
        """The read-out, of shape (channels, features), with C ψ(x) ≈ x."""
        return self.model().C

    def model(self) -> Model:
        """The model as it stands, frozen, for forecasts and modes. Taking it changes no later result.

        Before the first pair, this raises `ValueError`.
        """
        return self._started().model()

    def update(self, x: ArrayLike, y: ArrayLike) -> None:
        """Learn that the sample `y` follows the sample `x`. Each has shape (channels,).

        If the estimator was loaded from a model with delays, `x` is the last `delays` samples, oldest first. A wrong
        shape, a value that is not finite, or a value or feature beyond 1e100 raises `ValueError`.
        """
        if type(x) is type(y) is ndarray and x.dtype is FLOAT is y.dtype and x.ndim == 1 == y.ndim:
            if self._direct is not None:
                if self._direct.add_one(x, y):
                    return
            elif x.shape == self._shape == y.shape:
                self._pair[0, 0], self._pair[0, 1] = x, y
                if self._started().learn_whole(self._pair):
                    return
        before, after = finite(x, "x"), np.atleast_1d(finite(y, "y"))
        if after.ndim != 1:
            raise InputError(f"y must be one sample, not an array of shape {after.shape}; for many, use update_many")
        states, single = as_states(before, self._settings.delays, self._channels(after, "y"), "x")
        if not single:
            raise InputError(f"x must be one sample, not an array of shape {before.shape}; for many, use update_many")
        self._learn(states, after[None])

    def update_many(self, X: ArrayLike, Y: ArrayLike) -> None:
        """Learn a pair from each row of `X` and `Y`, which have shape (pairs, channels). It is quicker than `update`.

        If `update` would refuse any of the pairs, this raises `ValueError` and learns none.
        """
        before, after = real(X, "X"), real(Y, "Y")
        fits = before.shape == after.shape and after.shape[1:] == self._shape
        if fits and self._direct is not None and self._direct.add(before, after):
            return
        before, after = finite(before, "X"), finite(after, "Y")
        if after.ndim != 2 or before.ndim < 2 or len(before) != len(after):
            raise InputError(
                f"X and Y must hold as many samples, a row each; their shapes are {before.shape} and {after.shape}"
            )
        states, _ = as_states(before, self._settings.delays, self._channels(after, "Y"), "X")
        if len(states) != len(after):
            raise InputError(f"X must hold a state of shape {states.shape[1:]} for each row of Y")
        if len(after):
            self._learn(states, after)

    def _channels(self, samples: Array, name: str) -> int:
        given = int(samples.shape[-1])
        if self._stream and given != len(self._stream.layout.channels):
            raise InputError(f"{name} has {given} channels, but the first pair had {len(self._stream.layout.channels)}")
        if not given:
            raise InputError(f"{name} is empty")
        return given

    def _learn(self, states: Array, after: Array) -> None:
        if self._direct is not None:
            learned = self._direct.add(states[:, 0], after)
        else:
            stream = self._stream or self._new_stream(after.shape[1])
            spans = np.concatenate([states, after[:, None]], axis=1)
            learned = stream.learn_whole(spans)
            if learned:
                self._use(stream)
        if not learned:
            raise InputError(f"a value or its lifted features are not finite, or overflow (the limit is {LARGEST:g})")

    def _new_stream(self, channels: int) -> Stream:
        layout = Layout(self._settings, default_names(channels), self._custom)
        if self._custom is None:
            layout.check_features(MOST_FEATURES)
        return Stream(layout)

    def _use(self, stream: Stream) -> None:
        settings = stream.layout.settings
        bare = settings.dictionary == "linear" and settings.raw and settings.delays == 1
        self._stream, self._settings = stream, settings
        if settings.delays == 1:
            self._shape, self._pair = (len(stream.layout.channels),), np.empty((1, *stream.layout.span))
        if bare and not (settings.inputs or settings.rank) and isinstance(stream.regression, RecursiveRidge):
            self._direct = stream.regression

    def _started(self) -> Stream:
        if self._stream is None:
            raise InputError("there is no model yet, as no pair has been learned")
        return self._stream

    def merge(self, other: RecursiveEDMD) -> None:
        """Take in the pairs that `other` has learned, as if they had been given here. δ is counted once.

        `other` is not changed. This raises `ValueError` if the two differ in their channels, dictionary or δ, if either
        forgets or has a window, or during a warm-up.
        """
        if not isinstance(other, RecursiveEDMD):
            raise InputError(f"only another RecursiveEDMD can be merged, not {type(other).__name__}")
        if any(each.forgetting < 1 or each.window for each in (self._settings, other._settings)):
            raise InputError("cannot merge under forgetting or a window, where the order of the pairs matters")
        if other._stream is None:
            return
        if self._stream is None:
            functions = [each._custom and each._custom.function for each in (self, other)]
            if self._settings != other._settings or functions[0] != functions[1]:
                raise InputError("cannot merge estimators whose dictionary, delta or other settings differ")
            self._use(Stream.from_record(other._stream.record(), self._custom))
            return
        mine, theirs = self._stream, other._stream
        if not (mine.lifting and theirs.lifting):
            raise InputError("cannot merge during a warm-up, while the features are still to be chosen")
        if not mine.lifting.same_as(theirs.lifting):
            raise InputError("cannot merge estimators whose channels, dictionary or scaling differ")
        assert isinstance(mine.regression, RecursiveRidge) and isinstance(theirs.regression, RecursiveRidge)
        if mine.regression.delta != theirs.regression.delta:
            raise InputError(f"cannot merge: delta is {mine.regression.delta} here and {theirs.regression.delta} there")
        mine.regression.merge(theirs.regression)

    def save(self, path: PathLike) -> None:
        """Write an `.npz` archive to exactly `path`, from which `load` goes on exactly.

        Before the first pair this raises `ValueError`. If it raises `OSError`, an old file stays whole.
        """
        archive.write(path, self._started().record())

    @classmethod
    def load(cls, path: PathLike, dictionary: Function | None = None) -> RecursiveEDMD:
        """Go on learning from any koopstream file, with that file's settings and scaling.

        If the model was learned with a function as its dictionary, pass that function as `dictionary`. A file that is
        damaged, of another kind or from a later release raises `ValueError`, and one that cannot be read `OSError`.
        """
        record, estimator = archive.read(path), cls(dictionary)
        with archive.blaming(path):
            stream = Stream.from_record(record, estimator._custom)
            if not stream.pairs:
                stream.layout.check_features(MOST_FEATURES)
            estimator._use(stream)
        return estimator
