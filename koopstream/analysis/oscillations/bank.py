"""The bank of octaves: rows go in, and one pole for each oscillation comes out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopstream.analysis.oscillations import merging
from koopstream.analysis.oscillations.channels import ChannelScales, ChannelStatistics
from koopstream.analysis.oscillations.increments import Increments
from koopstream.analysis.oscillations.memory import Memory
from koopstream.analysis.oscillations.octaves import LEVELS, WINDOW, Octave
from koopstream.analysis.oscillations.sketch import WIDEST, Sketch
from koopstream.analysis.oscillations.spectra import envelope, phase_locking, welch_spectrum
from koopstream.analysis.oscillations.subspace import Pole
from koopstream.learning.arrays import Array, Complex, Mask


class OctaveBank:
    """Poles have one entry of shape for each output column, which is an output unless the field is sketched."""

    def __init__(self, outputs: Mask, units: Sequence[str] | None) -> None:
        inputs = np.flatnonzero(~outputs)[:WIDEST]
        self._outputs, self._inputs, self._units = outputs, inputs, units
        self._increments = Increments(outputs)
        self._sketch = Sketch(int(outputs.sum())) if outputs.sum() > WIDEST else None
        self._columns = self._sketch.columns if self._sketch else int(outputs.sum())
        self._waiting = np.empty((0, len(inputs) + 1))  # the inputs and outages of the rows that the sketch holds
        self.memories: list[Memory] = []
        self._statistics = ChannelStatistics(int(outputs.sum()))
        self._uncounted = np.empty((0, 0)), np.empty((0, 0))  # the outputs' newest values and increments
        self._counted = 0
        self._scales: ChannelScales | None = None

    @property
    def rows(self) -> int:
        return self.memories[0].octave.count if self.memories else 0

    @property
    def sketched(self) -> bool:
        return self._sketch is not None

    @property
    def scales(self) -> ChannelScales:
        """The outputs' statistics up to the row last given to `count_until`."""
        self._scales = self._scales or ChannelScales(self._statistics, self._units)
        return self._scales

    def count_until(self, rows: float) -> None:
        """Bring the statistics up to a row, so that what is decided at that row does not depend on later ones."""
        values, steps = self._uncounted
        if count := int(min(rows - self._counted, len(values))):
            self._statistics.add(values[:count], steps[:count])
            self._uncounted, self._scales = (values[count:], steps[count:]), None
            self._counted += count

    @property
    def weights(self) -> Array:
        """Factors that make the output columns comparable."""
        return self._sketch.weights() if self._sketch else self.scales.inverse_spread

    def extend(self, values: Array, starts: Mask) -> None:
        """Add rows. Until `settle` is called, the octaves can still be read as they were at any of these rows."""
        steps, outages = self._increments.take(values, starts)
        every = self._outputs.all()
        self._uncounted = (values, steps) if every else (values[:, self._outputs], steps[:, self._outputs])
        if self._sketch:
            sketched = self._sketch.take(self._uncounted[1])
            others = np.concatenate([self._waiting, np.column_stack([steps[:, self._inputs], outages])])
            ready, self._waiting = others[: len(sketched)], others[len(sketched) :]
            steps, outages = np.hstack([sketched, ready[:, :-1]]), ready[:, -1]
        elif len(self._inputs):
            steps = np.hstack([self._uncounted[1], steps[:, self._inputs]])
        for level in range(LEVELS):
            if not len(steps):
                break
            if level == len(self.memories):
                self._add_octave()
            steps, outages = self.memories[level].octave.extend(steps, outages)

    def _add_octave(self) -> None:
        self.memories.append(Memory(Octave(len(self.memories), self._columns, self._columns + len(self._inputs))))

    def settle(self, noting: bool) -> None:
        """Finish with the rows last added. Unless `noting`, the notes that keep the order steady are not renewed."""
        self.count_until(math.inf)
        self._uncounted = np.empty((0, 0)), np.empty((0, 0))
        for memory in self.memories:
            memory.catch_up(noting)
            memory.octave.trim()

    def noted_poles(self) -> list[Pole]:
        """What the long memories held when each was last noted."""
        return [pole for memory in self.memories for pole in memory.noted]

    def in_outputs(self, pole: Pole) -> Complex:
        """A pole's shape, with one entry for each output."""
        return self._sketch.expand(pole.shape) if self._sketch else pole.shape

    def lasting_poles(self) -> list[Pole]:
        """What the long memories hold."""
        estimates = [memory.long() for memory in self.memories]
        long = self.distinct(merging.by_octave(estimates))
        latest = [(WINDOW, memory.latest()) for memory in self.memories] + [(WINDOW, [])]
        if not any(poles for _, poles in latest):
            return long
        newest = self.distinct(merging.by_octave(latest))
        return self.distinct(merging.brought_up_to_date(long, newest, self.weights, self._tone_now))

    def _tone_now(self, pole: Pole) -> float | None:
        """The newest frequency near a pole, if the amplitude there is as even as that of a single tone."""
        octave = self.memories[pole.level].octave
        signal = octave.stretch(octave.count, WINDOW).values[:, self.best_column(pole)]
        swing = envelope(signal, pole.local_frequency, min(round(4 / pole.local_frequency), WINDOW // 2))
        if not np.abs(swing).std() < 0.1 * np.abs(swing).mean():
            return None
        newest = swing[-WINDOW // 8 :]
        return pole.frequency + math.ldexp(float(np.angle(np.vdot(newest[:-1], newest[1:]))) / math.tau, -pole.level)

    def recent_poles(self) -> list[Pole]:
        return self.distinct([pole for memory in self.memories for pole in memory.recent() if pole.at_home])

    def poles_at(self, rows: int, levels: range) -> list[Pole]:
        """The poles of these octaves' windows as they were after `rows` rows, with aliases and repeats."""
        return merging.by_octave(
            [
                self.memories[level].window(rows >> level) if level in levels else (0.0, [])
                for level in range(min(levels.stop, len(self.memories)))
            ]
        )

    def distinct(self, poles: Sequence[Pole]) -> list[Pole]:
        return merging.distinct([pole for pole in poles if not self.is_artefact(pole)], self.weights)

    def is_artefact(self, pole: Pole) -> bool:
        return not self._sketch and self.scales.is_artefact(pole.frequency, pole.shape)

    def best_column(self, pole: Pole) -> int:
        return int((np.abs(pole.shape) * self.weights).argmax())

    def fundamentals(self, poles: Sequence[Pole], rows: int) -> list[Pole | None]:
        """For each pole, the one of which it is a harmonic, judged as it was after `rows` rows."""

        def locked(pole: Pole, base: Pole, multiple: int) -> bool:
            stretch = self.memories[pole.level].octave.stretch(rows >> pole.level, WINDOW)
            columns = self.best_column(base), self.best_column(pole)
            locking = phase_locking(stretch, columns, replace(base, level=pole.level).local_frequency, multiple)
            rival = np.linalg.norm(pole.shape * self.weights) > np.linalg.norm(base.shape * self.weights) / 2
            return locking > (0.85 if rival else 0.6)

        return merging.fundamentals(poles, self.weights, locked)

    def spectrum(self) -> tuple[Array, Array]:
        weights = self.weights / math.sqrt(max(int(np.count_nonzero(self.weights)), 1))
        return welch_spectrum([memory.octave for memory in self.memories], weights)

    def state(self) -> dict[str, Any]:
        return {
            "increments": self._increments.state(),
            "statistics": self._statistics.state(),
            "counted": self._counted,
            "sketch": self._sketch.state() if self._sketch else None,
            "waiting": self._waiting.copy(),
            "octaves": [memory.octave.state() for memory in self.memories],
            "memories": [memory.state() for memory in self.memories],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._increments.restore(state["increments"])
        if self._sketch:
            self._sketch.restore(state["sketch"])
        self._waiting = np.array(state["waiting"])
        self.memories = []
        for octave, memory in zip(state["octaves"], state["memories"], strict=True):
            self._add_octave()
            self.memories[-1].octave.restore(octave)
            self.memories[-1].restore(memory)
        self._statistics.restore(state["statistics"])
        self._counted, self._scales = state["counted"], None
