"""`koopstream fit`."""

from typing import Any

import click

from koopstream.cli.analysis import analysis_options
from koopstream.cli.flags import NEW_FILE, column_list, json_option, model_options
from koopstream.cli.process import stop_on_signals
from producers.tables.flags import row_range, table_options

_SOURCE = click.Path(exists=True, dir_okay=False, allow_dash=True)


@click.command(short_help="Find the oscillations in files, forecast them, and learn K.")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=_SOURCE)
@table_options
@model_options
@click.option("--auto", is_flag=True, help="Choose the model options for K by forward validation, and print them.")
@analysis_options
@click.option("--test", type=_SOURCE, metavar="PATH", help="Run the final K freely on this file.")
@click.option("--test-rows", metavar="A:B", callback=row_range, help="Test on these rows, of --test or else of PATH.")
@click.option(
    "--test-columns", metavar="COLUMNS", callback=column_list, help="Test on these in place of the channels, in order."
)
@click.option("--out", type=NEW_FILE, help="Save K, for show, Model.load or learn --from.")
@click.option("--write-forecast", type=NEW_FILE, help="Write what comes next as CSV, with its 90% intervals.")
@click.option("--plot", type=NEW_FILE, help="Draw the signal, forecast, spectrum and damping: .png, .pdf or .svg.")
@json_option
def fit(as_json: bool, **options: Any) -> None:
    """Report the alarms, oscillations and forecast error of files, and learn K as the live learner would.

    Each file is a new episode. A PATH of - reads standard input until it ends, or until Ctrl-C.
    """
    from koopstream.text import json_line
    from pipeline.offline.fit import facts, job, report

    outcome = job.run(job.Job(**options), stop_on_signals() if "-" in options["paths"] else None)
    click.echo(json_line(facts.facts(outcome)) if as_json else report.text(outcome))
