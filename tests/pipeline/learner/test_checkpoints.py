"""The state folder, under a learner on a thread."""

import dataclasses
import errno
import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
from support.delivery import RAW, assert_learned, noise, until
from support.oracle import relative_error
from support.paths import ROOT

from koopstream import Model, Rewind
from koopstream.clients.requests import fetch_excerpt, request
from koopstream.learning import archive
from koopstream.wire import codec
from pipeline import Learner
from pipeline.learner.state.leases import Fenced

ROWS = noise(300)
NAMES = ["a", "b", "c"]
FIXTURES = ROOT / "tests" / "fixtures"
FIXTURE = FIXTURES / "checkpoint-1"


def checkpoints(folder):
    return sorted(folder.glob("*.npz"))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[content.index(np.load(path)["K"].tobytes()) + 3] ^= 1
    path.write_bytes(content)


def in_two_lives(site, folder, publisher):
    """Leaves checkpoints of 100 and of 200 rows."""
    for part in (ROWS[:100], ROWS[100:200]):
        with site.learner(state_dir=folder):
            publisher.send_samples(part)
            publisher.flush()


@pytest.mark.parametrize(
    "settings",
    [
        {"dictionary": "rbf:8", "warmup": 50, "delays": 2},
        {"dictionary": "fourier:9", "delta": "auto", "warmup": 250},
        {"forgetting": 0.98, "inputs": ["c"], "warmup": 20},
        {"window": 40, "rank": 2, "warmup": 120},
    ],
    ids=str,
)
def test_a_restart_in_mid_stream_or_mid_warm_up_gives_an_unbroken_runs_k(site, tmp_path, settings):
    with site.publisher(settings=settings, channels=NAMES) as publisher:
        in_two_lives(site, tmp_path, publisher)
        with site.learner(state_dir=tmp_path):
            publisher.send_samples(ROWS[200:])
            publisher.close()
            site.publish(ROWS, "unbroken", settings=settings, channels=NAMES)
            broken, unbroken = site.model(), site.model("unbroken")
    assert broken.pairs == unbroken.pairs == publisher.pairs == 300 - settings.get("delays", 1)
    assert relative_error(broken.K, unbroken.K) < 1e-9
    assert [Model.load(path).pairs > 0 for path in checkpoints(tmp_path)][:2] == [True, True]


def test_a_checkpoint_is_synced_and_renamed_before_its_rows_are_acknowledged(site, tmp_path, monkeypatch):
    steps, fsync, replace = [], os.fsync, os.replace

    def sync(descriptor):
        fsync(descriptor)
        steps.append("folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file")

    with site.learner(state_dir=tmp_path), site.publisher() as publisher:
        monkeypatch.setattr(os, "fsync", sync)
        monkeypatch.setattr(os, "replace", lambda *paths: replace(*paths) or steps.append("rename"))
        publisher.send_samples(ROWS)
        publisher.flush()
        assert steps[-3:] == ["file", "rename", "folder"]
        assert_learned(Model.load(checkpoints(tmp_path)[-1]), ROWS)


@pytest.mark.parametrize(
    "damage",
    [flip_a_bit, lambda path: path.write_bytes(path.read_bytes()[:-40]), lambda path: path.write_bytes(b"")],
    ids=["a bit", "cut short", "empty"],
)
def test_after_a_damaged_checkpoint_a_live_producer_reports_the_exact_loss(site, tmp_path, caplog, damage):
    with site.publisher() as publisher:
        in_two_lives(site, tmp_path, publisher)
        damage(newest := checkpoints(tmp_path)[-1])
        content = newest.read_bytes()
        with site.learner(state_dir=tmp_path):
            publisher.send_samples(ROWS[200:])
            publisher.close()
            assert_learned(site.model(), ROWS[:100], ROWS[200:])
            assert site.status().lost == publisher.lost == 100
    assert f"damaged checkpoint: {newest}" in caplog.text and "(rows 100 to 199)" in caplog.text
    assert Path(f"{newest}.damaged").read_bytes() == content


