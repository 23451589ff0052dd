"""Throughput and latency of the whole pipeline, against its floor and against odmd. Needs the `bench` extra."""

import runpy
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import click
import numpy as np
from benchmarks import commands
from benchmarks.measuring import Report, Spread, fair_blas, json_option, quick_option
from benchmarks.rivals import numpy_lift
from benchmarks.runs import CYCLE, Result, Trial, Workers, trajectory

from koopstream import Settings, Subscriber
from koopstream.cli.process import one_line_errors
from koopstream.errors import require

ORACLE = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "support" / "oracle.py"))
RIVALS = ("koopstream", "odmd", "floor")
TRANSPORTS, SYSTEMS = ("tcp", "ipc", "inproc"), ("vdp", "ring", "burgers")
PARTS = ("throughput", "durability", "latency", "load", "rest")
# Over TCP, by system and pairs a message: the least multiple of each rival's speed.
TARGETS: dict[tuple[str, int], dict[str, float]] = {
    ("vdp", 1): {"odmd": 3, "floor": 0.4},
    ("vdp", 256): {"odmd": 25},
    ("ring", 1): {"floor": 0.7},
    ("ring", 256): {"odmd": 18},
}
LOADS = (1_000, 3_000, 10_000, 20_000, 40_000, 70_000, 100_000, 150_000, 250_000)


@dataclass
class Benchmark:
    report: Report
    workers: Workers
    cases: Sequence[tuple[str, str]]  # transport and system
    rounds: int
    seconds: float

    def compare(self, trial: Trial, rivals: Sequence[str] = RIVALS) -> dict[str, list[Result]]:
        """The rivals take turns, so that a slow spell of the machine hits them all."""
        click.echo(f"{trial.transport}, {trial.system}, {trial.block} a message, {trial.rate or 'flat out'}", err=True)
        results: dict[str, list[Result]] = {rival: [] for rival in rivals}
        for _, rival in product(range(self.rounds), rivals):
            results[rival].append(self.workers.run(replace(trial, rival=rival, seconds=trial.seconds * self.seconds)))
        return results

    def throughput(self) -> None:
        rows, worst = [], 0.0
        for (transport, system), block in product(self.cases, (1, 256)):
            results = self.compare(Trial("", transport, system, block))
            rates = {rival: Spread.of([each.rate for each in found]) for rival, found in results.items()}
            errors = {rival: error(system, results[rival][-1]) for rival in ("koopstream", "odmd")}
            ratios = {rival: rates["koopstream"].median / rates[rival].median for rival in ("odmd", "floor")}
            worst = max(worst, *errors.values())
            rows.append(
                {"transport": transport, "system": system, "pairs a message": block, **rates}
                | {f"× {rival}": ratio for rival, ratio in ratios.items()}
                | {"learner's CPU, µs a pair": Spread.of([1e6 * each.costs[0] for each in results["koopstream"]])}
                | {f"{rival}'s error": value for rival, value in errors.items()}
            )
            for rival, least in TARGETS.get((system, block), {}).items() if transport == "tcp" else ():
                self.report.target(f"speed × {rival}, {system}, {block} a message", ratios[rival], at_least=least)
        self.report.table("Pairs a second", rows)
        self.report.target("both reach the oracle's K: the largest error", worst, at_most=1e-5)

    def durability(self) -> None:
        rows = []
        for block in (1, 256):
            results = self.compare(Trial("", "tcp", "vdp", block, seconds=4), ("koopstream", "durable"))
            without, within = (Spread.of([each.rate for each in found]) for found in results.values())
            cost = 100 * (1 - within.median / without.median)
            rows.append({"pairs a message": block, "in memory": without, "with --state-dir": within, "cost, %": cost})
            self.report.target(f"% of throughput that durability costs, {block} a message", cost, at_most=20)
        self.report.table("Pairs a second with a state folder (tcp, vdp)", rows)

    def latency(self) -> None:
        rows: list[dict[str, object]] = []
        for transport, system in self.cases:
            results = self.compare(Trial("", transport, system, rate=1000, seconds=2))
            for percent, most in ((50, 1.5), (99, 2.0)):
                found = {rival: milliseconds(each, percent) for rival, each in results.items()}
                ratio = found["koopstream"].median / found["floor"].median
                rows.append({"transport": transport, "system": system, "": f"p{percent}", **found, "× floor": ratio})
                self.report.target(f"p{percent} over the floor's, {transport}, {system}", ratio, at_most=most)
        self.report.table("Milliseconds from sample to K, at 1,000 pairs a second", rows)

    def load(self, loads: Sequence[int], plot: Path | None) -> None:
        curves: dict[str, list[tuple[int, Spread, Spread]]] = {rival: [] for rival in RIVALS}
        rows: list[dict[str, object]] = []
        running = list(RIVALS)
        for offered in loads:
            for rival, found in self.compare(Trial("", "tcp", "vdp", rate=offered), running).items():
                carried, p50, p99 = (
                    Spread.of([each.rate for each in found]),
                    *(milliseconds(found, p) for p in (50, 99)),
                )
                curves[rival].append((offered, p50, p99))
                rows.append({"offered": offered, "rival": rival, "carried": carried, "p50": p50, "p99": p99})
                if carried.median < 0.9 * offered:
                    running.remove(rival)
        self.report.table("Milliseconds from sample to K against pairs a second, up to saturation (tcp, vdp)", rows)
        if plot is not None:
            draw(curves, plot)

    def rest(self) -> None:
        """The installed learner: idle with a subscriber, and then with the three simulators."""
        span = 10 * self.seconds
        with commands.learner() as (address, process), Subscriber(address) as models, ExitStack() as stack:
            before, began = commands.processor_seconds(process), time.monotonic()
            try:
                models.receive(span)
            except TimeoutError:
                idle = 100 * (commands.processor_seconds(process) - before) / (time.monotonic() - began)
            for system in SYSTEMS:
                stack.enter_context(commands.command("produce", system, "--rate", "1000", "--connect", address))
            pairs: dict[str | None, int] = {}
            memory = 0.0
            while len(pairs) < len(SYSTEMS) or min(pairs.values()) < 1000 * span:
                model = models.receive(60)
                pairs[model.stream], memory = model.pairs, max(memory, process.memory_info().rss / 1e6)
        self.report.table("The learner's footprint", [{"idle, % of a core": idle, "with three simulators, MB": memory}])
        self.report.target("% of a core when idle", idle, at_most=1)
        self.report.target("MB with the three simulators", memory, at_most=250)


