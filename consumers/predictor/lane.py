"""All that the predictor holds for one stream: what waits, what is known of it, and its analysis."""

import logging
import math
from dataclasses import asdict

from consumers.predictor.backlog import Backlog
from consumers.predictor.description import Description, Incarnation
from consumers.predictor.posted_alarms import KINDS, PostedAlarms
from consumers.predictor.state_folder import StateFolder
from consumers.predictor.tracker import Outlet, Tracker
from consumers.report import SHRUNK
from koopstream.analysis.options import AnalysisOptions
from koopstream.learning.model import Model
from koopstream.state import State
from koopstream.wire.alarms import AlarmBody
from koopstream.wire.events import AlarmState, Samples, Status

log = logging.getLogger(__name__)

# The most that one turn analyses, so that the other streams and the socket never wait long.
_TURN_ROWS, _TURN_VALUES = 2048, 16_384
_LEAST_EFFORT = 0.05
_PAUSING = 1.25  # times the patience
_SHRUNK_FOR = 10.0  # seconds for which a shrunk turn is reported, so that the note does not flicker

StreamEvent = Model | Samples | Status | AlarmState


class Lane:
    """`take` only queues. The work is done in `turn`, `review` and `save`, when the scheduler calls them."""

    def __init__(self, name: str, options: AnalysisOptions, outlet: Outlet, folder: StateFolder | None) -> None:
        self.name, self._options, self._outlet, self._folder = name, options, outlet, folder
        self.served = 0.0  # seconds of work, on a scale that all lanes share
        self.last_turn = self.last_review = self._shrunk_until = -math.inf
        self.first_turn: float | None = None
        self._failures = 0
        self._epoch, self._incarnation, self._description = 0, Incarnation(), Description()
        self._start_afresh()
        self._may_load = folder is not None

    def _start_afresh(self) -> None:
        self.backlog, self._alarms = Backlog(), PostedAlarms()
        self.tracker: Tracker | None = None
        self._heard: dict[str, AlarmBody] = {}  # from the learner's register, before there was a tracker
        self._must_repost = self._may_load = False

    @property
    def has_work(self) -> bool:
        return bool(self.backlog) and bool(self._description.channels)

    def is_shrunk(self, now: float) -> bool:
        return now < self._shrunk_until

    def take(self, event: StreamEvent, now: float) -> None:
        if isinstance(event, AlarmState):
            self._hear(event.id, event.body)
            return
        if event.epoch != self._epoch:
            self._epoch, self._must_repost = event.epoch, True
        if isinstance(event, Samples):
            # Where the learner keeps no state, only its next status can tell a reset from a restart.
            if event.created != self._incarnation.created and self._incarnation.durable:
                self._meet(Incarnation(event.created))
            self.backlog.add_samples(event, now)
        elif isinstance(event, Model):
            self._description = self._description.with_model(event)
            self.backlog.add_model(event)
        else:
            self._meet(Incarnation(event.created, event.started, event.durable))
            self._description = self._description.with_status(event)

    def turn(self, now: float, patience: float, memory: int, crowded: bool) -> None:
        """Analyse the oldest of what waits, and report. Samples that have waited over `patience` get less effort.

        If the predictor is `crowded` with streams, those that have waited far too long get no forecast at all.
        """
        tracker = self._suitable_tracker()
        if self._must_repost:  # a learner without a state folder has forgotten them, and any other drops repeats
            self._must_repost = False
            for id, body in self._alarms.active():
                self._outlet.post_alarm(self.name, id, body)
        self.last_turn, self.first_turn = now, self.first_turn or now
        waited = self.backlog.waited(now)
        tracker.analysis.memory, tracker.analysis.effort = memory, 1.0
        if waited > patience:
            effort = (patience / waited) ** 4
            tracker.analysis.effort = 0.0 if crowded and waited > _PAUSING * patience else max(effort, _LEAST_EFFORT)
            self._shrunk_until = now + _SHRUNK_FOR
        most_values = min(_TURN_VALUES, _TURN_ROWS * len(self._description.channels))
        if tracker.step(self.backlog.take(most_values, max(tracker.analysis.effort, _LEAST_EFFORT))):
            self.review(now, urgent=True)  # an alarm is shown together with the estimates behind it
        else:
            tracker.post_report(self._notes(now))

    def review(self, now: float, urgent: bool = False) -> None:
        if self.tracker is not None:
            self.last_review = now
            self.tracker.reporter.review()
            if not self.has_work or urgent:  # otherwise its next turn reports soon enough
                self.tracker.post_report(self._notes(now))

    def save(self) -> int:
        """Hand the analysis to the state folder, and return its size in bytes."""
        if self._folder is None or self.tracker is None:
            return 0
        return self._folder.save(self.name, {"incarnation": asdict(self._incarnation), **self.tracker.state()})

    def discard(self) -> None:
        """The stream has been reset or deleted. The learner has cleared its alarms."""
        self._start_afresh()
        if self._folder is not None:
            self._folder.remove(self.name)

    def fail(self, error: Exception) -> None:
        """Whatever one stream's numbers do to its analysis, the other streams go on."""
        if self.tracker is None:
            self.backlog = Backlog()  # or a description that no analysis accepts would be tried without end
        self.tracker, self._may_load = None, False
        self._alarms.detach()
        self._failures += 1
        if self._failures.bit_count() == 1:  # the 1st, 2nd, 4th, ...
            log.warning("%s: its analysis has failed (%r), and starts afresh", self.name, error)

    def _meet(self, incarnation: Incarnation) -> None:
        if not incarnation.continues(self._incarnation):
            log.info("%s: the stream has been reset, so its analysis starts afresh", self.name)
            self.discard()
        self._incarnation = incarnation

    def _hear(self, id: str, body: AlarmBody) -> None:
        if body.kind in KINDS:
            self._alarms.hear(id, body)
            if self._may_load:
                self._heard[id] = body

    def _suitable_tracker(self) -> Tracker:
        if self._may_load and self._folder is not None:
            self._may_load = False
            self.tracker = self._folder.load(self.name, self._restored)
            self._heard.clear()
        if self.tracker is None or not self._description.suits(self.tracker.description):
            self._alarms.detach()
            self.tracker = Tracker(self.name, self._description, self._options, self._alarms, self._outlet)
        self.tracker.description = self._description
        return self.tracker

    def _restored(self, saved: State) -> Tracker | None:
        described = Description.from_state(saved["description"])
        if not (
            self._incarnation.continues(Incarnation(**saved["incarnation"])) and self._description.suits(described)
        ):
            return None
        alarms = PostedAlarms()
        alarms.restore(saved["alarms"])
        tracker = Tracker(self.name, described, self._options, alarms, self._outlet, saved)
        for id, body in self._heard.items():
            alarms.hear(id, body)
        self._alarms = alarms
        return tracker

    def _notes(self, now: float) -> list[str]:
        notes = [SHRUNK] if self.is_shrunk(now) else []
        if self.backlog.dropped:
            notes.append(f"The predictor had to skip {self.backlog.dropped:,} samples, as they came too fast.")
        if self._folder is not None and (failure := self._folder.failures.get(self.name)):
            notes.append(f"The predictor cannot save its analysis: {failure}.")
        return notes
