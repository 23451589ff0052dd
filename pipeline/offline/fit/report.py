"""What `fit` found, for a person: alarms, oscillations, the forecast, and then the machinery."""

import math

import numpy as np

from koopstream.analysis.forecasting.scoring import RECENT, Scores
from koopstream.analysis.oscillations.oscillation import Oscillation
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.text import frequency_range_text, frequency_text, is_period, printable
from pipeline.offline import model_report
from pipeline.offline.fit.free_run import FreeRun
from pipeline.offline.fit.outcome import Outcome
from pipeline.offline.fit.replay import Spell
from pipeline.offline.model_report import CHANNELS, aligned, as_text, number
from producers.tables.source import counted
from producers.tables.table import Table

_OSCILLATIONS, _ALARMS, _MODES = 8, 10, 4  # the most that the text lists
_LEAST_WEIGHT = 0.05  # of a member that is named


def text(outcome: Outcome) -> str:
    analysis, model = outcome.analysis, outcome.model
    advice = analysis.advice()
    sections = [
        model_report.heading_lines(outcome.name, model, counted(analysis.samples, "row")) + _set_aside_lines(outcome),
        _alarm_lines(outcome),
        _oscillation_lines(analysis),
        _forecast_lines(analysis),
        ["Advice", *(f"  {line}" for line in advice)] if advice else [],
        _k_lines(outcome),
        _test_lines(outcome.test) if outcome.test else [],
        model_report.mode_lines(model, analysis.modes(fresh=True), _MODES),
    ]
    return "\n\n".join(as_text(lines) for lines in sections if lines)


def _set_aside_lines(outcome: Outcome) -> list[str]:
    outliers = outcome.readings["outliers"]
    return [f"  set aside {counted(outliers, 'sample')} with a bad reading"] if outliers else []


def _alarm_lines(outcome: Outcome) -> list[str]:
    if not outcome.spells:
        return ["No alarms"]
    # Where there are too many, those that are still active are listed, and then the newest.
    listed = {spell.raised.id for spell in sorted(outcome.spells, key=lambda spell: spell.cleared is None)[-_ALARMS:]}
    rows = [_alarm_cells(spell, outcome.files > 1) for spell in outcome.spells if spell.raised.id in listed]
    more = len(outcome.spells) - len(rows)
    return ["Alarms", *aligned(rows, left=3), *([f"  and {more:,} more, which --json lists"] if more else [])]


def _alarm_cells(spell: Spell, with_file: bool) -> list[str]:
    raised, cleared = spell.raised, spell.cleared
    end = f"to {_when(spell.cleared_in or spell.table, cleared.time)}" if cleared else "onward"
    message = f"{raised.kind}: {printable(raised.message)}" + (f" ({spell.path})" if with_file else "")
    return [f"{_when(spell.table, raised.time)} {end}", raised.severity, message]


def _when(table: Table, time: float) -> str:
    if table.start is not None:
        return table.stamp_text(time)
    if not table.dt:
        return f"row {time:,.0f}"
    return f"{time:,.{0 if table.dt >= 1 else 1}f} s" if time >= 10 else f"{time:.3g} s"


def _oscillation_lines(analysis: StreamAnalysis) -> list[str]:
    found = analysis.oscillations()
    if not found:
        return ["No oscillation was found"]
    timed, shown = analysis.dt is not None, found[:_OSCILLATIONS]
    kinds = dict.fromkeys("period" if is_period(each.frequency_hz, timed) else "frequency" for each in shown)
    rows = [[" or ".join(kinds), "damping", "RMS amplitude", "strongest in", ""]]
    rows += [_oscillation_cells(each, analysis) for each in shown]
    more = [f"  and {len(found) - len(shown):,} weaker, which --json lists"] if len(found) > len(shown) else []
    return ["Oscillations, strongest first, with 90% intervals", *aligned(rows, left=5), *more]


