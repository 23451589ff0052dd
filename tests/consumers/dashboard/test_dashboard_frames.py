import base64
import itertools
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import sample_reports
from support.sample_reports import alarm, clearing, oscillation

from consumers.dashboard import history, pictures
from consumers.dashboard.frames import MOST_LISTED, FrameBuilder
from consumers.report import ReportedForecast, ReportedMode, ReportedScores
from koopstream.text import json_line
from koopstream.wire.events import Status

NOW = 1_000_000.0


def sent(frames, now=NOW):
    return json.loads(json_line(frames.frame(now)))


def unpacked(packed):
    shape = [int(length) for length in packed["shape"].split(",")]
    return np.frombuffer(base64.b64decode(packed["bdata"]), "<f4").reshape(shape)


def test_a_part_is_sent_again_only_when_it_has_changed(backend, hear, report):
    hear(Status("pump", pairs=10), report("pump"), now=NOW)
    frames, analysis = FrameBuilder(backend, {}), ("spectrum", "horizon", "oscillations", "trend")
    assert set(sent(frames)) == {"overview", "summary", "signals", "history", *analysis}
    assert sent(frames, NOW + 0.1) == {}
    hear(report("pump", [[5, 6]]), report("pump", [[7, 8]]), now=NOW + 0.15)
    assert sent(frames, NOW + 0.2)["signals"]["measured"] == [[7], [8]]
    assert set(sent(frames, NOW + 0.6)) == {"overview", "summary", *analysis}
    assert set(sent(frames, NOW + 1.2)) == {"overview", "summary"}


def test_a_stream_without_a_report_clears_the_panels(backend, hear):
    hear(Status("pump", pairs=3, provisional=True, warmup=200), now=NOW)
    frame = sent(FrameBuilder(backend, {}))
    assert (frame["signals"], frame["spectrum"], frame["summary"]["predictor"]) == (None, None, "absent")
    assert frame["summary"]["condition"] == "warming up"


def test_the_first_choice_stays_when_another_stream_gets_worse(backend, hear):
    hear(Status("a", pairs=1), Status("b", pairs=1), now=NOW)
    frames = FrameBuilder(backend, {})
    sent(frames)
    hear(Status("b", pairs=2, refused=1), now=NOW + 2)
    overview = sent(frames, NOW + 2)["overview"]
    assert ([row["name"] for row in overview["streams"]], overview["chosen"]) == (["b", "a"], "a")


def test_of_two_thousand_streams_the_worst_are_listed_and_the_filter_finds_the_rest(backend, hear):
    hear(*(Status(f"Feeder-{index:04}", pairs=5) for index in range(2000)), now=NOW)
    hear(Status("Feeder-1500", pairs=6, idle=60), alarm("Feeder-1999"), now=NOW)

    def listed(words):
        overview = sent(FrameBuilder(backend, {"filter": words}))["overview"]
        return overview["matched"], [(row["name"], row["condition"]) for row in overview["streams"]]

    matched, rows = listed("")
    assert (matched, len(rows)) == (2000, MOST_LISTED)
    assert rows[:3] == [("Feeder-1999", "alarm"), ("Feeder-1500", "stale"), ("Feeder-0000", "live")]
    assert listed("feeder-1234") == (1, [("Feeder-1234", "live")])
    assert listed("STALE feeder") == (1, [("Feeder-1500", "stale")])
    assert listed("pump") == (0, [])


@pytest.mark.parametrize(
    ("asked", "picks"), [("9,0,3", [9, 0, 3]), ("9,0,10", [1, 4, 7]), ("-1,x,²", [1, 4, 7]), ("9" * 5000, [1, 4, 7])]
)
def test_channels_are_picked_with_the_units_of_their_place_in_the_stream(backend, hear, report, asked, picks):
    units = [f"u{position}" for position in range(11)]
    hear(Status("pump", units=units), report("pump", [range(10)], positions=tuple(range(1, 11))), now=NOW)
    signals = sent(FrameBuilder(backend, {"picks": asked}))["signals"]
    assert (signals["measured"], signals["units"]) == ([[pick] for pick in picks], units[1:])


