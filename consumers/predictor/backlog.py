"""One stream's samples and models between their arrival and their turn."""

from collections import deque
from dataclasses import dataclass, replace

from koopstream.learning.model import Model
from koopstream.wire.events import Samples

_LEAST_SPACING = 25  # rows between two waiting models
_MODEL_BYTES = 32 << 20  # of the waiting models of one stream
_MESSAGE_BYTES = 1000  # that a waiting message costs besides its values
_SILENCE, _UNANSWERED = 2.0, 3  # seconds, and messages of one other producer, before that one is followed instead
_MOST_PRODUCERS = 100


@dataclass(frozen=True)
class Piece:
    """To be given to the analysis in this order. `before` has learned none of `samples`."""

    before: Model | None
    samples: list[Samples]
    after: Model | None


class Backlog:
    """Holds each row of one producer once, and marks a start wherever it has left something out.

    The longer it grows, the fewer models it keeps, which makes the pieces larger and each row cheaper.
    """

    def __init__(self) -> None:
        self.bytes = 0  # of the waiting samples
        self.dropped = 0  # rows, by `drop_oldest` or on the way here
        self._samples: deque[tuple[float, Samples]] = deque()  # each with its time of arrival
        self._models: deque[tuple[int, Model]] = deque()  # each with the number of rows that came before it
        self._begin = self._end = 0  # the rows that have left, and the rows that have come
        self._has_had_model = False
        self._first: Model | None = None  # while it waits; K can be scored on no row before it
        self._producers = _ProducerChoice()
        self._repeats = _RepeatFilter()
        self._broken = False

    def __bool__(self) -> bool:
        return bool(self._samples or self._models)

    def waited(self, now: float) -> float:
        """Seconds since the oldest waiting samples arrived."""
        return now - self._samples[0][0] if self._samples else 0.0

    def add_model(self, model: Model) -> None:
        models = self._models
        if models and models[-1][1] is not self._first:
            rows = models[-1][0] - (models[-2][0] if len(models) > 1 else self._begin)
            crowded = len(models) * (model.weights.nbytes + model.factor.nbytes) > _MODEL_BYTES
            if crowded or 0 < rows < max(_LEAST_SPACING, (self._end - self._begin) // 8) or models[-1][0] == self._end:
                models.pop()
        if not self._has_had_model:
            self._first, self._has_had_model = model, True
        models.append((self._end, model))
        self._repeats.model_epoch = model.epoch

    def add_samples(self, samples: Samples, now: float) -> None:
        followed = self._producers.producer
        if not self._producers.accepts(samples.producer, now):
            return
        if samples.starts[0] and self._producers.is_alone:
            self.dropped += self._repeats.missed(samples)
        fresh, follows = self._repeats.fresh(samples)
        self._broken |= not follows or samples.producer != followed
        if fresh is not None:
            self._samples.append((now, _with_start(fresh) if self._broken else fresh))
            self._broken = False
            self._end += len(fresh.values)
            self.bytes += _size(fresh)

    def take(self, most_values: int, effort: float = 1.0) -> list[Piece]:
        """The oldest samples, up to about so many numbers, in pieces that end where a model waits.

        Each piece has a fixed cost, so a model that would cut off a short one is used later, or not at all.
        """
        pieces: list[Piece] = []
        while self and (most_values > 0 or not pieces):
            before, samples = self._passed_model(), list[Samples]()
            earliest = self._begin + _LEAST_SPACING / effort
            cut = next((at for at, model in self._models if at >= earliest or model is self._first), self._end)
            while self._begin < cut and (most_values > 0 or not samples):
                samples.append(self._pop(max(1, most_values // self._samples[0][1].values.shape[1])))
                most_values -= samples[-1].values.size
            pieces.append(Piece(before, samples, self._passed_model()))
        return pieces

    def drop_oldest(self, most_bytes: int) -> None:
        """Give up samples until at most so many bytes wait, or only one message."""
        while len(self._samples) > 1 and self.bytes > most_bytes:
            self.dropped += len(self._pop(self._end).values)
            arrived, oldest = self._samples[0]
            self._samples[0] = arrived, _with_start(oldest)

    def _pop(self, most_rows: int) -> Samples:
        arrived, samples = self._samples.popleft()
        self.bytes -= _size(samples)
        if len(samples.values) > most_rows:
            rest = _rows_of(samples, most_rows, len(samples.values))
            self._samples.appendleft((arrived, rest))
            self.bytes += _size(rest)
            samples = _rows_of(samples, 0, most_rows)
        self._begin += len(samples.values)
        return samples

    def _passed_model(self) -> Model | None:
        """The newest of the models that no waiting sample came before."""
        model = None
        while self._models and self._models[0][0] <= self._begin:
            model, self._first = self._models.popleft()[1], None
        return model


class _RepeatFilter:
    """After a learner's restart, producers send again the rows since its checkpoint. They must not count twice."""

    def __init__(self) -> None:
        self.model_epoch: int | None = None  # of the newest model
        self._newest: tuple[int, int, float | None] | None = None  # the epoch, pairs and due of the newest fresh rows
        self._level = False  # the last repeated message ended exactly where the fresh rows had ended

    def missed(self, samples: Samples) -> int:
        """At least so many rows have made pairs since the newest that came, as when the learner's queue overflowed."""
        if self._newest is None or samples.epoch != self._newest[0]:
            return 0
        return max(0, samples.pairs - self._newest[1] - len(samples.values))

    def fresh(self, samples: Samples) -> tuple[Samples | None, bool]:
        """The rows that are new, if any, and whether their own marks of starts can be believed."""
        follows = True
        if self._newest is not None and samples.epoch != self._newest[0]:
            _, pairs, due = self._newest
            if samples.due is None or due is None:
                # Without a producer's times, all counts as repeated that the model from before the restart may know.
                repeated = samples.pairs <= pairs and self.model_epoch not in (None, samples.epoch)
            else:
                repeated = samples.pairs <= pairs and samples.due <= due
            if repeated:
                self._level = samples.pairs == pairs
                return None, True
            rows, new = len(samples.values), samples.pairs - pairs
            if 0 < new < rows and not samples.starts[rows - new :].any():
                samples = _rows_of(samples, rows - new, rows)
            else:
                follows = self._level
        self._newest, self._level = (samples.epoch, samples.pairs, samples.due), False
        return samples, follows


class _ProducerChoice:
    """Follows one producer: the latest to appear, until it falls silent while another goes on."""

    def __init__(self) -> None:
        self.producer: str | None = None
        self._heard = 0.0
        self._known: dict[str, None] = {}
        self._unanswered: dict[str, int] = {}

    @property
    def is_alone(self) -> bool:
        """Whether no other producer has ever been heard, so that all the stream's pairs are this one's."""
        return len(self._known) == 1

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


def _size(samples: Samples) -> int:
    return samples.values.nbytes + 9 * len(samples.values) + _MESSAGE_BYTES  # a row also has a time and a mark


def _with_start(samples: Samples) -> Samples:
    starts = samples.starts.copy()
    starts[0] = True
    return replace(samples, starts=starts)


def _rows_of(samples: Samples, start: int, stop: int) -> Samples:
    later = len(samples.values) - stop
    aside = samples.set_aside[(start <= samples.set_aside[:, 0]) & (samples.set_aside[:, 0] < stop)]
    return replace(
        samples,
        values=samples.values[start:stop],
        starts=samples.starts[start:stop],
        times=None if samples.times is None else samples.times[start:stop],
        set_aside=aside - (start, 0, 0),
        pairs=max(0, samples.pairs - later),
        due=None if later else samples.due,
    )
