"""Poles and their standard errors from the moments of delayed samples, by canonical variate analysis (CVA).

The canonical variates are the few combinations of the past that predict the future. They serve as instruments: sensor
noise in the future is uncorrelated with them, so it is not mistaken for damping as it is by least squares. With H₀ the
covariance of future and past, H₁ the same one sample later, and U·S·Vᵀ the SVD of H₀ once both sides are whitened, the
poles are the eigenvalues of S⁻¹·Uᵀ·H₁·V. This is covariance-driven stochastic subspace identification with CVA weights.

One sample is left out between past and future, because neighbouring increments share a reading and so its noise.
"""

import cmath
import itertools
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from koopstream.analysis.oscillations.moments import Embedding, Moments
from koopstream.analysis.oscillations.octaves import HIGHEST, LOWEST, NYQUIST, gain
from koopstream.learning.arrays import Array, Complex

Z_90 = 1.645  # standard errors to either side in a 90% interval
_RIDGE = 1e-7  # of each component's variance: it stands in for the noise that a simulated signal lacks
# Strengths are in units of the strongest canonical variate that chance gives. A state too many does little harm, while
# one too few distorts the other poles, so states are kept generously and each pole is then tested by itself.
_STATE, _MODE = 0.85, 1.25
_RESOLVED = 2.0, 3.5  # standard errors between distinct frequencies, for orthogonal shapes and for equal ones
_MOST_DAMPING = 0.3
_BROAD, _SKEWED = 0.04, math.radians(30)
_TRANSIENT = 5.0
_CLUSTER_NOISE = 0.01
_PICKED = 1.4  # components that were picked from many channels, on the same data, correlate more by chance
_LEAST_ERROR = 1e-6


@dataclass(frozen=True, eq=False)
class Pole:
    """One estimate of one oscillation."""

    frequency: float  # cycles a row
    damping: float
    error: float  # the standard error of the damping ratio, and also that of the frequency as a fraction of it
    shape: Complex  # RMS amplitude and phase in each output column
    level: int  # the octave that it was found in
    windows: float
    strength: float  # how many times as predictable as chance would make it

    @property
    def local_frequency(self) -> float:
        """In cycles a sample of its own octave."""
        return float(self.frequency * 2**self.level)

    @property
    def at_home(self) -> bool:
        """Whether its octave answers for this frequency."""
        return LOWEST <= self.local_frequency <= (HIGHEST if self.level else NYQUIST)

    @property
    def cycles(self) -> float:
        """How many cycles the estimate rests on."""
        return self.windows * self.local_frequency

    def state(self) -> dict[str, Any]:
        return asdict(self) | {"shape": np.array([self.shape.real, self.shape.imag])}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Pole":
        return cls(**state | {"shape": state["shape"][0] + 1j * state["shape"][1]})


@dataclass(frozen=True, eq=False)
class _Mode:
    """One eigenvalue, or several that the data cannot tell apart, seen as one pole."""

    members: list[int]
    exponent: complex  # the logarithm of the pole
    error: float
    strength: float
    skew: float  # the angle of its residue in the spectrum, which is 0 for a symmetrical peak
    shape: Complex  # in the increments of the output columns
    in_components: Complex  # the same in the standardised components


def find_poles(moments: Moments, level: int, band: tuple[float, float]) -> list[Pole]:
    """The oscillations within a band, given in cycles a sample, that stand out from chance."""
    if not moments.weight:
        return []
    try:
        model = _StateModel(moments)
        modes = model.modes(band)
    except np.linalg.LinAlgError:  # rounding has left the covariance indefinite, so these data can tell nothing
        return []
    poles = []
    for mode in modes:
        turns, damping = mode.exponent.imag / math.tau, -mode.exponent.real / abs(mode.exponent)
        if mode.strength < _MODE or not band[0] <= turns <= band[1] or abs(damping) > _MOST_DAMPING:
            continue
        # The steep edge of filtered noise has lightly damped poles too, and so has an input's dead time, but no peak.
        driven = moments.embedding.components > moments.embedding.outputs
        doubtful = driven or (damping > _BROAD and mode.skew > _SKEWED)
        if not doubtful or model.rises_to(mode, level):
            frequency = turns / 2**level
            shape = mode.shape / gain(frequency, level)
            poles.append(Pole(frequency, damping, mode.error, shape, level, moments.windows, mode.strength))
    return poles


