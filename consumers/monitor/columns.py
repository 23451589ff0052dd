"""The columns of the monitor's three tables. Every cell is a `Text`, so that no name is read as markup."""

from collections.abc import Sequence
from dataclasses import dataclass

from rich.text import Text

from consumers import wording
from consumers.report import ReportedOscillation
from consumers.status_store import StreamState
from koopstream.text import printable

STYLES = {
    **{"live": "green", "warming up": "cyan", "ended": "dim", "stale": "bold yellow", "absent": "dim"},
    **{"info": "cyan", "warning": "bold yellow", "critical": "bold red"},
}
_LONGEST_TEXT = 20  # characters of a cell that quotes a name


@dataclass(frozen=True)
class Column:
    heading: str
    spare: int = 0  # where the terminal is too narrow, the columns with the highest number are left out first
    words: bool = False  # aligned on the left


OSCILLATIONS = (
    Column("state", words=True),
    Column("frequency"),
    Column("damping (90% interval)", words=True),
    Column("RMS", 3),
    Column("strongest in", 2, words=True),
)
FORECASTS = (
    Column("vs persistence", words=True),
    Column("mse"),
    Column("persist", 5),
    Column("K's mse", 1),
    Column("K's trend", 4, words=True),
    Column("cover", 5),
    Column("most weight", 3, words=True),
    Column("next", 8, words=True),
)
MACHINERY = (
    Column("pairs"),
    Column("per s", 1),
    Column("radius", 6),
    Column("K's strongest mode", 7),
    Column("ms to K", 1),
    Column("to forecast", 2),
)


def oscillation_rows(state: StreamState, now: float, most: int) -> list[list[Text]]:
    """At most `most` oscillations, strongest first. The least damped one is always among them."""
    report = state.report
    if report is None or not report.oscillations:
        verdict = wording.UNKNOWN if report is None or report.oscillations is None else "none"
        return [[_condition(state, now), Text(verdict), Text(), Text(), Text()]]
    shown, weakest = list(report.oscillations[:most]), report.weakest_oscillation
    if weakest is not None and weakest not in shown:
        shown[-1] = weakest
    return [
        [Text() if row else _condition(state, now), *_findings(state, now, _oscillation(state, found))]
        for row, found in enumerate(shown)
    ]


def forecast_row(state: StreamState, now: float, trend: str) -> list[Text]:
    scores, k_mse = state.scores, state.report.k_mse if state.report else None
    cells = (
        wording.against_persistence(scores.relative_error),
        *(wording.figure(error) for error in (scores.mse, scores.persistence_mse, k_mse)),
        trend,
        wording.percent(scores.coverage),
        *(shortened(weight, _LONGEST_TEXT) for weight in [*wording.weights(state), "", ""][:2]),
    )
    return _findings(state, now, cells)


def machinery_row(state: StreamState, now: float) -> list[Text]:
    radius = wording.radius(state.report.spectral_radius if state.report else None)
    stale = state.predictor(now) == "stale"
    return [
        Text(wording.count(state.pairs)),
        Text(wording.rate(state.rate(now))),
        *_findings(state, now, (radius, next(iter(wording.modes(state)), wording.UNKNOWN))),
        Text(wording.latency(state.learn_latency)),
        Text("stale", STYLES["stale"]) if stale else Text(wording.latency(state.forecast_latency)),
    ]


def shortened(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _condition(state: StreamState, now: float) -> Text:
    health, worst = state.health(now), state.worst_alarm
    if worst is None or not worst.rank:
        return Text(health, STYLES[health])
    return Text("CRITICAL", STYLES["critical"]) if worst.rank > 1 else Text("WARNING", STYLES["warning"])


def _oscillation(state: StreamState, found: ReportedOscillation) -> tuple[str, ...]:
    return (
        wording.cycle(found.frequency_hz, wording.is_timed(state)),
        wording.damping(found) if found.harmonic_of is None else "a harmonic",
        shortened(wording.amplitude(state, found), _LONGEST_TEXT),
        shortened(found.channel, _LONGEST_TEXT),
    )


def _findings(state: StreamState, now: float, cells: Sequence[str]) -> list[Text]:
    """What a predictor that has gone silent last said is dimmed."""
    style = "dim" if state.predictor(now) == "stale" else ""
    return [Text(cell, style) for cell in cells]
