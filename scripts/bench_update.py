"""The cost and the accuracy of one update, against other ways to keep K current. Needs the `bench` extra."""

import runpy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
from benchmarks.measuring import Report, Spread, fair_blas, in_turn, json_option, quick_option, seconds
from scipy.linalg import solve, solve_triangular
from scipy.linalg.blas import dscal

from koopstream import RecursiveEDMD
from koopstream.cli.process import one_line_errors
from koopstream.errors import require
from koopstream.learning.arrays import Array

DELTA = 1e-4
BLOCK = 256
FORGETTING = 0.999
HYHOUND_BLOCKS = (16, 32, 64, 128, 256)
HYHOUND_TARGETS = {20: 0.8, 60: 1.0, 200: 1.0, 500: 1.0}
ODMD_TARGET, ODMD_SIZES = 12, range(60, 501)
ORACLE = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "support" / "oracle.py"))

Update = Callable[[Array, Array], object]
Pairs = Sequence[tuple[Array, Array]]


@dataclass(frozen=True)
class Rival:
    update: Update  # takes a pair, and brings K up to date
    K: Callable[[], Array]
    absorb: Update | None = None  # takes a pair without forming K, where that is too slow to do for every pair

    def learn(self, pairs: Pairs) -> None:
        feed(self.absorb or self.update, pairs)

    def microseconds(self, pairs: Pairs) -> float:
        """Learn all of the pairs, and return the time of one update."""
        timed = max(1, len(pairs) // 40) if self.absorb else len(pairs)
        self.learn(pairs[:-timed])
        if self.absorb:
            return microseconds(self.update, pairs[-timed:])
        return 1e6 * seconds(partial(self.learn_and_read, pairs)) / timed

    def learn_and_read(self, pairs: Pairs) -> None:
        """K is taken at the end, so that work which the updates only put off is counted."""
        self.learn(pairs)
        self.K()


def feed(update: Update, pairs: Pairs) -> None:
    for x, y in pairs:
        update(x, y)


def microseconds(update: Update, pairs: Pairs) -> float:
    return 1e6 * seconds(partial(feed, update, pairs)) / len(pairs)


def koopstream(_features: int) -> Rival:
    estimator = RecursiveEDMD(delta=DELTA)
    return Rival(estimator.update, lambda: estimator.K)


def koopstream_read(_features: int) -> Rival:
    estimator = RecursiveEDMD(delta=DELTA)

    def update(x: Array, y: Array) -> Array:
        estimator.update(x, y)
        return estimator.K

    return Rival(update, lambda: estimator.K)


def odmd(features: int) -> Rival:
    peer = require("odmd", "bench", "this benchmark").OnlineDMD(features, weighting=1.0)
    peer.A, peer._P = np.zeros((features, features)), np.eye(features) / DELTA  # its own start is random
    return Rival(peer.update, lambda: peer.A)


def paper(features: int) -> Rival:
    """z and φ⁻¹ by rank-one steps, and K as their product."""
    z, inverse = np.zeros((features, features)), np.eye(features) / DELTA

    def absorb(x: Array, y: Array) -> None:
        gain = inverse @ x
        z[...] += np.outer(y, x)
        inverse[...] -= np.outer(gain, gain / (1 + x @ gain))

    return solving_anew(absorb, lambda: z @ inverse)


def refit(features: int) -> Rival:
    """All pairs so far, by the normal equations: the quickest batch solve."""
    X, Y, count = np.empty((1, features)), np.empty((1, features)), 0

    def absorb(x: Array, y: Array) -> None:
        nonlocal X, Y, count
        if count == len(X):
            X, Y = np.vstack([X, X]), np.vstack([Y, Y])
        X[count], Y[count] = x, y
        count += 1

    def solution() -> Array:
        gram = X[:count].T @ X[:count] + DELTA * np.eye(features)
        return np.asarray(solve(gram, X[:count].T @ Y[:count], assume_a="pos", check_finite=False)).T

    return solving_anew(absorb, solution)


def solving_anew(absorb: Update, solution: Callable[[], Array]) -> Rival:
    return Rival(lambda x, y: (absorb(x, y), solution()), solution, absorb)


RIVALS = {
    "koopstream": koopstream,
    "koopstream, K read after every pair": koopstream_read,
    "odmd": odmd,
    "paper's recursion": paper,
    "batch refit": refit,
}


def koopstream_blocks(forgetting: float = 1.0) -> Rival:
    estimator = RecursiveEDMD(delta=DELTA, forgetting=forgetting)
    return Rival(estimator.update_many, lambda: estimator.K)


def hyhound(features: int, block: int) -> Rival:
    """Householder updates of the tall factor [R | Z], `block` pairs at a time, and one triangular solve for K."""
    update = require("hyhound", "bench", "this benchmark").update_cholesky_inplace
    factor = np.asfortranarray(np.sqrt(DELTA) * np.eye(2 * features, features))

    def update_many(X: Array, Y: Array) -> None:
        rows = np.hstack([X, Y])  # it overwrites its argument, so it needs this copy
        for start in range(0, len(rows), block):
            update(factor, rows[start : start + block].T)

    def solution() -> Array:
        return np.asarray(solve_triangular(factor[:features], factor[features:].T, "T", lower=True)).T

    return Rival(update_many, solution)


def floor(features: int) -> Update:
    """Read and write as many doubles as K and a triangular factor have, once."""
    state = np.ones(features**2 + features * (features + 1) // 2)
    return lambda _x, _y: dscal(-1.0, state)


def linear_system(features: int, count: int) -> tuple[Array, Array]:
    """Random states, and their noisy images under a random matrix."""
    random = np.random.default_rng(features)
    X = random.normal(size=(count, features))
    matrix = random.normal(size=(features, features)) / np.sqrt(features)
    return X, X @ matrix + 0.01 * random.normal(size=X.shape)


def error(K: Array, oracle: Array) -> float:
    return float(ORACLE["relative_error"](K, oracle))


def race(features: int, rounds: int, work: int) -> tuple[dict[str, Spread], dict[str, Any]]:
    """Microseconds a pair, and the errors once all rivals have learned the same pairs. `work` sizes a round."""
    first, each = features + 200, min(2000, max(40, work // features**2))
    X, Y = linear_system(features, first + rounds * each)
    pairs = list(zip(X, Y, strict=True))
    rivals = {name: build(features) for name, build in RIVALS.items()}

    def next_round(rival: Rival) -> Callable[[], float]:
        rival.learn(pairs[:first])
        starts = iter(range(first, len(pairs), each))
        return lambda: rival.microseconds(pairs[next(starts) :][:each])

    measures = {name: next_round(rival) for name, rival in rivals.items()}
    measures["floor"] = partial(microseconds, floor(features), pairs[:each])
    times = in_turn(measures, rounds)

    oracle = ORACLE["ridge"](X, Y, DELTA)
    return times, {name: error(rival.K(), oracle) for name, rival in rivals.items()} | {"pairs": len(X)}


def race_blocks(features: int, rounds: int, count: int) -> tuple[dict[str, Spread], dict[str, float]]:
    """Microseconds a pair over `count` blocks with K taken once at their end, and the errors after the first round."""
    X, Y = linear_system(features, count * BLOCK)
    blocks = list(zip(np.split(X, count), np.split(Y, count), strict=True))
    rivals = {"update_many": koopstream_blocks(), "update_many, forgetting": koopstream_blocks(FORGETTING)}
    rivals |= {f"hyhound, {block} at a time": hyhound(features, block) for block in HYHOUND_BLOCKS}

    def one_round(rival: Rival) -> float:
        return 1e6 * seconds(partial(rival.learn_and_read, blocks)) / len(X)

    for rival in rivals.values():
        rival.learn(blocks)
    weights = np.sqrt(FORGETTING ** np.arange(len(X)))[::-1, None]
    plain, weighted = ORACLE["ridge"](X, Y, DELTA), ORACLE["ridge"](weights * X, weights * Y, DELTA)
    errors = {name: error(rival.K(), weighted if "forgetting" in name else plain) for name, rival in rivals.items()}
    times = in_turn({name: partial(one_round, rival) for name, rival in rivals.items()}, rounds)
    best = min((name for name in times if name.startswith("hyhound")), key=lambda name: times[name].median)
    return {name: spread for name, spread in times.items() if name == best or name.startswith("update")}, errors


def compare_blocks(report: Report, sizes: Sequence[int], rounds: int, count: int) -> None:
    rows, worst = [], 0.0
    for features in sizes:
        click.echo(f"{features} features, in blocks", err=True)
        times, errors = race_blocks(features, rounds, count)
        ours, forgetting, theirs = (spread.median for spread in times.values())
        worst = max(worst, *errors.values())
        rows += [
            {
                "features": features,
                "method": name,
                "µs a pair": spread,
                "× update_many": spread.median / ours,
                "error of K": errors[name],
            }
            for name, spread in times.items()
        ]
        where = f"at {features} features"
        report.target(f"update_many's speed over hyhound's {where}", theirs / ours, at_least=HYHOUND_TARGETS[features])
        report.target(f"its speed with forgetting over that without {where}", ours / forgetting, at_least=0.5)
    report.table(f"Blocks of {BLOCK}", rows)
    report.target("all reach the same K in blocks: the largest error", worst, at_most=1e-6)


def compare(report: Report, sizes: Sequence[int], rounds: int, work: int) -> None:
    rows, worst = [], 0.0
    for features in sizes:
        click.echo(f"{features} features", err=True)
        times, errors = race(features, rounds, work)
        ours, pairs = times["koopstream"].median, errors.pop("pairs")
        worst = max(worst, *errors.values())
        rows += [
            {
                "features": features,
                "pairs": pairs,
                "method": name,
                "µs a pair": spread,
                "× koopstream": spread.median / ours,
                "error of K": errors.get(name),
            }
            for name, spread in times.items()
        ]
        where = f"at {features} features"
        if features in ODMD_SIZES:
            report.target(f"speed over odmd's {where}", times["odmd"].median / ours, at_least=ODMD_TARGET)
        if features >= 200:
            report.target(f"time over the floor's {where}", ours / times["floor"].median, at_most=2.5)
    report.table("One update", rows)
    report.target("all reach the same K: the largest error", worst, at_most=1e-6)


def endure(report: Report, features: int, few: int, many: int, rounds: int) -> None:
    """An estimator that has learned `many` pairs, against new ones that have learned `few`."""
    click.echo(f"{many:,} pairs", err=True)
    process = require("psutil", "bench", "this benchmark").Process()
    X, Y = linear_system(features, few)
    pairs, old = list(zip(X, Y, strict=True)), RecursiveEDMD(delta=DELTA)
    memory, Ks = {}, {}
    for count in (few, many):
        while old.pairs < count:
            feed(old.update, pairs)
        memory[count], Ks[count] = process.memory_info().rss / 1e6, old.K

    def young() -> float:
        estimator = RecursiveEDMD(delta=DELTA)
        feed(estimator.update, pairs)
        return microseconds(estimator.update, pairs)

    times = in_turn({few: young, many: partial(microseconds, old.update, pairs)}, rounds)
    rows = [
        {
            "pairs learned": count,
            "µs a pair": times[count],
            "resident MB": memory[count],
            # The same pairs again and again weigh as a smaller δ does.
            "error of K": error(Ks[count], ORACLE["ridge"](X, Y, DELTA * few / count)),
        }
        for count in (few, many)
    ]
    report.table(f"A long run, at {features} features", rows)
    span = f"from {few:,} pairs to {many:,}"
    report.target(f"ratio of the time a pair {span}", times[many].median / times[few].median, at_most=1.1)
    report.target(f"MB of memory gained {span}", memory[many] - memory[few], at_most=1.0)


@click.command()
@quick_option
@json_option
def main(quick: bool, as_json: bool) -> None:
    """Time `update` against odmd, the paper's recursion, a refit and the floor, and `update_many` against hyhound."""
    fair_blas()
    with one_line_errors():
        report = Report(as_json)
        if quick:
            compare(report, (8, 60, 200), rounds=2, work=0)
            compare_blocks(report, (20, 60), rounds=2, count=4)
            endure(report, 8, 100, 1000, rounds=2)
        else:
            compare(report, (8, 60, 100, 200, 500, 1000), rounds=7, work=40_000_000)
            compare_blocks(report, tuple(HYHOUND_TARGETS), rounds=7, count=32)
            endure(report, 60, 10_000, 10_000_000, rounds=15)
        report.finish()


if __name__ == "__main__":
    main()
