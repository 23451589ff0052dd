"""kill -9, of the learner and of `produce file`."""

import signal

import numpy as np
from support.delivery import ANY_PORT, PATIENCE, RAW, assert_learned, current, noise, write_csv

from koopstream import Publisher, Subscriber
from koopstream.wire.inbox import Inbox
from pipeline import Learner

ROWS = noise(6000)


def test_a_killed_learner_ends_with_an_unbroken_runs_k(commands, tmp_path):
    learner, address = commands.learner("--state-dir", tmp_path)
    publisher, epochs = Publisher(address, settings=RAW | {"delays": 2}, timeout=PATIENCE), []
    with Subscriber(address, timeout=PATIENCE) as models, publisher:
        for life, rows in enumerate(np.split(ROWS, 3)):
            publisher.send_samples(rows[:500])
            publisher.flush()
            for row in rows[500:]:
                publisher.send_sample(row)
            epochs.append(next(model.epoch for model in models if model.pairs > 2000 * life + 500))
            if life < 2:  # some rows are on disk, some only in K, and some may be on their way
                learner.ended(signal.SIGKILL)
                learner, _ = commands.learner("--state-dir", tmp_path, bind=address)
    assert_learned(current(address), ROWS, delays=2)
    assert (publisher.pairs, publisher.lost) == (5998, 0)
    assert epochs[0] < epochs[1] < epochs[2]


def test_a_killed_produce_file_goes_on_a_finished_one_says_so_and_another_file_is_new(commands, tmp_path):
    path = write_csv(tmp_path / "pump.csv", ROWS)
    with Learner(ANY_PORT, state_dir=tmp_path / "state") as learner:
        arguments = "produce", "file", path, "--raw", "--delays", 3, "--connect", learner.address
        killed = commands(*arguments, "--rate", 50)
        current(learner.address, pairs=10)
        killed.ended(signal.SIGKILL)
        sent = commands(*arguments, "--json").json()
        assert sent["skipped"] >= 13 and sent["skipped"] + sent["samples_sent"] == 6000
    with Learner(learner.address, state_dir=tmp_path / "state"):
        assert "finished already" in commands(*arguments).line()
        assert_learned(current(learner.address), ROWS, delays=3)
        write_csv(path, -ROWS[:100])
        assert commands(*arguments).ended() == 0
        assert_learned(current(learner.address), ROWS, -ROWS[:100], delays=3)


def test_a_running_produce_file_rewinds_past_damaged_checkpoints(commands, ipc, tmp_path, monkeypatch):
    state = tmp_path / "state"
    producer = commands("produce", "file", write_csv(tmp_path / "pump.csv", ROWS), "--raw", "--connect", ipc)
    with monkeypatch.context() as deaf:
        deaf.setattr(Inbox, "end", Inbox.reach)  # it saves and acknowledges every row, but the producer stays
        with Learner(ipc, state_dir=state):
            current(ipc, pairs=5999)
    for path in state.glob("*.npz"):
        path.write_bytes(path.read_bytes()[:-1])
    with Learner(ipc, state_dir=state):
        assert producer.ended() == 0 and "rewinding" in producer.log
        assert_learned(current(ipc), ROWS)
