"""Fixtures for the conftest.py of tests/learner and tests/clients."""

import shutil
import tempfile
from contextlib import ExitStack

import pytest
import zmq
from support.delivery import PATIENCE, RAW, Commands, current, status

from koopstream import Publisher, Subscriber
from koopstream.clients.feed import Feed
from pipeline import Learner

__all__ = ["commands", "ipc", "site"]


class Site(ExitStack):
    """Learners and clients that find each other over inproc://, in a context of their own."""

    address = "inproc://learner"

    def __init__(self):
        super().__init__()
        self.context = zmq.Context()
        self.callback(self.context.destroy, 0)

    def learner(self, **options):
        return Learner(self.address, context=self.context, **options)

    def publisher(self, stream="pump", **options):
        return Publisher(self.address, stream, context=self.context, **{"timeout": PATIENCE, "settings": RAW} | options)

    def publish(self, samples, stream="pump", **options):
        with self.publisher(stream, **options) as publisher:
            publisher.send_samples(samples)
        return publisher

    def subscriber(self, stream="pump"):
        return self.enter_context(Subscriber(self.address, stream, timeout=PATIENCE, context=self.context))

    def feed(self, *topics, **options):
        return self.enter_context(Feed(self.address, topics, context=self.context, **options))

    def model(self, stream="pump", pairs=0):
        return current(self.address, stream, pairs, context=self.context)

    def status(self, condition=lambda _: True, stream="pump"):
        return status(self.address, stream, condition, context=self.context)

    def socket(self, kind, **settings):
        socket = self.context.socket(kind)
        self.callback(socket.close, 0)
        for name, value in {"rcvtimeo": int(1000 * PATIENCE), **settings}.items():
            setattr(socket, name, value)
        return socket


@pytest.fixture
def site():
    with Site() as site:
        yield site


@pytest.fixture
def commands():
    with Commands() as commands:
        yield commands


@pytest.fixture
def ipc():
    """An address that is known before anything listens there. pytest's own folders are too long for one."""
    folder = tempfile.mkdtemp(prefix="ks")
    yield f"ipc://{folder}/learner"
    shutil.rmtree(folder)
