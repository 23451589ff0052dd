import csv
import io
import json

import pytest
from rich.cells import cell_len
from rich.console import Console
from support.paths import ROOT
from support.sample_reports import NOW, alarm, clearing, oscillation, report, status

from consumers.monitor.announcing import announcements
from consumers.monitor.csv_log import csv_writer
from consumers.monitor.records import ChangedRecords, json_writer, text_writer
from consumers.monitor.screen import Screen
from consumers.status_store import StatusStore

HOSTILE = "[red]a[/b]\x1b[2J\nb"


def store_of(*batch):
    store = StatusStore()
    store.update(batch, True, NOW)
    return store


def screen(store, width=80, height=24, now=NOW, containing=""):
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(Screen(console, "tcp://127.0.0.1:5757").draw(store, store.worst_first(now, containing), now))
    return console.file.getvalue()


def written(writer, *batches, step=1.0):
    """What a writer prints when the monitor gets one of these batches every `step` seconds."""
    store, file = StatusStore(), io.StringIO()
    view = ChangedRecords([writer(file)])
    for index, batch in enumerate(batches):
        store.update(batch, True, now := NOW + step * index)
        view(store, store.worst_first(now), announcements(batch), now)
    return file.getvalue()


def records(*batches, **options):
    return [json.loads(line) for line in written(json_writer, *batches, **options).splitlines()]


def both_views(*batch):
    return screen(store_of(*batch), 120), written(text_writer, batch)


@pytest.mark.parametrize("width", [80, 120, 200])
def test_every_figure_is_whole_however_long_the_name(width):
    name = "substation 電力/" * 15
    shown = screen(store_of(status(name, 1_234_567), report(name, mse=1.5e-7)), width)
    for figure in ("1.130 Hz", "2.0% (1.5 to 2.5%)", "1.50e-07", "3.00e-07", "1,234,567", "0.5/1.5/30", "substation"):
        assert figure in shown
    assert max(map(cell_len, shown.splitlines())) <= width


@pytest.mark.parametrize("height", [12, 24, 60])
def test_two_thousand_streams_fit_the_screen_worst_first_with_a_count_of_the_rest(height):
    store = store_of(*(status(f"feeder{number}", warnings=["drifting"]) for number in range(2000)), alarm("feeder1234"))
    lines = screen(store, height=height).splitlines()
    rows = [line.split()[0] for line in lines if line.startswith("feeder") and ":" not in line]
    assert len(lines) < height
    assert rows[0] == "feeder1234"
    assert f"{2000 - len(set(rows)):,} more not shown" in lines[-1]
    assert "1,999 filtered out" in screen(store, containing="feeder1999")


def test_the_screen_says_what_it_waits_for_and_what_is_stale():
    assert "waiting for a learner" in screen(StatusStore())
    assert "waiting for a producer" in screen(store_of())
    store = store_of(report(), status(pairs=200))
    assert "stale" not in screen(store)
    store.update([], False, NOW + 60)
    shown = screen(store, now=NOW + 60)
    assert "learner stale  predictor stale" in shown
    assert "stale" in next(line for line in shown.splitlines() if line.startswith("pump"))


def test_without_a_predictor_there_are_still_pairs_refusals_warnings_and_latency():
    for shown in both_views(status(pairs=4321, refused=7, warnings=["samples have left the centres"])):
        assert all(part in shown for part in ("4,321", "7 refused", "left the centres", "0.5/1.5/30"))


def test_names_and_messages_stay_text():
    batch = status(HOSTILE, warnings=[HOSTILE]), report(HOSTILE), alarm(HOSTILE, message=HOSTILE)
    for shown in both_views(*batch):
        assert "\x1b" not in shown
        assert shown.count(r"[red]a[/b]\x1b[2J\nb") >= 5
    assert records(batch)[0]["stream"] == HOSTILE


def test_every_view_gives_alarms_then_oscillations_then_the_forecast_then_the_machinery(tmp_path):
    batch = status(pairs=4321), report(), alarm(message="it swings")
    for shown in both_views(*batch):
        places = [shown.index(part) for part in ("it swings", "1.5 to 2.5%", "8.0 times better", "4,321")]
        assert places == sorted(places)
    wanted = ["new_alarms", "oscillations", "mse", "k_mse", "weights", "pairs"]
    assert [name for name in records(batch)[0] if name in wanted] == wanted
    wanted[1] = "oscillation1_damping_low"
    assert [name for name in append_csv(tmp_path / "log.csv", *batch)[0] if name in wanted] == wanted


def test_an_alarm_is_shown_with_its_severity_its_own_time_and_its_id_and_a_forecast_with_its_weights():
    batch = status(), report(), alarm(id="swing-7", severity="critical", time=1_485_363_600.0)
    for shown in (screen(store_of(*batch)), written(text_writer, batch)):
        assert all(part in shown.lower() for part in ("critical", "2017-01-25 17:00:00", "swing-7", "k 75%"))


def test_a_slow_cycle_is_a_period_and_no_oscillation_is_none():
    assert all("period 24.0 h" in shown for shown in both_views(report(oscillations=(oscillation(1 / 86_400),))))
    table, lines = both_views(status(), report(oscillations=()))
    assert "oscillations: none" in lines
    assert ["pump", "live", "none"] in [line.split() for line in table.splitlines()]


