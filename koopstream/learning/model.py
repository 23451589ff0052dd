"""The frozen model: K with all that is needed to use it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from koopstream.errors import InputError
from koopstream.learning import archive, forecasting, modes, records, statespace
from koopstream.learning.archive import PathLike, Record
from koopstream.learning.arrays import Array, Complex, finite, frozen, positive, whole
from koopstream.learning.dictionaries import Custom, Dictionary
from koopstream.learning.modes import Mode
from koopstream.learning.operator import Operator


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `Model.forecast` predicts.

    `values` is a read-only array of shape (steps, outputs), in your units, that does not include the start. `diverged`
    is true if the forecast overflowed, or grew a hundred times beyond its start, its inputs and the learned data.

    >>> from koopstream import RecursiveEDMD
    >>> estimator = RecursiveEDMD(delta=1e-9)
    >>> estimator.update([1.0], [0.5])
    >>> forecast = estimator.model().forecast([8.0], steps=3)
    >>> forecast.values.round(3).tolist(), forecast.diverged
    ([[4.0], [2.0], [1.0]], False)
    """

    values: Array
    diverged: bool

    def __repr__(self) -> str:
        return f"<Forecast of shape {self.values.shape}{', diverged' if self.diverged else ''}>"


@dataclass(frozen=True, eq=False, repr=False)
class Model(Operator):
    """K at one moment, with K ψ(x) ≈ ψ(y), and all that is needed to use it. A model never changes.

    Do not construct one: take it from `RecursiveEDMD.model`, `Analyzer.model`, a `Subscriber` or `Model.load`.

    K is in feature coordinates; everything else is in your units. A *state* is one sample of every channel, of shape
    (channels,). With delays it is the last `delays` samples, oldest first, of shape (delays, channels). A method raises
    `ValueError` for a state of another shape, or one that is not finite.

    `pairs` counts the pairs learned, `delta` is δ as it was chosen, and `dt` is the seconds between samples, or None.
    `provisional` is true during the warm-up. `factor` is the triangular R with RᵀR = φ. A model from a learner also has
    its `stream`'s name; `(epoch, counter)`, which orders that stream's models; and `due`, the time in seconds since
    1970 at which its newest pair was due at the producer.

    >>> from koopstream import RecursiveEDMD
    >>> estimator = RecursiveEDMD(delta=1e-9)
    >>> estimator.update_many([[1, 0], [0, 1]], [[0, 0.9], [-0.9, 0]])
    >>> model = estimator.model()
    >>> round(model.spectral_radius, 3), round(model.modes(dt=0.01)[0].frequency_hz, 3)
    (0.9, 25.0)
    >>> model.forecast([1, 0], steps=2).values.round(3).tolist()
    [[0.0, 0.9], [-0.81, 0.0]]
    """

    def __repr__(self) -> str:
        return f"<Model of {len(self.channels)} channels, K {self.K.shape}, {self.pairs} pairs>"

    @cached_property
    def C(self) -> Array:
        """The read-out in your units, with C ψ(x) ≈ x. It has a row for each output and a column for each row of K."""
        matrix = self.lifting.directions(self.readout.T).T
        if self.layout.constant:
            matrix[:, 0] += self.lifting.scaling.centre[self.layout.outputs]
        return frozen(matrix)

    @np.errstate(all="ignore")
    def lift(self, x: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """The features ψ(x) of one state, of shape (features,), or of a stack of m states, of shape (m, features).

        For a model with inputs, `inputs` gives their values at the next sample, a row for each state. By default they
        keep their last values.
        """
        states, single = self._states(x, "x")
        outputs, past = self.lifting.split(states)
        ahead = past[:, -1:] if inputs is None else self._scaled_inputs(inputs, len(states))[:, None]
        features = self.lifting.features(outputs, np.concatenate([past, ahead], axis=1))
        return np.array(features[0] if single else features)

    def forecast(
        self, x0: ArrayLike, steps: int = 50, *, inputs: ArrayLike | None = None, relift: bool | None = None
    ) -> Forecast:
        """Predict the `steps` samples that follow the state `x0`.

        `inputs` are the planned inputs, of shape (steps, inputs), with a row for each predicted sample. By default they
        keep their last values. With `relift`, the state is read out and lifted again at each step. Without it, the
        result is C Kⁿ ψ(x₀). The default is to relift if the model has inputs.
        """
        states, _ = self._states(x0, "x0")
        if len(states) != 1:
            raise InputError(f"x0 must be one state of shape {states.shape[1:]}, not {len(states)} of them")
        steps = whole(steps, "steps", least=0)
        planned = None if inputs is None else self._scaled_inputs(inputs, steps)[None]
        values, diverged = forecasting.run(self, states, steps, planned, relift)
        return Forecast(frozen(values[0]), bool(diverged[0]))

    @cached_property
    def eigenvalues(self) -> Complex:
        """The complex eigenvalues of K's state block, largest first, without that of the constant feature."""
        return self.spectrum.values

    @property
    def spectral_radius(self) -> float:
        """The largest modulus among `eigenvalues`. Above 1, the model is unstable."""
        return float(np.abs(self.eigenvalues[0]))

    def modes(self, dt: float | None = None, *, samples: ArrayLike | None = None) -> list[Mode]:
        """One `Mode` for each real eigenvalue or conjugate pair, strongest first.

        `dt` is the seconds between samples. It defaults to the model's own or, if that is unknown, to 1, which gives
        frequencies in cycles a sample. `samples` are recent consecutive rows, of shape (rows, channels). They give each
        mode its `residual`.
        """
        spans = None
        if samples is not None:
            rows = finite(samples, "samples")
            rows = rows[:, None] if rows.ndim == 1 and len(self.channels) == 1 else rows
            if rows.ndim != 2 or rows.shape[1] != len(self.channels):
                raise InputError(f"samples must be rows of {len(self.channels)} channels, not of shape {rows.shape}")
            length = self.layout.span[0]
            spans = sliding_window_view(rows, length, axis=0).swapaxes(1, 2) if len(rows) >= length else None
        return modes.ranked(self, (self.dt or 1.0) if dt is None else positive(dt, "dt"), spans)

    def eigenfunctions(self, points: ArrayLike) -> Complex:
        """The Koopman eigenfunctions wᵀψ(x), for K's left eigenvectors w, at one state or a stack of states.

        The result is complex, with a row for each state and a column for each of `eigenvalues`.
        """
        return self.spectrum.eigenfunctions(self.lift(points)[..., : self.layout.state_features])

    def densities(self, points: ArrayLike) -> Complex:
        """The Perron-Frobenius eigenfunctions vᵀψ(x), for K's right eigenvectors v, laid out like `eigenfunctions`.

        Those with an eigenvalue near 1 mark the invariant sets.
        """
        return np.asarray(self.lift(points)[..., self.layout.constant : len(self.K)] @ self.spectrum.right)

    @cached_property
    def _state_space(self) -> tuple[Array, Array, Array]:
        return statespace.matrices(self)

    @property
    def A(self) -> Array:
        """The state matrix of z′ = A z + B u′ + offset, in your units, where u′ is the input at the predicted sample.

        z holds the outputs of the last `delays` samples, newest first, and then their inputs, newest first. Only a
        model with the linear dictionary and no `rank` has this form; any other raises `ValueError`.
        """
        return self._state_space[0]

    @property
    def B(self) -> Array:
        """The input matrix of z′ = A z + B u′ + offset, with a column for each input. See `A`."""
        return self._state_space[1]

    @property
    def offset(self) -> Array:
        """The constant vector of z′ = A z + B u′ + offset. See `A`."""
        return self._state_space[2]

    def _states(self, x: ArrayLike, name: str) -> tuple[Array, bool]:
        return as_states(finite(x, name), self.settings.delays, len(self.channels), name)

    def _scaled_inputs(self, inputs: ArrayLike, rows: int) -> Array:
        columns, given = self.layout.inputs, finite(inputs, "inputs")
        if not columns:
            raise InputError("this model has no inputs")
        a_vector_will_do = given.ndim < 2 and 1 in (rows, len(columns)) and given.size == rows * len(columns)
        if given.shape != (rows, len(columns)) and not a_vector_will_do:
            raise InputError(f"inputs must have shape {(rows, len(columns))}, not {given.shape}")
        scaling = self.lifting.scaling
        return (given.reshape(rows, len(columns)) - scaling.centre[columns]) / scaling.scale[columns]

    def save(self, path: PathLike) -> None:
        """Write the model to exactly `path`, as an `.npz` archive. After an `OSError`, an old file stays whole."""
        archive.write(path, self.record())

    @classmethod
    def load(cls, path: PathLike, dictionary: Callable[[Array], ArrayLike] | None = None) -> Model:
        """Read the model in any koopstream file: a saved model, estimator or analyzer, or a learner's checkpoint.

        If the model was learned with a function as its dictionary, pass that function as `dictionary`. A file that is
        damaged, of another kind or from a later release raises `ValueError`, and one that cannot be read `OSError`.
        """
        record = archive.read(path)
        with archive.blaming(path):
            return cls.from_record(record, Custom(dictionary) if dictionary else None)

    def record(self) -> Record:
        """The model as plain `settings`, `facts` and `arrays`, which is what `save` writes."""
        return records.record_of(self)

    @classmethod
    def from_record(cls, record: Record, custom: Dictionary | None = None) -> Model:
        """The inverse of `record`. It raises `ValueError` if the parts disagree. `load` is the usual way in."""
        return records.model_of(record, cls, custom)


def as_states(values: Array, delays: int, channels: int, name: str) -> tuple[Array, bool]:
    """One state or a stack as (m, delays, channels), and whether it was one. Axes of length 1 may be left out."""
    state = (delays, channels)
    brief = tuple(length for length in state if length > 1)
    if values.shape in (state, brief, brief or (1,)) and (values.ndim < 2 or delays > 1):
        return values.reshape(1, *state), True
    if values.ndim and values.shape[1:] in (state, brief or (1,)):
        return values.reshape(len(values), *state), False
    wanted = f"{channels} channel(s)" + (f" at each of the last {delays} samples" if delays > 1 else "")
    raise InputError(f"{name} has shape {values.shape}, but a state is {wanted}")
