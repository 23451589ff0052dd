"""An Outbox and an Inbox, joined in memory by a network and a learner that do their worst."""

import itertools
import random

import numpy as np
import pytest

from koopstream.errors import Rewind
from koopstream.wire import codec, inbox, messages, outbox
from koopstream.wire.events import TO_CLIENT
from koopstream.wire.inbox import Inbox, OutOfStep, Progress
from koopstream.wire.outbox import OVERHEAD, WINDOW, Hold, Outbox

OPENING = {"stream": "pump", "instance": "first", "replay": False}


def numbered(start, count):
    """Rows of one channel, each holding its own number."""
    return np.arange(start, start + count, dtype=float).tobytes()


class World:
    """The learner here learns by writing rows down, so what it has can be compared with what was produced."""

    def __init__(self, seed, replay=False):
        self.chance, self.replay = random.Random(seed), replay
        self.up, self.down = [], []  # frames on their way
        self.sessions, self.instances = itertools.count(1), itertools.count()
        self.checkpoints, self.epoch = [((), Progress())], 0
        self.total = self.rewinds = 0
        self.restart_learner()
        self.restart_producer()

    def restart_producer(self):
        self.hold, self.next = Hold(1 << 30), None if self.replay else 0
        self.opening = OPENING | {"instance": str(next(self.instances)), "replay": self.replay}
        self.outbox = Outbox(self.opening, self.hold, self.sessions)
        self.up.clear()  # its connection goes with it
        self.outbox.reopen()

    def restart_learner(self, back=0):
        del self.checkpoints[max(1, len(self.checkpoints) - back) :]
        rows, progress = self.checkpoints[-1]
        self.rows, self.inbox, self.session = list(rows), Inbox(1, progress), None
        self.epoch += 1

    def produce(self):
        self.next = self.outbox.start if self.next is None else self.next
        if self.next is None or self.outbox.ending:
            return
        count = self.chance.randint(1, 5)
        extra = {"break": True} if self.chance.random() < 0.2 else None
        frame = self.outbox.put("samples", count, numbered(self.next, count), 1.0, extra)
        self.up += [frame] if frame else []
        self.next += count
        self.total = max(self.total, self.next)

    def answer(self, kind, session, **fields):
        marks = {"learned": self.inbox.learned, "durable": self.inbox.durable, "pairs": 0}
        self.down.append(codec.encode(kind, session=session, ended=self.inbox.finished, **marks, **fields))

    def learner_takes(self, frame):
        message, inbox = codec.decode(frame), self.inbox
        kind, session = message["type"], message["session"]
        if kind == "open":
            if inbox.open(message["instance"], session, message["first"], message["replay"]):
                self.session = session
                self.answer("opened", session, position=inbox.position, lost=inbox.lost, epoch=self.epoch, keeps=True)
            return
        try:
            if session != self.session:
                raise OutOfStep
            if kind == "samples":
                inbox.accept(messages.read(message, messages.TO_LEARNER), merge=self.chance.random() < 0.8)
            else:
                (inbox.end if kind == "end" else inbox.reach)(message["seq"])
                self.answer("ack", session)
        except OutOfStep:
            self.session = None if session == self.session else self.session
            self.answer("reopen", session)

    def producer_takes(self, frame):
        message = messages.read(codec.decode(frame), TO_CLIENT)
        if message.session == self.outbox.session:
            self.outbox.receive(message)
        if isinstance(self.outbox.failure, Rewind) and self.replay:
            self.rewinds += 1
            self.restart_producer()
        assert self.outbox.failure is None

    def learn(self):
        if self.inbox.runs:
            run = self.inbox.take(self.chance.randint(1, 8))
            self.rows += np.frombuffer(b"".join(run.data)).tolist()
            self.answer("ack", self.session or 0)

    def checkpoint(self):
        self.checkpoints.append((tuple(self.rows), progress := self.inbox.progress()))
        self.inbox.saved(progress)
        self.answer("ack", self.session or 0)

    def carry(self, frames, take):
        """Deliver a frame, perhaps out of turn, or twice, or not at all."""
        if frames:
            at, fate = self.chance.randrange(len(frames)) if self.chance.random() < 0.1 else 0, self.chance.random()
            frame = frames[at] if fate < 0.1 else frames.pop(at)
            if fate < 0.93:
                take(frame)

    def storm(self, *faults):
        actions = {
            self.produce: 10,
            lambda: self.carry(self.up, self.learner_takes): 30,
            lambda: self.carry(self.down, self.producer_takes): 40,
            self.learn: 12,
            self.checkpoint: 3,
            lambda: self.outbox.nudge(): 4,
            lambda: self.outbox.hurry(): 1,
            lambda: self.outbox.reopen(): 0.3,
            **dict.fromkeys(faults, 0.4),
        }
        for action in self.chance.choices(list(actions), list(actions.values()), k=1500):
            action()
            self.up += self.outbox.frames()
            assert self.inbox.durable <= self.inbox.learned <= self.inbox.position

    def calm(self):
        """A sound network, until the end is acknowledged."""
        for _ in range(1000):
            if self.next is None or self.next < self.total:
                self.produce()
            elif not self.outbox.ending:
                self.outbox.end()
            self.up += self.outbox.frames()
            while self.up:
                self.learner_takes(self.up.pop(0))
            while self.inbox.runs:
                self.learn()
            self.checkpoint()
            while self.down:
                self.producer_takes(self.down.pop(0))
            self.outbox.nudge()
            if self.outbox.ended:
                assert self.hold.used == self.outbox.unlearned_bytes == self.inbox.waiting == 0
                return list(self.checkpoints[-1][0])
        pytest.fail("the stream never ended")


