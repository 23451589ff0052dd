import signal

import pytest

from koopstream.cli import process
from pipeline.learner.loop import Learner
from pipeline.learner.state.leases import Lease


@pytest.fixture
def stop():
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield process.stop_on_signals()
    for number, handler in before.items():
        signal.signal(number, handler)


def interrupts(number):
    try:
        signal.raise_signal(number)
    except KeyboardInterrupt:
        return True
    return False


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_comes_twice_at_once_is_one_request_and_a_later_one_interrupts(stop, monkeypatch, number):
    now = 100.0
    monkeypatch.setattr(process, "monotonic", lambda: now)
    assert not interrupts(number) and stop.wait(60)
    now += 0.1
    assert not interrupts(number)
    now += 2
    assert interrupts(number)


def test_a_stop_that_comes_while_the_learner_reads_its_lease_is_not_forgotten(tmp_path, monkeypatch):
    learner = Learner("tcp://127.0.0.1:*", state_dir=tmp_path)
    reads = []

    def asked_to_stop(lease):
        assert not reads, "the learner went on after stop()"
        reads.append(lease)
        learner.stop()
        return False

    monkeypatch.setattr(Lease, "asked_to_stop", property(asked_to_stop))
    learner.run()
    assert len(reads) == 1
