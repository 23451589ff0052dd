"""`koopstream fit`."""

from typing import Any

import click

from koopstream.cli.alarms import damping_option
from koopstream.cli.flags import NEW_FILE, column_list, forecast_option, horizon_option, json_option, model_options
from koopstream.cli.process import stop_on_signals
from producers.tables.flags import row_range, table_options

_SOURCE = click.Path(exists=True, dir_okay=False, allow_dash=True)


@click.command(short_help="Learn a model from files, and say how far to trust it.")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=_SOURCE)
@table_options
@model_options
@horizon_option
@forecast_option
@damping_option
@click.option("--test", type=_SOURCE, metavar="PATH", help="Run the final model freely on this file.")
@click.option("--test-rows", metavar="A:B", callback=row_range, help="Test on these rows, of --test or else of PATH.")
@click.option(
    "--test-columns", metavar="COLUMNS", callback=column_list, help="Test on these in place of the channels, in order."
)
@click.option("--out", type=NEW_FILE, help="Save the model, for show, Model.load or learn --from.")
@click.option("--plot", type=NEW_FILE, help="Draw forecasts, error and spectrum: .png, .pdf or .svg.")
@json_option
def fit(as_json: bool, **options: Any) -> None:
    """Learn a model from files as the live learner would, and report its forecast error, modes and alarms.

    Each file is a new episode. A PATH of - reads standard input until it ends, or until Ctrl-C.
    """
    from koopstream.text import json_line
    from pipeline.offline.fit import job, report

    outcome = job.run(job.Job(**options), stop_on_signals() if "-" in options["paths"] else None)
    click.echo(json_line(report.facts(outcome)) if as_json else report.text(outcome))
