"""`produce file --follow` through what loggers do to their files."""

import signal

import pytest
from support.delivery import assert_learned, current, noise
from support.producing import running

from koopstream.errors import InputError
from pipeline import Learner
from producers.files.following import follow
from producers.sending import Sending
from producers.tables.options import TableOptions

ROWS = noise(600)
HEADING = "time,a,b,c\n"


def lines(first, end):
    return "".join(f"{1000 + row / 10:.1f},{','.join(map(repr, ROWS[row].tolist()))}\n" for row in range(first, end))


def append(path, text):
    with path.open("a") as file:
        file.write(text)


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "pump.csv").write_text(HEADING + lines(0, 100))
    return path


def following(path, ipc):
    return running(follow, path, TableOptions(), {"raw": True}, address=ipc)


def test_half_written_lines_wait_and_a_bad_line_is_a_gap(log, ipc, capsys):
    more = lines(100, 300) + "1030.0,garbled\x07,,x,y\n" + lines(301, 400)
    append(log, more[:30])
    with Learner(ipc), following(log, ipc):
        assert_learned(current(ipc, pairs=99), ROWS[:100])
        append(log, more[30:] + lines(400, 401)[:-5])
        assert_learned(current(ipc, pairs=397), ROWS[:300], ROWS[301:400])
    assert '"samples_sent": 399' in (summary := capsys.readouterr().out) and '"bad_lines": 1' in summary


def test_rotation_truncation_and_rewriting_lose_and_repeat_nothing(log, ipc):
    with Learner(ipc), following(log, ipc):
        current(ipc, pairs=99)
        rotated = log.rename(log.with_suffix(".1"))
        log.touch()
        append(rotated, lines(100, 150))  # the logger has not opened the new file yet
        append(log, HEADING + lines(150, 200))
        current(ipc, pairs=199)
        log.write_text(lines(200, 400))  # truncated, and at once longer than before, without a heading
        current(ipc, pairs=399)
        log.write_text(lines(200, 450))
        current(ipc, pairs=449)
        (copy := log.with_suffix(".new")).write_text(lines(200, 500))
        copy.replace(log)
        assert_learned(current(ipc, pairs=499), ROWS[:500])


def test_a_follower_finds_its_place_again_even_in_a_file_that_was_rotated_meanwhile(log, ipc):
    with Learner(ipc):
        with following(log, ipc):
            current(ipc, pairs=99)
        append(log, lines(100, 150))
        log.rename(log.with_suffix(".1"))
        log.write_text(lines(150, 200))
        with following(log, ipc):
            current(ipc, pairs=199)
        append(log, lines(200, 300))
        with following(log, ipc):
            current(ipc, pairs=299)
        assert_learned(current(ipc), ROWS[:300])


def test_either_side_may_be_killed(log, ipc, tmp_path, commands):
    learner, _ = commands.learner("--state-dir", tmp_path / "state", bind=ipc)
    follower = commands("produce", "file", log, "--follow", "--raw", "--connect", ipc)
    current(ipc, pairs=99)
    append(log, lines(100, 200))
    learner.ended(signal.SIGKILL)
    append(log, lines(200, 300))
    with Learner(ipc, state_dir=tmp_path / "state"):
        current(ipc, pairs=299)
        append(log, lines(300, 400))
        follower.ended(signal.SIGKILL)
        append(log, lines(400, 600))
        with following(log, ipc):
            current(ipc, pairs=599)
        assert_learned(current(ipc), ROWS)


def test_a_file_that_does_not_exist_yet_is_waited_for(tmp_path, ipc):
    with Learner(ipc), following(tmp_path / "pump.csv", ipc):
        append(tmp_path / "pump.csv", HEADING + lines(0, 50))
        assert_learned(current(ipc, pairs=49), ROWS[:50])


def test_a_file_without_lines_cannot_be_followed(tmp_path):
    with pytest.raises(InputError, match="needs a text file"):
        follow(tmp_path / "pump.npy", TableOptions(), {}, Sending("inproc://nobody", stop=None))
