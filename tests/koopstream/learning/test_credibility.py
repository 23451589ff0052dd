"""K is doubted where the data cannot give it, and only there."""

import numpy as np
import pytest
from scipy.signal import chirp, lfilter
from support.plants import learned, noisy

from koopstream.learning.credibility import doubts

TIMES = np.arange(2000)
WHITE = np.random.default_rng(1).normal(size=(3, 2000))
RESONANT, SLOW, QUICK = ([0, 1, 0.5], [1, -1.6, 0.8]), ([0.2], [1, -0.9]), ([1], [1, -0.3])


def driven(inputs, plant=RESONANT):
    """Rows of (u, y), with 1% of sensor noise."""
    outputs = lfilter(*plant, inputs)
    return np.column_stack([inputs, outputs + 0.01 * outputs.std() * WHITE[1]])


def controlled(dither, same_row=True):
    """Rows of (u, y) for an unstable plant under proportional control, which reads this row or the one before."""
    rows = np.zeros((2000, 2))
    for now in range(1, 2000):
        if not same_row:
            rows[now, 0] = -0.5 * rows[now - 1, 1] + dither * WHITE[0, now]
        rows[now, 1] = 1.02 * rows[now - 1, 1] + 0.3 * rows[now - same_row, 0] + 0.1 * WHITE[1, now]
        if same_row:
            rows[now, 0] = -0.5 * rows[now, 1] + dither * WHITE[0, now]
    return rows


def said(samples, **settings):
    return " ".join(doubts(learned(samples, **{"inputs": [0]} | settings).model()))


every_setting = pytest.mark.parametrize(
    "settings",
    [{"delays": 2}, {"delays": 8}, {"delays": 2, "dictionary": "poly:2"}, {"delays": 2, "raw": True}],
    ids=str,
)


def test_too_few_pairs_are_named_with_the_remedy():
    samples = noisy(0.9, 400)
    assert "too few pairs for 38 features" in said(samples[:80], inputs=[], delays=37)
    assert "longer memory" in said(samples, inputs=[], delays=37, forgetting=0.98)
    assert said(samples, inputs=[], delays=37) == ""


@every_setting
@pytest.mark.parametrize("step", [0.03, 0.3, 2.0])
def test_one_sine_cannot_identify_a_plant(settings, step):
    assert "input x0 cannot identify the plant" in said(driven(np.sin(step * TIMES))[200:], **settings)


def test_inputs_that_are_constant_or_move_together_are_named():
    assert "x0 cannot identify the plant, as it does not vary" in said(driven(np.ones(2000)))
    found = said(np.column_stack([driven(WHITE[0]), 3 - 2 * WHITE[0]]), inputs=[0, 2])
    assert "x2 cannot identify the plant, as it moves in step" in found and "x0" not in found


@every_setting
@pytest.mark.parametrize("dither", [0, 0.01, 0.3])
def test_feedback_within_a_row_names_the_flag_until_it_is_given(settings, dither):
    assert "--no-feedthrough" in said(controlled(dither), **settings)
    remaining = said(controlled(dither), feedthrough=False, **settings)
    assert remaining == "" if dither else "add an independent signal" in remaining


SOUND_INPUTS = {
    "step": 1.0 * (TIMES > 500),
    "noise": WHITE[0],
    "switching": np.sign(WHITE[0, :100]).repeat(20),
    "smooth": lfilter([1], [1, -1.6, 0.7], WHITE[0]),
    "sweep": chirp(TIMES, 0.001, 2000, 0.15),
}


@pytest.mark.parametrize("inputs", SOUND_INPUTS.values(), ids=SOUND_INPUTS)
@pytest.mark.parametrize("plant", [RESONANT, SLOW, QUICK], ids=str)
def test_a_sound_experiment_is_not_doubted(inputs, plant):
    for settings in ({}, {"delays": 2}, {"delays": 12}, {"dictionary": "rbf:10"}, {"forgetting": 0.999}):
        assert said(driven(inputs, plant), **settings) == "", settings


@every_setting
def test_feedback_from_the_row_before_is_not_doubted(settings):
    assert said(controlled(0.1, same_row=False), **settings) == ""


def test_measured_experiments_are_not_doubted(measured):
    tanks = np.loadtxt(measured / "dataBenchmark.csv", delimiter=",", skiprows=1, usecols=(0, 2))
    silverbox = np.loadtxt(measured / "SNLS80mV.csv", delimiter=",", skiprows=40651, usecols=(0, 1), max_rows=5000)
    for samples in (tanks, silverbox):
        assert [said(samples, delays=delays) for delays in (1, 3, 16)] == [""] * 3
