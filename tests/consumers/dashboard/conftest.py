import asyncio
import subprocess
import sys
import time

import numpy as np
import pytest
from aiohttp.test_utils import TestClient, TestServer

from consumers.dashboard.access import Access
from consumers.dashboard.backend import Backend
from consumers.dashboard.server import application
from consumers.report import Report, ReportedForecast, ReportedScores
from koopstream.wire import events


@pytest.fixture
def backend():
    """It is never connected: tests give it their own events."""
    return Backend("inproc://unused")


@pytest.fixture
def hear(backend):
    def hear(*batch, now=None):
        now = time.time() if now is None else now
        backend.update(batch, True, now)

    return hear


@pytest.fixture
def report():
    """Makes the event for a report on `recent`, whose forecast holds the last row unless another is given."""

    def report(stream, recent=((1.0, 2.0), (3.0, 4.0)), horizon=5, **changes):
        recent = np.array(recent, dtype=float)
        width = recent.shape[1]
        fields = {
            "epoch": 0,
            "pairs": 10,
            "model_pairs": 10,
            "horizon": horizon,
            "steps": np.arange(1.0, horizon + 1),
            "channels": tuple(f"c{index}" for index in range(width)),
            "positions": tuple(range(width)),
            "outputs": width,
            "recent": recent,
            "scores": ReportedScores(),
            "eigenvalues": np.array([0.3 + 0.4j, 0.3 - 0.4j]),
            "forecast": ReportedForecast(np.repeat(recent[-1:], horizon, axis=0)) if len(recent) else None,
        }
        return events.Report(stream, Report(**fields | changes).to_body())

    return report


@pytest.fixture
def visit(backend):
    """Runs `await scenario(client)` against the application. It listens on loopback, whatever `access` was told."""

    def visit(scenario, access=None):
        async def run():
            app = application(backend, access or Access("127.0.0.1"))
            async with TestClient(TestServer(app, host="127.0.0.1")) as client, asyncio.timeout(60):
                return await scenario(client)

        return asyncio.run(run())

    return visit


@pytest.fixture
def start():
    """Starts a koopstream command, and ends it after the test."""
    started = []

    def start(*arguments, **options):
        command = [sys.executable, "-P", "-m", "pipeline", *map(str, arguments)]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()
