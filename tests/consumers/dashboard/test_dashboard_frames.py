import base64
import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from consumers.dashboard import history, pictures
from consumers.dashboard.frames import MOST_LISTED, Viewer
from consumers.report import AlarmReport, ReportedForecast, ReportedMode, ReportedScores
from koopstream.text import json_line
from koopstream.wire.events import Alarm, Status

NOW = 1_000_000.0


def sent(viewer, now=NOW):
    return json.loads(json_line(viewer.frame(now)))


def unpacked(packed):
    shape = [int(length) for length in packed["shape"].split(",")]
    return np.frombuffer(base64.b64decode(packed["bdata"]), "<f4").reshape(shape)


def test_a_part_is_sent_again_only_when_it_has_changed(watch, hear, report):
    hear(Status("pump", pairs=10), report("pump"), now=NOW)
    viewer = Viewer(watch, {})
    assert set(sent(viewer)) == {"overview", "summary", "signals", "spectrum", "horizon", "history"}
    assert sent(viewer, NOW + 0.1) == {}
    hear(report("pump", [[5, 6]]), report("pump", [[7, 8]]), now=NOW + 0.15)
    assert sent(viewer, NOW + 0.2)["signals"]["measured"] == [[7], [8]]
    assert set(sent(viewer, NOW + 0.6)) == {"overview", "summary", "spectrum", "horizon"}
    assert set(sent(viewer, NOW + 1.2)) == {"overview", "summary"}


def test_a_stream_without_a_report_clears_the_panels(watch, hear):
    hear(Status("pump", pairs=3, provisional=True, warmup=200), now=NOW)
    frame = sent(Viewer(watch, {}))
    assert (frame["signals"], frame["spectrum"], frame["summary"]["predictor"]) == (None, None, "absent")
    assert frame["summary"]["condition"] == "warming up"


def test_the_first_choice_stays_when_another_stream_gets_worse(watch, hear):
    hear(Status("a", pairs=1), Status("b", pairs=1), now=NOW)
    viewer = Viewer(watch, {})
    sent(viewer)
    hear(Status("b", pairs=2, refused=1), now=NOW + 2)
    overview = sent(viewer, NOW + 2)["overview"]
    assert ([row["name"] for row in overview["streams"]], overview["chosen"]) == (["b", "a"], "a")


def test_of_two_thousand_streams_the_worst_are_listed_and_the_filter_finds_the_rest(watch, hear):
    hear(*(Status(f"Feeder-{index:04}", pairs=5) for index in range(2000)), now=NOW)
    alarm = AlarmReport("oscillation", "1.1 Hz", 5, NOW).to_body()
    hear(Status("Feeder-1500", pairs=6, idle=60), Alarm("Feeder-1999", "1", alarm), now=NOW)

    def listed(words):
        overview = sent(Viewer(watch, {"filter": words}))["overview"]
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
def test_channels_are_picked_with_the_units_of_their_place_in_the_stream(watch, hear, report, asked, picks):
    units = [f"u{position}" for position in range(11)]
    hear(Status("pump", units=units), report("pump", [range(10)], positions=tuple(range(1, 11))), now=NOW)
    signals = sent(Viewer(watch, {"picks": asked}))["signals"]
    assert (signals["measured"], signals["units"]) == ([[pick] for pick in picks], units[1:])


def test_a_heat_map_is_thinned_and_each_cell_stands_at_its_own_time(watch, hear, report):
    def wave(steps):
        return np.sin(0.05 * np.asarray(steps)[:, None] + 0.1 * np.arange(200))

    forecast = ReportedForecast(wave(range(1, 51)))
    hear(report("field", wave(range(-199, 1)), horizon=50, forecast=forecast), now=NOW)
    field = sent(Viewer(watch, {}))["signals"]["field"]
    cells = unpacked(field["cells"])
    steps = field["first"] + field["stride"] * np.arange(cells.shape[1])
    assert cells.size <= pictures.MOST_CELLS and steps[0] < -195 and steps[-1] > 45
    np.testing.assert_allclose(cells, wave(steps).T, atol=1e-6)


