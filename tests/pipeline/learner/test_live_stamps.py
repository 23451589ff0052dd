"""Time stamps at the live learner."""

import numpy as np
import pytest
from support.delivery import assert_learned, noise

ROWS = noise(100)
TIMES = 1.7e9 + 0.02 * np.arange(100)


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize("piece", [1, 7, 100])
def test_no_pair_crosses_a_gap_or_a_step_back_however_the_samples_are_cut(site, dt, piece):
    times = TIMES + 0.02 * (np.arange(100) >= 10) - 5 * (np.arange(100) >= 60)
    with site.learner(publish_interval=0):
        with site.publisher(dt=dt) as publisher:
            for at in range(0, 100, piece):
                publisher.send_samples(ROWS[at : at + piece], times[at : at + piece])
        model = site.model()
    assert model.dt == pytest.approx(0.02)
    assert_learned(model, ROWS[:10], ROWS[10:60], ROWS[60:])


def test_a_producer_that_falls_silent_gets_its_few_stamped_samples_through(site):
    with site.learner(), site.publisher() as publisher:
        for row, time in zip(ROWS[:6], TIMES, strict=False):
            publisher.send_sample(row, time)
        assert_learned(site.model(pairs=5), ROWS[:6])


@pytest.mark.parametrize("settings", [{"raw": True}, {}], ids=["raw", "screened"])
def test_a_flush_after_every_sample_does_not_keep_dt_from_being_found(site, tmp_path, settings):
    with site.learner(state_dir=tmp_path), site.publisher(settings=settings) as publisher:
        for row, time in zip(ROWS[:40], TIMES, strict=False):
            publisher.send_sample(row, time)
            publisher.flush()
        assert publisher.pairs == 39 and site.model().dt == pytest.approx(0.02)


def test_an_episode_break_holds_though_the_stamps_run_on(site):
    with site.learner():
        with site.publisher() as publisher:
            for part in np.split(np.arange(100), [10, 70]):
                publisher.new_episode()
                publisher.send_samples(ROWS[part], TIMES[part])
        assert_learned(site.model(), ROWS[:10], ROWS[10:70], ROWS[70:])


@pytest.mark.parametrize(
    ("dt", "times", "warning"),
    [
        (0.02, 1000 * TIMES, "stamps and dt are in seconds"),
        (None, np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 100)), "too irregular"),
        (None, np.full(100, 5.0), "do not advance"),
        (None, -TIMES, "do not advance"),
    ],
    ids=["milliseconds", "jitter", "stuck", "backwards"],
)
def test_stamps_that_cannot_give_a_sound_model_bring_a_warning(site, caplog, dt, times, warning):
    with site.learner(), site.publisher(dt=dt) as publisher:
        publisher.send_samples(ROWS, times)
        publisher.flush()
    assert warning in caplog.text
