"""How a demo went: its alarms, its oscillations, its forecasts and its latency."""

from dataclasses import asdict, dataclass, field
from typing import Any

from consumers import wording
from consumers.report import Report
from consumers.status_store import StreamState
from koopstream.text import printable
from pipeline.demo.narration import Narration

_KEPT = 64  # points of the errors' course
_SHOWN = 6
_OSCILLATION_FIELDS = (
    "frequency_hz",
    "frequency_interval_hz",
    "damping_ratio",
    "damping_interval",
    "amplitude",
    "channel",
    "harmonic_of",
)
_ALARM_FIELDS = ("id", "kind", "state", "severity", "message", "time", "cleared_time")

_Errors = tuple[float | None, float | None, float | None]  # the MSE of the forecast, of K alone, and of persistence


@dataclass
class Summary:
    state: StreamState
    narration: Narration | None = None
    pairs_sent: int | None = None
    _course: list[tuple[int, _Errors]] = field(default_factory=list)  # (pairs, the errors then)
    _spacing: int = 1  # the least pairs between two points

    def follow(self, state: StreamState) -> None:
        """Take the stream's newest state."""
        self.state = state
        if state.report is None or state.scores.mse is None:
            return
        if not self._course or state.report.pairs >= self._course[-1][0] + self._spacing:
            self._course.append((state.report.pairs, _errors_of(state.report)))
        if len(self._course) > _KEPT:
            del self._course[1::2]
            self._spacing = (self._course[-1][0] - self._course[0][0]) // len(self._course)

    def fields(self) -> dict[str, Any]:
        state, scores, report = self.state, self.state.scores, self.state.report
        found = report.oscillations or () if report else ()
        latencies = {"latency_ms": state.learn_latency, "forecast_latency_ms": state.forecast_latency}
        return {
            "stream": state.name,
            "pairs_sent": self.pairs_sent,
            "pairs_learned": state.status.pairs if state.status else 0,
            "horizon": report and report.horizon,
            "alarms": [{name: getattr(alarm, name) for name in _ALARM_FIELDS} for alarm in state.alarms],
            "oscillations": [{name: getattr(each, name) for name in _OSCILLATION_FIELDS} for each in found],
            **({"damping": [asdict(each) for each in self.narration.comparisons]} if self.narration else {}),
            "k_mse": report and report.k_mse,
            **{name: getattr(scores, name) for name in ("scored", "diverged", "mse", "persistence_mse", "coverage")},
            **{
                name: asdict(value) if value else dict.fromkeys(("p50", "p99", "max"))
                for name, value in latencies.items()
            },
        }

    def lines(self) -> list[str]:
        state, fields = self.state, self.fields()
        sent = "" if self.pairs_sent is None else f"{self.pairs_sent:,} pairs sent, "
        lines = [f"{state.name}: {sent}{fields['pairs_learned']:,} learned"]
        lines += [*self._alarms(), *self._oscillations(), *self._errors()]
        if state.learn_latency:
            lines.append(
                f"Latency, p50/p99/max ms: {wording.latency(state.learn_latency)} to K, "
                f"{wording.latency(state.forecast_latency)} to forecast."
            )
        return [printable(line) for line in lines]

    def _alarms(self) -> list[str]:
        lines = []
        for alarm in self.state.alarms[-_SHOWN:]:
            end = "still active" if alarm.active else f"cleared at {wording.sample_time(alarm.cleared_time)}"
            lines += [f"  {alarm.severity} at {wording.sample_time(alarm.time)}, {end}:", f"    {alarm.message}"]
        return ["Alarms", *lines] if lines else ["No alarm was raised."]

    def _oscillations(self) -> list[str]:
        found = self.state.report and self.state.report.oscillations
        if not found:
            return ["No oscillation was found."]
        lines = [wording.oscillation(self.state, each) for each in found[:_SHOWN]]
        if self.narration:
            lines += self.narration.verdict()
        return ["Oscillations", *(f"  {line}" for line in lines)]

    def _errors(self) -> list[str]:
        report, scores = self.state.report, self.state.scores
        if report is None or scores.mse is None or not scores.persistence_mse:
            return ["No forecast was scored: that takes a model, and then a whole horizon of new samples."]
        points = dict([*self._course, (report.pairs, _errors_of(report))])
        first = min(points)
        targets = (first + (report.pairs - first) * index / (_SHOWN - 1) for index in range(_SHOWN))
        shown = sorted({min(points, key=lambda pairs: abs(pairs - target)) for target in targets})
        row = "{:>12}  {:>12}  {:>12}  {:>12}".format
        ratio = scores.mse / scores.persistence_mse
        share = f"1/{wording.figure(1 / ratio)} of" if 0 < ratio < 0.1 else f"{wording.figure(ratio)} times"
        return [
            f"Recent mean squared error, up to {report.horizon} steps ahead",
            row("pairs", "forecast", "K alone", "persistence"),
            *(row(f"{at:,}", *map(wording.figure, points[at])) for at in shown),
            f"  The recent mse is {share} the mse of persistence, which holds the last value.",
            f"  {scores.scored:,} forecasts were scored, and {scores.diverged:,} diverged.",
        ]


def _errors_of(report: Report) -> _Errors:
    return report.scores.mse, report.k_mse, report.scores.persistence_mse
