"""The second moments of delayed samples, which are all that the estimator needs to know about the data.

A window is 2·delays + 2 consecutive samples of a few components, oldest first. Its moments are exact sums over the
windows that hold no break. They are not taken to be Toeplitz, so a ring-down or a pure sine is fitted exactly.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopstream.analysis.oscillations.octaves import LOWEST, NYQUIST, Stretch
from koopstream.learning.arrays import Array, Mask

_BANDS = 6
_INPUT_COMPONENTS = 4
_WINDOWS_PER_REGRESSOR = 10
_FEWEST_DELAYS, _MOST_DELAYS = 3, 56


@dataclass(frozen=True, eq=False)
class Embedding:
    """How samples become windows."""

    basis: Array | None  # (columns, components), or None if the columns serve as they are
    centre: Array  # (columns,)
    outputs: int  # how many of the components are outputs; the inputs follow
    delays: int

    @property
    def span(self) -> int:
        return 2 * self.delays + 2

    @property
    def components(self) -> int:
        return len(self.centre) if self.basis is None else self.basis.shape[1]


@dataclass(frozen=True, eq=False)
class Moments:
    embedding: Embedding
    weight: float  # the sum of the windows' weights
    squared_weight: float
    total: Array  # (span · components,)
    gram: Array  # (span · components, span · components)
    cross: Array  # (output columns, span · components + 1): each output at the first future sample, with a window and 1
    energy: Array  # (3, components): sums of the past's energy, of the future's, and of their product

    @property
    def windows(self) -> float:
        """The number of equally weighted windows that would tell as much."""
        return self.weight**2 / self.squared_weight if self.weight else 0.0

    def plus(self, newer: "Moments", keep: float = 1.0) -> "Moments":
        """These moments with their weights multiplied by `keep`, and newer ones of the same embedding."""
        return Moments(
            self.embedding,
            keep * self.weight + newer.weight,
            keep**2 * self.squared_weight + newer.squared_weight,
            keep * self.total + newer.total,
            keep * self.gram + newer.gram,
            keep * self.cross + newer.cross,
            keep * self.energy + newer.energy,
        )

    def supported(self) -> "Moments":
        """The moments of the middle of each window, with only as many delays as the windows so far can support."""
        embedding, width = self.embedding, self.embedding.components
        delays = max(_supported_delays(self.windows, 2 * width - embedding.outputs), _FEWEST_DELAYS)
        if delays >= embedding.delays:
            return self
        cut = (embedding.delays - delays) * width
        return replace(
            self,
            embedding=replace(embedding, delays=delays),
            total=self.total[cut:-cut],
            gram=self.gram[cut:-cut, cut:-cut],
            cross=np.column_stack([self.cross[:, cut : -cut - 1], self.cross[:, -1]]),
        )

    def state(self) -> dict[str, Any]:
        basis = self.embedding.basis
        return {
            "basis": None if basis is None else basis.copy(),
            "centre": self.embedding.centre.copy(),
            "outputs": self.embedding.outputs,
            "delays": self.embedding.delays,
            "weight": self.weight,
            "squared_weight": self.squared_weight,
            "total": self.total.copy(),
            "gram": self.gram[np.triu_indices(len(self.gram))],
            "cross": self.cross.copy(),
            "energy": self.energy.copy(),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Moments":
        gram = np.zeros((len(state["total"]),) * 2)
        upper = np.triu_indices(len(gram))
        gram[upper] = gram.T[upper] = state["gram"]
        embedding = Embedding(state["basis"], state["centre"], state["outputs"], state["delays"])
        weights = state["weight"], state["squared_weight"]
        return cls(embedding, *weights, state["total"], gram, state["cross"], state["energy"])


def whole_windows(valid: Mask, span: int) -> Mask:
    """For each place where a window could begin, whether all of its samples are valid."""
    if valid.all():
        return valid[span - 1 :]
    invalid = np.concatenate([[0], np.cumsum(~valid)])
    whole: Mask = invalid[span:] == invalid[:-span]
    return whole


def _supported_delays(windows: float, width: int) -> int:
    """More delays resolve closer modes, but with few windows they only add chance correlations."""
    return int(min(windows / (_WINDOWS_PER_REGRESSOR * width), math.sqrt(windows / 1.5)))


def _usable_delays(valid: Mask, most: int, width: int, repeats: int) -> int:
    """The most delays that leave enough windows, and that do not lose most of them to breaks. 0 if there are none."""
    padded = np.concatenate([[False], valid, [False]])
    edges = np.flatnonzero(padded[1:] != padded[:-1])
    runs = edges[1::2] - edges[::2]
    spans = np.arange(2 * _FEWEST_DELAYS + 2, 2 * most + 3, 2)
    windows = np.maximum(runs[:, None] - spans + 1, 0).sum(axis=0).tolist()
    for delays in range(most, _FEWEST_DELAYS, -1):
        count = windows[delays - _FEWEST_DELAYS]
        if count >= 0.6 * windows[0] and delays <= _supported_delays(repeats * count, width):
            return delays
    return _FEWEST_DELAYS if windows[0] >= 4 * _FEWEST_DELAYS * width else 0


def choose_embedding(
    stretch: Stretch, size: tuple[int, int, int], focus: tuple[float, float] = (LOWEST / 2, NYQUIST), repeats: int = 1
) -> Embedding | None:
    """An embedding that `repeats` such stretches can support, or None if the stretch is too short.

    `size` is the most output components, the past values wanted of all of them together, and the delays wanted at
    least. If there are more outputs than components, the directions that stand out in the band `focus` are kept.
    """
    components, regressors, least_delays = size
    samples, columns = int(stretch.valid.sum()), stretch.values.shape[1]
    inputs = min(columns - stretch.outputs, _INPUT_COMPONENTS)
    outputs = max(1, min(stretch.outputs, components, samples // (8 * _WINDOWS_PER_REGRESSOR) - 2 * inputs))
    most = min(max(regressors // outputs, least_delays), _MOST_DELAYS)
    delays = _usable_delays(stretch.valid, most, outputs + 2 * inputs, repeats)
    if not delays:
        return None
    centre = stretch.values.sum(axis=0) / samples
    if outputs + inputs == columns:
        return Embedding(None, centre, outputs, delays)
    centred = (stretch.values - centre) * stretch.valid[:, None]
    centred[:, np.abs(centred).max(axis=0) <= 1e-9 * np.abs(centre)] = 0
    basis = np.zeros((columns, outputs + inputs))
    basis[: stretch.outputs, :outputs] = principal_directions(centred[:, : stretch.outputs], outputs, focus)
    if inputs:
        basis[stretch.outputs :, outputs:] = principal_directions(centred[:, stretch.outputs :], inputs, focus)
    return Embedding(basis, centre, outputs, delays)


def principal_directions(centred: Array, count: int, focus: tuple[float, float]) -> Array:
    """Principal components within a band, with each column measured against its own noise floor.

    Scaled by its variance, one oscillating channel among hundreds would look like all the others.
    """
    spectrum = np.fft.rfft(centred, axis=0)[1:]
    power = spectrum.real**2 + spectrum.imag**2
    # The colour that the columns share is divided out, and then each is scaled by its median over frequency.
    width = max(len(power) // _BANDS, 1)
    bands = _median(power[: len(power) // width * width].reshape(-1, width, power.shape[1]), axis=1)
    bands += 1e-4 * power.mean(axis=0)
    level = np.where((typical := _median(bands, axis=0)) > 0, typical, np.inf)
    colour = (bands / level).mean(axis=1) + 1e-300
    scale = 1 / np.sqrt(np.where(np.isfinite(level), (bands / colour[:, None]).mean(axis=0), np.inf))
    bins = np.arange(int(focus[0] * len(centred)), min(int(focus[1] * len(centred)) + 1, len(power)))
    inside = spectrum[bins] * scale / np.sqrt(colour[np.minimum(bins // width, len(colour) - 1), None])
    rows = np.concatenate([inside.real, inside.imag])
    if len(rows) < rows.shape[1] and len(rows) >= count:
        strengths, mixes = np.linalg.eigh(rows @ rows.T)
        directions = rows.T @ mixes[:, -count:] / np.sqrt(np.maximum(strengths[-count:], 1e-300))
    else:
        strengths, directions = np.linalg.eigh(rows.T @ rows)
    kept: Array = directions[:, -count:] * (strengths[-count:] > 1e-10 * strengths[-1])
    return scale[:, None] * kept[:, ::-1]


def _median(values: Array, axis: int) -> Array:
    middle = values.shape[axis] // 2
    median: Array = np.partition(values, middle, axis=axis).take(middle, axis=axis)
    return median


def moments_of(stretch: Stretch, embedding: Embedding, weights: Array | float = 1.0) -> Moments:
    """The moments of all whole windows in the stretch, which must be at least one window long.

    `weights` may give each window a weight of its own. It should change in few places.
    """
    span, delays, width = embedding.span, embedding.delays, embedding.components
    centred = stretch.values - embedding.centre
    series = np.ascontiguousarray(centred if embedding.basis is None else centred @ embedding.basis)
    whole = whole_windows(stretch.valid, span) * np.float64(weights)
    count = len(whole)
    leading = np.empty((width + 1 + (0 if embedding.basis is None else stretch.outputs), count))
    leading[:width], leading[width] = series[:count].T, 1
    leading[width + 1 :] = centred[delays + 1 :][:count, : len(leading) - width - 1].T
    leading *= whole
    shifted = np.ndarray((span, count, width), np.float64, series, 0, (series.strides[0], *series.strides))
    products = (leading @ shifted).transpose(1, 0, 2).reshape(len(leading), -1)
    gram, total = _gram(products[:width], series, whole), products[width]
    if embedding.basis is None:
        cross = np.empty((0, len(total) + 1))  # the outputs' own rows of the Gram matrix serve
    else:
        cross = np.column_stack([products[width + 1 :], leading[width + 1 :].sum(axis=1)])
    running = np.concatenate([np.zeros((1, width)), np.cumsum(series**2, axis=0)])
    halves = running[delays:] - running[:-delays]
    past, future = halves[:count], halves[delays + 1 :][:count]
    with np.errstate(over="ignore", invalid="ignore"):  # the estimator ignores fourth powers that have overflowed
        energy = np.array([whole @ past, whole @ future, whole @ (past * future)])
    return Moments(embedding, float(whole.sum()), float(whole @ whole), total, gram, cross, energy)


def _gram(first_rows: Array, series: Array, whole: Array) -> Array:
    """The windows' Gram matrix from its first block row.

    Moving one block down a diagonal shifts every window by one sample, which changes the sum only at the two ends of
    each run of windows. So the cost for each sample grows with the number of delays, and not with its square.
    """
    width, size = first_rows.shape
    change = np.convolve(whole, [1.0, -1.0])
    places = np.flatnonzero(change)
    ends = series.ravel()[places[:, None] * width + np.arange(size - width)]
    gram = np.empty((size, size))
    gram[:width], gram[width:, :width] = first_rows, first_rows[:, width:].T
    gram[width:, width:] = (ends.T * -change[places]) @ ends
    for row in range(width, size, width):
        gram[row : row + width, width:] += gram[row - width : row, :-width]
    gram += gram.T.copy()
    gram /= 2
    return gram
