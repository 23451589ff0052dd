"""The `demo` command."""

import math

import click

from koopstream.cli import flags
from koopstream.cli.process import stop_on_signals
from koopstream.text import json_line

# Steps and their rate in Hz. The grid takes 40 s, and the others about 25 s each.
_PACES = {"vdp": (2500, 100.0), "ring": (350, 15.0), "burgers": (750, 30.0), "grid": (20_000, 500.0)}


def _rate(_context: click.Context, _parameter: click.Parameter, rate: float | None) -> float | None:
    if rate is not None and not 0 <= rate < math.inf:
        raise click.BadParameter(f"{rate:g} is neither a positive number nor 0")
    return rate


@click.command()
@click.argument("system", type=click.Choice(list(_PACES)), default="vdp")
@click.option("--steps", type=click.IntRange(min=1), metavar="N", help="Pairs to send.  [default: by system]")
@click.option(
    "--rate",
    type=float,
    callback=_rate,
    metavar="HZ",
    help="Pairs a second; 0 is flat out.  [default: by system]",
)
@click.option("--dashboard", is_flag=True, help="Also serve the dashboard, and run until stopped.")
@flags.json_option
def demo(system: str, steps: int | None, rate: float | None, dashboard: bool, as_json: bool) -> None:
    """Watch the whole pipeline learn a simulated system.

    Starts a producer, a learner, a predictor and a monitor as separate processes, and ends with a summary. The systems
    are the Van der Pol oscillator (the default), a ring of oscillators, Burgers' equation, and a power grid. The grid
    loses its damping and regains it: in place of the monitor, its demo prints the estimate beside the truth.
    """
    stop = stop_on_signals()
    from pipeline.demo.running import Plan, run

    usual_steps, usual_rate = _PACES[system]
    steps = steps or (None if dashboard else usual_steps)
    plan = Plan(system, steps, usual_rate if rate is None else rate, dashboard, as_json)
    summary = run(plan, stop, click.echo)
    click.echo(json_line(summary.fields()) if as_json else "\n".join(["", *summary.lines()]))