class _StateModel:
    """The canonical variates of some moments, and the transition matrix between them."""

    def __init__(self, moments: Moments) -> None:
        self._moments, embedding = moments, moments.embedding
        delays, width, outputs = embedding.delays, embedding.components, embedding.outputs
        self._covariance, self._scale = _standardised(moments)
        index, varies = np.arange(len(self._covariance)).reshape(-1, width), self._scale[:width] > 0
        measured, driving = np.flatnonzero(varies[:outputs]), outputs + np.flatnonzero(varies[outputs:])
        self._past = index[:delays, varies].ravel()
        self._future, self._later = index[delays + 1 : -1, measured].ravel(), index[delays + 2 :, measured].ravel()
        self._first = index[delays + 1, :outputs]
        self._planned = index[delays:, driving].ravel()
        self._windows = moments.windows - len(self._planned)
        self.chance = _chance(len(self._past), len(self._future), self._windows)
        if len(embedding.centre) > 2 * width:
            self.chance *= _PICKED
        self._eigenvalues = np.empty(0, dtype=np.complex128)
        if len(measured) and math.isfinite(self.chance):
            self._identify()

    def _identify(self) -> None:
        covariance, planned = self._covariance, self._planned
        from_past, among_future = covariance[:, self._past], covariance[self._future][:, self._future]
        if len(planned):
            # The inputs that act on the future are regressed out. Past inputs stay, because they tell of the state.
            whitening = _whitening(covariance[planned][:, planned], _RIDGE**1.5)
            white = whitening @ covariance[planned]
            self._explained = whitening.T @ white
            from_past = from_past - white.T @ white[:, self._past]
            among_future = among_future - white[:, self._future].T @ white[:, self._future]
        white_past, white_future = _whitening(from_past[self._past]), _whitening(among_future)
        whitened = white_future @ from_past[self._future] @ white_past.T
        squares, left = np.linalg.eigh(whitened @ whitened.T)
        states = int((squares > _STATE**2 * self.chance / (1 + _STATE**2 * self.chance)).sum())
        significant = int((squares > _MODE**2 * self.chance * (1 - squares)).sum())
        if not significant:
            return
        order = max(states, significant + 2)
        kept = np.flatnonzero(squares > 1e-9)[-(order + order % 2) :]
        observers = left[:, kept].T @ white_future
        instruments = white_past.T @ (whitened.T @ left[:, kept]) / squares[kept]
        self._eigenvalues, vectors = np.linalg.eig(observers @ from_past[self._later] @ instruments)
        # Row i of each is a weighted sum of the window. Observer i times instrument j has a mean of 1 if i = j, else 0.
        self._observers, self._instruments = np.linalg.solve(vectors, observers), (instruments @ vectors).T

    def modes(self, band: tuple[float, float]) -> list[_Mode]:
        """The modes in and near a band. Neighbours are joined, the nearest first, until the rest are resolved."""
        turns = np.angle(self._eigenvalues) / math.tau
        inside = (turns > 0.9 * band[0]) & (turns < min(1.1 * band[1], 0.4999))
        lasting = np.abs(self._eigenvalues) > np.exp(-1.5 * _MOST_DAMPING * math.tau * turns)
        modes = [self._mode([member]) for member in np.flatnonzero(inside & lasting).tolist()]
        while len(modes) > 1:
            distance, one, other = min(
                ((_resolution(one, other), one, other) for one, other in itertools.combinations(modes, 2)),
                key=lambda pair: pair[0],
            )
            if distance > 1:
                break
            modes = [mode for mode in modes if mode not in (one, other)] + [self._mode(one.members + other.members)]
        return modes

    def rises_to(self, mode: _Mode, level: int) -> bool:
        """Whether Capon's spectrum, along the mode's shape, is clearly lower somewhere in the octave below the mode."""
        span, width = self._moments.embedding.span, self._moments.embedding.components
        along = np.zeros(width, dtype=np.complex128)
        along[: len(mode.in_components)] = mode.in_components / (np.linalg.norm(mode.in_components) + 1e-300)
        covariance = along.conj() @ (self._covariance.reshape(span, width, span, width) @ along)
        turns = mode.exponent.imag / math.tau * np.linspace(0.5, 1, 11)
        waves = np.exp(1j * math.tau * np.outer(np.arange(span), turns))
        inverse = (waves.conj() * np.linalg.solve(covariance + _RIDGE * np.eye(span), waves)).sum(axis=0).real
        density = 1 / inverse / gain(turns / 2**level, level) ** 2
        return bool(density[-1] > 1.5 * density.min())

    def _mode(self, members: list[int]) -> _Mode:
        embedding, eigenvalues = self._moments.embedding, self._eigenvalues[members]
        sums = np.zeros((3, len(members), len(self._covariance)), dtype=np.complex128)
        sums[0][:, self._future] = sums[2][:, self._later] = self._observers[members]
        sums[1][:, self._past] = self._instruments[members]
        if len(self._planned):
            sums[..., self._planned] -= sums @ self._explained.T
        with_window = sums.real @ self._covariance + 1j * (sums.imag @ self._covariance)
        if len(members) > 1:
            # Within the members' joint subspace, canonical variates are found again. The first stands for them all.
            # A little noise is supposed, so that of equally predictable variates the most powerful comes first.
            noisy = with_window[:2] + _CLUSTER_NOISE * sums[:2]
            future, past = np.linalg.cholesky(noisy @ sums[:2].conj().swapaxes(1, 2))
            white_future, white_past = np.linalg.inv(future), np.linalg.inv(past)
            left, correlations, right = np.linalg.svd(white_future @ white_past.T)
            observers, instruments = left.conj().T @ white_future / correlations[:, None], right.conj() @ white_past
            eigenvalues = (observers * instruments) @ eigenvalues
            mixes = np.array([observers, instruments, observers])
            sums, with_window = mixes @ sums, mixes @ with_window
        future_power, past_power = np.abs((with_window[:2] * sums[:2].conj()).sum(axis=2))
        eigenvalue = complex(eigenvalues[0])
        exponent = cmath.log(eigenvalue)

        instrument = sums[1, 0, : embedding.delays * embedding.components], with_window[1, 0]
        residual = sums[2, 0] - eigenvalue * sums[0, 0], with_window[2, 0] - eigenvalue * with_window[0, 0]
        variance = _variance(instrument, residual, embedding, self._windows - len(self._past))
        error = max(math.sqrt(variance / 2) / abs(eigenvalue * exponent), _LEAST_ERROR)
        # Growth that the mode's own power does not show is a fault of the fit, so the interval must reach back to none.
        coherence = 1 / math.sqrt(future_power[0] * past_power[0])
        grown = max(abs(np.vdot(sums[2, 0], with_window[2, 0])) / future_power[0] - 1, 0) / coherence
        error = max(error, (exponent.real - math.log1p(grown) / 2) / abs(exponent) / Z_90)

        # The past's view of a mode is too small by the same factor as the future's view is too large. The mode also
        # decays across the sample that is left out.
        sizes = math.sqrt(2) * (future_power / past_power) ** 0.25 / min(abs(eigenvalue), 1)
        shapes = _in_outputs(self._moments, (sums[1] * self._scale).T) * sizes
        shape = np.linalg.norm(shapes, axis=1) * np.exp(1j * np.angle(shapes[:, 0]))
        in_components = with_window[1, 0, self._first] * sizes[0]
        odds = 1 / max(future_power[0] * past_power[0] - 1, 1e-12)
        bursts = _burstiness(self._moments, np.abs(in_components) ** 2 + 1e-30)
        strength = math.sqrt(odds / (self.chance * bursts))
        residue = in_components.conj() @ with_window[0, 0, self._first - 2 * embedding.components] / eigenvalue**2
        skew = abs(cmath.phase(residue)) if bursts < _TRANSIENT else 0.0  # a transient has no spectrum to be skewed
        if len(self._planned) and abs(exponent.real / exponent) < 0.01 + error:
            whole = sums[1, 0, self._past]
            if abs(whole.conj() @ self._covariance[self._past][:, self._past] @ whole) > 10 * past_power[0]:
                strength = 0.0  # the inputs explain nearly all of this line, and only their own noise leaves a rest
        return _Mode(members, exponent, error, strength, skew, shape, in_components)


