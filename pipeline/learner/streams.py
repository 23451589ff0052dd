"""The learner's streams, and the terms on which a producer may open one."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from koopstream.errors import InputError
from koopstream.learning import archive
from koopstream.learning.layout import Layout, default_names
from koopstream.learning.settings import Settings, overridden
from koopstream.learning.stream import Stream
from koopstream.wire import codec
from koopstream.wire.messages import Open
from pipeline.learner import contradictions
from pipeline.learner.contradictions import command_for, contrast, differences
from pipeline.learner.options import Options
from pipeline.learner.producer_state import ProducerState
from pipeline.learner.served_stream import ServedStream
from pipeline.learner.state import leases
from pipeline.learner.state.store import Store, stem

log = logging.getLogger(__name__)

_STREAM_BYTES = 32 << 10  # what a stream takes besides its arrays
_MORE_FEATURES = "; or raise learn --max-features"


class Streams:
    def __init__(self, options: Options, epoch: int, is_ours: Callable[[str], bool] = lambda _: True) -> None:
        self._options, self._limits, self.epoch, self.is_ours = options, options.limits, epoch, is_ours
        self.by_name: dict[str, ServedStream] = {}
        self.unreadable: dict[str, str] = {}  # why stored streams cannot be loaded, by the stem of their files
        self._next_epochs: dict[str, int] = {}  # for new streams with the names of deleted ones
        self._memory = 0
        self._seed: tuple[archive.Record, Layout] | None = None

    def restore(self, store: Store) -> None:
        """Take in the stored streams, whatever the limits are now: they must not cost what has been learned."""
        loaded, self.unreadable = store.load()
        if found := self._contradicted(loaded):
            raise contradictions.contradicted(found + self._contradicted(store.of_other_shards()))
        for served in loaded:
            self._memory += _memory(served.stream.layout)
            self.by_name[served.name] = served

    def _contradicted(self, streams: Iterable[ServedStream]) -> list[tuple[ServedStream, dict[str, Any]]]:
        return [
            (served, different)
            for served in streams
            if (different := differences(served.stream.layout, self._overrides(served)))
        ]

    def _overrides(self, served: ServedStream) -> dict[str, Any]:
        """What overrides a producer's settings: those from `streams set`, and the learner's own."""
        return overridden(served.pinned, contradictions.with_pinned(served, self._options.overrides(served.name)))

    def load_seed(self) -> list[ServedStream]:
        """Open `--from`. A stream that it or `--stream` names starts at once; returns that, if it is new."""
        path, only = self._options.start_from, self._options.stream
        if path is None:
            return []
        record = archive.read(path)
        with archive.blaming(path):
            name = only if only is not None else record.facts.get("stream")
            served = ServedStream.from_record(name or "", record, self.epoch)
        layout = served.stream.layout
        if name not in self.by_name and (different := differences(layout, self._options.overrides(served.name))):
            raise _contradiction(served, different, f"{path} was made with those")
        layout.check_features(self._limits.features, _MORE_FEATURES)
        if only is None:
            self._seed = record, layout
        if name is None or not self.is_ours(codec.checked_name(name, "the stream's name")):
            return []
        if name in self.by_name or stem(name) in self.unreadable:
            log.info("%r goes on from its checkpoint, not from %s", name, path)
            return []
        self._check_room(layout)
        return [self._add(served)]

    def find(self, name: str) -> ServedStream:
        self._check_readable(name)
        if name not in self.by_name:
            raise InputError(f"the learner has no stream {name!r}; `koopstream streams list` shows those that it has")
        return self.by_name[name]

    def _check_readable(self, name: str) -> None:
        if self.unreadable and (reason := self.unreadable.get(stem(name))):
            raise InputError(
                f"its checkpoint cannot be loaded: {reason}. Mend that and restart the learner, or give the stream up "
                f"with `{command_for('delete', name, {})}`"
            )

    def open(self, message: Open) -> ServedStream:
        """The stream that an `open` asks for, made if it is new. An InputError gives the reason to refuse."""
        name = message.stream
        if "\0" in name:
            raise InputError("a stream's name cannot hold a NUL character")
        self._check_readable(name)
        channels = None if isinstance(message.channels, int) else tuple(message.channels)
        count = message.channels if isinstance(message.channels, int) else len(message.channels)
        if count > self._limits.channels:
            raise InputError(
                f"{count:,} channels are over the limit of {self._limits.channels:,} (learn --max-channels); "
                "rows are samples and columns are channels, so the data may be transposed"
            )
        if message.units and len(message.units) != count:
            raise InputError(f"there are {len(message.units)} units for {count} channels")
        served = self.by_name.get(name) or self._seeded(name, channels, count)
        if served is not None and name in self.by_name and not (served.stream.pairs or served.producers):
            served = self._remade_if_need_be(served, message, channels, count)
        if served is None:
            settings = Settings.from_map(overridden(message.settings, self._options.overrides(name)))
            layout = Layout(settings, channels or default_names(count))
            self._check_room(layout)
            served = ServedStream(name, Stream(layout), self._next_epochs.pop(name, self.epoch))
        else:
            self._check_agreement(served, message, channels, count)
        served.describe(message.dt, message.units)
        return served if name in self.by_name else self._add(served)

    def _remade_if_need_be(
        self, served: ServedStream, message: Open, channels: tuple[str, ...] | None, count: int
    ) -> ServedStream:
        """A stream that has been reset has nothing to lose, so its first producer may describe it anew."""
        try:
            self._check_agreement(served, message, channels, count)
        except InputError:
            settings = Settings.from_map(overridden(message.settings, self._overrides(served)))
            layout = Layout(settings, channels or default_names(count))
            self._check_room(layout, served)
            self.replace(served, layout)
            served.reset(Stream(layout), leases.next_epoch(served.epoch), [])
            served.forget_units()
        return served

    def _check_agreement(
        self, served: ServedStream, message: Open, channels: tuple[str, ...] | None, count: int
    ) -> None:
        layout, known, dt = served.stream.layout, served.stream.dt, message.dt
        seed = "" if served.name in self.by_name else f"it starts from {self._options.start_from}"
        difference = _channel_difference(layout.channels, channels, count)
        if not difference and dt and known and not math.isclose(dt, known, rel_tol=0.02):
            difference = f"dt {known:g} s, not {dt:g} s"
        if difference:
            remedy = f"use another stream name, or give the stream up with `{command_for('delete', served.name, {})}`"
            raise InputError(f"it has {difference}; {seed or remedy}")
        if different := differences(layout, overridden(message.settings, self._overrides(served))):
            remedy = seed or f"use another stream name, or run {contradictions.remedy(served, different)}"
            raise _contradiction(served, different, remedy)

    def _seeded(self, name: str, channels: tuple[str, ...] | None, count: int) -> ServedStream | None:
        if self._seed is None:
            return None
        record, layout = self._seed
        if _channel_difference(layout.channels, channels, count):
            log.warning("%r has other channels than %s, and starts empty", name, self._options.start_from)
            return None
        self._check_room(layout)
        served = ServedStream.from_record(name, record, self._next_epochs.pop(name, self.epoch))
        served.mark_new()
        return served

    def _add(self, served: ServedStream) -> ServedStream:
        layout, pairs = served.stream.layout, served.stream.pairs
        served.mark_new()
        self._memory += _memory(layout)
        self.by_name[served.name] = served
        if len(self.by_name) <= 100:
            start = f", from the {pairs:,} pairs of {self._options.start_from}" if pairs else ""
            sizes = len(layout.channels), layout.features
            log.info("new stream %r: %d channel(s), %d feature(s)%s", served.name, *sizes, start)
        return served

    def changed_layout(self, served: ServedStream, asked: Mapping[str, Any]) -> Layout:
        """What the stream's layout would be with these settings, if the limits allow it."""
        old = served.stream.layout
        if not differences(old, asked):
            return old
        layout = Layout(Settings.from_map(overridden(old.settings.to_map(complete=True), asked)), old.channels)
        self._check_room(layout, served)
        return layout

    def replace(self, served: ServedStream, layout: Layout) -> None:
        """The stream is about to take this layout."""
        self._memory += _memory(layout) - _memory(served.stream.layout)

    def pin(self, served: ServedStream, asked: Mapping[str, Any]) -> None:
        """From now on these settings hold, whatever its producers and the learner's present flags say."""
        layout, flags = served.stream.layout, self._options.overrides(served.name)
        stored, names = layout.settings.to_map(complete=True), {*served.pinned, *asked}
        for group in ({"forgetting", "window"}, {"dictionary", "centres"}):  # changing one can change the other
            names |= group if names & group else set()
        superseded = {name: value for name, value in flags.items() if differences(layout, {name: value})}
        served.pin({name: stored[name] for name in sorted(names)}, superseded)

    def remove(self, served: ServedStream) -> None:
        self._memory -= _memory(self.by_name.pop(served.name).stream.layout)
        self._next_epochs[served.name] = leases.next_epoch(served.epoch)

    def forget_unreadable(self, name: str) -> None:
        del self.unreadable[stem(name)]

    def _check_room(self, layout: Layout, instead_of: ServedStream | None = None) -> None:
        limits = self._limits
        layout.check_features(limits.features, _MORE_FEATURES)
        if instead_of is None and len(self.by_name) >= limits.streams:
            raise InputError(f"the learner is at its limit of {limits.streams:,} streams (learn --max-streams)")
        if 16 * len(layout.channels) + 1024 > limits.message_bytes:
            raise InputError(
                f"one pair is over the limit of {limits.message_bytes:,} bytes (learn --max-message-bytes)"
            )
        left = max(0, limits.memory - self._memory) + (_memory(instead_of.stream.layout) if instead_of else 0)
        if _memory(layout) > left:
            raise InputError(
                f"it needs {_memory(layout) / 1e6:,.1f} MB, and {left / 1e6:,.1f} MB "
                "of the learner's limit on memory are left (learn --max-memory)"
            )

    def producer(self, served: ServedStream, message: Open, busy: Callable[[ProducerState], bool]) -> ProducerState:
        """The stream's record of the producer that is opening it."""
        name = message.instance if message.producer is None else message.producer
        if name not in served.producers and len(served.producers) >= self._limits.producers:
            idle = [each for each in served.producers.values() if not each.named and not busy(each)]
            if not idle:
                raise InputError(f"it is at its limit of {self._limits.producers:,} producers (learn --max-producers)")
            served.forget(next((each for each in idle if each.inbox.ended), idle[0]))  # the others may come back
        return served.producer(name, message.producer is not None)


def _memory(layout: Layout) -> int:
    parameters = 0 if layout.dictionary.holds_state else layout.features * (layout.state_size + layout.input_size)
    return layout.memory + 32 * parameters + 128 * len(layout.channels) + _STREAM_BYTES


def _contradiction(served: ServedStream, different: Mapping[str, Any], remedy: str) -> InputError:
    which = f"the stream {served.name!r}" if served.name else "the stream"
    return InputError(f"the settings contradict {which}: it has {contrast(served.stream.layout, different)}; {remedy}")


def _channel_difference(stored: tuple[str, ...], given: tuple[str, ...] | None, count: int) -> str:
    if count != len(stored):
        return f"{len(stored)} channels, not {count}"
    if given is None or given == stored or stored == default_names(count):
        return ""
    return next(
        f"the channel {old!r} where {new!r} is given" for old, new in zip(stored, given, strict=True) if old != new
    )
