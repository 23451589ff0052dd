"""`produce file` sends each row once, with its own time, however often it is run on a file that grows."""

import hashlib

import numpy as np
import pytest
from click.testing import CliRunner
from support.delivery import assert_learned, current, noise, status, write_csv
from support.producing import produce, sample_feed

from koopstream import Publisher
from pipeline import Learner
from pipeline.cli import main
from producers.files.identity import fingerprint
from producers.tables.options import TableOptions

ROWS = noise(1100)


def send(ipc, path, *flags):
    return produce(ipc, "file", path, "--raw", "--stream", "pump", *flags)


@pytest.mark.parametrize("write", [write_csv, lambda path, rows: np.save(path, rows)], ids=["csv", "npy"])
def test_a_file_that_has_grown_sends_only_its_new_rows(ipc, tmp_path, write):
    path = tmp_path / ("pump.csv" if write is write_csv else "pump.npy")
    for before, rows in ((0, 5), (5, 1000), (1000, 1100), (1100, 1100)):
        write(path, ROWS[:rows])
        with Learner(ipc, state_dir=tmp_path / "state"):
            sent = send(ipc, path)
            assert (sent["skipped"], sent["samples_sent"]) == (before, rows - before)
            assert_learned(current(ipc), ROWS[:rows])


def test_a_file_is_recognised_though_its_last_line_was_half_written(ipc, tmp_path):
    text = write_csv(tmp_path / "pump.csv", ROWS).read_text()
    (tmp_path / "part.csv").write_text("".join(text.splitlines(keepends=True)[:501])[:-8])
    with Learner(ipc):
        send(ipc, tmp_path / "part.csv")
        assert send(ipc, tmp_path / "pump.csv")["skipped"] == 500
        assert current(ipc).pairs == 1099


def test_a_file_that_only_begins_like_another_is_a_new_one(ipc, tmp_path):
    other = np.concatenate([ROWS[:300], noise(900, seed=1)])
    with Learner(ipc):
        send(ipc, write_csv(tmp_path / "a.csv", ROWS[:600]))
        send(ipc, write_csv(tmp_path / "b.csv", other))
        assert send(ipc, write_csv(tmp_path / "a.csv", ROWS))["skipped"] == 600
        assert_learned(current(ipc), ROWS, other)


@pytest.mark.parametrize(("sent_before", "written_before"), [(999, 1000), (600, 1100), (1099, 1100)])
def test_a_file_that_was_sent_without_bookmarks_goes_on(ipc, tmp_path, sent_before, written_before):
    """Release 0.1 sent only the complete rows, under the fingerprint of the file as it then was."""
    rows = ROWS.copy()
    rows[400, 1] = np.nan
    path = write_csv(tmp_path / "pump.csv", rows[:written_before])
    old = {"producer_id": fingerprint(path, TableOptions()), "replay": True, "settings": {"raw": True}}
    with Learner(ipc):
        with Publisher(ipc, "pump", **old) as publisher:
            publisher.send_samples(rows[:400])
            publisher.new_episode()
            publisher.send_samples(rows[401 : sent_before + 1])
        assert send(ipc, write_csv(path, rows))["skipped"] == sent_before
        assert send(ipc, path)["samples_sent"] == 0
        assert_learned(current(ipc), ROWS[:400], ROWS[401:])


def test_the_fingerprint_is_the_one_that_stored_checkpoints_hold(tmp_path):
    (tmp_path / "a").write_bytes(b"x\n1\n2\n")
    for options, text in (
        (TableOptions(), b"[]"),
        (TableOptions(dt=0.5, columns=("x",)), b"[('columns', ('x',)), ('dt', 0.5)]"),
        (TableOptions(rows=slice(1, None)), b"[('rows', slice(1, None, None))]"),
    ):
        assert fingerprint(tmp_path / "a", options) == hashlib.sha256(b"x\n1\n2\n" + text).hexdigest()[:32]


def test_rows_are_sent_with_their_dates_and_their_missing_values(ipc, tmp_path):
    lines = [f"2024-01-01T01:00:{second:02}+01:00,{a},{b}" for second, (a, b, _) in enumerate(ROWS[:60])]
    lines[30] = lines[30].rpartition(",")[0] + ","
    (tmp_path / "pump.csv").write_text("\n".join(["time,a,b", *lines]))
    with Learner(ipc), sample_feed(ipc) as received:
        sent = send(ipc, tmp_path / "pump.csv")
        values, times = received(60)
    assert times.tolist() == list(range(1_704_067_200, 1_704_067_260))
    assert np.argwhere(np.isnan(values)).tolist() == [[30, 1]]
    assert (sent["samples_sent"], sent["incomplete"], sent["pairs_sent"], sent["pairs_learned"]) == (59, 1, 57, 57)


def test_an_error_is_told_to_the_learner_and_the_mended_file_goes_on(ipc, tmp_path):
    lines = write_csv(tmp_path / "pump.csv", noise(3000)).read_text().splitlines()
    (tmp_path / "bad.csv").write_text("\n".join([*lines[:2501], "1,2..5,3", *lines[2502:]]))
    with Learner(ipc):
        words = ["produce", "file", str(tmp_path / "bad.csv"), "--raw", "--stream", "pump", "--connect", ipc]
        assert CliRunner().invoke(main, words).exit_code == 1
        assert "line 2502" in status(ipc, "pump").failed
        assert send(ipc, tmp_path / "pump.csv")["skipped"] == 2500
        assert_learned(current(ipc), noise(3000))
