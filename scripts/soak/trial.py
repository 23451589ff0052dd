"""One soak: a pipeline under load, faults at random, and then the audit."""

import json
import random
import shutil
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click
import numpy as np

from koopstream import Model, Subscriber
from pipeline.demo.children import Children
from soak.alarms import STREAM, Planter, Webhook
from soak.plant import Plant
from soak.proxy import Proxy
from soak.roles import Consumer, FileProducer, LearnerRole, LiveProducer, Producer, Role

_PATIENCE = 120.0  # seconds for the pipeline to start, and for each step of winding it up
_LONG_PAUSE = 17.0  # outlasts the silence after which the learner forgets a client
_SWING_RATE = 400  # samples a second of the stream with the planted alarms
_BACKUP_EVERY = 20  # faults
_MOST_ERROR = 1e-9
_MOST_GROWTH = 8.0  # MB


class Trial(ExitStack):
    def __init__(self, seed: int, rate: int) -> None:
        super().__init__()
        self._seed, self._rate, self._chance = seed, rate, random.Random(seed)
        self.faults: Counter[str] = Counter(kills=0, pauses=0, cuts=0)
        self.killed: Counter[str] = Counter()  # by role
        self._backups: list[Path] = []
        self._roles: list[Role] = []

    def start(self) -> None:
        """Returns once the monitor shows scores of every stream."""
        self._folder = folder = Path(self.enter_context(TemporaryDirectory(prefix="koopstream-soak-")))
        self._proxy, self._children = self.enter_context(Proxy()), self.enter_context(Children())
        children, address = self._children, self._proxy.address
        self._learner = LearnerRole(children, self._proxy, folder / "state")
        kinds = {"file": (FileProducer, 1), "delayed-file": (FileProducer, 3), "live": (LiveProducer, 2)}
        self._producers: list[Producer] = [
            kind(children, name, address, folder / f"{name}.csv", Plant([self._seed, delays], delays), self._rate)
            for name, (kind, delays) in kinds.items()
        ]
        webhook, swinging = self.enter_context(Webhook()), Plant([self._seed, 0], 1)
        self._producers.append(LiveProducer(children, STREAM, address, folder / "swinging.csv", swinging, _SWING_RATE))
        self._planter = Planter(swinging, webhook)
        connect = f"--connect={address}"
        self._predictor = Consumer(children, "predictor", "predict", connect, f"--state-dir={folder / 'analysis'}")
        self._monitor = Consumer(children, "monitor", "monitor", connect, "--json", f"--webhook={webhook.url}")
        self._roles = [self._learner, *self._producers, self._predictor, self._monitor]
        self._until(self._is_running, "the pipeline did not start")

    def close(self) -> None:
        for role in self._roles:  # a stopped process would sit out its request to end
            role.wake()
        super().close()

    def _tend(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while True:
            for role in self._roles:
                role.tend()
            self._planter.tend()
            if (left := end - time.monotonic()) <= 0:
                return
            time.sleep(min(left, 0.02))

    def _until(self, done: Callable[[], bool], otherwise: str) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not done():
            if time.monotonic() > deadline:
                last_words = "; ".join(f"{role.name}: {role.child.log[-1]}" for role in self._roles if role.child.log)
                raise TimeoutError(f"{otherwise} within {_PATIENCE:g} s ({last_words})")
            self._tend(0.1)

    def _shown(self) -> dict[str, dict[str, Any]]:
        """The monitor's newest record of each stream that has pairs."""
        records = map(json.loads, list(self._monitor.child.output))
        return {record["stream"]: record for record in records if record.get("pairs")}

    def _is_running(self) -> bool:
        shown = [each for each in self._shown().values() if each["learner"] == "live" and each["scored"]]
        return self._proxy.target is not None and len(shown) == len(self._producers)

    def storm(self, count: int, gap: float) -> None:
        """Kill and pause `count` times, `gap` seconds apart on average, and cut connections in between."""
        chance = self._chance
        for done in range(1, count + 1):
            role = chance.choice([self._learner, *self._roles])
            if role.may_be_killed and chance.random() < 0.5:
                self._kill(role)
            else:
                role.pause(_LONG_PAUSE if chance.random() < 0.05 else chance.expovariate(1.0))
                self.faults["pauses"] += 1
            self._tend(chance.uniform(0, gap))
            self.faults["cuts"] += chance.random() < 0.4 and self._proxy.cut(random.Random(chance.random()))
            self._tend(chance.uniform(0, gap))
            if done % _BACKUP_EVERY == 0:
                self._back_up()
                click.echo(f"{done} of {count} faults", err=True)
        for role in self._roles:
            role.wake()
        self._monitor.child.output.clear()
        self._until(self._is_running, "the pipeline did not recover")

    def _kill(self, role: Role) -> None:
        """A role that is still starting has nothing to lose, so the kill waits until it serves."""
        self._until(lambda: role.serving, f"the {role.name} did not start")
        self._tend(self._chance.uniform(0, 0.3))
        role.kill()
        self.faults["kills"] += 1
        self.killed[role.name] += 1

    def memory(self, seconds: float) -> dict[str, dict[str, float]]:
        """Each lasting role's memory in the last third of a spell with cuts only, and its growth since the second.

        A kill would hide a leak, and the first third is for caches and buffers to fill.
        """
        lasting = [role for role in self._roles if not isinstance(role, FileProducer)]
        thirds: dict[tuple[str, int], list[float]] = defaultdict(list)
        for step in range(60):
            self._tend(seconds / 60)
            self.faults["cuts"] += step % 4 == 0 and self._proxy.cut(self._chance)
            for role in lasting:
                thirds[role.name, step // 20].append(role.megabytes)
        levels = {key: statistics.median(values) for key, values in thirds.items()}
        return {
            role.name: {"mb": levels[role.name, 2], "growth_mb": levels[role.name, 2] - levels[role.name, 1]}
            for role in lasting
        }

    def _back_up(self) -> None:
        """Copy the state folder with `koopstream backup`, whatever its learner is doing."""
        self._backups.append(self._folder / f"backup-{len(self._backups)}")
        command = self._children.start("backup", "backup", str(self._folder / "state"), str(self._backups[-1]))
        self._until(lambda: command.code is not None, "the backup did not end")
        if command.code:
            raise command.failure()

    def _restore(self) -> None:
        shutil.rmtree(self._folder / "state")
        shutil.copytree(self._backups[-1], self._folder / "state")

    def audit(self) -> dict[str, Any]:
        """Let the producers finish, restore the learner from a backup, and compare it with what they were given."""
        self._planter.winding_up = True
        self._until(lambda: self._planter.finished, "a planted alarm was not raised and cleared")
        for producer in self._producers:
            producer.winding_up = True
        self._until(lambda: all(each.finished for each in self._producers), "the producers did not finish")
        plants = {each.name: each.plant for each in self._producers}
        learned = {name: model.pairs for name, model in self._models().items()}
        self._until(lambda: self._consumers_show(learned), "the monitor and the predictor did not catch up")
        self._back_up()
        self._learner.kill(meanwhile=self._restore)
        self._until(lambda: self._learner.serving, "the learner did not come back")
        restored = self._models()
        backups = [
            {model.stream or "": model for model in map(Model.load, each.glob("*.npz"))} for each in self._backups
        ]
        everything = [(model, plants[name]) for models in (restored, *backups) for name, model in models.items()]
        return {
            "killed": dict(self.killed),
            "backups": len(backups),
            "backups_incomplete": sum(models.keys() != plants.keys() for models in backups),
            **self._planter.audit(),
            "pairs": sum(plant.pairs for plant in plants.values()),
            "lost": sum(max(0, plant.pairs - restored[name].pairs) for name, plant in plants.items()),
            "doubled": sum(max(0, restored[name].pairs - plant.pairs) for name, plant in plants.items()),
            "error": float(np.max([_error(model.K, plant.oracle(model.pairs)) for model, plant in everything])),
            "tracebacks": sum(line.startswith("Traceback") for child in self._children.started for line in child.log),
        }

    def _models(self) -> dict[str, Model]:
        with Subscriber(self._proxy.address, timeout=_PATIENCE) as models:
            return {model.stream or "": model for model in (next(models) for _ in self._producers)}

    def _consumers_show(self, learned: dict[str, int]) -> bool:
        return learned == {name: record["pairs"] for name, record in self._shown().items() if record["scored"]}


def _error(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def failures(result: dict[str, Any]) -> list[str]:
    """What a result shows to be wrong."""
    counts = "lost", "doubled", "tracebacks", "alarms_missed", "alarms_doubled", "backups_incomplete"
    found = [f"{result[name]:,} {name.replace('_', ' ')}" for name in counts if result[name]]
    if not result["error"] <= _MOST_ERROR:
        found.append(f"K is {result['error']:.1e} from the oracle's")
    grown = {name: each["growth_mb"] for name, each in result["memory"].items() if each["growth_mb"] > _MOST_GROWTH}
    return found + [f"the memory of {name} grew by {growth:.0f} MB" for name, growth in grown.items()]
