"""The lines of the grid demo."""

import numpy as np
import pytest
from support.sample_reports import oscillation, sample_report

from consumers.dashboard.reference import load_references
from koopstream.text import json_line
from pipeline.demo.narration import Narration
from producers.simulators.grid import Grid


def test_a_line_puts_the_estimate_and_the_truth_where_the_scale_says():
    narration = Narration()
    found = (oscillation(1.2, 0.01), oscillation(0.65, 0.05, damping_interval=(0.04, 0.10)))
    (line,) = narration.follow(sample_report(pairs=1000, recent_oscillations=found), [])
    scale = narration.opening()[-1]
    assert line.split()[:7] == ["100", "s", "8.0%", "5.0%", "4.0", "to", "10.0%"]
    assert (line.rindex("o"), len(line) - 1) == (scale.index("5%"), scale.index("10%"))
    assert line.rindex("o") < line.index("T") < len(line)
    assert narration.follow(sample_report(pairs=1001, recent_oscillations=found), []) == []
    assert "3.0 percentage points" in narration.verdict()[0]


def test_a_mode_that_was_not_found_gets_no_estimate():
    narration = Narration()
    narration.follow(sample_report(pairs=8000, recent_oscillations=(oscillation(1.2, 0.01),)), [])
    (comparison,) = narration.comparisons
    assert (comparison.true, comparison.estimate, narration.verdict()) == (0.01, None, [])


def test_the_dashboard_is_given_the_truth_of_every_period(tmp_path):
    (tmp_path / "truth.json").write_text(json_line({"grid": Narration().reference()}))
    times = np.linspace(0, 5 * Grid().period, 777)
    frequency, damping = load_references(tmp_path / "truth.json")["grid"].at(times)
    assert damping == pytest.approx(Grid().true_damping(times))
    assert frequency == pytest.approx(Grid().true_frequency(times), rel=1e-3)
