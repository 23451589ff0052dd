"""The options that every `produce` command shares. Heavy imports are put off, so that `--help` stays quick."""

import logging
import math
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from koopstream.cli import flags
from koopstream.cli.process import stop_on_signals
from koopstream.text import json_line

if TYPE_CHECKING:
    from koopstream.clients.keys import Keys
    from koopstream.learning.arrays import Array
    from producers.outlet import Outlet

log = logging.getLogger(__name__)


@dataclass
class Sending:
    address: str
    stream: str | None = None
    rate: float | None = None
    timeout: float | None = None
    drop: bool = False
    keys: "Keys | None" = None
    as_json: bool = False
    stop: threading.Event = field(default_factory=stop_on_signals)

    def __post_init__(self) -> None:
        if not math.isfinite(self.rate or 0):
            raise click.BadParameter("the rate must be finite; 0 is flat out")

    @contextmanager
    def outlet(self, default_stream: str) -> "Iterator[Outlet]":
        """The way to the learner. At the end a summary is printed; if an error ends the block, the learner is told."""
        from producers.outlet import Outlet

        stream = default_stream if self.stream is None else self.stream
        outlet = Outlet(self.address, stream, self.keys, self.rate, self.stop, timeout=self.timeout, drop=self.drop)
        try:
            with outlet.connection:
                yield outlet
        except TimeoutError as error:
            if not self.stop.is_set():
                raise
            log.warning("stopped while %s", str(error).removeprefix("timed out: "))
        sent = outlet.summary()
        click.echo(json_line(vars(sent)) if self.as_json else sent.text(self.stop.is_set()))

    def publish(self, default_stream: str, samples: "Iterable[Array]", **description: Any) -> None:
        """Send one episode, in blocks of finite samples. `description` is for the `Publisher`."""
        from koopstream.ingest.block import Block

        with self.outlet(default_stream) as outlet:
            outlet.open(**description)
            for values in samples:
                if self.stop.is_set():
                    break
                outlet.send(Block.of(values))


# Gives a command the argument `sending: Sending`.
sending_options = flags.group(
    "sending",
    Sending,
    address=flags.connect_option,
    stream=click.option("--stream", metavar="NAME", help="[default: the name of the system or file]"),
    rate=click.option("--rate", type=click.FloatRange(0), metavar="HZ", help="Samples a second.  [default: flat out]"),
    timeout=click.option(
        "--timeout", type=click.FloatRange(0), metavar="SECONDS", help="Give up after waiting so long for the learner."
    ),
    drop=click.option("--drop", is_flag=True, help="Never wait for the learner: drop samples, and count them."),
    keys=flags.key_options,
    as_json=flags.json_option,
)
