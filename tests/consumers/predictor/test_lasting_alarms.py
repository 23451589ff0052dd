"""Alarms, excerpts and evidence across restarts of the predictor and of the learner."""

import errno
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support.predictor_rig import DT, Rig, samples, status, swing

from consumers.predictor.posted_alarms import PostedAlarms
from koopstream.analysis.alarms import Alarm
from koopstream.learning import archive

# The damping falls at row 1,000 and recovers at row 2,600.
SPELL = swing((1000, 0.1), (1600, 0.003), (1400, 0.1))


def states(rig):
    return [(id, body.state) for id, body in rig.announced]


@pytest.fixture(params=[False, True], ids=["no state folder", "state folder"])
def rig(request, tmp_path):
    return Rig(tmp_path if request.param else None)


def test_an_alarm_is_raised_and_cleared_under_one_id_with_the_samples_round_it():
    rig = Rig()
    rig.send(SPELL, 0, 4000)
    (id, raised), (same, cleared) = rig.announced
    assert (same, raised.state, cleared.state, cleared.message) == (id, "active", "cleared", raised.message)
    assert 1000 * DT < raised.time < 2600 * DT < cleared.cleared_time
    excerpt = rig.excerpts[id]
    assert excerpt.complete and excerpt.times[excerpt.alarm_row] == raised.time == pytest.approx(raised.pairs * DT)
    np.testing.assert_array_equal(excerpt.values, SPELL[max(0, raised.pairs - 2000) : raised.pairs + 1000])


def test_an_alarm_of_a_stream_without_times_is_timed_by_its_rows_even_while_no_pair_is_learned():
    rig = Rig()
    rig.play(status(), samples(0, 1500, values=SPELL[:1500], created=1))
    ((_, raised),) = rig.announced
    assert 1000 * DT < raised.time == pytest.approx(raised.pairs * DT)
    dead = replace(samples(0, 100, values=np.full((100, 2), np.nan), created=1), pairs=1499)
    np.testing.assert_allclose(rig.play(dead).times, DT * np.arange(1300, 1600))


def test_a_late_echo_of_a_raising_does_not_bring_a_cleared_alarm_back():
    alarms, raised = PostedAlarms(), Alarm("sensor", 5, "y is dead", {"channel": "y"}, "sensor:5")
    ((id, body), _), _ = alarms.follow([raised, raised.cleared(9, "y is back")], int)
    alarms.hear(id, body)
    assert alarms.active() == []


def test_an_excerpt_holds_the_rows_so_far_when_its_stream_ends_early():
    rig = Rig()
    rig.send(SPELL, 0, 1500)
    (excerpt,) = rig.excerpts.values()
    assert not excerpt.complete
    np.testing.assert_array_equal(excerpt.values, SPELL[:1500])


def test_a_restart_while_the_cause_lasts_announces_nothing_and_the_alarm_still_clears(rig):
    rig.send(SPELL, 0, 1500)
    (id,) = rig.active()
    rig.restart()
    rig.send(SPELL, 1500, 2600)
    assert states(rig) == [(id, "active")]
    rig.send(SPELL, 2600, 4000)
    assert states(rig) == [(id, "active"), (id, "cleared")]


def test_an_alarm_whose_cause_went_while_the_predictor_was_away_is_cleared(rig):
    rig.send(SPELL, 0, 1500)
    (id,) = rig.active()
    rig.restart()
    rig.send(SPELL, 2900, 4000)
    assert states(rig) == [(id, "active"), (id, "cleared")]


def test_a_dead_sensor_is_announced_once_across_a_restart_and_cleared_when_it_is_back(rig):
    signal = swing((3000, 0.1))
    signal[500:2500, 1] = np.nan
    rig.send(signal, 0, 1500)
    ((id, raised),) = rig.announced
    rig.restart()
    assert rig.send(signal, 1500, 2500).samples >= 1000
    assert (raised.kind, raised.channel, rig.active()) == ("sensor", "y", [id])
    rig.send(signal, 2500, 3000)
    assert states(rig) == [(id, "active"), (id, "cleared")]


