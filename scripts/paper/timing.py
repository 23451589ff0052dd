"""The paper's timing tables: the total time to have K after every pair of a run, by updating it or by refitting it."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from benchmarks.measuring import Report, Spread
from scipy.linalg import cho_factor, cho_solve, svd

from koopstream import RBF, Linear, RecursiveEDMD
from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from paper.vanderpol import SPECTRUM_SIZES, pilot_dictionary
from producers.simulators.systems import SYSTEMS

_DELTA = 1e-4
_SAME_K = 1e-6  # relative, in the Frobenius norm; the normal equations square the condition number
_OURS, _PSEUDO_INVERSE, _NORMAL = "koopstream", "Pseudo-inverse refit", "Normal-equations refit"
_LIFTED, _SPEED_UP = "lifted beforehand", "Speed-up"


@dataclass(frozen=True)
class Case:
    title: str
    system: str
    sizes: Sequence[int]
    published: Sequence[float] | None  # the paper's speed-up at each size
    eigenvalues: bool = False


_CASES = (
    Case("Van der Pol, K and eigenvalues", "vdp", SPECTRUM_SIZES, (4.411 / 0.921, 7.703 / 1.292, 11.199 / 1.728), True),
    Case("Van der Pol, K alone", "vdp", SPECTRUM_SIZES, None),
    Case("Ring", "ring", (200, 250, 300), (0.2847 / 0.1644, 0.4530 / 0.2075, 0.7541 / 0.2428)),
    Case(
        "Burgers", "burgers", (350, 400, 450, 500), (0.4404 / 0.0464, 0.5167 / 0.0506, 0.6375 / 0.0605, 0.7762 / 0.0662)
    ),
)


class Updating:
    """The public call on each pair, with its checks and its lifting."""

    def __init__(self, run: Array, dictionary: RBF | Linear) -> None:
        self._samples, self._estimator = list(run), RecursiveEDMD(dictionary, _DELTA)

    def step(self, pairs: int) -> None:
        self._estimator.update(self._samples[pairs - 1], self._samples[pairs])

    @property
    def K(self) -> Array:
        return self._estimator.K


class Refitting:
    """A fit to all pairs so far. The samples are lifted once, before the clock starts."""

    def __init__(self, run: Array, dictionary: RBF | Linear, solve: Callable[[Array, Array], Array]) -> None:
        self._features, self._solve = dictionary(run), solve

    def step(self, pairs: int) -> None:
        self.K = self._solve(self._features[:pairs], self._features[1 : pairs + 1])


def by_pseudo_inverse(before: Array, after: Array) -> Array:
    """Inverting each singular value as s / (s² + δ) gives the recursion's K, and costs no more than 1 / s."""
    left, values, right = svd(before, full_matrices=False, check_finite=False)
    return np.asarray((after.T @ left * (values / (values**2 + _DELTA))) @ right)


def by_normal_equations(before: Array, after: Array) -> Array:
    gram = cho_factor(before.T @ before + _DELTA * np.eye(before.shape[1]), check_finite=False)
    return np.asarray(cho_solve(gram, before.T @ after, check_finite=False)).T


def _timed(method: Updating | Refitting, case: Case) -> tuple[list[float], list[Array]]:
    """The seconds from the first pair to each size, and K there."""
    totals, operators, done, elapsed = [], [], 0, 0.0
    for size in case.sizes:
        start = time.perf_counter()
        for pairs in range(done + 1, size + 1):
            method.step(pairs)
            if case.eigenvalues:
                np.linalg.eigvals(method.K)
        operators.append(method.K)
        done, elapsed = size, elapsed + time.perf_counter() - start
        totals.append(elapsed)
    return totals, operators


def _race(case: Case, rounds: int) -> tuple[dict[str, list[Spread]], float]:
    """Each method's milliseconds at each size, and the furthest that a rival's K was from ours."""
    run = SYSTEMS[case.system]().trajectory(case.sizes[-1])
    dictionary = pilot_dictionary() if case.system == "vdp" else Linear()
    methods: dict[str, Callable[[], Updating | Refitting]] = {
        _OURS: lambda: Updating(run, dictionary),
        _PSEUDO_INVERSE: lambda: Refitting(run, dictionary, by_pseudo_inverse),
        _NORMAL: lambda: Refitting(run, dictionary, by_normal_equations),
    }
    if isinstance(dictionary, RBF) and not case.eigenvalues:  # also on the refits' terms, with no lifting to pay for
        methods[_LIFTED] = lambda: Updating(dictionary(run), Linear())
    for fresh in methods.values():
        _timed(fresh(), replace(case, sizes=[3]))  # loads, and if need be compiles, the kernels
    # The methods take turns, so that a slow spell of the machine hits them all.
    results = [{name: _timed(fresh(), case) for name, fresh in methods.items()} for _ in range(rounds)]
    ours = np.array(results[-1][_OURS][1])
    gaps = [np.linalg.norm(theirs - ours, axis=(1, 2)) for _, theirs in results[-1].values()]
    gap = float(np.max(gaps / np.linalg.norm(ours, axis=(1, 2))))
    if not gap <= _SAME_K:
        raise InputError(f"{case.title}: the methods do not reach the same K; they differ by {gap:.1e}")
    milliseconds = {name: 1e3 * np.transpose([each[name][0] for each in results]) for name in methods}
    return {name: [Spread.of(row) for row in table.tolist()] for name, table in milliseconds.items()}, gap


def _row(title: str, case: Case, index: int, times: Mapping[str, Sequence[Spread]]) -> dict[str, Any]:
    ours, pseudo_inverse, normal = (times[name][index] for name in (_OURS, _PSEUDO_INVERSE, _NORMAL))
    return {
        "System": title,
        "Pairs": case.sizes[index],
        f"{_OURS}, ms": ours,
        f"{_PSEUDO_INVERSE}, ms": pseudo_inverse,
        _SPEED_UP: pseudo_inverse.median / ours.median,
        "The paper's": case.published[index] if case.published else None,
        f"{_NORMAL}, ms": normal,
        "Speed-up on that": normal.median / ours.median,
    }


def report_timing(report: Report, quick: bool) -> None:
    rows: list[dict[str, Any]] = []
    for full in _CASES:
        case = replace(full, sizes=[size // 50 for size in full.sizes], published=None) if quick else full
        times, gap = _race(case, rounds=1 if quick else 3)
        report.target(f"{case.title}: relative difference between the methods' K", gap, at_most=_SAME_K)
        variants = {case.title: times}
        if _LIFTED in times:
            variants[f"{case.title}, {_LIFTED}"] = {**times, _OURS: times[_LIFTED]}
        for title, variant in variants.items():
            rows += [_row(title, case, index, variant) for index in range(len(case.sizes))]
            if not (quick or case.eigenvalues):
                report.target(f"{title}: speed-up on the pseudo-inverse refit", rows[-1][_SPEED_UP], at_least=100)
    report.table("Total time to have K after every pair", rows)
