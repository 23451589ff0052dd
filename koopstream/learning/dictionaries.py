"""Dictionaries: the functions ψ that lift a point into features.

No dictionary holds the constant feature, as a stream adds that itself. Points are rows. Where there are control
inputs, a point is the state followed by the inputs.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from itertools import combinations_with_replacement
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, finite, frozen, positive, real, whole
from koopstream.learning.clustering import cluster_centres, spacing

LEAST_EXPONENT = -200.0  # a smaller Gaussian means nothing, and its products would be denormal numbers, which are slow


class Dictionary(ABC):
    """A lifting ψ from points to features. Call one on a point, or on rows of points, to see its features."""

    holds_state = False  # whether the first features are the point itself
    parameters: Array | None = None  # what `fitted` chose, a row a feature

    @property
    @abstractmethod
    def spec(self) -> str:
        """The dictionary's name, as `--dictionary` and `Settings` take it."""

    @abstractmethod
    def size(self, dimension: int) -> int:
        """The number of features of a point with so many coordinates."""

    @abstractmethod
    def evaluate(self, points: Array) -> Array:
        """The features (m, size) of the points (m, dimension), with no checks. Calling the dictionary makes checks."""

    @property
    def needs_data(self) -> bool:
        """Whether the dictionary must still be `fitted` to data before it can be called."""
        return False

    def fitted(self, points: Array) -> Self:
        """This dictionary, with its centres or frequencies chosen for `points`, of shape (m, dimension)."""
        return self

    def with_parameters(self, parameters: Array) -> Self:
        """A copy with these centres or frequencies, which have a row for each feature."""
        twin = copy.copy(self)
        twin.parameters = frozen(parameters)
        return twin

    def driven_size(self, state: int, inputs: int) -> int:
        """The number of features that depend on an input, for so many coordinates of the state and of the inputs."""
        return inputs + self.size(state + inputs)

    def driven(self, points: Array, state: int) -> Array:
        """The features that depend on an input, for rows of points whose first `state` coordinates are the state."""
        return np.hstack([points[:, state:], self.evaluate(points)])

    def __call__(self, x: ArrayLike) -> Array:
        """ψ of one point (dimension,), or of each row of (m, dimension).

        This raises `ValueError` if `x` is not finite or has another shape, or if the centres are still to be chosen.
        """
        points = finite(x, "x")
        if points.ndim not in (1, 2) or not points.shape[-1]:
            raise InputError(f"x must be one point or rows of points, not an array of shape {points.shape}")
        if self.needs_data:
            raise InputError(f"{self.spec} has no centres yet: give them, or let an estimator choose them")
        rows = np.atleast_2d(points)
        features = self.fitted(rows).evaluate(rows)
        return np.array(features if points.ndim == 2 else features[0])

    def __repr__(self) -> str:
        return f"<dictionary {self.spec}>"


class Polynomial(Dictionary):
    """All monomials of degree 1 to `degree`, ordered by degree and then lexically: x, y, x², xy, y², ….

    `degree` is a whole number from 1 to 64; any other raises `ValueError`.

    >>> Polynomial(2)([2, 3]).tolist()
    [2.0, 3.0, 4.0, 6.0, 9.0]
    """

    holds_state = True

    def __init__(self, degree: int) -> None:
        self.degree = whole(degree, "the polynomial degree", most=64)

    @property
    def spec(self) -> str:
        return f"poly:{self.degree}"

    def size(self, dimension: int) -> int:
        return math.comb(dimension + self.degree, self.degree) - 1

    def evaluate(self, points: Array) -> Array:
        blocks = [points]
        for parents, factors in _monomials(points.shape[1], self.degree):
            blocks.append(blocks[-1][:, parents] * points[:, factors])
        return np.concatenate(blocks, axis=1) if len(blocks) > 1 else points

    def products(self, dimension: int) -> Array:
        """A column for each feature above degree 1: the earlier feature and the coordinate whose product it is."""
        columns, first, size = [np.empty((2, 0))], 0, dimension
        for parents, factors in _monomials(dimension, self.degree):
            columns.append(np.array([first + parents, factors]))
            first, size = first + size, len(parents)
        return np.concatenate(columns, axis=1)

    def driven_size(self, state: int, inputs: int) -> int:
        return self.size(state + inputs) - self.size(state)

    def driven(self, points: Array, state: int) -> Array:
        dimension = points.shape[1]
        last = np.concatenate([np.arange(dimension), *(factors for _, factors in _monomials(dimension, self.degree))])
        return self.evaluate(points)[:, last >= state]


