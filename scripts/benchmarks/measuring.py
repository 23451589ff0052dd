"""What the benchmark scripts share: fair conditions, rivals run in turn, and one way to report.

A script calls `fair_blas()` first, measures with `in_turn`, and gives its tables and targets to a `Report`.
"""

import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import click

from koopstream.cli.process import use_one_blas_thread
from koopstream.errors import InputError
from koopstream.text import json_line

Name = TypeVar("Name")

quick_option = click.option("--quick", is_flag=True, help="Tiny sizes: checks that the script runs, measures nothing.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of Markdown.")


def fair_blas() -> None:
    """Give every rival, here and in child processes, one BLAS thread and the kernel that OpenBLAS finds best.

    OpenBLAS reads the variables that override its choice as it loads, so the script starts afresh if one was set.
    """
    overrides = [os.environ.pop(name, None) for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")]
    if any(overrides) and "numpy" in sys.modules:
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    use_one_blas_thread()


def hardware() -> dict[str, Any]:
    """The processor, the BLAS libraries with their kernels and threads, and the versions that matter."""
    import scipy.linalg  # noqa: F401  (only loaded libraries are listed)
    from threadpoolctl import threadpool_info

    libraries = {
        f"{each['internal_api']} {each['version']} ({each.get('architecture', 'default')} kernel, "
        f"{each['num_threads']} thread(s))"
        for each in threadpool_info()
        if each["user_api"] == "blas"
    }
    return {
        "processor": _processor(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
        "blas": " and ".join(sorted(libraries)) or "unknown",
        "python": platform.python_version(),
        **{package: version(package) for package in ("numpy", "scipy", "numba")},
    }


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


@dataclass(frozen=True)
class Spread:
    """One figure over several rounds."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        return cls(statistics.median(values), min(values), max(values))

    def __str__(self) -> str:
        return f"{figure(self.median)} ({figure(self.low)}–{figure(self.high)})"


def in_turn(rivals: Mapping[Name, Callable[[], float]], rounds: int) -> dict[Name, Spread]:
    """Each rival's figure over `rounds` rounds. They take turns, so that a slow spell of the machine hits them all."""
    figures: dict[Name, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, measure in rivals.items():
            figures[name].append(measure())
    return {name: Spread.of(values) for name, values in figures.items()}


def seconds(work: Callable[[], object]) -> float:
    """The wall-clock time of one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def figure(value: object) -> str:
    """A table's cell: three significant digits, whole numbers in full, and a dash for None."""
    if value is None:
        return "–"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int) or 100 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:.3g}" if value == 0 or 0.01 <= abs(value) < 100 else f"{value:.1e}"


def markdown_table(rows: Sequence[Mapping[str, object]]) -> str:
    """The rows' keys are the headings."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    lines = [headings, ["---"] * len(headings), *([figure(row.get(each)) for each in headings] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


class Report:
    """Prints Markdown as results come or, with `as_json`, one object at `finish`."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._hardware = hardware()
        self._tables: dict[str, list[dict[str, object]]] = {}
        self._targets: list[dict[str, Any]] = []
        self._say("Hardware: " + "; ".join(f"{name} {value}" for name, value in self._hardware.items()) + ".")
        self._say("A figure with a range is the median (least–most) of its rounds.\n")

    def table(self, title: str, rows: Sequence[Mapping[str, object]]) -> None:
        """A cell is a number, a text, a `Spread` or None."""
        self._tables[title] = [
            {heading: vars(cell) if isinstance(cell, Spread) else cell for heading, cell in row.items()} for row in rows
        ]
        self._say(f"### {title}\n\n{markdown_table(rows)}\n")

    def target(self, claim: str, value: float, *, at_least: float | None = None, at_most: float | None = None) -> bool:
        """Whether `value` is within the bounds. `finish` lists each target as met or missed."""
        bounds = {name: bound for name, bound in (("at_least", at_least), ("at_most", at_most)) if bound is not None}
        if not bounds:
            raise InputError(f"the target {claim!r} has no bound")
        met = bool((at_least is None or value >= at_least) and (at_most is None or value <= at_most))
        self._targets.append({"claim": claim, "value": float(value), "bounds": bounds, "met": met})
        return met

    def finish(self) -> None:
        if self._as_json:
            click.echo(json_line({"hardware": self._hardware, "tables": self._tables, "targets": self._targets}))
        elif self._targets:
            click.echo("### Targets\n")
        for each in self._targets:
            wanted = ", ".join(f"{name.replace('_', ' ')} {figure(bound)}" for name, bound in each["bounds"].items())
            self._say(f"- {'met' if each['met'] else 'MISSED'}: {each['claim']}: {figure(each['value'])} ({wanted})")

    def _say(self, text: str) -> None:
        if not self._as_json:
            click.echo(text)
