"""The grid demo's output: a line now and then with the estimated damping beside the true one, and each alarm."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from consumers import wording
from consumers.alarm_log import StreamAlarm
from consumers.report import Report
from koopstream.text import printable
from producers.simulators.grid import Grid

_LINES_A_PERIOD = 25
_MOST_KEPT = 1000  # comparisons, for the summary of an endless run
_SAME_FREQUENCY = 0.12
_CELLS_A_PERCENT, _FULL_SCALE = 2, 16  # of the scale that each line draws, which ends at this many percent


@dataclass(frozen=True)
class Comparison:
    """The inter-area mode's damping ratio at one moment. The estimate and its interval are None if it was not found."""

    time: float
    true: float
    estimate: float | None
    interval: tuple[float, float] | None


class Narration:
    """Compares the predictor's recent estimates with the simulator's truth, which the predictor is never given."""

    def __init__(self) -> None:
        self._grid = Grid()
        self._spacing = self._next = self._grid.period / _LINES_A_PERIOD
        self.comparisons: list[Comparison] = []

    def reference(self) -> dict[str, Any]:
        """The truth, as one stream's entry in the file of `dashboard --reference`."""
        grid, times = self._grid, self._grid.turning_times
        series = {"frequency_hz": grid.true_frequency(times), "damping_ratio": grid.true_damping(times)}
        return {"time": times, **series, "period": grid.period}

    def opening(self) -> list[str]:
        grid = self._grid
        scale = "".join(f"{percent}%".ljust(5 * _CELLS_A_PERCENT) for percent in range(0, _FULL_SCALE, 5))
        return [
            f"Four simulated machines swing against each other at {grid.true_frequency(0):.2f} Hz.",
            f"The damping of that swing will fall from {grid.damping:.0%} to {grid.weakest:.0%}, and recover.",
            "The pipeline is sent only their noisy power readings.",
            "",
            "T true damping   o estimate from the recent samples   --- 90% interval   | alarm",
            "",
            _row("time", "true", "estimate", "interval", scale),
        ]

    def follow(self, report: Report | None, alarms: Iterable[StreamAlarm]) -> list[str]:
        """The lines to print for the newest report, and for the alarms that have just been raised or cleared."""
        lines = [printable(wording.alarm(alarm)) for alarm in alarms]
        time = report.pairs * self._grid.dt if report else 0.0
        if report is None or time < self._next:
            return lines
        self._next = self._spacing * (math.floor(time / self._spacing) + 1)
        frequency = float(self._grid.true_frequency(time))
        near = [each for each in report.recent_oscillations if abs(each.frequency_hz / frequency - 1) < _SAME_FREQUENCY]
        estimate, interval = (near[0].damping_ratio, near[0].damping_interval) if near else (None, None)
        comparison = Comparison(time, float(self._grid.true_damping(time)), estimate, interval)
        self.comparisons = [*self.comparisons, comparison][-_MOST_KEPT:]
        return [*lines, _line(comparison, report.damping_threshold)]

    def verdict(self) -> list[str]:
        errors = sorted(abs(each.estimate - each.true) for each in self.comparisons if each.estimate is not None)
        if not errors:
            return []
        return [
            f"Over {len(errors)} comparisons, the estimate was a median of {100 * errors[len(errors) // 2]:.1f} "
            "percentage points from the true damping."
        ]


def _line(comparison: Comparison, threshold: float | None) -> str:
    def cell(ratio: float) -> int:
        return round(_CELLS_A_PERCENT * min(_FULL_SCALE, max(0.0, 100 * ratio)))

    cells, estimate, interval = [" "] * (cell(1.0) + 1), wording.UNKNOWN, ""
    if comparison.interval is not None:
        low, high = comparison.interval
        cells[cell(low) : cell(high) + 1] = "-" * (cell(high) + 1 - cell(low))
        estimate, interval = f"{comparison.estimate:.1%}", f"{100 * low:.1f} to {high:.1%}"
    for ratio, mark in ((threshold, "|"), (comparison.estimate, "o"), (comparison.true, "T")):
        if ratio is not None:
            cells[cell(ratio)] = mark
    return _row(f"{comparison.time:,.0f} s", f"{comparison.true:.1%}", estimate, interval, "".join(cells))


def _row(time: str, true: str, estimate: str, interval: str, picture: str) -> str:
    return f"{time:>8} {true:>6} {estimate:>9}  {interval:<15} {picture}".rstrip()
