"""One stream's samples and models between their arrival and their turn."""

from collections import deque
from dataclasses import dataclass, replace

from koopstream.learning.model import Model
from koopstream.wire.events import Samples

_LEAST_SPACING = 25  # rows between two waiting models; the alarms look no more often than this
_OVERDUE = 2.0  # seconds after which samples are all taken at once
_TELLING = 150  # rows that renew the scores at the usual horizon
_MOST_ROWS = 20_000
_MESSAGE_BYTES = 600  # that a waiting message costs besides its values
_SILENCE, _UNANSWERED = 2.0, 3  # seconds, and messages of one other producer, before that one is followed instead
_MOST_PRODUCERS = 100


@dataclass(frozen=True)
class Piece:
    """To be given to an StreamAnalysis in this order. `before` has learned none of `samples`."""

    before: Model | None
    samples: list[Samples]
    after: Model | None


class Backlog:
    """It holds only what may honestly be scored, and marks a start wherever it has left something out.

    The longer it grows, the larger the pieces and the fewer the models, which makes each sample cheaper. Beyond
    `memory` bytes, which may be changed at any time, the oldest samples are dropped.
    """

    def __init__(self, memory: int) -> None:
        self.memory = memory
        self.epoch: int | None = None
        self.pairs = 0  # the stream's count, as far as it has been heard
        self._samples: deque[tuple[float, Samples]] = deque()  # after its time of arrival
        self._models: deque[tuple[int, Model]] = deque()  # after the number of rows that came before it
        self._begin = self._end = self._bytes = 0  # rows that have left, rows that have come, and bytes that wait
        self._newest: tuple[int, int] | None = None  # the epoch and pairs of the newest model
        self._first: Model | None = None  # of this epoch, while it waits: nothing can be scored without it
        self._sampled = 0  # the stream's count at the newest samples
        self._following = _Following()
        self._broken = False

    def __bool__(self) -> bool:
        return bool(self._samples or self._models)

    def add(self, event: Model | Samples, now: float) -> None:
        if event.epoch != self.epoch:
            self._samples.clear()
            self._models.clear()
            self._begin, self._bytes, self._broken = self._end, 0, True
            self.epoch, self.pairs, self._sampled = event.epoch, 0, 0
        self.pairs = max(self.pairs, event.pairs)
        if isinstance(event, Model):
            self._add_model(event)
        else:
            self._add_samples(event, now)

    def take(self, now: float) -> list[Piece]:
        """The samples up to the next model or, once they are overdue, all of them in at most three pieces."""
        before, places = self._passed_model(), [place for place, _ in self._models]
        cuts = places[:1] or [self._end]
        if self._samples and now - self._samples[0][0] > _OVERDUE:
            # The last samples make the scores, so they get the newest model that leaves enough of them.
            telling = [place for place in places if self._end - place >= _TELLING][-1:]
            cuts = [*(cuts if self._first else []), *telling, self._end]
        pieces = []
        for cut in cuts:
            samples = []
            while self._begin < cut:
                samples.append(self._pop())
            pieces.append(Piece(before, samples, self._passed_model()))
            before = None
        return pieces

    def _add_model(self, model: Model) -> None:
        models = self._models
        if models and models[-1][1] is not self._first:
            rows = models[-1][0] - (models[-2][0] if len(models) > 1 else self._begin)
            crowded = len(models) * (model.weights.nbytes + model.factor.nbytes) > 4 * self.memory
            if crowded or 0 < rows < max(_LEAST_SPACING, (self._end - self._begin) // 8) or models[-1][0] == self._end:
                models.pop()
        if self._newest is None or self._newest[0] != model.epoch:
            self._first = model
        models.append((self._end, model))
        self._newest = model.epoch, model.pairs

    def _add_samples(self, samples: Samples, now: float) -> None:
        # A restarted learner is sent again what the model of its last epoch had learned.
        learned = self._newest is not None and (
            self._newest[0] != samples.epoch or self._sampled < samples.pairs <= self._newest[1]
        )
        self._sampled = samples.pairs
        followed = self._following.producer
        if not self._following.accepts(samples.producer, now):
            return
        if learned:
            self._broken = True
            return
        self._samples.append((now, _started(samples) if self._broken or samples.producer != followed else samples))
        self._broken = False
        self._end += len(samples.values)
        self._bytes += samples.values.nbytes + _MESSAGE_BYTES
        while len(self._samples) > 1 and (self._bytes > self.memory or self._end - self._begin > _MOST_ROWS):
            self._pop()
            arrived, oldest = self._samples[0]
            self._samples[0] = arrived, _started(oldest)
        while len(self._models) > 1 and self._models[1][0] <= self._begin:
            self._pop_model()

    def _pop(self) -> Samples:
        _, samples = self._samples.popleft()
        self._begin += len(samples.values)
        self._bytes -= samples.values.nbytes + _MESSAGE_BYTES
        return samples

    def _pop_model(self) -> Model:
        self._first = None
        return self._models.popleft()[1]

    def _passed_model(self) -> Model | None:
        """The newest of the models that no waiting sample came before."""
        model = None
        while self._models and self._models[0][0] <= self._begin:
            model = self._pop_model()
        return model


class _Following:
    """The one producer whose samples count: the latest to appear, until it falls silent and another does not."""

    def __init__(self) -> None:
        self.producer: str | None = None
        self._heard = 0.0
        self._known: dict[str, None] = {}
        self._unanswered: dict[str, int] = {}

    def accepts(self, producer: str, now: float) -> bool:
        if producer != self.producer and producer in self._known:
            self._unanswered[producer] = self._unanswered.get(producer, 0) + 1
            if self._unanswered[producer] < _UNANSWERED or now - self._heard < _SILENCE:
                return False
        self._known[producer] = None
        if len(self._known) > _MOST_PRODUCERS:
            del self._known[next(iter(self._known))]
        self.producer, self._heard = producer, now
        self._unanswered.clear()
        return True


def _started(samples: Samples) -> Samples:
    starts = samples.starts.copy()
    starts[0] = True
    return replace(samples, starts=starts)
