"""A model as a message. Each is whole by itself, but the part that seldom changes is packed and checked only once."""

import math

import numpy as np

from koopstream.learning.arrays import Array, positive
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from koopstream.learning.model import Model
from koopstream.learning.settings import Settings
from koopstream.learning.stream import Stream
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage, Message

_MOST_REMEMBERED = 128 << 20  # bytes of packed liftings


class ModelWriter:
    """For one stream."""

    def __init__(self, name: str, epoch: int) -> None:
        self._name, self._epoch = name, epoch
        self._lifting: Lifting | None = None
        self._packed = b""

    def write(self, stream: Stream, counter: int, due: float | None) -> bytes:
        settled = stream.settled()
        lifting, regression = settled.lifting, settled.regression
        assert lifting is not None and regression is not None
        layout = lifting.layout
        if lifting is not self._lifting:
            self._packed = codec.pack(
                {"settings": layout.settings.to_map(), "channels": layout.channels, "arrays": lifting.arrays()}
            )
            self._lifting = lifting
        factor, weights = regression.solution()
        rows = layout.state_features
        return codec.encode(
            "model",
            stream=self._name,
            epoch=self._epoch,
            counter=counter,
            pairs=stream.pairs,
            due=due,
            dt=stream.dt,
            delta=regression.delta,
            provisional=settled is not stream,
            lifting=self._packed,
            K=weights[:rows],
            readout=weights[rows:] if len(weights) > rows else None,
            factor=factor,
        )


class ModelReader:
    """For any number of streams."""

    def __init__(self) -> None:
        self._liftings: dict[str, tuple[bytes, Lifting]] = {}
        self._bytes = 0

    def read(self, message: Message) -> Model:
        try:
            return self._read(message)
        except BadMessage:
            raise
        except (ValueError, TypeError, OverflowError) as error:
            raise BadMessage(f"its model is not sound: {str(error)[:300]}") from None

    def _read(self, message: Message) -> Model:
        stream, dt = codec.name(message, "stream"), codec.number(message, "dt")
        lifting = self._lifting(stream, codec.typed(message, "lifting", bytes))
        layout = lifting.layout
        weights = _matrix(message, "K", layout.state_features, layout.features)
        if not lifting.dictionary.holds_state:
            weights = np.concatenate([weights, _matrix(message, "readout", layout.coordinates, layout.features)])
            weights.flags.writeable = False
        return Model(
            lifting,
            _matrix(message, "factor", layout.features, layout.features),
            weights,
            codec.count(message, "pairs"),
            positive(codec.number(message, "delta"), "delta"),
            None if dt is None else positive(dt, "dt"),
            codec.typed(message, "provisional", bool),
            stream,
            codec.count(message, "epoch"),
            codec.count(message, "counter"),
            codec.number(message, "due"),
        )

    def _lifting(self, stream: str, packed: bytes) -> Lifting:
        known = self._liftings.get(stream)
        if known is not None and known[0] == packed:
            return known[1]
        parts = codec.unpack(packed)
        layout = Layout(Settings.from_map(codec.typed(parts, "settings", dict)), codec.names(parts, "channels"))
        lifting = Lifting.from_arrays(layout, codec.with_arrays(codec.typed(parts, "arrays", dict)))
        self._bytes += len(packed) + 4096 if known is None else len(packed) - len(known[0])
        if self._bytes > _MOST_REMEMBERED:
            self._liftings, self._bytes = {}, len(packed) + 4096
        self._liftings[stream] = packed, lifting
        return lifting


def _matrix(message: Message, name: str, rows: int, columns: int) -> Array:
    matrix = codec.array(message.get(name), name)
    if matrix.shape != (rows, columns):
        raise BadMessage(f"its {name} has shape {matrix.shape}, which its settings do not give")
    # The sum of squares is the quickest test, and only overflow can fail a finite matrix.
    if not math.isfinite(np.vdot(matrix, matrix)) and not np.isfinite(matrix).all():
        raise BadMessage(f"its {name} is not finite")
    return matrix
