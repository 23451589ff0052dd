"""The installed `learn` and `produce`, as processes."""

import resource
import signal

import pytest
from support.delivery import ANY_PORT, assert_learned, current, noise, status, write_csv
from support.oracle import relative_error

from koopstream import Model
from pipeline import Learner

ROWS = noise(400)


def test_produce_file_over_tcp_gives_the_k_of_fit(commands, tmp_path):
    lines = write_csv(tmp_path / "pump.csv", 230 + ROWS).read_text().splitlines()
    lines[150] = "1,,2"
    (tmp_path / "pump.csv").write_text("\n".join(lines) + "\n")
    (tmp_path / "learner.toml").write_text('[streams.pump]\ndictionary = "poly:2"\n')
    shared = tmp_path / "pump.csv", "--delays", 2, "--inputs", 2, "--json"
    fit = commands("fit", *shared, "--dictionary", "poly:2", "--out", tmp_path / "fit.npz")
    learner, address = commands.learner("--config", tmp_path / "learner.toml")
    sent = commands("produce", "file", *shared, "--connect", address).json()
    model = current(address, "pump")
    assert fit.ended() == learner.ended(signal.SIGINT) == 0
    assert (sent["samples_sent"], sent["pairs_learned"], model.pairs) == (399, 395, 395)
    assert relative_error(model.K, Model.load(tmp_path / "fit.npz").K) < 1e-9
    assert "keeps nothing" in learner.log and "stopped with 395 pairs" in learner.log


def test_a_producer_that_starts_first_says_what_it_waits_for_and_follows_its_input(commands, ipc, tmp_path):
    lines = write_csv(tmp_path / "rows.csv", ROWS).read_text().splitlines(keepends=True)
    producer = commands("produce", "file", "-", "--raw", "--stream", "pump", "--connect", ipc)
    print(*lines[:101], sep="", end="", file=producer.process.stdin, flush=True)
    producer.says(f"waiting for a learner at {ipc}")
    with Learner(ipc):
        assert_learned(current(ipc, pairs=99), ROWS[:100])  # while the pipe is still open
        print(*lines[101:], sep="", end="", file=producer.process.stdin, flush=True)
        assert_learned(current(ipc, pairs=399), ROWS)
        assert producer.ended(signal.SIGTERM) == 0
        assert status(ipc, "pump").ended
    assert producer.line() == "pump: sent 400 samples, 399 pairs learned\n"


def test_a_waiting_producer_stops_on_a_signal_and_honours_its_timeout(commands, ipc, tmp_path):
    arguments = "produce", "file", write_csv(tmp_path / "pump.csv", ROWS), "--connect", ipc
    patient, hasty = commands(*arguments), commands(*arguments, "--timeout", 0.2)
    patient.says("waiting for a learner")
    assert (patient.ended(signal.SIGINT), hasty.ended()) == (0, 1)
    assert hasty.log.splitlines()[-1] == f"Error: timed out: waiting for a learner at {ipc}"


def test_a_busy_port_is_one_line(commands):
    with Learner(ANY_PORT) as first:
        second = commands("learn", "--bind", first.address)
        assert second.ended() == 1
    assert second.log == f"Error: cannot listen on {first.address}: it is in use; is another learner running?\n"


def test_an_ipc_path_is_taken_over_neither_from_a_learner_nor_from_a_file(ipc):
    with Learner(ipc), pytest.raises(ValueError, match="in use"):
        Learner(ipc)
    with open(f"{ipc.removeprefix('ipc://')}.csv", "w"), pytest.raises(ValueError, match="a file is in the way"):
        Learner(f"{ipc}.csv")
    with pytest.raises(ValueError, match="cannot listen"):
        Learner(ipc + "x" * 120)


def test_a_learner_that_cannot_write_says_so_and_its_successor_gets_the_rows(commands, ipc, tmp_path):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    with Learner(ipc):  # leaves the compiled kernel in its cache, where the limit would keep it from being written
        pass
    learner, _ = commands.learner("--state-dir", tmp_path / "state", bind=ipc, preexec_fn=no_room)
    producer = commands("produce", "file", write_csv(tmp_path / "pump.csv", ROWS), "--raw", "--connect", ipc)
    producer.says("is holding producers back: it cannot write checkpoints")
    assert learner.ended(signal.SIGTERM) == 1 and "their producers still hold them" in learner.log
    with Learner(ipc, state_dir=tmp_path / "state"):
        assert producer.ended() == 0
        assert_learned(current(ipc), ROWS)
