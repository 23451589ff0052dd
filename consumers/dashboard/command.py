"""The `dashboard` command."""

from pathlib import Path
from typing import Any

import click

from koopstream.cli.flags import EXISTING_FILE, connect_option, key_options, streams_option
from koopstream.cli.process import stop_on_signals


@click.command()
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8757, show_default=True, metavar="N", help="0 takes a free one."
)
@click.option(
    "--host", default="127.0.0.1", show_default=True, metavar="HOST", help="Listen here; beyond loopback needs --token."
)
@click.option(
    "--token",
    envvar="KOOPSTREAM_DASHBOARD_TOKEN",
    metavar="SECRET",
    help="What every visitor must give. Better set as KOOPSTREAM_DASHBOARD_TOKEN, out of the process list.",
)
@click.option(
    "--allow-host", "names", multiple=True, metavar="NAME", help="Answer to this name too, as behind a proxy."
)
@click.option(
    "--reference", type=EXISTING_FILE, metavar="FILE", help="JSON with known damping, to draw beside the estimates."
)
@connect_option
@streams_option
@key_options
def dashboard(
    port: int,
    host: str,
    token: str | None,
    names: tuple[str, ...],
    reference: Path | None,
    address: str,
    streams: tuple[str, ...],
    keys: Any,
) -> None:
    """Serve a live web page of the streams, with /metrics and /healthz."""
    from koopstream.errors import require

    stop = stop_on_signals()
    for module in ("aiohttp", "plotly", "prometheus_client"):
        require(module, "dashboard", "The dashboard")
    from consumers.dashboard.access import Access
    from consumers.dashboard.backend import Backend
    from consumers.dashboard.reference import load_references
    from consumers.dashboard.server import serve

    backend = Backend(address, streams, keys, load_references(reference) if reference else None)
    serve(backend, Access(host, token, names), port, stop, announce=click.echo)