def test_a_save_from_before_the_raising_does_not_raise_it_again(tmp_path):
    rig = Rig(tmp_path / "state")
    rig.send(SPELL, 0, 1000)
    shutil.copytree(tmp_path / "state", tmp_path / "old")
    rig.send(SPELL, 1000, 1500)
    rig.state_dir = tmp_path / "old"
    rig.restart()
    rig.send(SPELL, 1500, 2600)
    assert [state for _, state in states(rig)] == ["active"]


def test_a_save_from_before_the_clearing_does_not_hide_a_cause_that_has_returned(tmp_path):
    rig = Rig(tmp_path / "state")
    rig.send(SPELL, 0, 1500)
    shutil.copytree(tmp_path / "state", tmp_path / "old")
    rig.send(SPELL, 1500, 4000)
    rig.state_dir = tmp_path / "old"
    rig.restart()
    rig.send(SPELL, 1500, 2600)
    assert [state for _, state in states(rig)] == ["active", "cleared", "active"]


@pytest.mark.parametrize("durable", [True, False])
def test_a_learners_restart_costs_no_evidence_and_no_alarm(durable):
    rig = Rig()
    rig.send(SPELL, 0, 1500, durable=durable)
    active = rig.active()
    if not durable:
        rig.register.clear()
    assert rig.send(SPELL, 1500, 1600, epoch=2, created=1 if durable else 2, durable=durable).samples == 1600
    assert rig.active() == active != []


def test_a_saved_analysis_goes_on_and_keeps_its_oscillations_under_another_horizon(tmp_path):
    rig, unbroken = Rig(tmp_path, "blend"), Rig(method="blend")
    for each in (rig, unbroken):
        each.send(SPELL, 0, 750)
    rig.restart()
    got, wanted = (each.send(SPELL, 750, 1000) for each in (rig, unbroken))
    assert got.samples == 1000 and got.oscillations[0].damping_ratio == pytest.approx(0.1, rel=0.4)
    np.testing.assert_array_equal(got.recent, wanted.recent)
    assert got.scores.scored > 0.9 * wanted.scores.scored
    rig.options = replace(rig.options, horizon=3)
    rig.restart()
    report = rig.send(SPELL, 1000, 1010)
    assert (report.samples, report.horizon, len(report.oscillations)) == (1010, 3, 1)


@pytest.mark.parametrize("while_away", [False, True])
def test_a_reset_stream_starts_afresh(tmp_path, while_away):
    rig = Rig(tmp_path)
    rig.send(SPELL, 0, 500)
    if while_away:
        rig.restart()
    assert rig.send(SPELL, 0, 100, created=2).samples == 100


def test_a_deleted_stream_loses_its_file(tmp_path):
    rig = Rig(tmp_path)
    rig.send(SPELL, 0, 100)
    assert len(list(tmp_path.rglob("*.analysis"))) == 1
    rig.play(status(deleted=True))
    rig.folder.close()
    assert not list(tmp_path.rglob("*.analysis"))


@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:-99], lambda old: old[:9000] + b"?" + old[9001:]])
def test_a_damaged_file_costs_only_its_own_stream(tmp_path, damage, caplog):
    rig = Rig(tmp_path)
    for name in ("pump", "fan"):
        rig.send(SPELL, 0, 250, stream=name)
    (path,) = tmp_path.rglob("pump*")
    path.write_bytes(damaged := damage(path.read_bytes()))
    rig.restart()
    assert [rig.send(SPELL, 250, 300, stream=name).samples for name in ("pump", "fan")] == [50, 300]
    assert "pump: its analysis starts afresh" in caplog.text
    assert path.with_suffix(".unreadable").read_bytes() == damaged


def test_a_full_disk_is_reported_once_and_the_save_is_made_up_for(tmp_path, monkeypatch, caplog):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    rig = Rig(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "write", fail)
        rig.send(SPELL, 0, 100)
        assert "The predictor cannot save its analysis: No space left on device." in rig.send(SPELL, 100, 101).advice
    assert (caplog.text.count("cannot save"), list(tmp_path.rglob("*.analysis"))) == (1, [])
    rig.predictor.finish()
    rig.restart()
    assert rig.send(SPELL, 101, 102).samples == 102
