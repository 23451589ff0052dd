import io
import json
import math
from contextlib import suppress
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console
from support.paths import ROOT
from support.sample_reports import NOW, clearing, sample_excerpt, sample_report, status

from consumers import report as bodies
from consumers import wording
from consumers.monitor.announcing import announcements
from consumers.monitor.records import ChangedRecords, json_writer, text_writer
from consumers.monitor.screen import Screen
from consumers.monitor.webhook import payload
from consumers.report import Excerpt, Report
from consumers.status_store import StatusStore
from koopstream.errors import InputError
from koopstream.wire import codec, events
from koopstream.wire.alarms import AlarmBody


def over_the_wire(body):
    return codec.unpack(codec.pack(body))


def test_a_report_survives_the_wire():
    got = Report.from_body(over_the_wire(sample_report().to_body()))
    assert (got.channels, got.positions, got.breaks, got.scores.mse) == (("x", "y"), (0, 2), (2,), 0.25)
    assert got.forecast.upper.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert got.modes[0].shape.tolist() == [1, 1j]
    assert got.spectral_radius == pytest.approx(0.5)
    assert (got.oscillations[0].damping_interval, got.set_aside[0].value) == ((0.015, 0.025), -9999)
    np.testing.assert_array_equal(Excerpt.from_body(over_the_wire(sample_excerpt().to_body())).times[60], NOW)


def test_another_language_may_send_lists_floats_for_counts_and_fields_of_its_own():
    body = {"epoch": 1.8e12, "pairs": 7, "model_pairs": 7, "horizon": 1, "steps": [1], "channels": ["x"]}
    body |= {"positions": [0], "outputs": 1, "recent": [[2]], "scores": {}, "eigenvalues": [[0, -1]], "colour": "red"}
    got = Report.from_body(body)
    assert (got.epoch, got.eigenvalues.tolist(), got.forecast) == (1_800_000_000_000, [-1j], None)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"pairs": -1}, "pairs"),
        ({"pairs": math.inf}, "pairs"),
        ({"pairs": None}, "pairs' is missing"),
        ({"channels": "xy"}, "channels"),
        ({"channels": [b"x", b"y"]}, "channels"),
        ({"recent": np.ones((4, 3))}, "recent"),
        ({"recent": np.ones((60_000, 2))}, "recent"),
        ({"breaks": [4]}, "breaks"),
        ({"eigenvalues": np.ones(3)}, "eigenvalues"),
        ({"forecast": {"values": np.ones((2, 2))}}, "values"),
        ({"forecast": {"values": np.ones((3, 2)), "lower": np.ones((3, 2))}}, "both ends"),
        ({"scores": {"mse": "small"}}, "scores.mse"),
        ({"dt": 0}, "dt"),
        ({"times": np.ones(5)}, "times"),
        ({"set_aside": [{"row": 4, "channel": "x", "value": 1}]}, "set_aside"),
        ({"spectrum": {"frequencies_hz": [1, 2], "density": [1]}}, "frequencies_hz"),
    ],
)
def test_a_malformed_report_is_refused_by_the_name_of_its_fault(change, named):
    with pytest.raises(ValueError, match=named):
        Report.from_body(sample_report().to_body() | change)


def places(body):
    """Every (container, key) in a body."""
    for key, value in body.items() if isinstance(body, dict) else enumerate(body):
        yield body, key
        if isinstance(value, dict | list):
            yield from places(value)


EXTREMES = st.sampled_from([math.nan, math.inf, -math.inf, 1e308, -1e308, 5e-324, 0, -1, 2**53, 2**64 - 1])
ANYTHING = EXTREMES | st.recursive(
    st.none() | st.booleans() | st.floats() | st.text(max_size=5) | st.binary(max_size=3) | EXTREMES,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)


@settings(max_examples=300)
@given(st.data())
def test_any_value_in_any_field_is_refused_or_shown(data):
    given = [sample_report().to_body(), clearing(time=1.0, cleared_time=2.0).body.to_body()]
    container, key = data.draw(st.sampled_from([place for body in given for place in places(body)]))
    if isinstance(container[key], np.ndarray) and data.draw(st.booleans()):
        container[key] = np.full_like(container[key], data.draw(EXTREMES))
    else:
        container[key] = data.draw(ANYTHING)
    store, lines, console = StatusStore(), io.StringIO(), Console(file=io.StringIO(), width=80)
    batch = [status(), events.Report("pump", given[0])]
    with suppress(InputError):
        batch.append(events.AlarmState("pump", "a", AlarmBody.from_body(given[1]), ("active", "cleared")))
    store.update(batch, True, NOW)
    assert wording.situation(store.streams["pump"], NOW)
    assert all(json.loads(payload(each), parse_constant=pytest.fail)["text"] for each in announcements(batch))
    streams = store.worst_first(NOW)
    console.print(Screen(console, "here").draw(store, streams, NOW))
    ChangedRecords([json_writer(lines), text_writer(io.StringIO())])(store, streams, announcements(batch), NOW)
    assert json.loads(lines.getvalue(), parse_constant=pytest.fail)["stream"] == "pump"


@pytest.mark.parametrize("kind", [AlarmBody, *filter(is_dataclass, vars(bodies).values())])
def test_the_manual_names_every_field(kind):
    manual = (ROOT / "docs" / "reports.md").read_text()
    assert [field.name for field in fields(kind) if f"`{field.name}`" not in manual] == []
