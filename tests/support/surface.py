"""The public surface of whichever release is on the path. It uses public names alone, so it runs on any of them."""

import dataclasses
import inspect
import json
import subprocess
import sys
import urllib.request
from contextlib import ExitStack

import click
import numpy as np

import koopstream
import pipeline
from pipeline.cli import main

COMMAND = [sys.executable, "-P", "-m", "pipeline"]
ROUTES = ("/", "/events", "/model?stream=plant", "/metrics", "/healthz")


def parameters(function):
    """For each parameter in order: its name, its kind, and whether it may be left out."""
    return [
        [each.name, each.kind.name, each.default is not each.empty]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def python_names():
    """Each public class with its parameters, and its public members with theirs (None for an attribute)."""
    found = {}
    for package in (koopstream, pipeline):
        for name in package.__all__:
            kind = getattr(package, name)
            if issubclass(kind, Exception):
                found[f"{package.__name__}.{name}"] = None
                continue
            found[f"{package.__name__}.{name}"] = parameters(kind)
            fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
            for member in sorted(each for each in {*dir(kind), *fields} if not each.startswith("_")):
                value = getattr(kind, member, None)
                is_method = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{package.__name__}.{name}.{member}"] = parameters(value) if is_method else None
    return found


def commands(command=main, path="koopstream"):
    """For each command, its arguments and flags: whether each is required, takes a value, and its choices."""
    context = click.Context(command)
    found = {
        path: {
            spelling if isinstance(each, click.Option) else f"argument {place}": {
                "required": each.required,
                "takes_value": not getattr(each, "is_flag", False),
                "choices": list(getattr(each.type, "choices", ())),
            }
            for place, each in enumerate(sorted(command.params, key=lambda each: isinstance(each, click.Option)))
            for spelling in each.opts
        }
    }
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            found |= commands(command.get_command(context, name), f"{path} {name}")
    return found


def fields_of(value, path=""):
    """The paths of all fields in a JSON value, such as "modes[].frequency_hz"."""
    if isinstance(value, dict):
        return {each for name, item in value.items() for each in {path + name} | fields_of(item, f"{path}{name}.")}
    if isinstance(value, list):
        return {each for item in value for each in fields_of(item, f"{path[:-1]}[].")}
    return set()


def outputs(folder):
    """The JSON fields of each command and the dashboard's metrics, from a run on a plant that raises an alarm."""
    steps = np.arange(3000)
    rows = np.column_stack([np.cos(0.5 * steps), np.sin(0.5 * steps)])
    rows += 0.02 * np.random.default_rng(0).normal(size=rows.shape)
    plant, model, state = folder / "plant.csv", folder / "model.npz", folder / "state"
    np.savetxt(plant, np.column_stack([steps / 10, rows]), delimiter=",", header="time,a,b", comments="")
    found = {
        "fit": _run("fit", plant, "--rows", ":2500", "--test-rows", "2500:", "--out", model, "--json"),
        "show": _run("show", model, "--json"),
        "backfill": _run("backfill", plant, "--out", model, "--jobs", 1, "--json"),
        "demo": _run("demo", "--steps", 600, "--rate", 400, "--json"),
    }
    with ExitStack() as stack:
        found["learn"] = json.loads(next(_start(stack, "learn", "--bind", "tcp://127.0.0.1:*", "--state-dir", state)))
        connect = "--connect", found["learn"]["address"]
        url = next(_start(stack, "dashboard", "--port", 0, *connect, as_json=False)).split()[-1].rstrip("/")
        records = _start(stack, "monitor", "--interval", 0.1, *connect)
        next(line for line in _start(stack, "predict", *connect, as_json=False, log=True) if "listening" in line)
        found["produce"] = _run("produce", "file", plant, "--rate", 1000, *connect, "--json")
        seen = []
        for record in map(json.loads, records):
            seen.append(record)
            if record["alarms"] and record["modes"] and record["forecast_latency_ms"] and record["coverage"]:
                break
        found["monitor"] = seen
        for route in ROUTES:
            with urllib.request.urlopen(url + route, timeout=60) as answer:
                assert answer.status == 200
        with urllib.request.urlopen(url + "/metrics", timeout=60) as answer:
            metrics = [line.split()[2] for line in answer.read().decode().splitlines() if line.startswith("# TYPE")]
    found["show checkpoint"] = _run("show", max(state.rglob("plant-*.npz")), "--json")
    return {name: sorted(fields_of(value)) for name, value in found.items()} | {"/metrics": sorted(metrics)}


def _run(*arguments):
    result = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout.splitlines()[-1])


def _start(stack, *arguments, as_json=True, log=False):
    """The lines that a role prints, or logs. It is stopped with the stack."""
    pipes = {"stderr" if log else "stdout": subprocess.PIPE}
    process = subprocess.Popen([*COMMAND, *map(str, arguments), *(["--json"] if as_json else [])], text=True, **pipes)
    stack.callback(process.communicate)
    stack.callback(process.terminate)
    return iter(process.stderr if log else process.stdout)
