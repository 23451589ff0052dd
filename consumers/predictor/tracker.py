"""One stream's analysis, with the rows, alarms and excerpts that go with it. This is what `--state-dir` keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Protocol

import numpy as np

from consumers.predictor.backlog import Piece
from consumers.predictor.description import Description
from consumers.predictor.excerpts import ExcerptRecorder
from consumers.predictor.posted_alarms import PostedAlarms
from consumers.predictor.recent_rows import RecentRows
from consumers.predictor.reporting import Position, Reporter
from koopstream.analysis.options import AnalysisOptions
from koopstream.analysis.stream_analysis import StreamAnalysis
from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array
from koopstream.learning.model import Model
from koopstream.wire.alarms import AlarmBody
from koopstream.wire.events import Samples


class Outlet(Protocol):
    """Where the findings go: a `Feed`."""

    def post_report(self, stream: str, body: Mapping[str, Any]) -> None: ...

    def post_alarm(self, stream: str, id: str, body: AlarmBody) -> None: ...

    def post_excerpt(self, stream: str, id: str, body: Mapping[str, Any]) -> None: ...


class Tracker:
    """Steps an analysis, and posts its alarms and their excerpts as they occur. `saved` is an earlier `state()`."""

    def __init__(
        self,
        stream: str,
        description: Description,
        options: AnalysisOptions,
        alarms: PostedAlarms,
        outlet: Outlet,
        saved: Mapping[str, Any] | None = None,
    ) -> None:
        self._stream, self.description, self._alarms, self._outlet = stream, description, alarms, outlet
        self._recent = RecentRows(description)
        self.excerpts = ExcerptRecorder(self._recent)
        if saved is None:
            units = description.units if len(description.units) == len(description.channels) else None
            self.analysis = StreamAnalysis(
                description.channels,
                description.inputs,
                dt=description.dt,
                units=units,
                options=options,
                feedthrough=description.feedthrough,
            )
        else:
            self.analysis = StreamAnalysis.from_state(saved["analysis"], options)
            self._recent.restore(saved["recent"])
            self.excerpts.restore(saved["excerpts"])
        self.reporter = Reporter(self.analysis, self._recent)
        self._position = Position()

    def step(self, pieces: Sequence[Piece]) -> bool:
        """Analyse these pieces, and return whether an alarm was raised or cleared."""
        alarmed = False
        if self.analysis.dt is None:
            self.analysis.dt = self.description.dt
        for piece in pieces:
            self._use(piece.before)
            # Rows that still wait from before the stream got other channels are of no use.
            if samples := [each for each in piece.samples if each.values.shape[1] == len(self.description.channels)]:
                alarmed |= self._update(samples)
            self._use(piece.after)
        return alarmed

    def post_report(self, notes: Sequence[str]) -> None:
        self._outlet.post_report(self._stream, self.reporter.report(self.description, self._position, notes).to_body())

    def post_excerpts(self, grown: bool = False) -> None:
        for id, excerpt in self.excerpts.due(self.description, grown):
            self._outlet.post_excerpt(self._stream, id, excerpt.to_body())

    def state(self) -> dict[str, Any]:
        return {
            "description": asdict(self.description),
            "analysis": self.analysis.state(),
            "recent": self._recent.state(),
            "excerpts": self.excerpts.state(),
            "alarms": self._alarms.state(),
        }

    def _use(self, model: Model | None) -> None:
        if model is not None and self.analysis.fits(model):
            self.analysis.use(model)
            self._advance(model.epoch, model.pairs, model_pairs=model.pairs)

    def _update(self, samples: Sequence[Samples]) -> bool:
        block, newest = Block.joined([Block.of(each.values, each.starts, each.times) for each in samples]), samples[-1]
        # The analysis gets only true times, as it would take made-up ones for evidence about the gaps.
        found = self.analysis.update(block)
        block = self._with_times(block, newest.pairs)
        self._recent.extend(block, _set_aside_in(samples))
        self._advance(newest.epoch, newest.pairs, due=newest.due)
        self.reporter.expect(each.due for each in samples)
        last_row = self._recent.end - 1
        found = [replace(each, time=self._time_of(each.sample)) for each in found]
        followed = self._alarms.follow(found, lambda row: max(0, newest.pairs - (last_row - row)))
        posts = [(post, alarm.sample) for post, alarm in followed]
        posts += [
            (post, last_row) for post in self._alarms.settle(block, self.analysis, self.description, newest.pairs)
        ]
        channels = self.description.channels
        for (id, body), row in posts:
            self._outlet.post_alarm(self._stream, id, body)
            if body.state == "active":
                self.excerpts.start(id, row, channels.index(body.channel) if body.channel in channels else None)
        self.post_excerpts()
        self._recent.trim()
        return bool(posts)

    def _time_of(self, row: int) -> float:
        row = min(max(row, self._recent.begin), self._recent.end - 1)
        return float(self._recent.between(row, row + 1).times[0])

    def _with_times(self, block: Block, pairs: int) -> Block:
        """Rows without times of their own are given their count of pairs times dt, or later times if that is behind.

        The count stands still while K cannot learn, but the rows' clock must go on.
        """
        recent, dt = self._recent, self.description.dt
        if dt is None or not np.isnan(block.times).all():
            return block
        before = recent.between(max(recent.begin, recent.end - 1), recent.end).times
        first = max([0, pairs + 1 - len(block), *(np.round(before[np.isfinite(before)] / dt) + 1)])
        return replace(block, times=dt * (float(first) + np.arange(len(block), dtype=np.float64)))

    def _advance(self, epoch: int, pairs: int, **changes: Any) -> None:
        epoch, pairs = max((epoch, pairs), (self._position.epoch, self._position.pairs))
        self._position = replace(self._position, epoch=epoch, pairs=pairs, **changes)


def _set_aside_in(samples: Sequence[Samples]) -> Array:
    """The bad readings of several messages, with their rows counted from the first message's."""
    parts, start = [np.empty((0, 3))], 0
    for each in samples:
        if len(each.set_aside):
            parts.append(each.set_aside + np.array([start, 0, 0]))
        start += len(each.values)
    return np.concatenate(parts)
