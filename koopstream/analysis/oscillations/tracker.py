"""The streaming estimator of oscillations and its alarms, as the rest of the analysis uses them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from koopstream.analysis.alarms import Alarm, Severity
from koopstream.analysis.oscillations.bank import OctaveBank
from koopstream.analysis.oscillations.increments import dropped_rows
from koopstream.analysis.oscillations.oscillation import Oscillation
from koopstream.analysis.oscillations.peaks import HOP
from koopstream.analysis.oscillations.subspace import Z_90, Pole
from koopstream.analysis.oscillations.watch import Change, DampingWatch
from koopstream.errors import InputError
from koopstream.ingest.block import Block
from koopstream.learning.arrays import Array, Mask
from koopstream.text import frequency_text, is_period

_VERSION = 1
_PIECE_ROWS, _PIECE_VALUES = 1 << 15, 1 << 18
_YOUNG = 512  # rows
_SEVERITY: dict[str, Severity] = {"steady": "info", "weak": "warning", "appeared": "warning", "growing": "critical"}


def _overtaken(poles: list[Pole], shares: dict[Pole, float], margin: float) -> list[Pole]:
    """The same order, except that a pole moves ahead of those whose share it exceeds by the factor `margin`."""
    waiting, ordered = list(poles), []
    while waiting:
        largest = max(shares[pole] for pole in waiting)
        ordered.append(next(pole for pole in waiting if margin * shares[pole] >= largest))
        waiting.remove(ordered[-1])
    return ordered


class OscillationTracker:
    """Finds the oscillations in a stream of rows, in bounded memory, however the rows are cut into blocks.

    Args:
        channels: the names of all columns.
        inputs: the positions of the columns that drive the plant. What they explain is not an oscillation.
        dt: seconds between rows. It may be set later; without it, frequencies are in cycles a sample.
        units: each column's unit, or "" where it is unknown. Channels with equal units are compared in them.
        damping: an alarm is raised when a damping ratio is surely below this.
        band: if given, alarms are raised only for frequencies from its first value to its second.

    `effort` may be lowered from 1 towards 0 under load. Peaks that have not changed are then examined less often.
    """

    def __init__(
        self,
        channels: Sequence[str],
        inputs: Sequence[int] = (),
        *,
        dt: float | None = None,
        units: Sequence[str] | None = None,
        damping: float = 0.03,
        band: tuple[float, float] | None = None,
    ) -> None:
        outputs = np.ones(len(channels), dtype=bool)
        outputs[list(inputs)] = False
        self.dt, self.effort = dt, 1.0
        self._band = band
        self._names = [name for name, output in zip(channels, outputs, strict=True) if output]
        known = None if units is None else [unit for unit, output in zip(units, outputs, strict=True) if output]
        self._bank = OctaveBank(outputs, known)
        self._watch = DampingWatch(self._bank, damping)
        self._piece = min(
            HOP if self._bank.sketched else _PIECE_ROWS, 1 << (_PIECE_VALUES // len(channels)).bit_length()
        )
        self._waiting = Block.of(np.empty((0, len(channels))))
        self._samples = 0  # the rows given
        self._steps = 0  # the same, with the lost rows of short gaps put back
        self._time = math.nan
        self._alarms: dict[str, Alarm] = {}

    def update(self, block: Block) -> list[Alarm]:
        """Take more rows, and return the alarms that they raise or clear."""
        if len(self._waiting):
            block = Block.joined([self._waiting, block])
        # Nothing is decided between hops, so the rows of an unfinished one can wait, except while they are much of all.
        rows, batch = self._samples + len(block), HOP if self.effort >= 0.5 else 4 * HOP
        young = rows < (_YOUNG if self.effort >= 0.5 else batch)
        ready = len(block) if young or self._bank.sketched else max(len(block) - rows % batch, 0)
        block, self._waiting = block[:ready], Block.joined([block[ready:]])
        alarms: list[Alarm] = []
        for first in range(0, len(block), self._piece):
            part = block[first : first + self._piece]
            lost = dropped_rows(part, self._time, self.dt)
            places = self._steps + np.cumsum(lost + 1) - 1
            while self._steps <= places[-1]:
                alarms += self._advance(part, places, part.starts & (lost == 0))
            self._samples += len(part)
            self._time = float(part.times[-1])
        return alarms

    def _advance(self, part: Block, places: NDArray[np.int64], breaks: Mask) -> list[Alarm]:
        """Take the part's next rows. `places` is where each of its rows lies once the lost rows are put back."""
        start = self._steps
        stop = min(int(places[-1]) + 1, start - start % self._piece + self._piece)
        rows = slice(*np.searchsorted(places, [start, stop]))
        values, starts = part.values[rows], breaks[rows]
        if len(values) < stop - start:
            values, starts = np.full((stop - start, values.shape[1]), np.nan), np.zeros(stop - start, dtype=bool)
            values[places[rows] - start], starts[places[rows] - start] = part.values[rows], breaks[rows]
        alarms: list[Alarm] = []

        def announce(change: Change) -> None:
            row = int(np.searchsorted(places, change.rows - 1))
            alarms.extend(self._announce(change, self._samples + row, float(part.times[row])))

        self._bank.extend(values, starts)
        self._watch.dt = self.dt
        if self._band:
            self._watch.band = self._band[0] * (self.dt or 1), self._band[1] * (self.dt or 1)
        self._watch.step(min(max(self.effort, 0.0), 1.0), announce)
        self._bank.settle(noting=self.effort >= 0.5)
        self._steps = stop
        return alarms

    def oscillations(self) -> list[Oscillation]:
        """The oscillations in the long memory, strongest first. Asking changes no later result."""
        return self._described(self._bank.lasting_poles())

    def recent(self) -> list[Oscillation]:
        """The oscillations of the last 40 to 100 cycles, strongest first: less precise, but they follow a change."""
        return self._described(self._bank.recent_poles())

    def spectrum(self) -> tuple[Array, Array]:
        """At most 256 rising frequencies, and the recent power density of the scaled signal at each."""
        frequencies, density = self._bank.spectrum()
        return frequencies / (self.dt or 1), density * (self.dt or 1)

    def active(self) -> list[Alarm]:
        """The alarms that have been raised and not yet cleared, oldest first."""
        return list(self._alarms.values())

    def _in_order(self, poles: list[Pole]) -> list[Pole]:
        """By share, except that near equals are ordered by what seldom changes, so that they do not keep swapping.

        That is their share when the memories were last noted or, if those were nearly equal too, their frequency.
        """
        bank, noted = self._bank, self._bank.noted_poles()
        shares = {pole: bank.scales.share(bank.in_outputs(pole)) for pole in poles}

        def noted_share(pole: Pole) -> float:
            near = [other for other in noted if abs(other.frequency / pole.frequency - 1) < 0.02 + 3 * other.error]
            same = min(near, key=lambda other: abs(other.frequency - pole.frequency), default=None)
            return bank.scales.share(bank.in_outputs(same)) if same else shares[pole]

        slowest_first = sorted(poles, key=lambda pole: pole.frequency)
        return _overtaken(_overtaken(slowest_first, {pole: noted_share(pole) for pole in poles}, 1.12), shares, 1.25)

    def _described(self, poles: list[Pole]) -> list[Oscillation]:
        poles = self._in_order(poles)
        bases = self._bank.fundamentals(poles, self._bank.rows)
        return [self._oscillation(pole, base) for pole, base in zip(poles, bases, strict=True)]

    def _oscillation(self, pole: Pole, base: Pole | None = None) -> Oscillation:
        dt, margin = self.dt or 1, Z_90 * pole.error
        shape = self._bank.in_outputs(pole)
        channel = self._bank.scales.strongest(shape)
        return Oscillation(
            frequency_hz=pole.frequency / dt,
            frequency_interval_hz=(pole.frequency / dt * (1 - margin), pole.frequency / dt * (1 + margin)),
            damping_ratio=pole.damping,
            damping_interval=(pole.damping - margin, pole.damping + margin),
            amplitude=float(abs(shape[channel])),
            channel=self._names[channel],
            shape=shape * np.exp(-1j * np.angle(shape[channel])),
            share=self._bank.scales.share(shape),
            harmonic_of=None if base is None else base.frequency / dt,
        )

    def _announce(self, change: Change, sample: int, time: float) -> list[Alarm]:
        """An alarm never changes its severity, so one that has become more severe is cleared and replaced."""
        mode, track, alarms = self._oscillation(change.pole), change.track, []
        if track.alarm in self._alarms and self._alarms[track.alarm].severity == _SEVERITY.get(change.what):
            return []
        timed = self.dt is not None
        subject = frequency_text(mode.frequency_hz, timed)
        subject = f"a period of {subject}" if is_period(mode.frequency_hz, timed) else subject
        low, high = mode.damping_interval
        damping = f"{mode.damping_ratio:z.1%} damping ({low:z.1%} to {high:z.1%})"
        if former := self._alarms.pop(track.alarm, None):
            news = {"damped": f"is back at {damping}", "gone": "has died away"}.get(change.what, "has got worse")
            alarms.append(replace(former.cleared(sample, f"{subject} {news}"), time=time))
        if change.what in _SEVERITY:
            message = {
                "steady": f"{subject} is a steady cycle that has been there from the start",
                "weak": f"{subject} has only {damping}",
                "appeared": f"{subject} has {'grown stronger' if former else 'appeared'}, with {damping}",
                "growing": f"{subject} is growing, with {damping}",
            }[change.what]
            details: dict[str, float | str] = {"frequency_hz": mode.frequency_hz, "damping_ratio": mode.damping_ratio}
            details |= {"channel": mode.channel, "cause": change.what}
            track.alarm = f"oscillation:{sample}:{change.pole.frequency:.4g}:{change.what}"
            message = f"{message}, strongest in {mode.channel}"
            alarms.append(
                Alarm("oscillation", sample, message, details, track.alarm, "active", _SEVERITY[change.what], time)
            )
            self._alarms[track.alarm] = alarms[-1]
        return alarms

    def state(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "samples": self._samples,
            "steps": self._steps,
            "time": self._time,
            "waiting": vars(self._waiting).copy(),
            "alarms": [asdict(alarm) for alarm in self._alarms.values()],
            "bank": self._bank.state(),
            "watch": self._watch.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["version"] != _VERSION:
            raise InputError(f"the oscillations were saved in format {state['version']}; upgrade koopstream to read it")
        self._samples, self._steps, self._time = state["samples"], state["steps"], state["time"]
        waiting = state["waiting"]
        self._waiting = Block(waiting["values"], waiting["starts"].astype(bool), waiting["times"])
        self._alarms = {saved["id"]: Alarm(**saved) for saved in state["alarms"]}
        self._bank.restore(state["bank"])
        self._watch.restore(state["watch"])
