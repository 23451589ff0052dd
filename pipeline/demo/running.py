"""Starts the roles in order, and watches them until the predictor has reported on the last pair."""

import json
import logging
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from consumers.listening import LISTENING
from consumers.status_store import TOPICS, StatusStore, StreamState
from koopstream.clients.feed import Feed
from koopstream.text import json_line
from pipeline.demo.children import Child, Children
from pipeline.demo.narration import Narration
from pipeline.demo.summary import Summary

log = logging.getLogger(__name__)

_TICK = 0.05  # seconds
_PATIENCE = 600.0  # seconds for a role to start, or to finish once the producer has
_SLOW_START = 8.0  # seconds after which the user is told why nothing has happened yet


@dataclass(frozen=True)
class Plan:
    system: str
    steps: int | None  # None runs until the user stops it
    rate: float
    dashboard: bool = False
    as_json: bool = False


class _Stopped(Exception):
    """The user has asked for the end."""


def run(plan: Plan, stop: threading.Event, echo: Callable[[str], None]) -> Summary:
    """`echo` gets each line to print. A role that fails raises ChildProcessError. No process is left behind."""
    log.info("starting the pipeline and the %s producer; Ctrl-C stops them", plan.system)
    try:
        with Children() as children, suppress(_Stopped):
            demo = _Demo(plan, children, stop, echo)
            demo.play()
    finally:
        if sys.stdout.isatty():
            Console().show_cursor()  # a monitor that was killed has left it hidden
    for child in children.started:  # their warnings come last, as the monitor would have drawn over them
        for line in child.log:
            if line.startswith("warning: "):
                log.warning("%s: %s", child.role, line.removeprefix("warning: "))
    return demo.summary


class _Demo:
    def __init__(self, plan: Plan, children: Children, stop: threading.Event, echo: Callable[[str], None]) -> None:
        self._plan, self._children, self._stop, self._echo = plan, children, stop, echo
        self._narration = Narration() if plan.system == "grid" else None
        self._store, self.summary = StatusStore(), Summary(StreamState(plan.system), self._narration)
        self._feed: Feed | None = None
        self._producer: Child | None = None

    def play(self) -> None:
        plan = self._plan
        address = self._start_learner()
        self._start_consumers(address)
        if self._narration:
            self._say(self._narration.opening())
        with Feed(address, TOPICS, interval=0.1) as self._feed:
            steps = [] if plan.steps is None else ["--steps", str(plan.steps)]
            arguments = ["produce", plan.system, *steps, "--rate", str(plan.rate), "--connect", address, "--json"]
            producer = self._producer = self._children.start("producer", *arguments)
            while producer.code != 0 and not self._stop.is_set():
                self._tick()
            producer.stop()
            if producer.code is not None and producer.output:  # it prints its summary only once all is learned
                self.summary.pairs_sent = json.loads(producer.output[-1])["pairs_sent"]
                self._await(self._finished, "the last forecast", even_if_stopped=True)
            while plan.dashboard and not self._stop.is_set():
                self._tick()

    def _start_learner(self) -> str:
        # With a model after every message, even a run that is over in a moment has models to forecast with.
        arguments = ["learn", "--bind", "tcp://127.0.0.1:*", "--publish-interval", "0", "--json"]
        learner = self._children.start("learner", *arguments)
        self._await(lambda: bool(learner.output), "the learner to start")
        return str(json.loads(learner.output[0])["address"])

    def _start_consumers(self, address: str) -> None:
        start, connect, as_json = self._children.start, ("--connect", address), self._plan.as_json
        predictor, slow = start("predictor", "predict", *connect), time.monotonic() + _SLOW_START
        if self._plan.dashboard:  # before the monitor, which would draw over the URL
            url = self._start_dashboard(address)
            self._echo(json_line({"dashboard": url}) if as_json else f"Dashboard: {url}")
        self._await(lambda: LISTENING in predictor.log or time.monotonic() > slow, "the predictor to start")
        if LISTENING not in predictor.log:
            log.info("the predictor is still starting; the first run after an install has to compile its analysis")
        self._await(lambda: LISTENING in predictor.log, "the predictor to start")
        if as_json or self._narration is None:
            monitor = start("monitor", "monitor", *connect, *(["--json"] if as_json else []), shown=True)
            self._await(lambda: LISTENING in monitor.log, "the monitor to connect")

    def _start_dashboard(self, address: str) -> str:
        arguments = ["dashboard", "--port", "0", "--connect", address]
        with tempfile.TemporaryDirectory() as folder:  # the dashboard has read the file by the time it prints its URL
            if self._narration:
                reference = Path(folder, "reference.json")
                reference.write_text(json_line({self._plan.system: self._narration.reference()}))
                arguments += ["--reference", str(reference)]
            dashboard = self._children.start("dashboard", *arguments)
            self._await(lambda: bool(dashboard.output), "the dashboard to start")
        return dashboard.output[0]

    def _say(self, lines: list[str]) -> None:
        if lines and not self._plan.as_json:
            self._echo("\n".join(lines))

    def _finished(self) -> bool:
        """Whether the learner has seen the end, and the predictor has reported on the last model."""
        status, report = self.summary.state.status, self.summary.state.report
        if status is None or not status.ended:
            return not self.summary.pairs_sent
        return status.pairs == (report.model_pairs if report else 0)

    def _await(self, done: Callable[[], bool], what: str, even_if_stopped: bool = False) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not done():
            if self._stop.is_set() and not even_if_stopped:
                raise _Stopped
            if time.monotonic() > deadline:
                raise TimeoutError(f"gave up after waiting {_PATIENCE:.0f} s for {what}")
            self._tick()

    def _tick(self) -> None:
        if self._feed is None:
            time.sleep(_TICK)
        else:
            alarms = self._store.update(self._feed.poll(_TICK), self._feed.connected, time.time())
            if state := self._store.streams.get(self._plan.system):
                self.summary.follow(state)
                if self._narration:
                    self._say(self._narration.follow(state.report, alarms))
        for child in self._children.started:
            if child.code is not None and (child.code or child is not self._producer):
                raise child.failure()