def test_a_stream_with_one_line_shows_its_least_damped_oscillation():
    found = oscillation(5.0, 0.2), oscillation(0.7, 0.011), oscillation(1.4, 0.001, harmonic_of=0.7)
    shown = screen(store_of(*(report(f"pump{number}", oscillations=found) for number in range(50))))
    assert "0.7000 Hz" in shown and "5.000 Hz" not in shown and "1.400 Hz" not in shown


def test_a_line_is_written_only_for_news_and_a_clearing_is_no_new_alarm():
    first = status(), status("fan"), alarm(time=12.5, severity="critical")
    lines = records(first, [], [clearing(cleared_time=20.0)], [], step=2)
    assert [(line["stream"], line["health"], line["severity"], line["alarms"]) for line in lines] == [
        ("pump", "live", "critical", 1),
        ("fan", "live", None, 0),
        ("pump", "live", None, 1),
        ("fan", "stale", None, 0),
        ("pump", "stale", None, 1),
    ]
    (raised,), (cleared,) = ([each for line in lines for each in line[key]] for key in ("new_alarms", "cleared_alarms"))
    assert (raised["id"], raised["state"], raised["time"], raised["message"]) == ("a", "active", 12.5, "1.13 Hz")
    assert (cleared["id"], cleared["state"], cleared["cleared_time"]) == ("a", "cleared", 20.0)


def test_an_alarm_of_the_pipeline_is_announced_once_and_active_in_every_record():
    lines = records([status(), status("fan"), alarm("", kind="checkpoint")])
    assert [(len(line["new_alarms"]), line["active_alarms"][0]["kind"]) for line in lines] == [
        (1, "checkpoint"),
        (0, "checkpoint"),
    ]


def test_a_lasting_note_is_said_once_however_its_figures_move_or_it_flickers():
    notes = ["12 of 200 forecasts (6.0%) diverged", "1,013 of 2,449 forecasts (41.4%) diverged", None]
    notes += ["9 of 10 forecasts (9e+01%) diverged", "feeder 1 is flat", "feeder 2 is flat", "x1 drifts", "x2 drifts"]
    batches = [[report(channels=("feeder 1", "feeder 2"), advice=(note,) if note else ())] for note in notes]
    said = [line.partition("note: ")[2] for line in written(text_writer, *batches).splitlines() if "note: " in line]
    assert said == [notes[0], *notes[4:]]
    assert written(text_writer, *batches[:3], [report()], batches[0], step=400).count("note: ") == 2


def test_the_manual_names_every_json_field():
    manual = (ROOT / "docs" / "monitoring.md").read_text()
    assert [name for name in records([status()])[0] if f"`{name}`" not in manual] == []


def append_csv(path, *batch):
    store = store_of(*batch)
    with csv_writer(path) as writer:
        ChangedRecords([writer])(store, store.worst_first(NOW), announcements(batch), NOW)
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_csv_is_appended_to_under_one_header(tmp_path):
    append_csv(tmp_path / "log.csv", status())
    first, second = append_csv(tmp_path / "log.csv", status(), report())
    assert (first["mse"], first["time"]) == ("", "2027-01-15T08:00:00.000+00:00")
    assert (second["mse"], second["mode1_growth_rate"], second["forecast_latency_ms_p99"]) == ("0.25", "-0.07", "15.0")


@pytest.mark.parametrize(
    ("name", "cell"),
    [("=1+1", "'=1+1"), (" @x", "' @x"), ("-2", "'-2"), ("\t=1", r"\t=1"), ("a;+1", "a;'+1"), ('a,"b"', 'a,"b"')],
)
def test_no_name_becomes_a_formula(tmp_path, name, cell):
    assert append_csv(tmp_path / "log.csv", status(name))[0]["stream"] == cell


def test_csv_leaves_somebody_elses_file_alone(tmp_path):
    (path := tmp_path / "plant.csv").write_text("time,flow\n0,1\n")
    with pytest.raises(ValueError, match="not a monitor's CSV"):
        append_csv(path, status())
    assert path.read_text() == "time,flow\n0,1\n"


def test_a_file_of_the_first_release_is_continued_in_its_own_columns(tmp_path):
    modes = ("frequency_hz", "growth_rate", "damping_ratio", "amplitude", "residual")
    header = [
        "time,stream,health,learner,predictor,pairs,rate,refused,dropped,lost,horizon,scored,diverged,mse",
        "persistence_mse,relative_error,coverage,spectral_radius",
        *(f"mode{number}_{name}" for number in (1, 2, 3) for name in modes),
        *(f"{name}latency_ms_{level}" for name in ("", "forecast_") for level in ("p50", "p99", "max")),
        "alarms,new_alarms,notes",
    ]
    (path := tmp_path / "log.csv").write_text(",".join(header) + "\r\n")
    (row,) = append_csv(path, status(), report(), alarm())
    assert (",".join(row), row["mse"], row["alarms"]) == (",".join(header), "0.25", "1")
