import asyncio
import json
import re
import time
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support.sample_reports import alarm, clearing, oscillation, sample_excerpt

from consumers.dashboard import server
from consumers.dashboard.frames import FrameBuilder
from consumers.dashboard.metrics import StatusCollector
from consumers.report import Latency, ReportedScores
from koopstream.wire.events import Status
from producers.tables.options import TableOptions
from producers.tables.table import open_table


def metrics(visit):
    async def scenario(client):
        return await (await client.get("/metrics")).text()

    return {
        (sample.name.removeprefix("koopstream_"), *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(visit(scenario))
        for sample in family.samples
    }


def test_metrics_give_each_streams_figures_in_base_units(visit, hear, report):
    name = '"pump\\" } 1'
    latency = {"p50": 1.0, "p99": 2.0, "max": 4.0}
    hear(
        Status(name, pairs=10, refused=2, checkpoint_age=100.0, latency_ms=latency),
        report(name, scores=ReportedScores(mse=0.25, persistence_mse=3.0), latency_ms=Latency(8.0, 16.0, 32.0)),
        alarm(name),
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

    assert visit(scenario) == (200, {"status": "ok", "learner": "absent", "predictor": "absent", "checkpoints": "ok"})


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
def test_a_download_that_cannot_be_had_says_why(visit, backend, hear, stream, status, words):
    hear(Status("pump", pairs=1))
    backend.store.update([], False, time.time())

    async def scenario(client):
        response = await client.get("/model", params={"stream": stream})
        assert response.status == status and words in await response.text()

    visit(scenario)


def test_a_stalled_page_is_made_no_more_frames_and_loses_its_place(visit, hear, report, monkeypatch):
    """With one place for pages, a second is refused until the first, which reads nothing, has been cut off."""
    monkeypatch.setattr(server, "MOST_PAGES", 1)
    monkeypatch.setattr(server, "STALL_TIMEOUT", 1.0)
    monkeypatch.setattr(server, "FRAME_PERIOD", 0.0)
    made, frame = [], FrameBuilder.frame

    def always_news(frames, now):
        hear(report("field", np.ones((200, 200)), pairs=len(made)))
        made.append(now)
        return frame(frames, now)

    monkeypatch.setattr(FrameBuilder, "frame", always_news)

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


def test_metrics_give_the_three_strongest_oscillations_and_which_alarms_are_active(visit, hear, report):
    found = tuple(oscillation(float(rank), rank / 100) for rank in (1, 2, 3, 4))
    hear(report("pump", dt=0.1, oscillations=found), report("untimed", oscillations=found))
    hear(alarm(id="1"), alarm(id="2", kind="sensor"), clearing(id="2", kind="sensor"))
    series = metrics(visit)
    assert [series.get(("oscillation_frequency_hertz", rank, "pump")) for rank in "1234"] == [1, 2, 3, None]
    assert [series.get(("oscillation_damping_ratio", rank, "pump")) for rank in "1234"] == [0.01, 0.02, 0.03, None]
    assert ("oscillation_frequency_hertz", "1", "untimed") not in series  # cycles a sample are not hertz
    assert [series["alarm_active", *sorted([kind, "pump"])] for kind in ("oscillation", "sensor", "silent")] == [
        1,
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("created", "counts", "totals"),
    [([1, 1, 1, 1], [1000, 900, 950, 1100], [1000, 1000, 1000, 1100]), ([1, 2, 2], [1000, 10, 50], [1000, 1010, 1050])],
    ids=["back to a checkpoint", "back to nothing"],
)
def test_counters_never_fall_when_the_learner_crashes(backend, hear, created, counts, totals):
    collector, found = StatusCollector(backend.store), {"koopstream_pairs": [], "koopstream_refused": []}
    for index, count in enumerate(counts):
        hear(Status("pump", epoch=min(index, 1), pairs=count, refused=count, created=created[index]))
        for family in collector.collect():
            found.get(family.name, []).extend(sample.value for sample in family.samples)
    assert list(found.values()) == [totals, totals]


def test_no_control_character_reaches_the_metrics_and_no_two_streams_share_a_label(visit, hear):
    names = ["a\x1b[2J", "a\\x1b[2J", "b\r", "b\n", "b\\n", "c\x00\x7f\x85\u2028", "plant\\pump"]
    hear(*(Status(name, pairs=1) for name in names), alarm("b\r", kind="odd\x07"))

    async def scenario(client):
        return await (await client.get("/metrics")).text()

    assert visit(scenario).replace("\n", "").isprintable()
    labels = [key[1] for key in metrics(visit) if key[0] == "pairs_total"]
    assert len(labels) == len(names) and all(map(str.isprintable, labels)) and "plant\\pump" in labels


def test_the_health_check_tells_of_failing_checkpoints_until_they_work_again(visit, hear):
    async def scenario(client):
        response = await client.get("/healthz")
        return response.status, (await response.json())["checkpoints"]

    hear(alarm("", kind="checkpoint"))
    assert visit(scenario) == (200, "failing")
    hear(clearing("", kind="checkpoint"))
    assert visit(scenario) == (200, "ok")


@pytest.mark.parametrize("first", [12.5, 1_800_000_000.0], ids=["seconds", "dates"])
def test_an_alarms_samples_download_as_a_table_that_reads_back(visit, backend, hear, monkeypatch, tmp_path, first):
    excerpt = sample_excerpt(channels=("=1+1", 'a,"b"'), times=first + 0.1 * np.arange(100))
    excerpt.values[7, 1] = np.nan

    async def stored(stream, id):
        return excerpt if (stream, id) == ("pump", "a") else None

    async def scenario(client):
        assert (await client.get("/excerpt.csv?stream=pump&id=b")).status == 404
        assert (await client.get("/excerpt.csv?stream=pump")).status == 400
        assert await (await client.get("/excerpt?stream=pump&id=b")).json() is None
        assert (await (await client.get("/excerpt?stream=pump&id=a")).json())["alarm_row"] == 60
        return await (await client.get("/excerpt.csv?stream=pump&id=a")).text()

    monkeypatch.setattr(backend, "excerpt", stored)
    hear(alarm())
    (tmp_path / "event.csv").write_text(visit(scenario))
    with open_table(tmp_path / "event.csv", TableOptions()) as table:
        assert (table.channels, table.dt) == (("'=1+1", 'a,"b"'), pytest.approx(0.1))
        np.testing.assert_array_equal(np.vstack([block.values for block in table.read()]), excerpt.values)