class Linear(Polynomial):
    """The point itself as its features, which makes EDMD plain DMD.

    >>> Linear()([2, 3]).tolist()
    [2.0, 3.0]
    """

    def __init__(self) -> None:
        super().__init__(1)

    @property
    def spec(self) -> str:
        return "linear"


class RBF(Dictionary):
    """Gaussian radial basis functions, exp(−‖x − c‖²/σ²) for each centre c.

    `centres` is an array of shape (count, dimension) in your units, or the number of centres to place by k-means on the
    warm-up. `sigma` is the width σ, in scaled units where the channels are scaled. It defaults to twice the median
    distance between neighbouring centres. Bad arguments raise `ValueError`.

    >>> RBF([[0, 0], [1, 0]], sigma=1)([0, 0]).round(3).tolist()
    [1.0, 0.368]
    """

    count: int

    def __init__(self, centres: int | ArrayLike, sigma: float | None = None) -> None:
        if isinstance(centres, Real):
            self.count = whole(centres, "the number of RBF centres")
        else:
            self.parameters = frozen(finite(centres, "centres"))
            if self.parameters.ndim != 2 or not self.parameters.size:
                raise InputError(f"centres must have a centre a row, not shape {self.parameters.shape}")
            self.count = len(self.parameters)
        self.sigma = None if sigma is None else positive(sigma, "sigma")
        self._expanded: dict[int, tuple[Array, Array, Array]] = {}

    @property
    def spec(self) -> str:
        return f"rbf:{self.count}" + ("" if self.sigma is None else f":{self.sigma!r}")

    @property
    def needs_data(self) -> bool:
        return self.parameters is None

    def size(self, dimension: int) -> int:
        return self.count

    def fitted(self, points: Array) -> Self:
        centres = cluster_centres(points, self.count) if self.parameters is None else self.parameters
        if centres.shape[1] != points.shape[1]:
            raise InputError(f"the centres have {centres.shape[1]} coordinates, but a point has {points.shape[1]}")
        return self.with_parameters(centres)

    def with_parameters(self, parameters: Array) -> Self:
        return type(self)(parameters, self.sigma or 2 * spacing(parameters))

    def evaluate(self, points: Array) -> Array:
        middle, slopes, offsets = self._expanded.get(points.shape[1]) or self._expand(points.shape[1])
        shifted = points - middle
        exponents = np.concatenate([shifted, shifted * shifted], axis=1) @ slopes
        exponents += offsets
        np.maximum(exponents, LEAST_EXPONENT, out=exponents)
        # Above 0 there is only rounding, which is large at a centre that a spike has drawn far from the others.
        return np.asarray(np.exp(np.minimum(exponents, 0.0, out=exponents), out=exponents))

    def _expand(self, dimension: int) -> tuple[Array, Array, Array]:
        """−‖x − c‖²/σ² as one matrix product, taken about the centres' middle so that little cancels."""
        assert self.parameters is not None and self.sigma is not None
        middle = np.median(self.parameters[:, :dimension], axis=0)
        centres = self.parameters[:, :dimension] - middle
        slopes = np.vstack([2 * centres.T, -np.ones(centres.T.shape)]) / self.sigma**2
        self._expanded[dimension] = middle, slopes, -(centres**2).sum(axis=1) / self.sigma**2
        return self._expanded[dimension]


