"""The `predict` and `monitor` commands."""

from pathlib import Path
from typing import Any

import click

from koopstream.analysis.options import AnalysisOptions
from koopstream.cli import flags
from koopstream.cli.analysis import analysis_options
from koopstream.cli.process import stop_on_signals


@click.command()
@analysis_options
@click.option(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Keep each stream's analysis here, so that it outlives a restart.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    metavar="N",
    help="Share the streams between N processes.  [default: 1, or one for each of the scheduler's workers]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run those processes on this Dask scheduler.")
@flags.connect_option
@flags.streams_option
@flags.key_options
def predict(analysis: AnalysisOptions, jobs: int | None, scheduler: str | None, address: str, **choices: Any) -> None:
    """Find each stream's oscillations, forecast it, and raise and clear its alarms.

    The results go through the learner to every monitor and dashboard.
    """
    stop = stop_on_signals()
    from consumers.predictor.serving import serve, serve_in_shards

    if scheduler is None and jobs in (None, 1):
        serve(address, stop, analysis, **choices)
    else:
        serve_in_shards(address, stop, analysis, jobs=jobs, scheduler=scheduler, **choices)


def _interval(_context: click.Context, _parameter: click.Parameter, seconds: float) -> float:
    if not 0.05 <= seconds <= 3600:  # click's own range lets NaN through
        raise click.BadParameter(f"{seconds:g} is not from 0.05 to 3600 seconds")
    return seconds


@click.command()
@flags.json_option
@click.option("--csv", "csv_path", type=flags.NEW_FILE, metavar="FILE", help="Also append each update to this file.")
@click.option("--filter", "containing", default="", metavar="TEXT", help="Only streams with TEXT in their names.")
@click.option(
    "--interval", default=1.0, show_default=True, callback=_interval, metavar="SECONDS", help="Time between updates."
)
@click.option(
    "--webhook",
    "webhook_url",
    metavar="URL",
    envvar="KOOPSTREAM_WEBHOOK",
    show_envvar=True,
    help="Also post each raising and clearing of an alarm to this URL, as JSON.",
)
@click.option(
    "--name",
    metavar="NAME",
    help="The learner remembers under this name which alarms have been printed.  [default: from host, user and flags]",
)
@flags.connect_option
@flags.streams_option
@flags.key_options
def monitor(
    as_json: bool,
    csv_path: Path | None,
    containing: str,
    interval: float,
    webhook_url: str | None,
    name: str | None,
    address: str,
    streams: tuple[str, ...],
    keys: Any,
) -> None:
    """Show each stream's alarms, oscillations, forecast and latency.

    A live table on a terminal, worst streams first; plain lines when piped. Oscillations and forecasts need a
    running `koopstream predict`.
    """
    stop = stop_on_signals()
    from consumers.monitor.watching import default_reader, standard_views, watch

    reader = name or default_reader(as_json, csv_path, streams, containing)
    with standard_views(address, as_json, csv_path) as views:
        watch(
            address,
            views,
            stop,
            streams=streams,
            containing=containing,
            interval=interval,
            reader=reader,
            webhook_url=webhook_url,
            keys=keys,
        )