def test_sensors_at_levels_of_their_own_are_scaled_unless_the_reader_says_no(watch, hear, report):
    recent = np.array([115.0, 230, 345, 500, 765]) + np.outer([1, -1, 1, -1], [0.1, 2, 3, 0.01, 0])
    hear(report("grid", recent), now=NOW)
    scaled, plain = (
        unpacked(sent(Viewer(watch, query))["signals"]["field"]["cells"]) for query in ({}, {"scaled": "false"})
    )
    np.testing.assert_allclose(scaled[:, :4], np.outer([1, 1, 1, 1, 0], [1, -1, 1, -1]), atol=1e-6)
    np.testing.assert_allclose(plain[:, :4], recent.T, rtol=1e-6)


def test_a_mode_is_placed_at_its_eigenvalue_with_its_shape_in_degrees(watch, hear, report):
    quarter_turn = ReportedMode(2.5, 10 * math.log(0.5), 0.4, 1.0, np.array([2, -3j]))
    instant = ReportedMode(0.0, -math.inf, 1.0, 0.1, np.array([1, -2 + 0j]))
    hear(report("pump", dt=0.1, modes=(quarter_turn, instant)), now=NOW)
    first, second = sent(Viewer(watch, {}))["spectrum"]["modes"]
    assert first["eigenvalue"] + second["eigenvalue"] == pytest.approx([0, 0.5, 0, 0])
    assert (unpacked(first["sizes"]).tolist(), unpacked(first["phases"]).tolist()) == ([2, 3], [0, -90])
    assert (unpacked(second["sizes"]).tolist(), second["phases"]) == ([1, -2], None)


@pytest.mark.filterwarnings("error")
def test_any_numbers_in_a_report_give_strict_json_of_bounded_size(watch, hear, report):
    @settings(max_examples=60)
    @given(st.data(), st.integers(0, 3), st.sampled_from([1, 6]), st.sampled_from(["true", "false", ""]))
    def check(data, rows, width, scaled):
        def numbers(*shape):
            return data.draw(arrays(float, shape))

        mode = ReportedMode(*numbers(4), numbers(width, 2).view(complex)[:, 0])
        changes = {"steps": np.sort(numbers(2)), "forecast": ReportedForecast(numbers(2, width)), "modes": (mode,)}
        hear(report("pump", numbers(rows, width), horizon=2, **changes), now=NOW)
        frame = Viewer(watch, {"scaled": scaled}).frame(NOW)
        assert watch.store.malformed == 0 and frame["signals"] and len(json_line(frame)) < 200_000

    check()


def test_history_keeps_the_newest_points_of_a_stream(watch, hear, report):
    for tick in range(history.MOST_POINTS + 50):
        scores = ReportedScores(mse=float(tick))
        hear(Status("pump", pairs=20 * tick), report("pump", pairs=20 * tick, scores=scores), now=NOW + tick)
    points = sent(Viewer(watch, {}), NOW + tick)["history"]
    assert points["mse"] == list(range(50, history.MOST_POINTS + 50))
    assert set(points["rate"]) == {20}


def test_history_is_bounded_over_all_streams(watch, hear, monkeypatch):
    monkeypatch.setattr(history, "MOST_POINTS_IN_ALL", 100)
    for tick in range(40):
        hear(*(Status(f"s{index}", pairs=tick) for index in range(tick // 2, tick + 1)), now=NOW + tick)
    assert 50 < sum(len(watch.history.of(name)) for name in watch.store.streams) <= 100


def test_a_stream_that_falls_silent_drops_to_no_throughput_and_then_keeps_its_history(watch, hear):
    for tick in range(100):
        hear(*([Status("pump", pairs=7 * tick)] if tick < 4 else []), now=NOW + tick)
    assert sent(Viewer(watch, {}), NOW + 100)["history"]["rate"] == [None, 7, 7, 7, 0]
