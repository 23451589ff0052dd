"""How a demo went."""

from dataclasses import asdict, dataclass, field
from typing import Any

from consumers import wording
from consumers.report import ReportedScores
from consumers.status_store import StreamState

_KEPT = 64  # points of the error's course
_SHOWN = 6


@dataclass
class Summary:
    state: StreamState
    pairs_sent: int | None = None
    _course: list[tuple[int, ReportedScores]] = field(default_factory=list)  # (pairs, the scores then)
    _spacing: int = 1  # the least pairs between two points

    def follow(self, state: StreamState) -> None:
        """Take the stream's newest state."""
        self.state = state
        if state.report is None or state.scores.mse is None:
            return
        if not self._course or state.report.pairs >= self._course[-1][0] + self._spacing:
            self._course.append((state.report.pairs, state.scores))
        if len(self._course) > _KEPT:
            del self._course[1::2]
            self._spacing = (self._course[-1][0] - self._course[0][0]) // len(self._course)

    def fields(self) -> dict[str, Any]:
        state, scores = self.state, self.state.scores
        latencies = {"latency_ms": state.learn_latency, "forecast_latency_ms": state.forecast_latency}
        return {
            "stream": state.name,
            "pairs_sent": self.pairs_sent,
            "pairs_learned": state.status.pairs if state.status else 0,
            "horizon": state.report.horizon if state.report else None,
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
        lines += self._errors()
        if state.learn_latency:
            lines.append(
                f"Latency, p50/p99/max ms: {wording.latency(state.learn_latency)} to K, "
                f"{wording.latency(state.forecast_latency)} to forecast."
            )
        return lines

    def _errors(self) -> list[str]:
        report, scores = self.state.report, self.state.scores
        if report is None or scores.mse is None or not scores.persistence_mse:
            return ["No forecast was scored: that takes a model, and then a whole horizon of new samples."]
        points = dict([*self._course, (report.pairs, scores)])
        first = min(points)
        targets = (first + (report.pairs - first) * index / (_SHOWN - 1) for index in range(_SHOWN))
        shown = sorted({min(points, key=lambda pairs: abs(pairs - target)) for target in targets})
        row = "{:>12}  {:>14}  {:>12}".format
        ratio = scores.mse / scores.persistence_mse
        share = f"1/{wording.figure(1 / ratio)} of" if 0 < ratio < 0.5 else f"{wording.figure(ratio)} times"
        return [
            row("pairs", f"{report.horizon}-step mse", "persistence"),
            *(
                row(f"{at:,}", wording.figure(points[at].mse), wording.figure(points[at].persistence_mse))
                for at in shown
            ),
            f"The recent mse is {share} the mse of persistence, which holds the last value.",
            f"{scores.scored:,} forecasts were scored, and {scores.diverged:,} more diverged.",
        ]
