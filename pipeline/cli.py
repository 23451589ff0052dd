"""The root command. Each subcommand's module is loaded when it is asked for, and imports only click at its top."""

from importlib import import_module
from typing import Any

import click

from koopstream import __version__
from koopstream.cli.process import log_to_standard_error, one_line_errors, use_one_blas_thread

_MODULES = {
    "demo": "pipeline.commands.demo",
    "learn": "pipeline.commands.learn",
    "produce": "producers.commands",
    "predict": "consumers.commands",
    "monitor": "consumers.commands",
    "dashboard": "consumers.dashboard.command",
    "fit": "pipeline.commands.fit",
    "show": "pipeline.commands.show",
    "backfill": "pipeline.commands.backfill",
    "streams": "pipeline.commands.streams",
    "backup": "pipeline.commands.backup",
    "keygen": "pipeline.commands.keygen",
}


class _Root(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(_MODULES[cmd_name]), cmd_name) if cmd_name in _MODULES else None

    def invoke(self, ctx: click.Context) -> Any:
        use_one_blas_thread()
        log_to_standard_error()
        with one_line_errors():
            return super().invoke(ctx)


@click.group(
    "koopstream", cls=_Root, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__)
def main() -> None:
    """Learn a dynamical system while it runs. Start with: koopstream demo"""
