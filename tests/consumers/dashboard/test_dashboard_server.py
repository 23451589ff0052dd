import asyncio
import json
import re
import time
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from consumers.dashboard import server
from consumers.dashboard.frames import Viewer
from consumers.report import AlarmReport, Latency, ReportedScores
from koopstream.wire.events import Alarm, Status


def metrics(visit):
    async def scenario(client):
        return await (await client.get("/metrics")).text()

    return {
        (sample.name.removeprefix("koopstream_"), *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(visit(scenario))
        for sample in family.samples
    }


def test_metrics_give_each_streams_figures_in_base_units(visit, hear, report):
    name = '"pump\\" } 1\n'
    latency = {"p50": 1.0, "p99": 2.0, "max": 4.0}
    hear(
        Status(name, pairs=10, refused=2, checkpoint_age=100.0, latency_ms=latency),
        report(name, scores=ReportedScores(mse=0.25, persistence_mse=3.0), latency_ms=Latency(8.0, 16.0, 32.0)),
        Alarm(name, "1", AlarmReport("oscillation", "", 10, 0.0).to_body()),
        now=time.time() - 50,
    )
    found = metrics(visit)
    expected = {
        ("learner_up",): 1,
        ("pairs_total", name): 10,
        ("refused_total", name): 2,
        ("forecast_mse", name): 0.25,
        ("persistence_mse", name): 3,
        ("spectral_radius", name): 0.5,
        ("stream_stale", name): 1,
        ("latency_seconds", name, "model", "p99"): 0.002,
        ("latency_seconds", name, "forecast", "p50"): 0.008,
        ("alarms_total", name, "oscillation"): 1,
        ("alarms_total", name, "change"): 0,
    }
    assert {key: found.get(key) for key in expected} == expected
    assert 150 <= found["checkpoint_age_seconds", name] < 400


def test_metrics_leave_out_what_is_unknown_or_out_of_date(visit, hear, report):
    hear(report("pump", scores=ReportedScores(mse=0.25)), Status("pump", pairs=500), now=time.time() - 60)
    found = metrics(visit)
    assert (found["pairs_total", "pump"], found["predictor_up",]) == (500, 0)
    assert not {"forecast_mse", "checkpoint_age_seconds", "latency_seconds"} & {key[0] for key in found}


def test_the_health_check_passes_without_a_learner_and_says_so(visit):
    async def scenario(client):
        response = await client.get("/healthz")
        return response.status, await response.json()

    assert visit(scenario) == (200, {"status": "ok", "learner": "absent", "predictor": "absent"})


def test_the_page_finds_all_that_it_names_here_and_may_load_nothing_else(visit):
    async def scenario(client):
        page = await client.get("/")
        assert page.headers["Content-Security-Policy"].startswith("default-src 'self';")
        for link in re.findall(r'(?:src|href)="([^"]+)"', await page.text()):
            assert "//" not in link
            async with client.get(f"/{link}") as response:
                assert response.status == 200
        assert (await client.get("/static/server.py")).status == 404
        return await (await client.get("/plotly.js")).text()

    assert "plotly.js v" in visit(scenario)[:200]


def test_the_pages_code_never_parses_markup():
    code = "".join(path.read_text() for path in Path(server.__file__).with_name("static").glob("*.js"))
    assert "textContent" in code and not re.search(r"innerHTML|outerHTML|insertAdjacentHTML|document\.write", code)


@pytest.mark.parametrize(("stream", "status", "words"), [("fan", 404, "no such stream"), ("pump", 503, "not answer")])
def test_a_download_that_cannot_be_had_says_why(visit, watch, hear, stream, status, words):
    hear(Status("pump", pairs=1))
    watch.store.update([], False, time.time())

    async def scenario(client):
        response = await client.get("/model", params={"stream": stream})
        assert response.status == status and words in await response.text()

    visit(scenario)


def test_a_stalled_page_is_made_no_more_frames_and_loses_its_place(visit, hear, report, monkeypatch):
    """With one place for pages, a second is refused until the first, which reads nothing, has been cut off."""
    monkeypatch.setattr(server, "MOST_PAGES", 1)
    monkeypatch.setattr(server, "STALL_TIMEOUT", 1.0)
    monkeypatch.setattr(server, "FRAME_PERIOD", 0.0)
    made, frame = [], Viewer.frame

    def always_news(viewer, now):
        hear(report("field", np.ones((200, 200)), pairs=len(made)))
        made.append(now)
        return frame(viewer, now)

    monkeypatch.setattr(Viewer, "frame", always_news)

    async def scenario(client):
        stalled = await client.get("/events?stream=field")
        assert (await client.get("/events")).status == 503
        while (second := await client.get("/events?stream=field")).status == 503:
            await asyncio.sleep(0.05)
        assert len(made) < 300  # what the sockets' own buffers hold, at 110 kB a frame
        text = b""
        while b"\n\n" not in text:
            text += await second.content.readany()
        assert json.loads(text.split(b"\n\n")[0].removeprefix(b"data: "))["summary"]["label"] == "field"
        stalled.close()
        second.close()

    visit(scenario)