def _oscillation_cells(found: Oscillation, analysis: StreamAnalysis) -> list[str]:
    timed, (low, high) = analysis.dt is not None, found.damping_interval
    unit = analysis.units[analysis.channels.index(found.channel)] if analysis.units else ""
    return [
        frequency_range_text(found.frequency_hz, found.frequency_interval_hz, timed),
        f"{found.damping_ratio:z.1%} ({100 * low:z.1f} to {100 * high:z.1f})",
        printable(f"{number(found.amplitude)} {unit}".strip()),
        printable(found.channel),
        "" if found.harmonic_of is None else f"a harmonic of {frequency_text(found.harmonic_of, timed)}",
    ]


def _forecast_lines(analysis: StreamAnalysis) -> list[str]:
    scores, blended = analysis.scores(), analysis.options.method == "blend"
    diverged = f", {scores.diverged:,} diverged" if scores.diverged else ""
    if not scores.scored:
        reason = diverged or f": {scores.horizon} steps take more rows; try a shorter --horizon"
        return [f"No forecast was scored{reason}"]
    reached = int(np.isfinite(scores.mse_by_horizon).sum())
    manner = ("" if blended else " by K alone") + (", inputs held" if analysis.inputs else "")
    lines = [f"Forecast of {counted(reached, 'step')}{manner} ({scores.scored:,} scored{diverged})"]
    if math.isfinite(scores.relative_error):
        lines.append(f"  Its scaled squared error is typically {number(scores.relative_error)} times persistence's.")
    if math.isfinite(scores.coverage):
        lines.append(f"  Its 90% intervals held {scores.coverage:.0%} of the truth.")
    if blended:
        weights = sorted(analysis.weights().items(), key=lambda member: -member[1])
        members = ", ".join(f"{name} {weight:.0%}" for name, weight in weights if weight >= _LEAST_WEIGHT)
        lines.append(f"  The blend now rests on: {members}.")
    return lines + aligned(_error_rows(scores, analysis, reached, blended), left=1)


def _error_rows(scores: Scores, analysis: StreamAnalysis, reached: int, blended: bool) -> list[list[str]]:
    errors = [("overall", scores.mse, scores.persistence_mse)]
    for step in (1, reached) if reached > 1 else ():
        errors.append((f"at step {step}", scores.mse_by_horizon[step - 1], scores.persistence_mse_by_horizon[step - 1]))
    if 1 < len(analysis.outputs) <= CHANNELS:
        names = (f"of {printable(analysis.channels[at])}" for at in analysis.outputs)
        errors += zip(names, scores.mse_by_channel, scores.persistence_mse_by_channel, strict=True)
    rows = [[f"MSE of the last {min(scores.scored, RECENT)}", "forecast", "persistence"]]
    rows += [[name, number(ours), number(theirs)] for name, ours, theirs in errors]
    if blended:
        for row, cell in zip(rows, ["K alone", number(scores.k_mse), *[""] * len(rows)], strict=False):
            row.append(cell)
    return rows


def _k_lines(outcome: Outcome) -> list[str]:
    lines = [f"K, from {counted(outcome.model.pairs, 'pair')}", model_report.settings_line(outcome.model)]
    if outcome.chosen_flags is not None:
        lines.append(f"  --auto    chose these flags, which learn takes too: {outcome.chosen_flags}")
    if outcome.saved_to:
        lines.append(f"  saved     {outcome.saved_to} holds K alone; Analyzer.save keeps the whole analysis")
    return lines + [f"  warning   {doubt}" for doubt in outcome.doubts]


def _test_lines(test: FreeRun) -> list[str]:
    episodes = f" in {test.episodes:,} episodes" if test.episodes > 1 else ""
    result = "diverged" if test.diverged else f"RMSE {number(test.rmse)}"
    return [
        f"Free run of K over {test.steps:,} test steps{episodes}",
        f"  {result}; persistence {number(test.persistence_rmse)}",
    ]