def test_a_heat_map_is_thinned_and_each_cell_stands_at_its_own_time(backend, hear, report):
    def wave(steps):
        return np.sin(0.05 * np.asarray(steps)[:, None] + 0.1 * np.arange(200))

    forecast = ReportedForecast(wave(range(1, 51)))
    hear(report("field", wave(range(-199, 1)), horizon=50, forecast=forecast), now=NOW)
    field = sent(FrameBuilder(backend, {}))["signals"]["field"]
    cells = unpacked(field["cells"])
    steps = field["first"] + field["stride"] * np.arange(cells.shape[1])
    assert cells.size <= pictures.MOST_CELLS and steps[0] < -195 and steps[-1] > 45
    np.testing.assert_allclose(cells, wave(steps).T, atol=1e-6)


def test_sensors_at_levels_of_their_own_are_scaled_unless_the_reader_says_no(backend, hear, report):
    recent = np.array([115.0, 230, 345, 500, 765]) + np.outer([1, -1, 1, -1], [0.1, 2, 3, 0.01, 0])
    hear(report("grid", recent), now=NOW)
    scaled, plain = (
        unpacked(sent(FrameBuilder(backend, query))["signals"]["field"]["cells"]) for query in ({}, {"scaled": "false"})
    )
    np.testing.assert_allclose(scaled[:, :4], np.outer([1, 1, 1, 1, 0], [1, -1, 1, -1]), atol=1e-6)
    np.testing.assert_allclose(plain[:, :4], recent.T, rtol=1e-6)


def test_a_mode_is_placed_at_its_eigenvalue_with_its_shape_in_degrees(backend, hear, report):
    quarter_turn = ReportedMode(2.5, 10 * math.log(0.5), 0.4, 1.0, np.array([2, -3j]))
    instant = ReportedMode(0.0, -math.inf, 1.0, 0.1, np.array([1, -2 + 0j]))
    hear(report("pump", dt=0.1, modes=(quarter_turn, instant)), now=NOW)
    first, second = sent(FrameBuilder(backend, {}))["spectrum"]["modes"]
    assert first["eigenvalue"] + second["eigenvalue"] == pytest.approx([0, 0.5, 0, 0])
    assert (unpacked(first["sizes"]).tolist(), unpacked(first["phases"]).tolist()) == ([2, 3], [0, -90])
    assert (unpacked(second["sizes"]).tolist(), second["phases"]) == ([1, -2], None)


@pytest.mark.filterwarnings("error")
def test_any_numbers_in_a_report_give_strict_json_of_bounded_size(backend, hear, report):
    ticks = itertools.count()

    @settings(max_examples=60)
    @given(st.data(), st.integers(0, 3), st.sampled_from([1, 6]), st.sampled_from(["true", "false", ""]))
    def check(data, rows, width, scaled):
        def numbers(*shape):
            return data.draw(arrays(float, shape))

        mode = ReportedMode(*numbers(4), numbers(width, 2).view(complex)[:, 0])
        changes = {"steps": np.sort(numbers(2)), "forecast": ReportedForecast(numbers(2, width)), "modes": (mode,)}
        found = oscillation(*numbers(2).tolist(), damping_interval=tuple(numbers(2)), shape=mode.shape, channel="c0")
        changes |= {"oscillations": (found,), "recent_oscillations": (found,), "times": numbers(rows)}
        hear(report("pump", numbers(rows, width), horizon=2, **changes), now=NOW)
        frame = FrameBuilder(backend, {"scaled": scaled, "span": "inf", "sort": "trend"}).frame(NOW + next(ticks))
        assert backend.store.malformed == 0 and frame["signals"] and len(json_line(frame)) < 200_000

    check()


