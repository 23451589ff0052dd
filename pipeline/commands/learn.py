"""`koopstream learn`."""

import logging
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from koopstream.cli import flags
from koopstream.cli.process import stop_on_signals
from koopstream.clients.addresses import DEFAULT_ADDRESS
from koopstream.text import json_line
from pipeline.learner.limits import Limits

log = logging.getLogger(__name__)

_limit_options = flags.group(
    "limits",
    dict,
    **{
        each.name: click.option(
            f"--max-{each.name.replace('_', '-')}",
            each.name,
            type=int,
            metavar="N",
            help=f"{each.metadata['meaning']}  [default: {each.default}]",
        )
        for each in fields(Limits)
    },
)


@click.command()
@click.option("--bind", metavar="ADDRESS", default=DEFAULT_ADDRESS, show_default=True, help="Port * takes a free one.")
@click.option("--pub", metavar="ADDRESS", help="Mirror the models on a PUB socket too.")
@click.option(
    "--publish-interval",
    type=click.FloatRange(0),
    default=0.05,
    show_default=True,
    metavar="SECONDS",
    help="Between two models under a backlog; 0 publishes after every message.",
)
@click.option("--state-dir", type=click.Path(file_okay=False, path_type=Path), help="Keep checkpoints here.")
@click.option(
    "--from", "start_from", type=flags.EXISTING_FILE, help="New streams with its channels start from this model."
)
@click.option("--stream", metavar="NAME", help="Start only this stream from --from.")
@click.option("--config", type=flags.EXISTING_FILE, help="A TOML file of model settings and limits.")
@click.option("--shards", type=click.IntRange(1, 4096), metavar="N", help="Run N learners as Dask tasks.")
@click.option("--scheduler", metavar="ADDRESS", help="The Dask scheduler for --shards.  [default: a local cluster]")
@flags.model_options
@click.option("--key", type=flags.EXISTING_FILE, help="The learner's secret key file, from keygen.")
@click.option(
    "--allow",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="A client's public key file, or a folder of them; may be repeated.",
)
@click.option(
    "--admin",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="As --allow, for a client that may also set, reset and delete streams.",
)
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without keys.")
@_limit_options
@click.option("--json", "as_json", is_flag=True, help="Print the addresses as JSON, once listening.")
def learn(
    bind: str,
    config: Path | None,
    shards: int | None,
    scheduler: str | None,
    settings: dict[str, Any],
    limits: dict[str, int],
    as_json: bool,
    **options: Any,
) -> None:
    """Learn every stream that producers send, and publish K.

    Model options override those that a stream brings.
    """
    stop = stop_on_signals()
    from pipeline.fleet.directory import Fleet
    from pipeline.learner.loop import Learner
    from pipeline.learner.options import with_config

    if scheduler and not shards:
        raise click.UsageError("--scheduler needs --shards")
    options |= with_config(config, settings, limits)
    learner = Fleet(bind, shards, scheduler, **options) if shards else Learner(bind, **options)
    log.info("listening on %s, waiting for producers", learner.address)
    if learner.pub_address:
        log.info("mirroring models on %s", learner.pub_address)
    if as_json:
        click.echo(json_line({"address": learner.address, "pub": learner.pub_address}))
    learner.run(stop)
