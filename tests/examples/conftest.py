import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from support.paths import ROOT


@pytest.fixture(autouse=True)
def as_in_the_manual(monkeypatch):
    """Commands run from the repository's root, with this environment's `koopstream` and `python` on the path."""
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.fixture
def start():
    """Starts a process that is killed at the end of the test."""
    with ExitStack() as stack:

        def start(*command, **options):
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def learn(start):
    """Starts `koopstream learn`, and gives its process and address once it listens."""

    def learn(*flags, bind="tcp://127.0.0.1:*"):
        process = start("koopstream", "learn", "--bind", bind, "--json", *flags)
        return process, json.loads(process.stdout.readline())["address"]

    return learn