def test_after_a_damaged_checkpoint_a_replaying_publisher_is_asked_to_rewind(site, tmp_path):
    again = {"producer_id": "file", "replay": True, "channels": NAMES}
    publisher = site.publisher(**again)
    in_two_lives(site, tmp_path, publisher)
    flip_a_bit(checkpoints(tmp_path)[-1])
    with site.learner(state_dir=tmp_path):
        with pytest.raises(Rewind, match="first 100 of 200 rows"):
            publisher.close()
        with site.publisher(**again) as publisher:
            publisher.send_samples(ROWS[publisher.position :])
        assert_learned(site.model(), ROWS)


def test_with_every_checkpoint_damaged_the_stream_starts_empty_and_the_others_go_on(site, tmp_path, caplog):
    with site.learner(state_dir=tmp_path):
        site.publish(ROWS), site.publish(ROWS, "other")
    for path in tmp_path.glob("pump*"):
        path.write_bytes(b"PK damaged")
    with site.learner(state_dir=tmp_path):
        site.publish(ROWS[:50])
        assert_learned(site.model(), ROWS[:50])
        assert_learned(site.model("other"), ROWS)
    assert "its stream starts empty" in caplog.text


def test_a_checkpoint_from_a_later_release_is_left_alone(site, tmp_path, monkeypatch):
    with monkeypatch.context() as later, site.learner(state_dir=tmp_path):
        later.setattr(archive, "encode", lambda it, encode=archive.encode: encode(dataclasses.replace(it, version=3)))
        site.publish(ROWS)
    before = checkpoints(tmp_path)
    with pytest.raises(ValueError, match="upgrade"):
        site.learner(state_dir=tmp_path)
    assert checkpoints(tmp_path) == before


def test_a_full_disk_holds_producers_back_until_there_is_room(site, tmp_path, monkeypatch, caplog):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with site.learner(state_dir=tmp_path), site.publisher() as publisher:
        publisher.send_samples(ROWS[:100])
        publisher.flush()
        with monkeypatch.context() as disk:
            disk.setattr(os, "fsync", full)
            publisher.send_samples(ROWS[100:])
            until(lambda: f"{site.address} is holding producers back" in caplog.text)
            with pytest.raises(TimeoutError), site.publisher("other", timeout=0.3) as other:
                other.send_samples(ROWS)
            assert_learned(Model.load(checkpoints(tmp_path)[-1]), ROWS[:100])
        publisher.flush()
    assert "No space left" in caplog.text and not list(tmp_path.rglob("*.tmp"))
    assert_learned(Model.load(checkpoints(tmp_path)[-1]), ROWS)


def test_a_new_publisher_for_each_batch_does_not_make_checkpoints_grow(site, tmp_path):
    with site.learner(state_dir=tmp_path):
        for batch in np.split(ROWS, 20):
            site.publish(batch)
        assert site.status().ended
    newest = checkpoints(tmp_path)[-1]
    assert_learned(Model.load(newest), *np.split(ROWS, 20))
    assert len(archive.read(newest).facts["checkpoint"]["producers"]) <= 3


def test_a_second_learner_on_the_folder_is_refused_and_the_first_goes_on(site, tmp_path):
    with site.learner(state_dir=tmp_path):
        with pytest.raises(ValueError, match="another learner is using"):
            Learner("inproc://second", context=site.context, state_dir=tmp_path)
        assert site.publish(ROWS).pairs == 299


def test_a_learner_whose_folder_is_taken_away_acknowledges_no_more(site, tmp_path):
    with pytest.raises(Fenced, match="lost its lease"), site.learner(state_dir=tmp_path / "state"):
        site.publish(ROWS)
        shutil.rmtree(tmp_path / "state")
        with pytest.raises(TimeoutError):
            site.publish(ROWS, timeout=0.3)


