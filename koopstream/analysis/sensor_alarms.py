"""The `sensor` alarm: a channel has not started, has died or is stuck."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import groupby

from koopstream.analysis.alarms import Alarm
from koopstream.ingest.block import Block
from koopstream.ingest.sensors import SensorWatch
from koopstream.state import State

_NAMED = 4  # channels in one message
_WORDS = {  # for one channel, and for several
    "late": ("has given no reading yet", "have given no reading yet"),
    "dead": ("has stopped giving readings", "have stopped giving readings"),
    "stuck": ("is stuck at one value", "are each stuck at one value"),
    "back": ("gives readings that vary again", "give readings that vary again"),
}


class SensorAlarms:
    """Channels that fail in the same way at the same row share one alarm, which lasts until all of them are back."""

    def __init__(self, channels: Sequence[str], inputs: Sequence[int]) -> None:
        self._channels, self._watch = channels, SensorWatch(channels, inputs)
        self._active: list[tuple[Alarm, set[int]]] = []  # each with the channels that are still in its condition

    def update(self, block: Block, first: int) -> list[Alarm]:
        """Take the next rows, of which the first has the number `first`."""
        alarms = []
        events = sorted(self._watch.update(block), key=lambda event: (event.row, event.condition))
        for (row, condition), same in groupby(events, key=lambda event: (event.row, event.condition)):
            sample, channels = first + row, [event.channel for event in same]
            for alarm, affected in self._active:
                if affected and affected <= set(channels):
                    alarms.append(alarm.cleared(sample, self._sentence(sorted(affected), condition)))
                affected.difference_update(channels)
            self._active = [(alarm, affected) for alarm, affected in self._active if affected]
            if condition != "back":
                details: dict[str, float | str] = {"channel": self._channels[channels[0]], "cause": condition}
                message, name = self._sentence(channels, condition), f"sensor:{sample}:{channels[0]}"
                alarms.append(Alarm("sensor", sample, message, details, name))
                self._active.append((alarms[-1], set(channels)))
        return alarms

    def _sentence(self, channels: list[int], condition: str) -> str:
        names = ", ".join(self._channels[at] for at in channels[:_NAMED])
        more = f" and {len(channels) - _NAMED:,} more" if len(channels) > _NAMED else ""
        return f"{names}{more} {_WORDS[condition][len(channels) > 1]}"

    def state(self) -> State:
        active = [{"alarm": asdict(alarm), "channels": sorted(channels)} for alarm, channels in self._active]
        return {"watch": self._watch.state(), "active": active}

    def restore(self, state: State) -> None:
        self._watch.restore(state["watch"])
        self._active = [(Alarm(**each["alarm"]), set(each["channels"])) for each in state["active"]]