def test_history_keeps_the_newest_points_of_a_stream(backend, hear, report):
    for tick in range(history.MOST_POINTS + 50):
        scores = ReportedScores(mse=float(tick))
        hear(Status("pump", pairs=20 * tick), report("pump", pairs=20 * tick, scores=scores), now=NOW + tick)
    points = sent(FrameBuilder(backend, {}), NOW + tick)["history"]
    assert points["mse"] == list(range(50, history.MOST_POINTS + 50))
    assert set(points["rate"]) == {20}


def test_history_is_bounded_over_all_streams(backend, hear, monkeypatch):
    monkeypatch.setattr(history, "MOST_POINTS_IN_ALL", 100)
    for tick in range(40):
        hear(*(Status(f"s{index}", pairs=tick) for index in range(tick // 2, tick + 1)), now=NOW + tick)
    assert 50 < sum(len(backend.history.of(name)) for name in backend.store.streams) <= 100


def test_a_stream_that_falls_silent_drops_to_no_throughput_and_then_keeps_its_history(backend, hear):
    for tick in range(100):
        hear(*([Status("pump", pairs=7 * tick)] if tick < 4 else []), now=NOW + tick)
    assert sent(FrameBuilder(backend, {}), NOW + 100)["history"]["rate"] == [None, 7, 7, 7, 0]


def rows(backend, now=NOW, **query):
    return sent(FrameBuilder(backend, {"view": "streams", **query}), now)["overview"]["streams"]


def swinging(report, stream, damping, pairs=10, frequency=1.0, **changes):
    found = (oscillation(frequency, damping, channel="c1"),)
    return report(stream, pairs=pairs, dt=0.1, oscillations=found, recent_oscillations=found, **changes)


def test_the_table_sorts_by_each_column_and_streams_without_the_figure_come_last(backend, hear, report):
    for name, frequency, damping, error in (("a", 2.0, 0.05, 0.5), ("B", 3.0, 0.01, 0.9), ("c", 1.0, 0.09, 0.1)):
        hear(swinging(report, name, damping, frequency=frequency, scores=ReportedScores(relative_error=error)), now=NOW)
    hear(Status("d", pairs=1), now=NOW)
    expected = {"name": "aBcd", "-name": "dcBa", "damping": "Bacd", "-damping": "caBd", "frequency": "caBd"}
    for sort, order in (expected | {"-forecast": "Bacd"}).items():
        assert "".join(row["name"] for row in rows(backend, sort=sort)) == order


def test_every_stream_is_on_some_page_of_the_table(backend, hear):
    names = [f"s{index:03}" for index in range(250)]
    hear(*(Status(name, pairs=1) for name in names), now=NOW)
    pages = [[row["name"] for row in rows(backend, sort="name", page=str(page))] for page in (0, 1, 2, 99)]
    assert pages == [names[:100], names[100:200], names[200:], names[200:]]


def test_a_row_gives_the_weakest_oscillation_and_its_trend(backend, hear, report):
    for tick in range(20):
        courses = {"falls": 0.08 if tick < 15 else 0.02, "holds": 0.08 + 0.002 * (-1) ** tick, "rises": 0.01 * tick}
        hear(*(swinging(report, name, damping, 10 * tick + 1) for name, damping in courses.items()), now=NOW)
    found = [
        (row["name"], row["trend"]["direction"], row["oscillation"]["damping"]) for row in rows(backend, sort="trend")
    ]
    assert found == [("falls", "falling", 0.02), ("holds", "steady", 0.078), ("rises", "rising", 0.19)]


def test_the_forecast_is_compared_with_persistence_by_the_scaled_error(backend, hear, report):
    hear(report("pump", scores=ReportedScores(mse=1000.0, persistence_mse=1100.0, relative_error=1 / 9)), now=NOW)
    frame = sent(FrameBuilder(backend, {}))
    assert frame["summary"]["against_persistence"] == "9.0 times better"
    assert frame["overview"]["streams"][0]["against_persistence"] == "9.0 times better"


def test_every_view_shows_the_most_severe_active_alarm_for_as_long_as_it_lasts(backend, hear):
    growing = alarm(id="1", message="it grows", severity="critical", raised=NOW)
    hear(Status("pump", pairs=1), growing, alarm(id="2", kind="sensor", message="x is stuck", raised=NOW + 5), now=NOW)

    def shown(now):
        summary, (row,) = sent(FrameBuilder(backend, {}), now)["summary"], rows(backend, now)
        first = sent(FrameBuilder(backend, {"view": "streams"}), now)["alarms"]["active"][0]
        assert first == summary["active"][0] and first["message"] in summary["situation"]
        return summary["severity"], row["severity"], row["alarm"]

    assert shown(NOW + 86_400) == ("critical", "critical", "oscillation")
    hear(clearing(id="1", raised=NOW), now=NOW + 86_401)
    assert shown(NOW + 86_402) == ("warning", "warning", "sensor")


def test_an_alarm_that_only_informs_is_listed_but_puts_no_stream_in_alarm(backend, hear):
    hear(Status("pump", pairs=1), alarm(severity="info"), now=NOW)
    frame = sent(FrameBuilder(backend, {"view": "streams"}))
    assert (frame["overview"]["conditions"], len(frame["alarms"]["active"])) == ({"live": 1}, 1)


def test_the_oscillation_under_alarm_is_chosen_until_the_reader_chooses_another(backend, hear, report):
    found = tuple(oscillation(*each) for each in ((1.0, 0.05), (2.0, 0.02), (3.0, 0.04)))
    hear(report("pump", oscillations=found), now=NOW)

    def chosen(**query):
        return sent(FrameBuilder(backend, query))["oscillations"]["chosen"]

    assert chosen() == 1
    hear(alarm(frequency_hz=2.95), now=NOW)
    assert (chosen(), chosen(frequency="1.01"), chosen(frequency="nonsense")) == (2, 0, 2)


def test_inputs_and_readings_that_were_set_aside_are_drawn_at_the_samples_own_times(backend, hear):
    hear(sample_reports.report(), now=NOW)
    signals = sent(FrameBuilder(backend, {}))["signals"]
    assert (signals["clock"], signals["times"][-1]) == ("date", sample_reports.NOW)
    assert (signals["inputs"]["names"], signals["inputs"]["measured"]) == (["u"], [[0, 0, 0, 0]])
    assert signals["set_aside"] == [{"row": 1, "strip": 0, "value": -9999}]


def test_of_many_channels_the_one_under_alarm_is_drawn_first(backend, hear, report):
    hear(report("pump", [range(10)]), alarm(channel="c8"), now=NOW)
    assert sent(FrameBuilder(backend, {}))["signals"]["picks"] == [8, 1, 4]


def test_a_dead_channel_leaves_the_rest_of_the_heat_map_in_colour(backend, hear, report):
    recent = np.outer([1, -1, 1, -1], [1, 2, 3, 4, np.nan])
    hear(report("pump", recent), now=NOW)
    assert sent(FrameBuilder(backend, {}))["signals"]["field"]["range"] == [-4, 4]


def test_the_oscillation_that_is_shown_gives_way_only_to_one_that_is_clearly_weaker(backend, hear, report):
    frames, shown = FrameBuilder(backend, {}), []
    for tick, second in enumerate((0.09, 0.075, 0.05, 0.085)):
        found = (oscillation(1.0, 0.08), oscillation(2.0, second))
        hear(report("pump", oscillations=found, recent_oscillations=found), now=NOW + tick)
        shown.append(sent(frames, NOW + tick)["oscillations"]["chosen"])
    assert shown == [0, 0, 1, 1]


def test_the_sentence_and_the_list_give_the_same_recent_damping(backend, hear, report):
    recovered = {"oscillations": (oscillation(1.0, 0.022),), "recent_oscillations": (oscillation(1.02, 0.084),)}
    hear(report("pump", dt=0.1, **recovered), now=NOW)
    frame = sent(FrameBuilder(backend, {}))
    (found,) = frame["oscillations"]["found"]
    assert "damping 8.4%" in frame["summary"]["situation"]
    assert (found["frequency"], found["damping"], found["overall_damping"]) == (1.0, 0.084, 0.022)