def _resolution(one: _Mode, other: _Mode) -> float:
    """Above 1 if two modes are distinct. Those of one shape must differ in frequency by more standard errors."""
    apart = abs(math.log(abs(one.exponent.imag / other.exponent.imag)))
    errors = math.hypot(one.error, other.error)
    width = sum(abs(mode.exponent.real / mode.exponent) for mode in (one, other))
    if apart > max(_RESOLVED[1] * errors, width):
        return math.inf
    alike = likeness(one.in_components, other.in_components)
    resolution = apart / errors / (_RESOLVED[0] + alike * (_RESOLVED[1] - _RESOLVED[0]))
    sizes = sorted(float(np.linalg.norm(mode.in_components)) for mode in (one, other))
    if alike > 0.5 and min(one.strength, other.strength) < _MODE and sizes[0] > sizes[1] / 3:
        return min(resolution, apart / width)  # they share one peak, and each hides the other from the instruments
    return resolution


def likeness(shape: Complex, other: Complex) -> float:
    """The modal assurance criterion (MAC): 1 for shapes that are proportional, and 0 for orthogonal ones."""
    both = np.vdot(shape, shape).real * np.vdot(other, other).real
    return float(abs(np.vdot(shape, other)) ** 2 / both) if both else 0.0


def _standardised(moments: Moments) -> tuple[Array, Array]:
    """The windows' covariance with each component scaled to variance 1, and the factors. Constants get a factor 0."""
    embedding = moments.embedding
    mean = moments.total / moments.weight
    squares = np.diagonal(moments.gram) / moments.weight
    variance = (squares - mean**2).reshape(embedding.span, -1).mean(axis=0)
    rounding = 1e-10 * squares.reshape(embedding.span, -1).mean(axis=0)
    if embedding.basis is None:
        rounding += 1e-18 * embedding.centre**2
    scale = np.tile(1 / np.sqrt(np.where(variance > rounding, variance, np.inf)), embedding.span)
    mean = mean * scale
    return moments.gram * (scale / moments.weight) * scale[:, None] - mean * mean[:, None], scale


