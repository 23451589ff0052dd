"""The Van der Pol experiments: where the centres go, the spectrum and the eigenfunctions."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from koopstream import RBF, Model, RecursiveEDMD
from koopstream.learning.arrays import Array, Complex
from paper.learning_curves import HORIZON, Curve, Rows, learning_curve, models
from producers.simulators.vanderpol import VanDerPol

STEPS = 2500
SPECTRUM_SIZES = (1500, 2000, 2500)
EIGENFUNCTION_SIZES = (500, 1000, 1500, 2000, 2500)
REACH = 2.5  # half the side of a square that holds the limit cycle
PILOT, WARM_UP, RANDOM = "k-means on a pilot run", "k-means on the first 200 samples", "uniformly random"

_COUNT, _SIGMA, _WARM_UP_PAIRS, _SCORED = 60, 0.3, 200, 100


def pilot_dictionary() -> RBF:
    return RBF(VanDerPol().settings()["centres"], _SIGMA)


def random_dictionary(seed: int) -> RBF:
    return RBF(np.random.default_rng(seed).uniform(-REACH, REACH, (_COUNT, 2)), _SIGMA)


def as_printed(start: Sequence[float], seconds: float) -> Array:
    """A trajectory of the equation as the paper prints it, without the factor x₂."""
    mu = VanDerPol.mu

    def slope(_time: float, x: Array) -> tuple[float, float]:
        return x[1], mu * (1 - x[0] ** 2) - x[0]

    return np.asarray(solve_ivp(slope, (0, seconds), start, t_eval=np.arange(0, seconds, 0.05), rtol=1e-9).y.T)


@dataclass(frozen=True)
class Study:
    """One run of the preset, learned under each placement of the centres."""

    run: Array
    curves: dict[str, Curve]
    models: dict[int, Model]  # with the pilot run's centres, by pairs

    @classmethod
    def of(cls, stride: int, sizes: Sequence[int]) -> "Study":
        """Curves with a point every `stride` pairs, and the models at `sizes`."""
        run, pilot = VanDerPol().trajectory(STEPS + HORIZON), pilot_dictionary()
        # An RBF without centres gets them from the estimator's warm-up, as on a user's stream.
        dictionaries = {PILOT: pilot, WARM_UP: RBF(_COUNT, _SIGMA), RANDOM: random_dictionary(0)}
        curves = {
            name: learning_curve(
                RecursiveEDMD(each), run, range(_WARM_UP_PAIRS if each.needs_data else stride, STEPS + 1, stride)
            )
            for name, each in dictionaries.items()
        }
        return cls(run, curves, {model.pairs: model for model in models(RecursiveEDMD(pilot), run, sorted(sizes))})

    def centres_table(self) -> Rows:
        rows: Rows = []
        for name, curve in self.curves.items():
            last = curve.pairs > STEPS - _SCORED
            rows.append({"Centres": name, "MSE": curve.mse[last].mean(), "Persistence": curve.persistence[last].mean()})
        return rows

    def eigenvector_table(self) -> Rows:
        """How far each kind of function is from g(y) = λ g(x), on the samples that follow those learned."""
        model, unseen = self.models[STEPS], self.run[STEPS:]
        rows: Rows = []
        for index in leading(model):
            value = model.eigenvalues[index]
            row: dict[str, object] = {"λ": f"{value.real:.5f} + {value.imag:.5f}i"}
            for name, evaluate in (("Left", model.eigenfunctions), ("Right", model.densities)):
                g = evaluate(unseen)[:, index]
                row[f"{name} eigenvector"] = np.linalg.norm(g[1:] - value * g[:-1]) / np.linalg.norm(g[:-1])
            rows.append(row)
        return rows


def leading(model: Model) -> list[int]:
    """Where the two eigenvalues with the largest real parts are. A conjugate pair counts once."""
    values = model.eigenvalues
    return [int(index) for index in np.argsort(-values.real) if values[index].imag >= 0][:2]


def spectra(dt: float, dictionary: RBF, seed: int = 0) -> list[Complex]:
    """K's eigenvalues, largest first, at each of `SPECTRUM_SIZES`."""
    run = VanDerPol(seed, dt).trajectory(STEPS)
    return [model.eigenvalues for model in models(RecursiveEDMD(dictionary), run, SPECTRUM_SIZES)]


def stability_table(seeds: int) -> Rows:
    """How often the paper's unstable, unstable, stable appears. A seed picks the start, and any random centres."""
    rows: Rows = []
    pilot = pilot_dictionary()
    for dt in (VanDerPol.dt, 0.01):
        for name in (PILOT, RANDOM):
            runs = [spectra(dt, pilot if name == PILOT else random_dictionary(seed), seed) for seed in range(seeds)]
            radii = np.abs(runs)[:, :, 0]
            unstable = Counter(map(tuple, (radii > 1).tolist()))
            rows.append(
                {
                    "dt": dt,
                    "Centres": name,
                    "Spectral radii, seed 0": ", ".join(f"{radius:.5f}" for radius in radii[0]),
                    "Seeds with the paper's sequence": f"{unstable[True, True, False]} of {seeds}",
                    "Stable at all three": unstable[False, False, False],
                    "Unstable at all three": unstable[True, True, True],
                }
            )
    return rows
