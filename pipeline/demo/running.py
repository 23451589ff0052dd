"""Starts the roles in order, and watches them until the last pair has been forecast from."""

import json
import logging
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from rich.console import Console

from consumers.listening import LISTENING
from consumers.status_store import StatusStore, StreamState
from koopstream.clients.feed import Feed
from pipeline.demo.children import Child, Children
from pipeline.demo.summary import Summary

log = logging.getLogger(__name__)

_TICK = 0.05  # seconds
_PATIENCE = 120.0  # seconds for a role to start, or to finish once the producer has


@dataclass(frozen=True)
class Plan:
    system: str
    steps: int | None  # None is without end
    rate: float
    dashboard: bool = False
    as_json: bool = False


class _Stopped(Exception):
    """The user has asked for the end."""


def run(plan: Plan, stop: threading.Event, announce: Callable[[str], None]) -> Summary:
    """`announce` gets the dashboard's URL. A role that fails raises ChildProcessError. No process is left behind."""
    log.info("starting learner, predictor, monitor and the %s producer; Ctrl-C stops them", plan.system)
    try:
        with Children() as children, suppress(_Stopped):
            demo = _Demo(plan, children, stop)
            demo.play(announce)
    finally:
        if sys.stdout.isatty():
            Console().show_cursor()  # a monitor that was killed has left it hidden
    for child in children.started:  # only now, as they would have been drawn over by the monitor
        for line in child.log:
            if line.startswith("warning: "):
                log.warning("%s: %s", child.role, line.removeprefix("warning: "))
    return demo.summary


class _Demo:
    def __init__(self, plan: Plan, children: Children, stop: threading.Event) -> None:
        self._plan, self._children, self._stop = plan, children, stop
        self._board, self.summary = StatusStore(), Summary(StreamState(plan.system))
        self._feed: Feed | None = None
        self._producer: Child | None = None

    def play(self, announce: Callable[[str], None]) -> None:
        plan = self._plan
        address = self._start_learner()
        self._start_consumers(address, announce)
        with Feed(address, ("status", "report"), interval=0.1) as self._feed:
            steps = [] if plan.steps is None else ["--steps", str(plan.steps)]
            arguments = ["produce", plan.system, *steps, "--rate", str(plan.rate), "--connect", address, "--json"]
            producer = self._producer = self._children.start("producer", *arguments)
            while producer.code != 0 and not self._stop.is_set():
                self._tick()
            producer.stop()
            if producer.code == 0 and producer.output:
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

    def _start_consumers(self, address: str, announce: Callable[[str], None]) -> None:
        start, connect = self._children.start, ("--connect", address)
        if self._plan.dashboard:  # before the monitor, which would draw over the URL
            dashboard = start("dashboard", "dashboard", "--port", "0", *connect)
            self._await(lambda: bool(dashboard.output), "the dashboard to start")
            announce(dashboard.output[0])
        monitor = start("monitor", "monitor", *connect, *["--json"] * self._plan.as_json, shown=True)
        predictor = start("predictor", "predict", *connect)
        self._await(lambda: LISTENING in monitor.log and LISTENING in predictor.log, "the consumers to connect")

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
                raise TimeoutError(f"waited {_PATIENCE:.0f} s in vain for {what}")
            self._tick()

    def _tick(self) -> None:
        if self._feed is None:
            time.sleep(_TICK)
        else:
            self._board.update(self._feed.poll(_TICK), self._feed.connected, time.time())
            if state := self._board.streams.get(self._plan.system):
                self.summary.follow(state)
        for child in self._children.started:
            if child.code is not None and (child.code or child is not self._producer):
                raise child.failure()