@pytest.fixture(params=[4 * OVERHEAD, WINDOW], ids=["narrow window", "wide window"], autouse=True)
def window(request, monkeypatch):
    monkeypatch.setattr(outbox, "WINDOW", request.param)
    monkeypatch.setattr(inbox, "MOST_WAITING", 8 * request.param)
    return request.param


def test_each_row_is_learned_once_and_in_order_through_loss_duplication_reordering_and_restarts():
    for seed in range(25):
        world = World(seed)
        world.storm(world.restart_learner)
        assert world.calm() == list(range(world.total)), seed
        assert world.outbox.lost == 0


@pytest.mark.parametrize("back", [1, 10**6], ids=["older checkpoint", "empty"])
def test_a_live_producer_is_told_exactly_how_many_rows_the_learner_has_lost(back):
    lost = 0
    for seed in range(20):
        world = World(seed)
        world.storm(world.restart_learner, lambda world=world: world.restart_learner(back))
        rows = world.calm()
        assert rows == sorted(set(rows)), seed
        assert world.outbox.lost == world.inbox.lost == world.total - len(rows), seed
        lost += world.outbox.lost
    assert lost


@pytest.mark.parametrize("back", [1, 10**6], ids=["older checkpoint", "empty"])
def test_a_replaying_producer_loses_nothing_whoever_dies(back):
    rewinds = 0
    for seed in range(20):
        world = World(seed, replay=True)
        world.storm(world.restart_learner, world.restart_producer, lambda world=world: world.restart_learner(back))
        assert world.calm() == list(range(world.total)), seed
        rewinds += world.rewinds
    assert rewinds


def test_no_more_than_a_window_is_sent_ahead_of_the_learner(window):
    world = World(0)
    world.learner_takes(*world.outbox.frames())
    world.producer_takes(world.down.pop())
    frames = [world.outbox.put("samples", 32, numbered(32 * index, 32), 1.0) for index in range(3000)]
    assert sum(each is not None for each in frames) == window // (OVERHEAD + 256)
    assert world.outbox.full and not world.outbox.frames()


def test_rows_are_held_until_they_are_durable_not_just_learned():
    world = World(0)
    world.learner_takes(*world.outbox.frames())
    world.producer_takes(world.down.pop())
    world.learner_takes(world.outbox.put("samples", 1, numbered(0, 1), 1.0))
    while world.inbox.runs:
        world.learn()
    world.producer_takes(world.down.pop())
    assert (world.outbox.held_rows, world.outbox.unlearned_bytes) == (1, 0)
    world.checkpoint()
    world.producer_takes(world.down.pop())
    assert (world.outbox.held_rows, world.hold.used) == (0, 0)


def test_a_producer_that_ignores_the_window_is_stopped(window):
    box = Inbox(1)
    with pytest.raises(OutOfStep):
        for index in range(10**6):
            box.accept(messages.Rows("samples", 1, 32 * index, 32, numbered(0, 32)))
    assert box.waiting <= 8 * window + OVERHEAD + 256
