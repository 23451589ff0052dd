"""Reproduce the simulation section of "Online Learning of Dynamical Systems: An Operator Theoretic Approach"."""

from pathlib import Path

import click
from benchmarks.measuring import Report, fair_blas, json_option, quick_option
from paper import prediction, vanderpol
from paper.timing import report_timing

from koopstream.cli.process import one_line_errors
from koopstream.errors import require
from producers.simulators.burgers import Burgers
from producers.simulators.ring import Ring
from producers.simulators.vanderpol import VanDerPol


def report_figures(report: Report, folder: Path, quick: bool) -> None:
    """Draw every figure, and report the numbers behind them."""
    require("matplotlib", "plot", "drawing the figures")
    from paper import figures

    folder.mkdir(parents=True, exist_ok=True)
    stride, seeds = (90, 1) if quick else (1, 100)

    cycle = vanderpol.Study.of(stride, [*figures.FORECAST_SIZES, *vanderpol.EIGENFUNCTION_SIZES])
    report.table("Van der Pol: 50-step forecasts over the last 100 pairs", cycle.centres_table())
    report.table("Van der Pol: stability at 1,500, 2,000 and 2,500 pairs", vanderpol.stability_table(seeds))
    report.table("Van der Pol: ‖g(y) − λ g(x)‖ / ‖g(x)‖ on the next 50 samples", cycle.eigenvector_table())
    spectra = {
        f"dt = {dt}, centres: {name}": vanderpol.spectra(dt, dictionary)
        for dt, name, dictionary in (
            (VanDerPol.dt, vanderpol.PILOT, vanderpol.pilot_dictionary()),
            (0.01, vanderpol.RANDOM, vanderpol.random_dictionary(0)),
        )
    }

    ring = prediction.Study.of(Ring(), pairs=300, origin=400, stride=stride)
    report.table("Ring: forecasts", ring.table())

    burgers = prediction.remedies(Burgers(), pairs=500, origin=700, stride=stride)
    report.table("Burgers: forecasts", next(iter(burgers.values())).table())
    report.table("Burgers: other settings", [{"Settings": name, **study.row(-1)} for name, study in burgers.items()])
    report.table("Burgers: the paper's scheme", [{"Blows up at step": prediction.explicit_blow_up(Burgers(), 750)}])

    figures.use_house_style()
    drawn = {
        "vdp-learning": figures.learning(cycle),
        "vdp-phase": figures.phase_portrait(),
        "vdp-eigenvalues": figures.eigenvalues(spectra),
        "vdp-eigenfunctions": figures.eigenfunctions(cycle),
        "ring": figures.ring(ring),
        "burgers": figures.burgers(burgers),
    }
    report.table("Figures", [{"File": str(path)} for path in figures.save(drawn, folder)])


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(["figures", "timing"]), help="Run one part.  [default: both]")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="dist/paper",
    show_default=True,
    help="The folder for the figures.",
)
@quick_option
@json_option
def main(only: str | None, out: Path, quick: bool, as_json: bool) -> None:
    fair_blas()
    with one_line_errors():
        report = Report(as_json)
        if only != "timing":
            report_figures(report, out, quick)
        if only != "figures":
            report_timing(report, quick)
        report.finish()


if __name__ == "__main__":
    main()
