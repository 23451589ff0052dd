"""The real learner, predictor and monitor, as threads over inproc:// sockets."""

import numpy as np
import pytest
import zmq
from click.testing import CliRunner
from support.delivery import until
from support.predictor_rig import DT, swing
from support.roles_on_threads import monitoring, running

from consumers.excerpts import fetch_excerpt
from consumers.predictor.serving import serve
from koopstream import Publisher
from koopstream.clients.connection import Connection
from koopstream.clients.feed import Feed
from pipeline import Learner
from pipeline.cli import main
from producers.tables.options import TableOptions
from producers.tables.table import open_table

ADDRESS = "inproc://consumers"
CIRCLE = np.exp(0.3j * np.arange(2000))[:, None].view(float)  # 0.3 rad a step


@pytest.fixture
def context():
    with zmq.Context() as context:
        yield context


def predictor(context, **options):
    return running(lambda stop: serve(ADDRESS, stop, context=context, **options))


@pytest.fixture
def monitor(context):
    """It starts before the learner does."""
    with monitoring(ADDRESS, context=context) as monitor:
        yield monitor


def test_a_rotation_is_forecast_scored_and_timed(context, monitor):
    with predictor(context), Learner(ADDRESS, context=context):
        with Publisher(ADDRESS, "wheel", dt=0.01, context=context) as publisher:
            publisher.send_samples(CIRCLE[:300])
            monitor.until("wheel", lambda record: record["modes"])
            publisher.send_samples(CIRCLE[300:600])
        record = monitor.until("wheel", lambda record: record["health"] == "ended" and record["scored"])
    assert record["pairs"] == 599
    assert record["persistence_mse"] == pytest.approx(np.mean(1 - np.cos(0.3 * np.arange(1, 51))))
    assert record["mse"] < 1e-6
    assert record["spectral_radius"] == pytest.approx(1, abs=1e-4)
    assert record["modes"][0]["frequency_hz"] == pytest.approx(0.3 / (2 * np.pi * 0.01))
    for latency in (record["latency_ms"], record["forecast_latency_ms"]):
        assert 0 < latency["p50"] <= latency["p99"] <= latency["max"]


def test_the_monitor_needs_no_predictor_and_a_late_one_reports_only_on_its_own_streams(context, monitor):
    with Learner(ADDRESS, context=context):
        for name in ("other", "wheel"):
            with Publisher(ADDRESS, name, context=context) as publisher:
                publisher.send_samples(CIRCLE[:300])
        record = monitor.until("wheel", lambda record: record["health"] == "ended")
        assert (record["pairs"], record["predictor"], record["mse"]) == (299, "absent", None)
        with predictor(context, streams=["wheel"]):
            assert monitor.until("wheel", lambda record: record["modes"])["scored"] == 0
    assert monitor.records["other"]["predictor"] == "absent"


def test_a_malformed_report_from_another_predictor_harms_nothing(context, monitor, caplog):
    with Learner(ADDRESS, context=context), Feed(ADDRESS, ["status"], context=context) as other:
        with Publisher(ADDRESS, "wheel", context=context) as publisher:
            publisher.send_samples(CIRCLE[:300])
        assert other.poll(90)
        other.post_report("wheel", {"epoch": "soon"})
        monitor.until("wheel", lambda _: "report.epoch" in caplog.text)
        with predictor(context):
            assert monitor.until("wheel", lambda record: record["modes"])["pairs"] == 299


