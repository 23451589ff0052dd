"""The `dashboard` command."""

from typing import Any

import click

from koopstream.cli.flags import connect_option, key_options, streams_option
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
@connect_option
@streams_option
@key_options
def dashboard(
    port: int, host: str, token: str | None, names: tuple[str, ...], address: str, streams: tuple[str, ...], keys: Any
) -> None:
    """Serve a live web page of the streams, with /metrics and /healthz."""
    from koopstream.errors import require

    stop = stop_on_signals()
    for module in ("aiohttp", "plotly", "prometheus_client"):
        require(module, "dashboard", "The dashboard")
    from consumers.dashboard.access import Access
    from consumers.dashboard.server import serve
    from consumers.dashboard.watch import Watch

    serve(Watch(address, streams, keys), Access(host, token, names), port, stop, announce=click.echo)
