import csv
import io
import json

import pytest
from rich.cells import cell_len
from rich.console import Console
from support.paths import ROOT
from support.sample_reports import NOW, alarm, report, status

from consumers.monitor.records import Changes, csv_writer, json_writer, text_writer
from consumers.monitor.screen import Screen
from consumers.status_store import StatusStore

HOSTILE = "[red]a[/b]\x1b[2J\nb"


def board_of(*batch):
    store = StatusStore()
    store.update(batch, True, NOW)
    return store


def screen(store, width=80, height=24, now=NOW, containing=""):
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(Screen(console, "tcp://127.0.0.1:5757").draw(store, store.worst_first(now, containing), now))
    return console.file.getvalue()


def written(writer, store):
    file = io.StringIO()
    Changes([writer(file)])(store, store.worst_first(NOW), NOW)
    return file.getvalue()


@pytest.mark.parametrize("width", [80, 120, 200])
def test_every_figure_is_whole_however_long_the_name(width):
    name = "substation 電力/" * 15
    shown = screen(board_of(status(name, 1_234_567), report(name, mse=1.5e-7)), width)
    for figure in ("1,234,567", "1.50e-07", "90%", "0.5000", "1.13 Hz 1.0%", "0.5/1.5/30", "2.0/15/120", "substation"):
        assert figure in shown
    assert max(map(cell_len, shown.splitlines())) <= width


@pytest.mark.parametrize("height", [12, 24, 60])
def test_two_thousand_streams_fit_the_screen_worst_first_with_a_count_of_the_rest(height):
    store = board_of(*(status(f"feeder{number}", warnings=["drifting"]) for number in range(2000)), alarm("feeder1234"))
    lines = screen(store, height=height).splitlines()
    rows = [line.split()[0] for line in lines if line.startswith("feeder") and ":" not in line]
    assert len(lines) < height
    assert rows[0] == "feeder1234"
    assert f"{2000 - len(rows):,} more not shown" in lines[-1]
    assert "1,999 filtered out" in screen(store, containing="feeder1999")


def test_the_screen_says_what_it_waits_for_and_what_is_stale():
    assert "waiting for a learner" in screen(StatusStore())
    assert "waiting for a producer" in screen(board_of())
    store = board_of(report(), status(pairs=200))
    assert "stale" not in screen(store)
    store.update([], False, NOW + 60)
    shown = screen(store, now=NOW + 60)
    assert "learner stale  predictor stale" in shown
    assert "\nstale " in shown


def test_without_a_predictor_there_are_still_pairs_refusals_warnings_and_latency():
    store = board_of(status(pairs=4321, refused=7, warnings=["samples have left the centres"]))
    for shown in (screen(store), written(text_writer, store)):
        assert all(part in shown for part in ("4,321", "7 refused", "left the centres", "0.5/1.5/30"))


def test_names_and_messages_stay_text():
    store = board_of(status(HOSTILE, warnings=[HOSTILE]), report(HOSTILE), alarm(HOSTILE, message=HOSTILE))
    for shown in (screen(store, 120), written(text_writer, store)):
        assert "\x1b" not in shown
        assert shown.count(r"[red]a[/b]\x1b[2J\nb") >= 5
    assert json.loads(written(json_writer, store))["stream"] == HOSTILE


def test_a_line_is_written_only_for_news_and_each_alarm_once():
    store, file = board_of(status(), status("fan"), alarm()), io.StringIO()
    changes = Changes([json_writer(file)])
    for seconds, batch in [(0, []), (1, []), (2, [status(pairs=200)]), (6, [])]:
        store.update(batch, True, NOW + seconds)
        changes(store, store.worst_first(NOW), NOW + seconds)
    lines = [json.loads(line) for line in file.getvalue().splitlines()]
    assert [(line["stream"], line["health"], line["alarms"], len(line["new_alarms"])) for line in lines] == [
        ("pump", "live", 1, 1),
        ("fan", "live", 0, 0),
        ("pump", "live", 1, 0),
        ("fan", "stale", 0, 0),
    ]


def test_the_manual_names_every_json_field():
    manual = (ROOT / "docs" / "monitoring.md").read_text()
    assert [name for name in json.loads(written(json_writer, board_of(status()))) if f"`{name}`" not in manual] == []


def append_csv(path, store):
    with csv_writer(path) as writer:
        Changes([writer])(store, store.worst_first(NOW), NOW)
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_csv_is_appended_to_under_one_header(tmp_path):
    append_csv(tmp_path / "log.csv", board_of(status()))
    first, second = append_csv(tmp_path / "log.csv", board_of(status(), report()))
    assert (first["mse"], first["time"]) == ("", "2027-01-15T08:00:00.000+00:00")
    assert (second["mse"], second["mode1_growth_rate"], second["forecast_latency_ms_p99"]) == ("0.25", "-0.07", "15.0")


@pytest.mark.parametrize(
    ("name", "cell"),
    [("=1+1", "'=1+1"), (" @x", "' @x"), ("-2", "'-2"), ("\t=1", r"\t=1"), ("a;+1", "a;'+1"), ('a,"b"', 'a,"b"')],
)
def test_no_name_becomes_a_formula(tmp_path, name, cell):
    assert append_csv(tmp_path / "log.csv", board_of(status(name)))[0]["stream"] == cell


def test_csv_leaves_somebody_elses_file_alone(tmp_path):
    (path := tmp_path / "plant.csv").write_text("time,flow\n0,1\n")
    with pytest.raises(ValueError, match="not a monitor's CSV"):
        append_csv(path, board_of(status()))
    assert path.read_text() == "time,flow\n0,1\n"