def _whitening(covariance: Array, ridge: float = _RIDGE) -> Array:
    from scipy.linalg.lapack import dtrtri

    inverse: Array = dtrtri(np.linalg.cholesky(covariance + ridge * np.eye(len(covariance))), lower=1)[0]
    return inverse


def _chance(past: int, future: int, windows: float) -> float:
    """ρ² / (1 − ρ²) for the largest canonical correlation ρ between unrelated variables: the edge of Wachter's law."""
    if past + future >= 0.95 * windows:
        return math.inf
    a, b = past / windows, future / windows
    square = (math.sqrt(a * (1 - b)) + math.sqrt(b * (1 - a))) ** 2
    return square / (1 - square)


def _burstiness(moments: Moments, weights: Array) -> float:
    """How many times larger chance correlations are because the energy comes in bursts, as with spikes and steps."""
    past, future, both = moments.energy[:, : len(weights)]
    with np.errstate(all="ignore"):
        ratios = both / past / future * moments.weight
    ratios = np.where(np.isfinite(ratios) & (ratios > 1), ratios, 1.0)
    return float(weights.sum() / (weights / ratios).sum())


def _variance(
    instrument: tuple[Complex, Complex], residual: tuple[Complex, Complex], embedding: Embedding, windows: float
) -> float:
    """The variance of an eigenvalue, by the sandwich formula for instrumental variables.

    Its error is the mean of residual × instrument. The residual is a moving average of at most `delays` lags, so the
    variance is the sum, over those lags, of the product of the two autocovariances.
    Each of the two is given as its weights, and as its covariance with the window.
    """
    delays, width = embedding.delays, embedding.components
    half = (delays + 2) * width
    forwards = np.correlate(instrument[1], instrument[0], "valid")[:half:width]
    backwards = np.correlate(residual[1], residual[0][-half:], "valid")[::-width]
    terms = (forwards[: len(backwards)] * backwards.conj()).real
    # For a sustained tone the terms cancel, and what remains comes from the two ends of the record.
    return float(max(2 * terms.sum() - terms[0], 0) / windows + abs(terms[0]) * delays / windows**2)


def _in_outputs(moments: Moments, weights: Complex) -> Complex:
    """The covariance of each output column with weighted sums of the window, whose weights are the columns given."""
    embedding = moments.embedding
    if embedding.basis is None:
        first = (embedding.delays + 1) * embedding.components
        rows = slice(first, first + embedding.outputs)
        products, totals = moments.gram[rows], moments.total[rows]
    else:
        products, totals = moments.cross[:, :-1], moments.cross[:, -1]
    centred = products @ weights - np.outer(totals / moments.weight, moments.total @ weights)
    return np.asarray(centred / moments.weight, dtype=np.complex128)
