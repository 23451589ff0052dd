import copy
import itertools
import pickle

import numpy as np
import pytest
from support.resonances import mode, resonance, track, tracker_for

from koopstream.errors import InputError
from koopstream.ingest.block import Block


def eventful(columns):
    """A fall in damping and a recovery, with missing values, a break and a few lost rows."""
    random = np.random.default_rng(0)
    swing = mode(random, 0.1, [(0.1, 1500), (0.004, 1500), (0.1, 2000)])
    values = np.outer(swing, random.normal(size=(columns, 2)) @ [1, 1j]).real + 0.2 * random.normal(
        size=(5000, columns)
    )
    if columns == 4:
        values[:, 1] = random.normal(size=5000)  # the input
    values[random.random(values.shape) < 0.01] = np.nan
    starts = np.isin(np.arange(5000), [0, 700, 2500])
    return Block(values, starts, np.arange(5000.0) + 3 * (np.arange(5000) >= 2500))


def summary(tracker):
    return [(o.frequency_hz, *o.damping_interval, o.amplitude) for o in tracker.oscillations() + tracker.recent()]


@pytest.mark.parametrize(("columns", "inputs"), [(1, ()), (4, (1,)), (12, ())])
def test_cutting_asking_and_restoring_change_nothing(columns, inputs):
    block, whole = eventful(columns), tracker_for(columns, inputs=inputs, dt=1.0)
    expected = whole.update(block)
    tracker, alarms = tracker_for(columns, inputs=inputs, dt=1.0), []
    cuts = np.unique([0, 1, 2, 5000, *np.random.default_rng(1).integers(5000, size=60)])
    for turn, (first, last) in enumerate(itertools.pairwise(cuts)):
        alarms += tracker.update(block[first:last])
        if turn % 6 == 0:
            summary(tracker)
            state, tracker = copy.deepcopy(tracker.state()), tracker_for(columns, inputs=inputs, dt=1.0)
            tracker.restore(state)
    assert expected and [(a.id, a.state, a.message) for a in alarms] == [(a.id, a.state, a.message) for a in expected]
    assert np.array(summary(tracker)) == pytest.approx(np.array(summary(whole)), rel=1e-6)


def test_a_sketched_field_does_not_depend_on_the_cuts_either():
    block = Block.of(resonance(0, 0.1, 0.05, 400, np.exp(1j * np.arange(300))))
    tracker = tracker_for(300)
    for first in range(0, 400, 77):
        tracker.update(block[first : first + 77])
        state, tracker = copy.deepcopy(tracker.state()), tracker_for(300)
        tracker.restore(state)
    assert summary(tracker)
    assert np.array(summary(tracker)) == pytest.approx(np.array(summary(track(block.values)[0])), rel=1e-6)


def test_the_order_of_two_equal_modes_does_not_flicker():
    rows = resonance(1, 0.05, 0.05, 16_000, (1, 0)) + resonance(2, 0.13, 0.05, 16_000, (0, 1))
    tracker, _ = track(rows[:4000])
    leaders = []
    for first in range(4000, 16_000, 400):
        tracker.update(Block.of(rows[first : first + 400]))
        leaders.append(tracker.oscillations()[0].channel)
    assert sum(one != other for one, other in itertools.pairwise(leaders)) <= 3


def test_the_state_grows_only_by_an_octave_when_the_rows_double():
    rows = np.random.default_rng(0).normal(size=(1 << 17, 4))
    tracker, _ = track(rows[: 1 << 16])
    before = len(pickle.dumps(tracker.state()))
    tracker.update(Block.of(rows[1 << 16 :]))
    assert len(pickle.dumps(tracker.state())) - before < 150_000


@pytest.mark.parametrize("rows", [0, 1, 5, 20])
def test_too_few_rows_give_nothing(rows):
    tracker = tracker_for(2)
    assert tracker.update(Block.of(np.random.default_rng(0).normal(size=(rows, 2)))) == []
    assert tracker.oscillations() == tracker.recent() == []
    assert len(tracker.spectrum()[0]) == len(tracker.spectrum()[1])


@pytest.mark.parametrize("scale", [1e-60, 1e90])
@pytest.mark.filterwarnings("error")
def test_the_units_do_not_matter(scale):
    rows = resonance(0, 0.1, 0.01, 2500, (1, 1j))
    (plain, alarms), (scaled, scaled_alarms) = track(rows), track(scale * rows)
    assert scaled.oscillations()[0].damping_ratio == pytest.approx(plain.oscillations()[0].damping_ratio)
    assert [alarm.id for alarm in scaled_alarms] == [alarm.id for alarm in alarms]


def test_a_state_of_a_later_format_is_refused():
    with pytest.raises(InputError, match="format 99"):
        tracker_for(1).restore(tracker_for(1).state() | {"version": 99})
