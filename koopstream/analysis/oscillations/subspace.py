"""Poles and their standard errors from the moments of delayed samples, by canonical variate analysis (CVA).

The canonical variates are the few combinations of the past that predict the future. They serve as instruments: sensor
noise in the future is uncorrelated with them, so it is not mistaken for damping as it is by least squares. With H₀ the
covariance of future and past, H₁ the same one sample later, and U·S·Vᵀ the SVD of H₀ once both sides are whitened, the
poles are the eigenvalues of S⁻¹·Uᵀ·H₁·V. This is covariance-driven stochastic subspace identification with CVA weights.

One sample is left out between past and future, because neighbouring increments share a reading and so its noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from koopstream.analysis.oscillations.moments import Moments
from koopstream.analysis.oscillations.octaves import gain
from koopstream.learning.arrays import Array, Complex

_RIDGE = 1e-7  # of each component's variance: it stands in for the noise that a simulated signal lacks
_STATE = 1.25  # a canonical variate is kept if it is this many times as strong as the strongest that chance gives
_MODE = 1.6  # and a pole is reported if its own variate is this many times as strong
_MOST_DAMPING = 0.3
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
    def cycles(self) -> float:
        """How many cycles the estimate rests on."""
        return self.windows * self.local_frequency


def find_poles(moments: Moments, level: int, band: tuple[float, float]) -> list[Pole]:
    """The oscillations within a band, given in cycles a sample, that stand out from chance."""
    try:
        return _find_poles(moments, level, band) if moments.weight else []
    except np.linalg.LinAlgError:  # rounding has left the covariance indefinite, so these data can tell nothing
        return []


def _find_poles(moments: Moments, level: int, band: tuple[float, float]) -> list[Pole]:
    embedding = moments.embedding
    delays, width, outputs = embedding.delays, embedding.components, embedding.outputs
    covariance, scale = _standardised(moments)
    index = np.arange(len(covariance)).reshape(-1, width)
    varies = scale[:width] > 0
    measured, driving = np.flatnonzero(varies[:outputs]), outputs + np.flatnonzero(varies[outputs:])
    if not len(measured):
        return []
    past = index[:delays, varies].ravel()
    future, later = index[delays + 1 : -1, measured].ravel(), index[delays + 2 :, measured].ravel()

    # The inputs that act on the future are regressed out of everything. Past inputs stay, as they tell of the state.
    planned = index[delays:, driving].ravel()
    explained = np.zeros((0, len(covariance)))
    free = covariance
    if len(planned):
        whitening = _whitening(covariance[planned][:, planned], _RIDGE**1.5)
        explained = whitening.T @ (whitening @ covariance[planned])
        free = covariance - covariance[:, planned] @ explained

    from_past = free[:, past]
    white_past, white_future = _whitening(from_past[past]), _whitening(free[future][:, future])
    left, correlations, right = np.linalg.svd(white_future @ from_past[future] @ white_past.T, full_matrices=False)
    chance = _chance(len(past), len(future), moments.windows - len(planned))
    order = int((_odds(correlations) > _STATE**2 * chance).sum())
    if order < 2:
        return []
    observers = left[:, :order].T @ white_future / correlations[:order, None]
    instruments = white_past.T @ right[:order].T
    eigenvalues, vectors = np.linalg.eig(observers @ from_past[later] @ instruments)
    turns = np.angle(eigenvalues) / math.tau
    wanted = np.flatnonzero((turns >= band[0]) & (turns <= band[1]))
    if not len(wanted):
        return []

    inverse, poles = np.linalg.inv(vectors), []
    for mode in wanted:
        eigenvalue = complex(eigenvalues[mode])
        exponent = np.log(eigenvalue)
        damping = float(-exponent.real / abs(exponent))
        if abs(damping) > _MOST_DAMPING:
            continue
        # The mode's coordinate as the future shows it, and the instrument for it. Their product has a mean of 1.
        observer, instrument = inverse[mode] @ observers, instruments @ vectors[:, mode]
        sums = np.zeros((3, len(covariance)), dtype=np.complex128)
        sums[0, future], sums[1, past], sums[2, later] = observer, instrument, observer
        sums[2, future] -= eigenvalue * observer
        sums[:, planned] -= sums @ explained.T
        with_window = sums.real @ covariance + 1j * (sums.imag @ covariance)
        observer_power, instrument_power, _ = np.abs((with_window * sums.conj()).sum(axis=1))

        in_components = np.abs(with_window[1, index[delays + 1, :outputs]]) ** 2
        coherence = 1 / math.sqrt(observer_power * instrument_power)
        strength = math.sqrt(_odds(np.array(coherence)) / (chance * _burstiness(moments, in_components)))
        if strength < _MODE:
            continue
        variance = _variance(sums, with_window, delays, width, moments.windows - len(planned) - len(past))
        error = max(math.sqrt(variance / 2) / abs(eigenvalue * exponent), _LEAST_ERROR)
        frequency = float(turns[mode]) / 2**level
        # The past's view of the mode is too small by the same factor as the future's view is too large. The mode also
        # decays across the sample that is left out.
        size = math.sqrt(2) * (observer_power / instrument_power) ** 0.25 / min(abs(eigenvalue), 1)
        size /= float(gain(frequency, level))
        shape = size * _in_outputs(moments, sums[1] * scale)
        poles.append(Pole(frequency, damping, error, shape, level, moments.windows, strength))
    return poles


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


def _odds(correlation: Array) -> Array:
    """The variance that a correlation explains, over the variance that it leaves."""
    odds: Array = correlation**2 / np.maximum(1 - correlation**2, 1e-12)
    return odds


def _chance(past: int, future: int, windows: float) -> float:
    """The odds of the largest canonical correlation between unrelated variables: the edge of Wachter's law."""
    a, b = past / windows, future / windows
    if windows <= 0 or a + b >= 0.95:
        return math.inf
    return float(_odds(np.array(math.sqrt(a * (1 - b)) + math.sqrt(b * (1 - a)))))


