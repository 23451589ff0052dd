"""The flags that set the alarms' thresholds."""

import click


def _ratio(_context: click.Context, _parameter: click.Parameter, text: str) -> float:
    try:
        ratio = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        ratio = -1.0
    if not 0 <= ratio < 1:
        raise click.BadParameter(f"{text!r} is not a damping ratio below 1, such as 0.03 or 3%")
    return ratio


# damping: float, as `StreamAnalysis` takes it
damping_option = click.option(
    "--damping",
    default="3%",
    show_default=True,
    metavar="RATIO",
    callback=_ratio,
    help="Raise an alarm when a strong mode stays below this damping.",
)
