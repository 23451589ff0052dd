"""Kill, pause and cut off every role under load, and check that each pair and each alarm counts exactly once."""

import signal
import time
from contextlib import closing
from typing import Any

import click

from koopstream.cli.process import one_line_errors, use_one_blas_thread
from koopstream.text import json_line


@click.command()
@click.option("--faults", type=click.IntRange(0), default=200, show_default=True, help="Kills and pauses.")
@click.option("--gap", type=click.FloatRange(0, 60), default=0.8, show_default=True, help="Mean seconds between them.")
@click.option(
    "--calm",
    type=click.FloatRange(0, 86_400),
    default=60,
    show_default=True,
    help="Seconds afterwards, with cuts only, in which memory must stay flat.",
)
@click.option("--rate", type=click.IntRange(10), default=5000, show_default=True, help="Samples a second a stream.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Chooses the data and the faults.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def main(faults: int, gap: float, calm: float, rate: int, seed: int, as_json: bool) -> None:
    """Run a learner, four producers, a predictor and a monitor with a webhook on loopback, through faults at random.

    The exit status is 1 if a pair or a planted alarm is lost or doubled, K is not the batch solve's in the end or in a
    backup, memory grows or a role fails.
    """
    use_one_blas_thread()
    from soak.trial import Trial, failures

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    began = time.monotonic()
    with one_line_errors(), closing(Trial(seed, rate)) as trial:
        trial.start()
        trial.storm(faults, gap)
        memory = trial.memory(calm)
        result = {**trial.faults, **trial.audit(), "memory": memory}
    result["seconds"] = time.monotonic() - began
    click.echo(json_line(result) if as_json else _summary(result))
    if wrong := failures(result):
        raise click.ClickException("; ".join(wrong))


def _summary(result: dict[str, Any]) -> str:
    memory = ", ".join(f"{name} {each['mb']:.0f} ({each['growth_mb']:+.1f})" for name, each in result["memory"].items())
    killed = ", ".join(f"{name} {count}" for name, count in result["killed"].items())
    return (
        "{kills} kills, {pauses} pauses and {cuts} cuts in {seconds:.0f} s; {backups} backups, the last restored\n"
        "Killed while serving: {killed_text}\n"
        "{alarms_planted} alarms planted: {alarms_missed} missed, {alarms_doubled} delivered under a second id\n"
        "{pairs:,} pairs: {lost:,} lost, {doubled:,} doubled; relative error of K {error:.1e}\n"
    ).format(**result, killed_text=killed) + f"Memory in MB (growth): {memory}"


if __name__ == "__main__":
    main()
