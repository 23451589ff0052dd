"""The bank of octaves: rows go in, and one pole for each oscillation comes out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from koopstream.analysis.oscillations import merging
from koopstream.analysis.oscillations.channels import ChannelScales
from koopstream.analysis.oscillations.increments import Increments
from koopstream.analysis.oscillations.memory import Memory
from koopstream.analysis.oscillations.octaves import LEVELS, WINDOW, Octave
from koopstream.analysis.oscillations.sketch import WIDEST, Sketch
from koopstream.analysis.oscillations.spectra import phase_locking, welch_spectrum
from koopstream.analysis.oscillations.subspace import Pole
from koopstream.learning.arrays import Array, Complex, Mask

_LOCKED = 0.6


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
        self.scales = ChannelScales(self._increments, outputs, units)

    @property
    def rows(self) -> int:
        return self.memories[0].octave.count if self.memories else 0

    @property
    def weights(self) -> Array:
        """Factors that make the output columns comparable."""
        return self._sketch.weights() if self._sketch else self.scales.inverse_spread

    def extend(self, values: Array, starts: Mask) -> None:
        """Add rows. Until `settle` is called, the octaves can still be read as they were at any of these rows."""
        steps, outages = self._increments.take(values, starts)
        if self._sketch:
            sketched = self._sketch.take(steps[:, self._outputs])
            others = np.concatenate([self._waiting, np.column_stack([steps[:, self._inputs], outages])])
            ready, self._waiting = others[: len(sketched)], others[len(sketched) :]
            steps, outages = np.hstack([sketched, ready[:, :-1]]), ready[:, -1]
        elif len(self._inputs):
            steps = np.hstack([steps[:, self._outputs], steps[:, self._inputs]])
        for level in range(LEVELS):
            if not len(steps):
                break
            if level == len(self.memories):
                self._add_octave()
            steps, outages = self.memories[level].octave.extend(steps, outages)
        self.scales = ChannelScales(self._increments, self._outputs, self._units)

    def _add_octave(self) -> None:
        self.memories.append(Memory(Octave(len(self.memories), self._columns, self._columns + len(self._inputs))))

    def settle(self) -> None:
        for memory in self.memories:
            memory.fold()
            memory.octave.trim()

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
        return self.distinct(merging.brought_up_to_date(long, self.distinct(merging.by_octave(latest)), self.weights))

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
            return phase_locking(stretch, columns, replace(base, level=pole.level).local_frequency, multiple) > _LOCKED

        return merging.fundamentals(poles, self.weights, locked)

    def spectrum(self) -> tuple[Array, Array]:
        weights = self.weights
        weights = weights / np.sqrt(max(np.count_nonzero(weights), 1))
        return welch_spectrum([memory.octave for memory in self.memories], weights)

    def state(self) -> dict[str, Any]:
        return {
            "increments": self._increments.state(),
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
        self.scales = ChannelScales(self._increments, self._outputs, self._units)
