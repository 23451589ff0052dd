"""The search over delays, dictionaries and forgetting. Each candidate's δ is chosen as it is scored."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from koopstream.ingest.block import Block
from koopstream.learning.layout import Layout
from koopstream.learning.settings import Settings
from pipeline.offline.selection.validation import ForwardValidation, Score

_DELAYS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_DICTIONARIES = ("linear", "poly:2", "poly:3")
_DELTAS = (1e-4, 1e-12, 1e-10, 1e-8, 1e-6, 1e-2, 1.0, 1e2)  # the default first
_MOST_FEATURES = 600  # of a candidate beyond the simplest
_MOST_FIRST_FEATURES = 1500  # of the simplest
_PAIRS_A_FEATURE = 6  # so that the first cut has three for each
_PATIENCE = 3  # candidates in a row that bring no gain, before more delays are given up
_DOUBLING_GAIN = 0.02  # the share of the error that twice the features must save
_FURTHER_GAIN = 0.1  # the share that a nonlinear dictionary must save besides, and likewise forgetting
_NEARLY = 1.05  # between neighbouring numbers of delays, a smaller difference is chance
_LOST = 1.2  # an error, as a share of the spread, that is clearly worse than forecasting the mean
_UNSTABLE = 1e12  # puts a model that fails the test of stability behind all that pass it
_WORK = 1.2e11  # multiplications for each stage of the search, which is some seconds


@dataclass(frozen=True)
class Selection:
    settings: dict[str, Any]  # those that were given and those that were chosen, for `Settings.from_map`
    flags: list[str]  # the same, as the words of a command line
    error: float  # in validation, as a share of the channels' spread


@dataclass(frozen=True)
class _Candidate:
    layout: Layout
    score: Score

    @property
    def penalised(self) -> float:
        """The error, raised by what a more complex model has to gain to be worth having."""
        further = (self.layout.settings.forgetting < 1) + (self.layout.settings.dictionary != "linear")
        gains = (1 - _DOUBLING_GAIN) ** math.log2(self.layout.features) * (1 - _FURTHER_GAIN) ** further
        return float(self.score.error / gains * (1 if self.score.stable else _UNSTABLE))


def select(
    rows: Block,
    channels: Sequence[str],
    given: Mapping[str, Any],
    progress: Callable[[str], None] = lambda _sentence: None,
    horizon: int = 50,
) -> Selection:
    """Choose whichever of delays, dictionary, δ and forgetting are not `given`, from these training rows alone.

    An input's dead time is covered by delays. `progress` gets a sentence for each candidate. `horizon` is the length
    of the forecasts that judge a model without inputs. The same rows always give the same choice.
    """
    first = Layout(Settings.from_map(given), channels)
    first.check_features(_MOST_FIRST_FEATURES, ". That limit is --auto's own")
    best = _Search(rows, first, given, progress, horizon).run()
    if math.isinf(best.score.error):
        progress("the forecasts of every candidate diverge, so the simplest stays")
    found = best.layout.settings
    chosen = {"dictionary": found.dictionary, "delays": found.delays, "delta": best.score.delta}
    settings = chosen | ({"forgetting": found.forgetting} if found.forgetting < 1 else {}) | dict(given)
    return Selection(settings, flags_of(settings), best.score.error)


def flags_of(settings: Mapping[str, Any]) -> list[str]:
    """The flags with which `learn` or `fit` gets these settings."""
    values, defaults = Settings.from_map(settings).to_map(complete=True), Settings().to_map(complete=True)
    words = []
    for name in (name for name in values if name in settings and name != "centres"):
        value, flag = values[name], name.replace("_", "-")
        if isinstance(value, bool):
            words += [f"--{flag}" if value else f"--no-{flag}"] if value != defaults[name] else []
        elif value not in (None, ()):
            words += [f"--{flag}", ",".join(map(str, value)) if isinstance(value, tuple) else str(value)]
    return words


class _Search:
    def __init__(
        self, rows: Block, first: Layout, given: Mapping[str, Any], progress: Callable[[str], None], horizon: int
    ) -> None:
        self._first, self._given, self._progress = first, given, progress
        fixed = "delays" in given or bool(first.settings.centres)
        most = 0 if fixed else min(_DELAYS[-1], _MOST_FEATURES // (first.coordinates + len(first.inputs)))
        self._validation = ForwardValidation(rows, first, most, horizon)
        self._delays = [first.settings.delays] if fixed else [d for d in _DELAYS if d <= self._validation.most_delays]
        delta = first.settings.delta
        self._deltas = [delta] if "delta" in given and delta != "auto" else list(_DELTAS)
        self._tried: dict[Settings, _Candidate] = {}
        self._limit = _WORK

    def run(self) -> _Candidate:
        self._shorten_until_followed()
        for dictionary in [self._first.settings.dictionary] if "dictionary" in self._given else _DICTIONARIES:
            self._limit = self._validation.work + _WORK
            self._climb(replace(self._first.settings, dictionary=dictionary))
        if "forgetting" not in self._given and not self._first.settings.window:
            self._limit = self._validation.work + _WORK
            self._try_forgetting()
        self._limit = self._validation.work + _WORK
        return self._trim(_best(self._tried.values()))

    def _shorten_until_followed(self) -> None:
        """An unstable plant has no long free run, so it is judged on the longest that a simple model can follow."""
        while True:
            self._progress(f"validating on forecasts of up to {self._validation.steps:,} step(s)")
            self._tried.clear()
            self._score(self._first)
            for delays in self._delays[1:3]:
                self._try(replace(self._first.settings, delays=delays))
            if min(each.score.longest_error for each in self._tried.values()) < _LOST or self._validation.steps == 1:
                return
            self._validation.run_for(self._validation.steps // 4)

    def _climb(self, settings: Settings) -> None:
        """Add delays while that pays."""
        # Until the delays cover an input's dead time they gain nothing, so the linear model must try them all.
        patience = len(_DELAYS) if settings.inputs and settings == self._first.settings else _PATIENCE
        found: list[_Candidate] = []
        for delays in self._delays:
            if (candidate := self._try(replace(settings, delays=delays))) is None:
                break
            found.append(candidate)
            if len(found) - 1 - found.index(_best(found)) >= patience + (0 if settings.inputs else _PATIENCE):
                break

    def _trim(self, best: _Candidate) -> _Candidate:
        """The fewest delays that do nearly as well, down to the step of the ladder below. This finds a dead time."""
        settings, enough = best.layout.settings, _NEARLY * best.penalised
        high = settings.delays
        low = max((each for each in self._delays if each < high), default=high)
        while (middle := (low + high) // 2) > low:
            candidate = self._try(replace(settings, delays=middle))
            if candidate is not None and candidate.penalised <= enough < math.inf:
                best, high = candidate, middle
            else:
                low = middle
        return best

    def _try_forgetting(self) -> None:
        """Try ever shorter memories. A plant that changes can make any size look best, so the smallest try them too."""
        best = _best(self._tried.values()).layout.settings
        for settings in dict.fromkeys([best, *(replace(self._first.settings, delays=d) for d in self._delays[:3])]):
            memory = self._validation.pairs / 4
            while memory >= 2 * _PAIRS_A_FEATURE * Layout(settings, self._first.channels).features:
                self._try(replace(settings, forgetting=round(1 - float(f"{1 / memory:.0e}"), 12)))
                memory /= 4
                if memory < self._validation.pairs / 100:  # the cuts are too far apart to tell shorter memories apart
                    break

    def _try(self, settings: Settings) -> _Candidate | None:
        """The candidate with these settings, or None if it is too large for the data or for the time allowed."""
        if settings in self._tried:
            return self._tried[settings]
        layout, validation = Layout(settings, self._first.channels), self._validation
        pairs = min(validation.pairs, 2 * (settings.window or 1 / max(1 - settings.forgetting, 1e-12)))
        if layout.features > min(_MOST_FEATURES, pairs / _PAIRS_A_FEATURE):
            return None
        if validation.work + validation.cost(layout, len(self._deltas)) > self._limit:
            return None
        return self._score(layout)

    def _score(self, layout: Layout) -> _Candidate:
        settings = layout.settings
        score = self._validation.score(layout, self._deltas)
        candidate = self._tried[settings] = _Candidate(layout, score)
        memory = f", forgetting {settings.forgetting}" if settings.forgetting < 1 else ""
        outcome = "diverges" if math.isinf(score.error) else f"error {score.error:.3g}"
        outcome += "" if score.stable or math.isinf(score.error) else ", but unstable under other inputs"
        self._progress(f"{settings.dictionary}, {settings.delays} delay(s), delta {score.delta:g}{memory}: {outcome}")
        return candidate


def _best(candidates: Iterable[_Candidate]) -> _Candidate:
    return min(candidates, key=lambda candidate: candidate.penalised)
