"""The flags of the analysis, which `fit` and `predict` share."""

import math

import click

from koopstream.analysis.options import LONGEST_HORIZON, METHODS, AnalysisOptions
from koopstream.cli.flags import group


def _ratio(_context: click.Context, _parameter: click.Parameter, text: str) -> float:
    try:
        ratio = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        ratio = -1.0
    if not 0 <= ratio < 1:
        raise click.BadParameter(f"{text!r} is not a damping ratio below 1, such as 0.03 or 3%")
    return ratio


def _band(_context: click.Context, _parameter: click.Parameter, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = (end.strip() for end in text.split(":"))
        return AnalysisOptions(band=(float(low or 0), float(high or math.inf))).band
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a range of frequencies in Hz, such as 0.1:2 or 5:") from None


# analysis: AnalysisOptions
analysis_options = group(
    "analysis",
    AnalysisOptions,
    horizon=click.option(
        "--horizon",
        type=click.IntRange(1, LONGEST_HORIZON),
        default=50,
        show_default=True,
        metavar="N",
        help="Steps to forecast.",
    ),
    method=click.option(
        "--forecast",
        "method",
        type=click.Choice(METHODS),
        default="blend",
        show_default=True,
        help="A blend of K and other regressions, or K alone: as C Kⁿ ψ(x), or lifted again at each step.",
    ),
    damping=click.option(
        "--damping",
        default="3%",
        show_default=True,
        metavar="RATIO",
        callback=_ratio,
        help="Raise an alarm when an oscillation's damping is surely below this.",
    ),
    band=click.option(
        "--band", metavar="LOW:HIGH", callback=_band, help="Raise oscillation alarms only at these frequencies, in Hz."
    ),
)
