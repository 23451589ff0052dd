"""`--rate`, on a clock that the test winds."""

import numpy as np
import pytest

from producers import pacing


class Clock:
    """Stands in for the time module and the stop event. Each sleep runs 3 ms over."""

    now, stopped = 100.0, False

    def monotonic(self):
        return self.now

    time = monotonic

    def wait(self, seconds):
        self.now += seconds + 0.003

    def is_set(self):
        return self.stopped


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(pacing, "time", clock := Clock())
    return clock


@pytest.mark.parametrize("rate", [7, 100, 5000])
def test_row_n_is_due_at_n_over_the_rate_whatever_was_late_before(clock, rate):
    pace, sent = pacing.Pace(rate, clock), []
    for block in np.array_split(np.arange(20_000.0)[:, None], 37):
        for rows, due in pace.pieces(block):
            assert due == pytest.approx(100 + rows[0, 0] / rate, abs=1e-9)
            assert clock.now >= 100 + rows[-1, 0] / rate - 1e-9
            clock.now += 1.0 * (len(sent) == 0)  # a learner that holds it up once
            sent += rows[:, 0].tolist()
    assert sent == list(range(20_000))
    assert clock.now == pytest.approx(100 + 19_999 / rate, abs=0.004)


def test_flat_out_never_sleeps_and_a_stop_ends_it(clock):
    pieces = pacing.Pace(None, clock).pieces(np.zeros((1000, 1)))
    assert [next(pieces)[1] for _ in range(3)] == [100.0] * 3
    clock.stopped = True
    assert list(pieces) == []
