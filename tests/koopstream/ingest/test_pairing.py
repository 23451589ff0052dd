"""From samples and pairs to spans."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from koopstream.ingest.pairing import Pairing

breaks = st.lists(st.booleans(), max_size=25).map(lambda flags: np.array(flags, dtype=bool))
cuts = st.lists(st.integers(0, 25), max_size=6).map(sorted)
delays = st.integers(1, 4)


@given(breaks, cuts, delays)
def test_spans_are_the_unbroken_runs_of_samples_however_they_are_cut(starts, cuts, delays):
    samples, pairing = np.arange(len(starts), dtype=float)[:, None], Pairing(delays, 1)
    blocks = zip(np.split(samples, cuts), np.split(starts, cuts), strict=True)
    found = np.concatenate([pairing.from_samples(*block) for block in blocks])
    ends = [end for end in range(delays, len(starts)) if not starts[end - delays + 1 : end + 1].any()]
    assert found[:, :, 0].tolist() == [list(range(end - delays, end + 1)) for end in ends]


@given(breaks, cuts, delays)
def test_pairs_give_a_history_only_where_each_x_is_the_y_before(jumps, cuts, delays):
    after = np.cumsum(1.0 + jumps)
    pairs, pairing = np.stack([after - 1, after], axis=1)[:, :, None], Pairing(delays, 1)
    found = np.concatenate([pairing.from_pairs(block) for block in np.split(pairs, cuts)])
    ends = [after[end] for end in range(delays - 1, len(jumps)) if not jumps[end - delays + 2 : end + 1].any()]
    assert found[:, :, 0].tolist() == [np.arange(end - delays, end + 1).tolist() for end in ends]


def test_an_interruption_parts_two_blocks():
    pairing = Pairing(1, 1)
    pairing.from_samples(np.array([[1.0]]))
    pairing.interrupt()
    assert pairing.from_samples(np.array([[2.0], [3.0]])).tolist() == [[[2.0], [3.0]]]
