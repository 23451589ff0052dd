"""`koopstream produce mqtt`."""

import math
from pathlib import Path
from typing import Any

import click

from koopstream.cli import flags
from producers.sending import Sending, sending_options

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def _seconds(_context: click.Context, _parameter: click.Parameter, value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and value >= 1e-6):
        raise click.BadParameter("it must be a positive number of seconds")
    return value


@click.command("mqtt", short_help="Send the readings on an MQTT broker's topics.")
@click.argument("url", metavar="mqtt[s]://HOST[:PORT]")
@click.option(
    "--topic", "filters", metavar="FILTER", multiple=True, required=True, help="May have + or #, and be repeated."
)
@click.option(
    "--resample",
    "step",
    type=float,
    callback=_seconds,
    metavar="SECONDS",
    help="The grid's step.  [default: the fastest topic's]",
)
@click.option("--columns", metavar="NAMES", callback=flags.column_list, help="The channels to send.  [default: all]")
@click.option("--time-column", "time_key", metavar="KEY", help="The key of a JSON payload's time.  [default: found]")
@click.option(
    "--settle",
    default=2.0,
    callback=_seconds,
    show_default=True,
    metavar="SECONDS",
    help="At first, wait so long for further channels.",
)
@click.option("--username", metavar="NAME", help="The password comes from KOOPSTREAM_MQTT_PASSWORD or --password-file.")
@click.option("--password-file", type=_FILE, help="A file that holds only the password.")
@click.option("--tls-ca", type=_FILE, help="Trust this authority's certificate.  [default: the system's]")
@click.option("--tls-cert", type=_FILE, help="A client's certificate, for a broker that asks for one.")
@click.option("--tls-key", type=_FILE, help="That certificate's key.")
@click.option("--client-id", metavar="ID", help="For the broker.  [default: made from the host and the arguments]")
@sending_options
@flags.model_options
def produce_mqtt(url: str, sending: Sending, settings: dict[str, Any], **given: Any) -> None:
    """Send the readings on an MQTT broker's topics, put on one time grid.

    A payload is a number, or a JSON object of numbers with an optional time.
    """
    if sending.rate:
        raise click.UsageError("--rate has no effect on a live source; --resample sets the grid's step")
    from producers.mqtt import running
    from producers.mqtt.address import Address

    access = {name: given.pop(name) for name in ("username", "password_file", "tls_ca", "tls_cert", "tls_key")}
    running.run(Address.of(url, **access), running.Options(**given), settings, sending)