class Fourier(Dictionary):
    """`count` random Fourier features √(2/count) cos(ωᵀx + b), whose inner products approach exp(−‖x − x′‖²/σ²).

    `sigma` defaults to 2√dimension, which suits scaled channels. The same `seed` gives the same ω and b. Bad arguments
    raise `ValueError`.

    >>> features = Fourier(2000, sigma=1)([[0, 0], [1, 0]])
    >>> round(float(features[0] @ features[1]), 1)
    0.4
    """

    def __init__(self, count: int, sigma: float | None = None, seed: int = 0) -> None:
        self.count = whole(count, "the number of Fourier features")
        self.sigma = None if sigma is None else positive(sigma, "sigma")
        self.seed = whole(seed, "the seed", least=0)

    @property
    def spec(self) -> str:
        return f"fourier:{self.count}:{self.sigma or ''}:{self.seed or ''}".rstrip(":")

    def size(self, dimension: int) -> int:
        return self.count

    def fitted(self, points: Array) -> Self:
        random, dimension = np.random.default_rng(self.seed), points.shape[1]
        phases = random.uniform(0, 2 * np.pi, self.count)
        spread = math.sqrt(2) / (self.sigma or 2 * math.sqrt(dimension))
        return self.with_parameters(np.column_stack([phases, random.normal(0, spread, (self.count, dimension))]))

    def evaluate(self, points: Array) -> Array:
        assert self.parameters is not None
        angles = points @ self.parameters[:, 1 : 1 + points.shape[1]].T + self.parameters[:, 0]
        return np.asarray(math.sqrt(2 / self.count) * np.cos(angles))


class Custom(Dictionary):
    """A user's function from one point to a vector of features. It is never sent or stored."""

    def __init__(self, function: Callable[[Array], ArrayLike], count: int | None = None) -> None:
        self.function, self.count = function, count

    @property
    def spec(self) -> str:
        return "custom"

    def size(self, dimension: int) -> int:
        assert self.count is not None
        return self.count

    def fitted(self, points: Array) -> Self:
        return type(self)(self.function, self.evaluate(points[:1]).shape[1])

    def evaluate(self, points: Array) -> Array:
        rows = [real(self.function(point.copy()), "the dictionary's result").copy() for point in points]
        for row in rows:
            if row.ndim != 1 or not row.size or row.size != (self.count or row.size):
                raise InputError(
                    f"the dictionary must return a vector of {self.count or 'one or more'} features, "
                    f"not an array of shape {row.shape}"
                )
        return np.array(rows) if rows else np.empty((0, self.count or 0))


def parse(spec: str) -> Dictionary:
    """The dictionary that `spec` names."""
    kind, *fields = spec.split(":")
    readers: dict[str, tuple[Callable[..., Dictionary], list[Callable[[str], Any]]]] = {
        "linear": (Linear, []),
        "poly": (Polynomial, [int]),
        "rbf": (RBF, [int, float]),
        "fourier": (Fourier, [int, lambda text: float(text) if text else None, int]),
    }
    try:
        build, converters = readers[kind]
        if len(fields) > len(converters) or (converters and not fields):
            raise ValueError
        arguments = [convert(field) for convert, field in zip(converters, fields, strict=False)]
    except (KeyError, ValueError):
        raise InputError(
            f"{spec!r} is not a dictionary: use linear, poly:DEGREE, rbf:COUNT[:SIGMA] or fourier:COUNT"
        ) from None
    return build(*arguments)


@lru_cache(maxsize=32)
def _monomials(dimension: int, degree: int) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """For each degree from 2: each monomial as one of the degree below, times its last coordinate."""
    tables = []
    for power in range(2, degree + 1):
        below = {term: at for at, term in enumerate(combinations_with_replacement(range(dimension), power - 1))}
        terms = list(combinations_with_replacement(range(dimension), power))
        tables.append((np.array([below[term[:-1]] for term in terms]), np.array([term[-1] for term in terms])))
    return tables
