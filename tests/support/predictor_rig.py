"""A predictor without sockets: the test plays the learner, and owns the clock."""

from dataclasses import replace

import numpy as np

from consumers.predictor.scheduling import Predictor
from consumers.predictor.state_folder import StateFolder
from consumers.report import Excerpt, Report
from koopstream import RecursiveEDMD
from koopstream.analysis.options import AnalysisOptions
from koopstream.wire.events import AlarmState, Samples, Status

DT = 0.1


def circle(start, stop, turn=0.3):
    angles = turn * np.arange(start, stop)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def swing(*spells, seed=0, hertz=1.0):
    """Two noisy sensors on a noise-driven mode, for spells of (rows, damping ratio), sampled every `DT`."""
    random, state, states = np.random.default_rng(seed), 0j, []
    for rows, damping in spells:
        pole = np.exp(2 * np.pi * hertz * DT * (1j - damping))
        for kick in random.normal(size=(rows, 2)).view(complex)[:, 0]:
            states.append(state := pole * state + kick)
    return np.array(states)[:, None].view(float) + random.normal(scale=0.2, size=(len(states), 2))


def model(pairs, stream="pump", epoch=1, turn=0.3):
    """Of a rotation by `turn`, said to have learned so many pairs."""
    estimator = RecursiveEDMD(delta=1e-12)
    estimator.update_many(circle(0, 50, turn), circle(1, 51, turn))
    return replace(estimator.model(), pairs=pairs, stream=stream, epoch=epoch)


def samples(start, stop, stream="pump", epoch=1, producer="a", values=None, **more):
    values = circle(start, stop) if values is None else values
    return Samples(stream, producer, values, np.zeros(len(values), dtype=bool), stop - 1, epoch, **more)


def status(stream="pump", **changes):
    """Of a stream that has no model."""
    fields = {"epoch": 1, "created": 1, "durable": True, "names": ["x", "y"], "dt": DT} | changes
    return Status(stream, **{"started": fields["created"]} | fields)


class Rig:
    """The predictor's outlet and clock. Each report takes a millisecond, or its stream's entry in `costs`."""

    def __init__(self, state_dir=None, method="linear", costs=None):
        self.now, self.costs, self.state_dir = 100.0, costs or {}, state_dir
        self.options = AnalysisOptions(horizon=10, method=method)
        self.reports, self.order, self.excerpts = {}, [], {}
        self.register, self.announced = {}, []  # alarms by stream and id, as a learner keeps them; (id, body) when new
        self.folder = None
        self.restart()

    def restart(self):
        """As after a kill: nothing more is saved."""
        if self.folder:
            self.folder.close()
        self.folder = self.state_dir and StateFolder(self.state_dir)
        self.predictor = Predictor(self, self.options, self.folder, lambda: self.now, lambda: self.now)
        self.predictor.take([AlarmState(*key, body) for key, body in self.register.items()])

    def post_report(self, stream, body):
        self.reports[stream] = Report.from_body(body)
        self.order.append(stream)
        self.now += self.costs.get(stream, 1e-3)

    def post_alarm(self, stream, id, body):
        known = self.register.get((stream, id))
        if known is None or (known.state, body.state) == ("active", "cleared"):
            self.register[stream, id] = body
            self.announced.append((id, body))

    def post_excerpt(self, stream, id, body):
        assert (stream, id) in self.register
        self.excerpts[id] = Excerpt.from_body(body)

    def play(self, *batch):
        """Hand it these, and let it work until it has nothing left to do."""
        self.predictor.take(batch)
        while (pause := self.predictor.pause()) < np.inf:
            self.now += pause + 1e-6
            self.predictor.work(1.0)
            if self.folder:
                self.folder.wait()
        return self.reports.get("pump")

    def send(self, signal, start, stop, **changes):
        """These rows of a signal as a live stream, with their times."""
        described = status(**changes)
        self.predictor.take([described])
        for first in range(start, stop, 500):
            last = min(first + 500, stop)
            more = {"times": DT * np.arange(first, last), "created": described.created, "due": float(last)}
            self.play(samples(first, last, described.stream, described.epoch, values=signal[first:last], **more))
        return self.reports[described.stream]

    def active(self):
        return [id for (_, id), body in self.register.items() if body.state == "active"]
