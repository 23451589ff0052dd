"""The frozen model: K with all that is needed to use it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from koopstream.errors import InputError
from koopstream.learning import archive, forecasting, modes, statespace
from koopstream.learning.archive import PathLike, Record
from koopstream.learning.arrays import Array, Complex, finite, frozen, positive, whole
from koopstream.learning.dictionaries import Custom, Dictionary
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting, shaped
from koopstream.learning.settings import CUSTOM, Settings


@dataclass(frozen=True, eq=False)
class Forecast:
    values: Array  # (steps, outputs), in the user's units, without the start
    diverged: bool  # whether it overflowed, or grew a hundred times beyond both its start and the data


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """K at one moment, with K ψ(x) ≈ ψ(y). Models come from an estimator, a subscriber or `load`.

    K is in feature coordinates; all else speaks the user's units. A *state* is one sample of every channel or, with
    delays, the last `delays` samples as rows, oldest first.
    """

    lifting: Lifting
    factor: Array  # R, with RᵀR = φ
    weights: Array  # K and, below it, the read-out's regression where there is one
    pairs: int
    delta: float
    dt: float | None = None
    provisional: bool = False  # the warm-up is not over, so the scaling and centres may still change
    stream: str | None = None
    epoch: int = 0  # (epoch, counter) orders a stream's models; the epoch rises at each start of its learner
    counter: int = 0
    due: float | None = None  # when the newest pair was due at its producer, in seconds since 1970

    def __post_init__(self) -> None:
        for name in ("factor", "weights"):
            if getattr(self, name).flags.writeable:
                object.__setattr__(self, name, frozen(getattr(self, name)))

    def __repr__(self) -> str:
        return f"<Model of {len(self.channels)} channels, K {self.K.shape}, {self.pairs} pairs>"

    @property
    def layout(self) -> Layout:
        return self.lifting.layout

    @cached_property
    def settings(self) -> Settings:
        """The settings in force, with δ as it was chosen."""
        settings = self.layout.settings
        return settings if settings.delta == self.delta else replace(settings, delta=self.delta)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.layout.channels

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """The channels that are predicted: all but the inputs."""
        return tuple(self.channels[index] for index in self.layout.outputs)

    @property
    def K(self) -> Array:
        """(features, features); with inputs, only the input-free features have rows."""
        return self.weights[: self.layout.state_features]

    @cached_property
    def readout(self) -> Array:
        """From the input-free features to the newest sample's coordinates."""
        layout, size = self.layout, self.layout.state_features
        if self.lifting.dictionary.holds_state:
            return frozen(np.eye(layout.coordinates, size, layout.constant))
        if not layout.inputs:
            return self.weights[size:]
        # The leading block of R is the factor of the input-free features alone.
        return frozen(np.linalg.solve(self.factor[:size, :size], self.factor[:size] @ self.weights[size:].T).T)

    @cached_property
    def C(self) -> Array:
        """(outputs, K's rows), with C ψ(x) ≈ x."""
        matrix = self.lifting.directions(self.readout.T).T
        if self.layout.constant:
            matrix[:, 0] += self.lifting.scaling.centre[self.layout.outputs]
        return frozen(matrix)

    @property
    def remembered(self) -> float:
        """The total weight of the pairs behind K."""
        settings = self.layout.settings
        if settings.forgetting < 1:
            return max(1.0, (1 - settings.forgetting**self.pairs) / (1 - settings.forgetting))
        return max(1, min(self.pairs, settings.window or self.pairs))

    @np.errstate(all="ignore")
    def lift(self, x: ArrayLike, inputs: ArrayLike | None = None) -> Array:
        """ψ of one state, or of a stack of states. `inputs` are those at the next sample; by default the last hold."""
        states, single = self._states(x, "x")
        outputs, past = self.lifting.split(states)
        ahead = past[:, -1:] if inputs is None else self._scaled_inputs(inputs, len(states))[:, None]
        features = self.lifting.features(outputs, np.concatenate([past, ahead], axis=1))
        return np.array(features[0] if single else features)

    def forecast(
        self, x0: ArrayLike, steps: int = 50, *, inputs: ArrayLike | None = None, relift: bool | None = None
    ) -> Forecast:
        """The next `steps` samples after the state `x0`.

        `inputs` is (steps, inputs), a row for each predicted sample; by default the last hold. With `relift` the state
        is read out and lifted again at each step; without, the result is C Kⁿ ψ(x₀). The default is to relift where
        there are inputs.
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
        """Of K's state block, largest first, without the constant feature's own."""
        return self.spectrum.values

    @property
    def spectral_radius(self) -> float:
        return float(np.abs(self.eigenvalues[0]))

    @cached_property
    def spectrum(self) -> modes.Spectrum:
        return modes.Spectrum.of(self)

    def modes(self, dt: float | None = None, *, samples: ArrayLike | None = None) -> list[modes.Mode]:
        """One mode for each real eigenvalue or conjugate pair, strongest first.

        `dt` defaults to the stream's, or else to 1. `samples`, recent consecutive rows, give each mode its residual.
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
        """wᵀψ(x) for K's left eigenvectors w: a row for each state, and a column for each of `eigenvalues`."""
        return self.spectrum.eigenfunctions(self.lift(points)[..., : self.layout.state_features])

    def densities(self, points: ArrayLike) -> Complex:
        """vᵀψ(x) for K's right eigenvectors v, laid out like `eigenfunctions`. Near λ = 1 they mark invariant sets."""
        return np.asarray(self.lift(points)[..., self.layout.constant : len(self.K)] @ self.spectrum.right)

    @cached_property
    def _state_space(self) -> tuple[Array, Array, Array]:
        return statespace.matrices(self)

    @property
    def A(self) -> Array:
        """For the linear dictionary: z′ = A z + B u′ + offset, where u′ is the input at the predicted sample.

        z holds the outputs of the last `delays` samples, newest first, and then their inputs, newest first.
        """
        return self._state_space[0]

    @property
    def B(self) -> Array:
        """See `A`."""
        return self._state_space[1]

    @property
    def offset(self) -> Array:
        """See `A`."""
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
        archive.write(path, self.record())

    @classmethod
    def load(cls, path: PathLike, dictionary: Callable[[Array], ArrayLike] | None = None) -> "Model":
        """The model in any koopstream file. `dictionary` is the function, if one was used."""
        record = archive.read(path)
        with archive.blaming(path):
            return cls.from_record(record, Custom(dictionary) if dictionary else None)

    def record(self) -> Record:
        record = describe(self.layout, self.dt)
        record.facts |= {"pairs": self.pairs, "delta": self.delta, "provisional": self.provisional}
        record.arrays = {"K": self.K, "factor": self.factor, **self.lifting.arrays()}
        if len(self.weights) > len(self.K):
            record.arrays["readout"] = self.weights[len(self.K) :]
        if self.stream is not None:
            record.facts["stream"] = self.stream
        return record

    @classmethod
    def from_record(cls, record: Record, custom: Dictionary | None = None) -> "Model":
        if "K" not in record.arrays:
            raise InputError("its stream had learned no pair yet")
        layout, facts, arrays = layout_of(record, custom), record.facts, record.arrays
        weights = shaped(arrays, "K", (layout.state_features, layout.features))
        if not layout.dictionary.holds_state:
            weights = np.vstack([weights, shaped(arrays, "readout", (layout.coordinates, layout.features))])
        factor = shaped(arrays, "factor", (layout.features, layout.features))
        if not factor.diagonal().all():
            raise InputError("its factor is singular")
        if not isinstance(facts.get("stream", ""), str):
            raise InputError("its stream's name is not text")
        return cls(
            Lifting.from_arrays(layout, arrays),
            factor,
            weights,
            whole(facts["pairs"], "pairs", least=0),
            positive(facts["delta"], "delta"),
            dt_of(record),
            bool(facts["provisional"]),
            facts.get("stream"),
        )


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


def describe(layout: Layout, dt: float | None) -> Record:
    """The part of a record that is known before the first pair."""
    return Record(layout.settings.to_map(), {"channels": layout.channels, "dt": dt})


def dt_of(record: Record) -> float | None:
    return None if record.facts["dt"] is None else positive(record.facts["dt"], "dt")


def layout_of(record: Record, custom: Dictionary | None) -> Layout:
    settings = Settings.from_map(record.settings)
    if custom is not None and settings.dictionary != CUSTOM:
        raise InputError(f"it holds its own dictionary, {settings.dictionary}: leave out dictionary=")
    if isinstance(custom, Custom):
        custom = Custom(custom.function, len(record.arrays["K"]))
    if not isinstance(record.facts["channels"], list | tuple):
        raise InputError("its channels are not a list of names")
    return Layout(settings, record.facts["channels"], custom)
