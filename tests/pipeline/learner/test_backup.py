"""`koopstream backup`."""

import os

import pytest
from click.testing import CliRunner
from support.delivery import assert_learned, noise, until

from koopstream import Model
from koopstream.errors import InputError
from koopstream.wire.alarms import AlarmBody
from pipeline.commands.backup import backup
from pipeline.learner.state import backup as copying

ROWS = noise(300)


def back_up(source, target):
    return CliRunner().invoke(backup, [str(source), str(target)], catch_exceptions=False).output


def test_a_learner_goes_on_from_a_backup_with_its_positions_and_alarms(site, tmp_path):
    file = {"producer_id": "file", "replay": True, "channels": ["a", "b", "c"]}
    (tmp_path / "copy").mkdir()
    with site.learner(state_dir=tmp_path / "state"):
        site.publish(ROWS[:100], **file)
        feed = site.feed("alarm_state")
        feed.post_alarm("pump", "one", AlarmBody("change"))
        until(lambda: feed.poll(0.1))
        assert back_up(tmp_path / "state", tmp_path / "copy").startswith("copied 1 stream")
        site.publish(ROWS[100:200], **file)
    with site.learner(state_dir=tmp_path / "copy"):
        with site.publisher(**file) as publisher:
            publisher.send_samples(ROWS[publisher.position :])
        assert publisher.position == 100
        assert_learned(site.model(), ROWS)
        newcomer = site.feed("alarm_state")
        assert [each.id for each in until(lambda: newcomer.poll(0.1))] == ["one"]


def test_no_stream_is_missed_when_its_files_are_replaced_during_the_copy(site, tmp_path, monkeypatch):
    """The first listing lacks one stream, and the files in it are gone before they are opened."""
    listdir, state, sent = os.listdir, tmp_path / "state", [0]

    def send_more():
        for publisher in publishers:
            publisher.send_samples(ROWS[sent[0] :][:10])
            publisher.flush()
        sent[0] += 10

    def racing(path):
        names = listdir(path)
        if path == state and sent[0] < 70:
            names = [name for name in names if not name.startswith("b-")]
            for _ in range(3):
                send_more()
        return names

    with site.learner(state_dir=state), site.publisher("a") as a, site.publisher("b") as b:
        publishers = a, b
        send_more()
        monkeypatch.setattr(copying.os, "listdir", racing)
        back_up(state, tmp_path / "new" / "copy")
    models = [Model.load(path) for path in sorted((tmp_path / "new" / "copy").glob("*.npz"))]
    assert [model.stream for model in models] == ["a", "b"]
    for model in models:
        assert_learned(model, ROWS[:70])
    assert listdir(tmp_path / "new") == ["copy"]


def test_a_damaged_checkpoint_is_named_and_the_one_before_it_is_copied(site, tmp_path, caplog):
    with site.learner(state_dir=tmp_path / "state"):
        site.publish(ROWS[:100]), site.publish(ROWS[100:])
    earlier, newest = sorted((tmp_path / "state").glob("*.npz"))
    newest.write_bytes(b"")
    back_up(tmp_path / "state", tmp_path / "copy")
    assert f"{newest} is damaged" in caplog.text
    with site.learner(state_dir=tmp_path / "copy"):
        assert site.model().pairs == Model.load(earlier).pairs


def test_a_predictors_folder_is_copied_without_its_drafts(tmp_path):
    (analyses := tmp_path / "state" / "analysis").mkdir(parents=True)
    (analyses / "pump.analysis").write_bytes(b"evidence")
    (analyses / ".pump.analysis.1234.tmp").write_bytes(b"evi")
    assert back_up(tmp_path / "state", tmp_path / "copy").startswith("copied 1 stream")
    assert [path.read_bytes() for path in (tmp_path / "copy" / "analysis").iterdir()] == [b"evidence"]


def test_a_backup_overwrites_nothing_and_needs_a_state_folder(tmp_path):
    for name in ("state/lock", "full/notes.txt"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    for source, target, reason in [
        ("state", "full", "not empty"),
        ("state", "state/inner", "is inside"),
        ("full", "copy", "not a state folder"),
    ]:
        with pytest.raises(InputError, match=reason):
            back_up(tmp_path / source, tmp_path / target)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["full", "lock", "notes.txt", "state"]
