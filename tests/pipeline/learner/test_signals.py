import signal

import pytest

from koopstream.cli import process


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