def test_the_samples_round_an_alarm_are_fetched_after_a_restart_and_a_reset_starts_afresh(tmp_path):
    address, plant = f"ipc://{tmp_path}/learner", swing((1000, 0.1), (600, 0.003))
    with running(lambda stop: serve(address, stop)), monitoring(address) as monitor:
        with Learner(address, state_dir=tmp_path), Publisher(address, "pump", dt=DT) as publisher:
            publisher.send_samples(plant[:10])
            monitor.until("pump", lambda record: record["predictor"] == "live")
            publisher.send_samples(plant[10:])
            publisher.flush()
            ((id, _),) = until(monitor.events)
            until(lambda: (excerpt := fetch_excerpt(address, "pump", id)) and (excerpt.values[-1] == plant[-1]).all())
        with Learner(address, state_dir=tmp_path):
            np.testing.assert_array_equal(fetch_excerpt(address, "pump", id).values[-1590:], plant[10:])
            assert fetch_excerpt(address, "pump", "no such alarm") is None
            assert CliRunner().invoke(main, ["streams", "reset", "pump", "--yes", "--connect", address]).exit_code == 0
            with Publisher(address, "pump", dt=DT) as publisher:
                publisher.send_samples(plant[:20])
            record = monitor.until("pump", lambda record: (record["pairs"], record["predictor"]) == (19, "live"))
    assert (record["oscillations"], record["scored"], record["active_alarms"]) == ([], 0, [])
    assert monitor.events() == [(id, "active"), (id, "cleared")]


def test_each_of_many_streams_gets_its_scores(context, monitor):
    names = [f"feeder{number}" for number in range(100)]
    with predictor(context), Learner(ADDRESS, context=context), Connection(ADDRESS, context=context) as connection:
        publishers = [connection.publisher(name) for name in names]
        for rows, condition in ((CIRCLE[:250], "modes"), (CIRCLE[250:400], "scored")):
            for size, publisher in enumerate(publishers, start=1):
                publisher.send_samples(size * rows)
            records = [monitor.until(name, lambda record, condition=condition: record[condition]) for name in names]
    sizes = np.sqrt([record["persistence_mse"] / records[0]["persistence_mse"] for record in records])
    np.testing.assert_allclose(sizes, np.arange(1, 101))


def test_the_pmu_recording_shows_forecasts_modes_and_one_active_oscillation_alarm(context, monitor, measured):
    """ISO New England's case 3 (Maslennikov et al., 2016): 1.13 Hz, from about 50 s on."""
    with open_table(measured / "pmu_voltages.csv", TableOptions(rows=slice(0, 3000))) as table:
        blocks = list(table.read())
    values, times = (np.concatenate([getattr(block, name) for block in blocks]) for name in ("values", "times"))
    options = {"channels": table.channels, "dt": table.dt, "settings": {"delays": 2, "forgetting": 0.998}}
    with (
        predictor(context),
        Learner(ADDRESS, context=context),
        Feed(ADDRESS, ["report"], context=context) as reports,
        Publisher(ADDRESS, "pmu", context=context, allow_missing=True, **options) as publisher,
    ):
        for start in range(0, len(values), 50):  # in step with the predictor, however loaded the machine is
            publisher.send_samples(values[start : start + 50], times[start : start + 50])
            publisher.flush()
            while not any(report.body["model_pairs"] == publisher.pairs for report in reports.poll(1)):
                pass

        def shows_the_event(record):
            """K's modes are refreshed only once a second, so the first record with all pairs may have older ones."""
            strongest = next((mode["frequency_hz"] for mode in record["modes"] if mode["frequency_hz"] > 0), 0)
            return record["pairs"] == publisher.pairs and record["alarms"] and abs(strongest - 1.13) <= 0.02

        record = monitor.until("pmu", shows_the_event)
    first = next(alarm for alarm in monitor.news if alarm.kind == "oscillation")
    assert 45 < first.time < 70 and first.pairs / 30 == pytest.approx(first.time, abs=2)
    assert [alarm["kind"] for alarm in record["active_alarms"]].count("oscillation") == 1
    assert record["oscillations"][0]["frequency_hz"] == pytest.approx(1.13, abs=0.02)
    assert record["scored"] > 2000
    assert 0 < record["mse"] < np.inf
    strongest = next(mode for mode in record["modes"] if mode["frequency_hz"] > 0)
    assert strongest["frequency_hz"] == pytest.approx(1.13, abs=0.02)
