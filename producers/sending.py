"""What every `produce` command does with its samples. The top is light, as the flags are made here."""

import logging
import math
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from koopstream.cli import flags
from koopstream.cli.process import stop_on_signals
from koopstream.text import json_line, printable

if TYPE_CHECKING:
    from koopstream.clients.keys import Keys
    from koopstream.clients.publisher import Publisher
    from koopstream.learning.arrays import Array

log = logging.getLogger(__name__)


@dataclass
class Sent:
    stream: str
    samples_sent: int = 0
    pairs_sent: int = 0  # samples that follow another; with delays, the first few of them complete no pair
    pairs_learned: int = 0
    skipped: int = 0  # samples that the learner had already
    refused: int = 0
    dropped: int = 0
    lost: int = 0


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

    def publish(self, default_stream: str, blocks: "Iterable[Array | None]", **description: Any) -> Sent:
        """Send blocks of samples, where None starts a new episode, and print a summary.

        `description` is for the `Publisher`. With `replay`, the rows that the learner has already are skipped.
        """
        from koopstream.clients.connection import Connection

        sent = Sent(default_stream if self.stream is None else self.stream)
        connection = Connection(self.address, keys=self.keys, hold=64 << 20, stop=self.stop)
        try:
            with connection:
                publisher = connection.publisher(sent.stream, timeout=self.timeout, drop=self.drop, **description)
                known = 0 if self.drop else publisher.position  # pacing starts once the learner is there
                self._send(publisher, blocks, known if description.get("replay") else 0, sent)
        except TimeoutError as error:
            if not self.stop.is_set():
                raise
            log.warning("stopped while %s", str(error).removeprefix("timed out: "))
        sent.pairs_learned, sent.refused = publisher.pairs, publisher.refused
        sent.dropped, sent.lost = publisher.dropped, publisher.lost
        click.echo(json_line(vars(sent)) if self.as_json else self._summary(sent))
        return sent

    def _send(self, publisher: "Publisher", blocks: "Iterable[Array | None]", known: int, sent: Sent) -> None:
        from producers.pacing import Pace

        pace, following = Pace(self.rate, self.stop), False
        for block in blocks:
            if self.stop.is_set():
                return
            if block is None:
                following = False
                continue
            skip = min(len(block), known - sent.skipped)
            sent.skipped, following = sent.skipped + skip, following or skip > 0
            for rows, due in pace.pieces(block[skip:]):
                if known and not sent.samples_sent:
                    log.info("going on after the %d samples that the learner has already", known)
                if not following:
                    publisher.new_episode()
                publisher.send_samples(rows, due=due)
                sent.samples_sent += len(rows)
                sent.pairs_sent += len(rows) - (not following)
                following = True

    def _summary(self, sent: Sent) -> str:
        if sent.skipped and not sent.samples_sent and not self.stop.is_set():
            return printable(f"{sent.stream}: finished already; the learner has all {sent.skipped:,} samples")
        troubles = [f"{count:,} {name}" for name in ("refused", "dropped", "lost") if (count := getattr(sent, name))]
        counts = [f"sent {sent.samples_sent:,} samples", f"{sent.pairs_learned:,} pairs learned", *troubles]
        return printable(f"{sent.stream}: {', '.join(counts)}")


# sending: Sending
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