def milliseconds(results: Sequence[Result], percent: float) -> Spread:
    return Spread.of([1000 * float(np.percentile(each.latencies, percent)) for each in results])


def error(system: str, result: Result) -> float:
    """Of K against the batch solve. The same pairs again and again weigh as a smaller δ does."""
    samples, given = trajectory(system)
    settings = Settings.from_map(given)
    lifted = numpy_lift(settings)(samples)
    oracle = ORACLE["ridge"](lifted[:-1], lifted[1:], float(settings.delta) * CYCLE / result.pairs)
    return float(ORACLE["relative_error"](result.K, oracle))


def draw(curves: dict[str, list[tuple[int, Spread, Spread]]], path: Path) -> None:
    figure = require("matplotlib.figure", "bench", "--plot").Figure(figsize=(7, 4), dpi=130, layout="constrained")
    axes = figure.subplots()
    for (rival, points), colour in zip(curves.items(), ("#0072B2", "#D55E00", "#777777"), strict=True):
        offered, p50, p99 = zip(*points, strict=True)
        axes.loglog(offered, [each.median for each in p50], "o-", color=colour, label=f"{rival}, p50")
        axes.loglog(offered, [each.median for each in p99], ".:", color=colour, label=f"{rival}, p99")
    axes.set(xlabel="offered load (pairs a second, one a message)", ylabel="sample to K (ms)")
    axes.set_title("Van der Pol, 60 RBFs, over TCP; each curve ends at saturation", loc="left")
    axes.grid(alpha=0.3)
    axes.legend(ncols=3, fontsize="small", loc="upper left", frameon=False)
    axes.margins(y=0.15)
    figure.savefig(path)


@click.command()
@click.option("--only", type=click.Choice(PARTS), multiple=True, help="Only this part; may be repeated.")
@click.option("--transport", type=click.Choice(TRANSPORTS), multiple=True, help="The same, for a transport.")
@click.option("--system", type=click.Choice(SYSTEMS), multiple=True, help="The same, for a system.")
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@click.option("--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw latency against load here.")
@quick_option
@json_option
def main(
    only: tuple[str, ...],
    transport: tuple[str, ...],
    system: tuple[str, ...],
    rounds: int,
    plot: Path | None,
    quick: bool,
    as_json: bool,
) -> None:
    """Compare the learner with a stand-in that learns nothing (the floor) and one that runs odmd.

    All three get the same Publisher, Subscriber, sockets and bytes. The whole run takes about ten minutes.
    """
    fair_blas()
    with one_line_errors(), Workers() as workers:
        cases = list(product(transport or TRANSPORTS, system or SYSTEMS))
        benchmark = Benchmark(Report(as_json), workers, cases, 1 if quick else rounds, 0.001 if quick else 1.0)
        for part in only or PARTS:
            if part == "load":
                benchmark.load(LOADS[2:4] if quick else LOADS, plot)
            else:
                getattr(benchmark, part)()
        benchmark.report.finish()


if __name__ == "__main__":
    main()
