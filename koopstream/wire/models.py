"""A model as a message. Each is whole by itself, but the part that seldom changes is packed and checked only once."""

import math
from typing import Any

import numpy as np
from msgspec import Struct

from koopstream.learning.arrays import Array
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from koopstream.learning.model import Model
from koopstream.learning.settings import LATER_SETTINGS, Settings
from koopstream.learning.stream import Stream
from koopstream.wire import codec
from koopstream.wire.codec import BadMessage
from koopstream.wire.messages import ModelMessage, Names

_MOST_REMEMBERED = 128 << 20  # bytes of packed liftings


class _PackedLifting(Struct):
    settings: dict[str, Any]
    channels: Names
    arrays: dict[str, Array]
    later_settings: dict[str, Any] = {}


def _pack_lifting(lifting: Lifting) -> bytes:
    settings = lifting.layout.settings.to_map()
    # Subscribers of release 0.1 refuse a setting that they do not know, and need none of these to use K.
    later = {name: settings.pop(name) for name in LATER_SETTINGS if name in settings}
    parts = {"settings": settings, "channels": lifting.layout.channels, "arrays": lifting.arrays()}
    return codec.pack({**parts, "later_settings": later} if later else parts)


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
            self._lifting, self._packed = lifting, _pack_lifting(lifting)
        factor, weights = regression.solution()
        rows = layout.state_features
        fields = {
            "v": codec.VERSION,
            "type": "model",
            "stream": self._name,
            "epoch": self._epoch,
            "counter": counter,
            "pairs": stream.pairs,
            "due": due,
            "dt": stream.dt,
            "delta": regression.delta,
            "provisional": settled is not stream,
            "lifting": self._packed,
            "K": weights[:rows],
            "readout": weights[rows:] if len(weights) > rows else None,
            "factor": factor,
        }
        return codec.pack(fields, room=len(self._packed) + weights.nbytes + factor.nbytes + 2048)


class ModelReader:
    """For any number of streams."""

    def __init__(self) -> None:
        self._liftings: dict[str, tuple[bytes, Lifting]] = {}
        self._bytes = 0

    def read(self, message: ModelMessage) -> Model:
        try:
            return self._read(message)
        except BadMessage:
            raise
        except (ValueError, TypeError, OverflowError) as error:
            raise BadMessage(f"its model is not valid: {str(error)[:300]}") from None

    def _read(self, message: ModelMessage) -> Model:
        lifting = self._lifting(message.stream, message.lifting)
        layout = lifting.layout
        weights = _matrix(message.K, "K", layout.state_features, layout.features)
        if not lifting.dictionary.holds_state:
            readout = _matrix(message.readout, "readout", layout.coordinates, layout.features)
            weights = np.concatenate([weights, readout])
            weights.flags.writeable = False
        return Model(
            lifting,
            _matrix(message.factor, "factor", layout.features, layout.features),
            weights,
            message.pairs,
            message.delta,
            message.dt,
            message.provisional,
            message.stream,
            message.epoch,
            message.counter,
            message.due,
        )

    def _lifting(self, stream: str, packed: bytes) -> Lifting:
        known = self._liftings.get(stream)
        if known is not None and known[0] == packed:
            return known[1]
        parts = codec.checked(_PackedLifting, codec.unpack(packed), "lifting")
        layout = Layout(Settings.from_map(parts.settings | parts.later_settings), parts.channels)
        lifting = Lifting.from_arrays(layout, parts.arrays)
        self._bytes += len(packed) + 4096 if known is None else len(packed) - len(known[0])
        if self._bytes > _MOST_REMEMBERED:
            self._liftings, self._bytes = {}, len(packed) + 4096
        self._liftings[stream] = packed, lifting
        return lifting


def _matrix(matrix: Array | None, name: str, rows: int, columns: int) -> Array:
    if matrix is None or matrix.shape != (rows, columns):
        raise BadMessage(f"its {name} must have the shape {(rows, columns)}, which its settings give")
    # The sum of squares is the quickest test, and only overflow can fail a finite matrix.
    if not math.isfinite(np.vdot(matrix, matrix)) and not np.isfinite(matrix).all():
        raise BadMessage(f"its {name} is not finite")
    return matrix