def test_any_name_stays_a_file_of_its_own_inside_the_folder(site, tmp_path):
    names = ["../../up", "/etc/x", "Pump", "pump", "a b", "a_b", "..", "泵" * 256, "-rf\n*"]
    with site.learner(state_dir=tmp_path / "a" / "state"):
        for count, name in enumerate(names, 10):
            site.publish(ROWS[:count], name)
    assert {path.parent for path in tmp_path.rglob("*.npz")} == {tmp_path / "a" / "state"}
    with site.learner(state_dir=tmp_path / "a" / "state"):
        for count, name in enumerate(names, 10):
            assert_learned(site.model(name), ROWS[:count])


def test_without_a_folder_producers_are_told_of_an_empty_restart_and_subscribers_follow(site, caplog):
    caplog.set_level("INFO")
    models = site.subscriber()
    with site.publisher() as publisher:
        with site.learner():
            publisher.send_samples(ROWS[:200])
            publisher.flush()
            before = next(models)
        with site.learner():
            publisher.send_samples(ROWS[200:])
            publisher.close()
            after = next(models)
    assert_learned(after, ROWS[200:])
    assert after.epoch > before.epoch and publisher.lost == 200
    assert "keeps nothing" in caplog.text and "restarted empty" in caplog.text


def test_a_checkpoint_of_format_1_opens_whole_and_goes_on(site, tmp_path):
    """It was made from samples.csv: rows 0 to 39 by "plain", and rows 100 to 102 by "stamped", with no dt yet."""
    rows = np.loadtxt(FIXTURE / "samples.csv", delimiter=",")
    shutil.copy(*checkpoints(FIXTURE), tmp_path)
    again = {"replay": True, "channels": ["flow", "head"], "settings": RAW | {"delays": 2}}
    with site.learner(state_dir=tmp_path):
        assert_learned(site.model(), rows[:40], delays=2)
        assert site.status().units == ["l/s", "m"]
        with site.publisher(producer_id="plain", **again) as plain:
            assert plain.position == 40
            plain.send_samples(rows[40:100])
        with site.publisher(producer_id="stamped", **again) as stamped:
            assert stamped.position == 3
            stamped.send_samples(rows[103:], 0.5 * np.arange(103, 150))
        model = site.model()
    assert_learned(model, rows[:100], rows[100:], delays=2)
    assert model.dt == 0.5


def test_a_state_folder_of_format_2_opens_whole_and_goes_on(site, tmp_path):
    """It was made from rows 0 to 99 of samples.csv, of which the last is a bad reading that was still held.

    `streams set` changed the forgetting after 60 rows, and the reader "monitor" had announced the alarm "one".
    """
    state = shutil.copytree(FIXTURES / "checkpoint-2", tmp_path / "state")
    rows, times = np.loadtxt(state / "samples.csv", delimiter=","), 0.5 * np.arange(150)
    options = {"channels": ["flow", "head"], "dt": 0.5, "settings": {"delays": 2, "warmup": 20, "forgetting": 1.0}}
    with site.learner(state_dir=state):
        with site.publisher(producer_id="logger", replay=True, **options) as publisher:
            assert (publisher.position, publisher.bookmark) == (100, (60, b"line 61"))
            publisher.send_samples(rows[100:], times[100:])
        with site.publisher("unbroken", **options) as publisher:
            publisher.send_samples(rows[:60], times[:60])
            publisher.flush()
            request(site.address, "set", "unbroken", {"forgetting": 0.999}, context=site.context)
            publisher.send_samples(rows[60:], times[60:])
        model, unbroken, status = site.model(), site.model("unbroken"), site.status()
        feed, alarms = site.feed("alarm_state", reader="monitor"), []
        until(lambda: alarms.extend(feed.poll(0.02)) or feed.alarms_listed)
        excerpt = fetch_excerpt(site.address, "pump", "one", context=site.context)
    assert (model.pairs, model.settings.forgetting, status.outliers, status.units) == (145, 0.999, 1, ["l/s", "m"])
    assert relative_error(model.K, unbroken.K) < 1e-9
    assert [(each.id, each.body.state, each.news) for each in alarms] == [
        ("one", "active", ()),
        ("two", "cleared", ("active", "cleared")),
    ]
    assert np.array_equal(codec.array(excerpt["values"]), rows[38:42])