def _burstiness(moments: Moments, weights: Array) -> float:
    """How many times larger chance correlations are because the energy comes in bursts, as with spikes and steps."""
    past, future, both = moments.energy[:, : len(weights)]
    with np.errstate(all="ignore"):
        ratios = both / past / future * moments.weight
    ratios = np.where(np.isfinite(ratios) & (ratios > 1), ratios, 1.0)
    return float(weights.sum() / (weights / ratios).sum())


def _variance(sums: Complex, with_window: Complex, delays: int, width: int, windows: float) -> float:
    """The variance of an eigenvalue, by the sandwich formula for instrumental variables.

    Its error is the mean of residual × instrument. The residual is a moving average of at most `delays` lags, so the
    variance is the sum, over those lags, of the product of the two autocovariances.
    """
    half = (delays + 2) * width
    instrument = np.correlate(with_window[1], sums[1, : delays * width], "valid")[:half:width]
    residual = np.correlate(with_window[2], sums[2, -half:], "valid")[::-width]
    terms = (instrument[: len(residual)] * residual.conj()).real
    # For a sustained tone the terms cancel, and what remains comes from the two ends of the record.
    return float(max(2 * terms.sum() - terms[0], 0) / windows + abs(terms[0]) * delays / windows**2)


def _in_outputs(moments: Moments, weights: Complex) -> Complex:
    """The covariance of each output column with a weighted sum of the window."""
    embedding = moments.embedding
    if embedding.basis is None:
        first = (embedding.delays + 1) * embedding.components
        rows = slice(first, first + embedding.outputs)
        products, totals = moments.gram[rows], moments.total[rows]
    else:
        products, totals = moments.cross[:, :-1], moments.cross[:, -1]
    result: Complex = (products @ weights - totals * (moments.total @ weights) / moments.weight) / moments.weight
    return result
