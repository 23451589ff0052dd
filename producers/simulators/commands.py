"""`koopstream produce vdp|ring|burgers|grid`."""

from pathlib import Path
from typing import Any

import click

from koopstream.cli import flags
from producers.sending import Sending, sending_options


def _point(_context: click.Context, _parameter: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(map(float, text.split(",")))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not two numbers, such as 0.5,0.5") from None


def _parameter(flag: str, default: float, metavar: str, meaning: str) -> flags.Decorator:
    return click.option(flag, default=default, show_default=True, metavar=metavar, help=meaning)


def _command(name: str, summary: str, dt: float, **parameters: flags.Decorator) -> click.Command:
    def build(**given: Any) -> Any:
        from producers.simulators.systems import SYSTEMS

        return SYSTEMS[name](**given)

    @click.command(name, help=summary)
    @click.option("--steps", type=click.IntRange(1), metavar="N", help="Stop after N pairs.  [default: never]")
    @flags.group(
        "system",
        build,
        seed=_parameter("--seed", 0, "S", "Chooses the start, and any noise."),
        dt=_parameter("--dt", dt, "SECONDS", "Simulated time between samples."),
        **parameters,
    )
    @click.option(
        "--out",
        type=click.Path(dir_okay=False, allow_dash=True, path_type=Path),
        help="Write a CSV instead of publishing; - is standard output.",
    )
    @sending_options
    @flags.model_options
    def command(steps: int | None, system: Any, out: Path | None, sending: Sending, settings: dict[str, Any]) -> None:
        from producers.simulators.output import publish, write

        if out is None:
            publish(name, system, steps, settings, sending)
        elif settings:
            raise click.UsageError(f"--{next(iter(settings))} has no effect with --out, as a CSV holds only samples")
        else:
            write(out, system, steps, sending)

    return command


COMMANDS: list[click.Command] = [
    _command(
        "vdp",
        "The Van der Pol oscillator.\n\nIt brings the model settings --raw --dictionary rbf:60:0.3, and the centres.",
        dt=0.05,
        mu=_parameter("--mu", 0.2, "NUMBER", "Strength of the nonlinear damping."),
        start=click.option("--start", metavar="X1,X2", callback=_point, help="Start here, whatever the seed."),
    ),
    _command(
        "ring",
        "A ring of coupled, damped oscillators.\n\nIt brings the model setting --raw.",
        dt=0.1,
        oscillators=_parameter("--oscillators", 100, "N", "Each gives two channels: its angle and its velocity."),
        damping=_parameter("--damping", 2.0, "NUMBER", "Damping of each oscillator, in 1/s."),
    ),
    _command(
        "burgers",
        "The viscous Burgers equation.\n\nIt brings the model setting --raw.",
        dt=0.02,
        viscosity=_parameter("--viscosity", 0.01, "NUMBER", "Kinematic viscosity."),
        points=_parameter("--points", 100, "N", "Grid points, each a channel."),
    ),
    _command(
        "grid",
        "Four machines of a power grid, whose damping falls and recovers.\n\nIt brings the model setting --delays 2.",
        dt=0.1,
        damping=_parameter("--damping", 0.08, "RATIO", "The usual damping ratio of the slowest mode."),
        weakest=_parameter("--weakest", 0.01, "RATIO", "The ratio to which it falls."),
        period=_parameter("--period", 2000.0, "SECONDS", "Simulated time from one fall to the next."),
        noise=_parameter("--noise", 1.0, "MW", "Standard deviation of the sensors' noise."),
    ),
]
