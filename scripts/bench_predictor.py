"""The predictor on many live streams of 4 channels at 10 Hz: how old its reports are, its memory, and its alarms."""

import math
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import click
import numpy as np
from benchmarks import commands
from benchmarks.measuring import Report
from scipy.signal import lfilter

from koopstream import Connection
from koopstream.clients.feed import Feed
from koopstream.errors import require
from koopstream.learning.arrays import Array
from koopstream.wire import events

CHANNELS, RATE = 4, 10.0
CALM, PLANTED = 0.12, 0.005  # damping ratios
_STARTING = 300.0  # seconds for the predictor to start, which may include compiling


@dataclass(frozen=True)
class Load:
    streams: int
    jobs: int
    planted: int  # streams whose damping falls a third of the way through
    block: int  # samples a message
    seconds: float


@dataclass
class Seen:
    """What a subscriber has been told."""

    since: float = math.inf  # ages count from this time on
    due: dict[str, float] = field(default_factory=dict)  # of the newest sample in each stream's newest report
    ages: list[float] = field(default_factory=list)  # of each report when the next replaced it, which is its oldest
    shrunk: set[str] = field(default_factory=set)
    alarms: dict[str, list[float]] = field(default_factory=dict)  # the frequencies of a stream's oscillation alarms

    def take(self, event: events.Event, now: float) -> None:
        if isinstance(event, events.AlarmState) and event.body.kind == "oscillation":
            self.alarms.setdefault(event.stream, []).append(event.body.frequency_hz or 0.0)
        elif isinstance(event, events.Report) and event.body["due"]:
            if now >= self.since:
                self.ages.append(now - max(self.due[event.stream], self.since))
                if event.body["shrunk"]:
                    self.shrunk.add(event.stream)
            self.due[event.stream] = event.body["due"]


def plant(seed: int, rows: int, falls: bool) -> tuple[Array, float]:
    """Two noise-driven modes seen through four noisy sensors, and the frequency of the one whose damping may fall."""
    random = np.random.default_rng(seed)
    frequency, parts = random.uniform(0.8, 1.6), []
    for hertz, later in ((frequency, PLANTED if falls else CALM), (random.uniform(0.2, 0.4), CALM)):
        turn, state, pieces = 2 * np.pi * hertz / RATE, 0j, []
        for damping, length in ((CALM, rows // 3), (later, rows - rows // 3)):
            pole = np.exp(turn * (1j - damping))
            kicks = random.normal(scale=np.sqrt(2 * CALM * turn), size=(length, 2)).view(complex)[:, 0]
            pieces.append(lfilter([1.0], [1.0, -pole], kicks, zi=[pole * state])[0])
            state = pieces[-1][-1]
        parts.append(np.concatenate(pieces))
    shapes = random.normal(size=(2, 2 * CHANNELS)).view(complex)
    return (np.column_stack(parts) @ shapes).real + random.normal(scale=0.2, size=(rows, CHANNELS)), frequency


def _listen(address: str, seen: Seen, stop: threading.Event) -> None:
    with Feed(address, ("report", "alarm_state")) as feed:
        while not stop.is_set():
            for event in feed.poll(0.1):
                seen.take(event, time.time())


def measure(load: Load) -> dict[str, float]:
    """One process publishes every stream in real time, to a learner and a predictor that both keep state."""
    psutil = require("psutil", "bench", "this benchmark")
    rows = load.block * (1 + math.ceil(load.seconds * RATE / load.block))
    plants = {f"feeder {index}": plant(index, rows, index < load.planted) for index in range(load.streams)}
    seen, stop = Seen(), threading.Event()
    with (
        tempfile.TemporaryDirectory() as folder,
        commands.learner("--state-dir", folder) as (address, _),
        commands.command("predict", "--connect", address, "--state-dir", folder, "--jobs", str(load.jobs)) as child,
        Connection(address) as connection,
        ThreadPoolExecutor(1) as pool,
    ):
        listening = pool.submit(_listen, address, seen, stop)
        try:
            publishers = [connection.publisher(name, dt=1 / RATE, timeout=120) for name in plants]
            deadline = time.monotonic() + _STARTING
            while silent := [each for each in publishers if each.stream not in seen.due]:
                if time.monotonic() > deadline or child.poll() is not None:
                    raise TimeoutError("the predictor has not reported on every stream")
                for publisher in silent:  # until the predictor listens, and has answered
                    publisher.send_samples(plants[publisher.stream][0][: max(2, load.block)])
                    publisher.new_episode()
                time.sleep(1.0)
            predictors = [psutil.Process(child.pid), *psutil.Process(child.pid).children(recursive=True)]
            used, memory = sum(map(commands.processor_seconds, predictors)), 0
            seen.since, began = time.time(), time.monotonic()
            for start in range(load.block, rows, load.block):
                for index, publisher in enumerate(publishers):
                    early = began + (start - load.block * (1 - index / load.streams)) / RATE - time.monotonic()
                    if early > 0.002:
                        time.sleep(early)
                    publisher.send_samples(plants[publisher.stream][0][start : start + load.block])
                memory = max(memory, sum(each.memory_info().rss for each in predictors))
            elapsed, used = time.monotonic() - began, sum(map(commands.processor_seconds, predictors)) - used
        finally:
            stop.set()
        listening.result()
        ages = [*seen.ages, *(time.time() - max(due, seen.since) for due in seen.due.values())]
    planted = {name: frequency for name, (_, frequency) in list(plants.items())[: load.planted]}
    return {
        "streams": load.streams,
        "jobs": load.jobs,
        "samples a message": load.block,
        "pace": load.seconds / elapsed,
        "median age, s": float(np.median(ages)),
        "oldest, s": max(ages),
        "cores": used / elapsed,
        "MB": memory / 1e6,
        "shrunk streams": len(seen.shrunk),
        "planted": load.planted,
        "found": sum(
            any(abs(each / hertz - 1) < 0.05 for each in seen.alarms.get(name, ())) for name, hertz in planted.items()
        ),
        "other alarmed streams": len(set(seen.alarms) - set(planted)),
    }


def show(report: Report, quick: bool) -> None:
    loads = [Load(3, 1, 1, 1, 1.0)] if quick else [Load(200, 1, 0, 1, 120.0), Load(1000, 2, 20, 5, 240.0)]
    rows = []
    for load in loads:
        click.echo(f"the predictor on {load.streams:,} streams", err=True)
        rows.append(found := measure(load))
        which = f"{load.streams:,} streams in {load.jobs} process(es)"
        report.target(f"share of real time at which the {which} were sent", found["pace"], at_least=0.99)
        report.target(f"oldest report in seconds, {which}", found["oldest, s"], at_most=2 if load.jobs == 1 else 10)
        report.target(f"MB, {which}", found["MB"], at_most=1000 if load.jobs == 1 else 3000)
        if load.planted:
            report.target(f"planted oscillations found, {which}", found["found"], at_least=load.planted)
        else:
            report.target(f"streams whose analysis was shrunk, {which}", found["shrunk streams"], at_most=0)
    report.table("The predictor, with 4 channels at 10 Hz a stream", rows)
