"""Many streams in one learner and in the predictor, and back-fill on several workers. Needs the `bench` extra."""

import tempfile
import time
from dataclasses import dataclass
from itertools import product

import bench_backfill
import bench_predictor
import click
import numpy as np
from benchmarks import commands
from benchmarks.measuring import Report, Spread, fair_blas, json_option, quick_option

from koopstream import Connection
from koopstream.cli.process import one_line_errors
from koopstream.errors import InputError

CHANNELS = 19  # and the constant: 20 features
WARMUP = 256


@dataclass(frozen=True)
class Run:
    rate: float  # pairs a second, until all are durable
    megabytes: float  # the learner's highest resident memory
    microseconds: float  # of the learner's processor time a pair


def run(streams: int, block: int, seconds: float, rate: float | None = None) -> Run:
    """One process publishes all streams in turn to a durable learner, `block` samples a message."""
    samples = np.random.default_rng(0).normal(size=(4096, CHANNELS))
    with (
        tempfile.TemporaryDirectory() as folder,
        commands.learner("--state-dir", folder) as (address, process),
        Connection(address) as connection,
    ):
        publishers = [connection.publisher(f"feeder {index}", timeout=120) for index in range(streams)]
        for publisher in publishers:
            publisher.send_samples(samples[:WARMUP])
        connection.flush()
        began, used, memory, sent = time.monotonic(), commands.processor_seconds(process), 0, 0
        while time.monotonic() < began + seconds:
            for publisher in publishers * max(1, 200 // streams):
                at = sent % (len(samples) - block)
                if block == 1:
                    publisher.send_sample(samples[at])
                else:
                    publisher.send_samples(samples[at : at + block])
                sent += block
                if rate and (early := began + sent / rate - time.monotonic()) > 0:
                    time.sleep(early)
            memory = max(memory, process.memory_info().rss)
        connection.flush()
        elapsed, used = time.monotonic() - began, commands.processor_seconds(process) - used
        learned = sum(publisher.pairs for publisher in publishers) - streams * (WARMUP - 1)
        if learned != sent:
            raise InputError(f"{sent:,} pairs were sent, and {learned:,} learned")
        return Run(sent / elapsed, max(memory, process.memory_info().rss) / 1e6, 1e6 * used / sent)


def many_streams(report: Report, many: int, rounds: int, seconds: float) -> None:
    rows = []
    for block in (1, 256):
        click.echo(f"{block} a message", err=True)
        runs: dict[int, list[Run]] = {1: [], many: []}
        for _, streams in product(range(rounds), runs):
            runs[streams].append(run(streams, block, seconds if streams > 1 else seconds / 4))
        one, all_ = (Spread.of([each.rate for each in found]) for found in runs.values())
        memory, share = max(each.megabytes for each in runs[many]), all_.median / one.median
        rows.append(
            {"samples a message": block, "1 stream": one, f"{many:,} streams": all_, "share": share, "MB": memory}
        )
        report.target(f"share of one stream's throughput, {block} a message", share, at_least=0.5)
        report.target(f"MB with {many:,} streams, {block} a message", memory, at_most=500)
    report.table("Durable pairs a second, at 20 features", rows)

    paced = {block: run(many, block, seconds / 2, rate=5.0 * many * block) for block in (1, 6)}
    report.table(
        f"The learner's processor time with {many:,} durable streams, each sending five messages a second",
        [{"samples a message": block, "µs a message": each.microseconds * block} for block, each in paced.items()],
    )


@click.command()
@click.option("--only", type=click.Choice(["streams", "predictor", "backfill"]), help="Only this part.")
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
@quick_option
@json_option
def main(only: str | None, rounds: int, quick: bool, as_json: bool) -> None:
    """Measure one learner with 2,000 durable streams against one stream, the predictor under load, and back-fill."""
    fair_blas()
    with one_line_errors():
        report = Report(as_json)
        if only in (None, "streams"):
            many_streams(report, *((10, 1, 0.05) if quick else (2000, rounds, 20.0)))
        if only in (None, "predictor"):
            bench_predictor.show(report, quick)
        if only in (None, "backfill"):
            bench_backfill.show(bench_backfill.measure(quick), report)
        report.finish()


if __name__ == "__main__":
    main()
