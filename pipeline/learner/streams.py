"""The learner's streams, and the terms on which a producer may open one."""

import logging
import math
from collections.abc import Callable, Mapping
from typing import Any

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.arrays import positive
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.settings import Settings, overridden
from koopstream.learning.stream import Stream
from koopstream.wire import codec
from koopstream.wire.codec import Message
from pipeline.learner.options import Options
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.served_stream import ServedStream

log = logging.getLogger(__name__)

_STREAM_BYTES = 32 << 10  # what a stream takes besides its arrays
_MORE_FEATURES = "; or raise learn --max-features"


class Streams:
    def __init__(self, options: Options, epoch: int, how_to_reset: Callable[[str], str]) -> None:
        self._options, self._limits, self._epoch, self._how_to_reset = options, options.limits, epoch, how_to_reset
        self.by_name: dict[str, ServedStream] = {}
        self._memory = 0
        self._seed: tuple[archive.Record, Layout] | None = None

    def restore(self, served: ServedStream) -> None:
        """Take in a stored stream, whatever the limits are now: they must not cost what has been learned."""
        self._check_settings(served, self._options.overrides(served.name), self._how_to_reset(served.name))
        self._memory += _memory(served.stream.layout)
        self.by_name[served.name] = served

    def load_seed(self, is_ours: Callable[[str], bool]) -> list[ServedStream]:
        """Open `--from`. A stream that it or `--stream` names starts at once; returns that, if it is new."""
        path, only = self._options.start_from, self._options.stream
        if path is None:
            return []
        record = archive.read(path)
        with archive.blaming(path):
            name = only if only is not None else record.facts.get("stream")
            served = ServedStream.from_record(name or "", record, self._epoch)
        self._check_settings(served, self._options.overrides(served.name), f"{path} was made with those")
        served.stream.layout.check_features(self._limits.features, _MORE_FEATURES)
        if only is None:
            self._seed = record, served.stream.layout
        if name is None or not is_ours(codec.checked_name(name, "the stream's name")):
            return []
        if name in self.by_name:
            log.info("%r goes on from its checkpoint, not from %s", name, path)
            return []
        self._check_size(served.stream.layout)
        return [self._add(served, seeded=True)]

    def open(self, message: Message) -> ServedStream:
        """The stream that an `open` asks for, made if it is new. A ValueError gives the reason to refuse."""
        name, dt = codec.name(message, "stream"), codec.number(message, "dt")
        if "\0" in name:
            raise InputError("a stream's name cannot hold a NUL character")
        named = type(message.get("channels")) is list
        count = len(message["channels"]) if named else codec.count(message, "channels")
        if count > self._limits.channels:
            raise InputError(
                f"{count:,} channels are over the limit of {self._limits.channels:,} (learn --max-channels); "
                "rows are samples and columns are channels, so the data may be transposed"
            )
        channels, units = tuple(codec.names(message, "channels")) if named else None, codec.names(message, "units", 0)
        if units and len(units) != count:
            raise InputError(f"there are {len(units)} units for {count} channels")
        dt = None if dt is None else positive(dt, "dt")
        settings = overridden(codec.typed(message, "settings", dict, {}), self._options.overrides(name))
        served = self.by_name.get(name) or self._seeded(name, channels, count)
        if served is None:
            layout = Layout(Settings.from_map(settings), channels or default_names(count))
            self._check_size(layout)
            served = ServedStream(name, Stream(layout, dt), self._epoch)
        else:
            known = name in self.by_name
            remedy = self._how_to_reset(name) if known else f"it starts from {self._options.start_from}"
            self._check_settings(served, settings, remedy)
            _check_shape(served, channels, count, dt, remedy)
        served.stream.dt, served.units = served.stream.dt or dt, units or served.units
        return served if name in self.by_name else self._add(served, seeded=served.stream.pairs > 0)

    def _seeded(self, name: str, channels: tuple[str, ...] | None, count: int) -> ServedStream | None:
        if self._seed is None:
            return None
        record, layout = self._seed
        if _channel_difference(layout.channels, channels, count):
            log.warning("%r has other channels than %s, and starts empty", name, self._options.start_from)
            return None
        self._check_size(layout)
        return ServedStream.from_record(name, record, self._epoch)

    def _add(self, served: ServedStream, seeded: bool) -> ServedStream:
        layout = served.stream.layout
        self._memory += _memory(layout)
        self.by_name[served.name], served.saved_at = served, None
        if len(self.by_name) <= 100:
            start = f", from the {served.stream.pairs:,} pairs of {self._options.start_from}" if seeded else ""
            log.info(
                "new stream %r: %d channel(s), %d feature(s)%s",
                served.name,
                len(layout.channels),
                layout.features,
                start,
            )
        return served

    def _check_size(self, layout: Layout) -> None:
        limits = self._limits
        layout.check_features(limits.features, _MORE_FEATURES)
        if len(self.by_name) >= limits.streams:
            raise InputError(f"the learner is at its limit of {limits.streams:,} streams (learn --max-streams)")
        if 16 * len(layout.channels) + 1024 > limits.message_bytes:
            raise InputError(
                f"one pair is over the limit of {limits.message_bytes:,} bytes (learn --max-message-bytes)"
            )
        if self._memory + _memory(layout) > limits.memory:
            raise InputError(
                f"it needs {_memory(layout) / 1e6:,.1f} MB, and {max(0, limits.memory - self._memory) / 1e6:,.1f} MB "
                "of the learner's limit on memory are left (learn --max-memory)"
            )

    def _check_settings(self, served: ServedStream, asked: Mapping[str, Any], remedy: str) -> None:
        layout = served.stream.layout
        stored = layout.settings.to_map()
        if all(name in stored and stored[name] == value for name, value in asked.items()):
            return
        wanted = Settings.from_map(overridden(stored, asked))
        differing = [name for name, value in wanted.to_map().items() if name in asked and value != stored[name]]
        if "inputs" in differing and Layout(wanted, layout.channels).inputs == layout.inputs:
            differing.remove("inputs")  # the same channels, by name here and by position there
        if differing:
            contrast = ", ".join(
                "other centres" if name == "centres" else f"{name} {stored[name]!r}, not {getattr(wanted, name)!r}"
                for name in differing
            )
            which = f"the stream {served.name!r}" if served.name else "the stream"
            raise InputError(f"the settings contradict {which}: it has {contrast}; {remedy}")

    def source(
        self, served: ServedStream, producer: str | None, instance: str, busy: Callable[[ProducerState], bool]
    ) -> ProducerState:
        """A stream's record of a producer, made if it is new, and from now on its newest."""
        name = instance if producer is None else producer
        source = served.sources.pop(name, None)
        if source is None and len(served.sources) >= self._limits.producers:
            idle = [each for each in served.sources.values() if not each.named and not busy(each)]
            if not idle:
                raise InputError(f"it is at its limit of {self._limits.producers:,} producers (learn --max-producers)")
            del served.sources[next((each for each in idle if each.ended), idle[0]).name]  # the others may come back
        served.sources[name] = source or ProducerState(name, producer is not None, served.stream)
        return served.sources[name]


def _memory(layout: Layout) -> int:
    parameters = 0 if layout.dictionary.holds_state else layout.features * (layout.state_size + layout.input_size)
    return layout.memory + 32 * parameters + 128 * len(layout.channels) + _STREAM_BYTES


def _channel_difference(stored: tuple[str, ...], given: tuple[str, ...] | None, count: int) -> str:
    if count != len(stored):
        return f"{len(stored)} channels, not {count}"
    if given is None or given == stored or stored == default_names(count):
        return ""
    return next(
        f"the channel {old!r} where {new!r} is given" for old, new in zip(stored, given, strict=True) if old != new
    )


def _check_shape(
    served: ServedStream, channels: tuple[str, ...] | None, count: int, dt: float | None, remedy: str
) -> None:
    difference, known = _channel_difference(served.stream.layout.channels, channels, count), served.stream.dt
    if not difference and dt and known and not math.isclose(dt, known, rel_tol=0.02):
        difference = f"dt {known:g} s, not {dt:g} s"
    if difference:
        raise InputError(f"it has {difference}; {remedy}")
