"""From the poles of all octaves to one pole for each physical oscillation, with its harmonics marked."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from koopstream.analysis.oscillations.octaves import HIGHEST, LOWEST, gain
from koopstream.analysis.oscillations.subspace import Pole, likeness
from koopstream.learning.arrays import Array

_SAME = 2.5  # standard errors within which two estimates may be of one thing
_CHANGED = 4.0  # standard errors beyond which the plant has changed
_LARGEST_ERROR = 0.06
_FEWEST_CYCLES = 2.0
_FAINTEST = 1e-3  # of a stronger oscillation's amplitude, in every channel
_SUSTAINED = 0.006
_HIGHEST_HARMONIC = 50


def by_octave(estimates: Sequence[tuple[float, list[Pole]]]) -> list[Pole]:
    """Each octave's own poles, given its windows and all of its poles. It also stands in for a poor slower octave."""
    chosen: list[Pole] = []
    for level, (windows, poles) in enumerate(estimates):
        slower = estimates[level + 1][0] if level + 1 < len(estimates) else 0.0
        stands_in = slower < max(100, windows / 4)
        for pole in poles:
            # A plain peak that the slower octave's fit has failed to find is not lost for that.
            missed = pole.strength > 3 and pole.local_frequency >= LOWEST / 2
            if stands_in or pole.local_frequency >= LOWEST or (missed and not _has_near(pole, estimates[level + 1][1])):
                chosen.append(pole)
    return chosen


def _has_near(pole: Pole, others: Sequence[Pole]) -> bool:
    return any(_apart(pole, other) < 0.2 for other in others)


def distinct(poles: Sequence[Pole], weights: Array) -> list[Pole]:
    """One pole for each oscillation, strongest first. `weights` scales the output columns to be comparable."""
    poles = [pole for pole in poles if pole.error < _LARGEST_ERROR and pole.cycles >= _FEWEST_CYCLES]
    poles = [pole for pole in poles if not any(is_alias(pole, other, weights) for other in poles)]
    kept: list[Pole] = []
    for pole in sorted(poles, key=lambda pole: _preference(pole, poles), reverse=True):
        same = [place for place, other in enumerate(kept) if _repeats(pole, other, weights)]
        if not same:
            kept.append(pole)
        elif len(same) == 1:
            kept[same[0]] = _averaged(kept[same[0]], pole)
    merged: list[Pole] = []
    for pole in sorted(kept, key=lambda pole: _power(pole, weights) / _width(pole), reverse=True):
        if not any(_is_part_of(pole, other, weights) for other in merged):
            merged.append(pole)
    merged.sort(key=lambda pole: _power(pole, weights), reverse=True)
    if not merged:
        return []
    largest = np.max([np.abs(pole.shape) for pole in merged], axis=0)
    return [pole for pole in merged if _stands_out(pole, largest, weights)]


def brought_up_to_date(
    long: Sequence[Pole], latest: Sequence[Pole], weights: Array, tone_now: Callable[[Pole], float | None]
) -> list[Pole]:
    """The long memory's poles, except where the newest window shows that the plant has changed.

    `tone_now` gives the present frequency near a pole of that window if one tone is there, and None if several beat.
    """
    latest, tones = _one_pole_for_each_tone(latest, weights, tone_now)
    poles = list(long)
    for new in latest:
        # The window resolves less than the long memory, so one of its poles may stand for several.
        near = [place for place, old in enumerate(poles) if _overlap(new, old) or _apart(new, old) < 0.05]
        if not near:
            if new.strength > 2:  # this test is repeated for as long as the stream runs, so it asks for more
                poles.append(new)
        elif len(near) == 1 and sum(_apart(other, poles[near[0]]) < 0.1 for other in latest) <= 1:
            old = poles[near[0]]
            # The error grows with the damping, so a low estimate's own error would overstate the change.
            error = max(new.error, old.error * math.sqrt(old.cycles / new.cycles))
            moved, damped = (
                change > _CHANGED * error + 2e-3 for change in (_apart(new, old), abs(new.damping - old.damping))
            )
            if moved and _power(new, weights) < _power(old, weights) / 2:
                continue  # a lesser oscillation has come to light beside one that is over
            if moved or damped:
                poles[near[0]] = new
            elif _power(new, weights) > 4 * _power(old, weights):
                poles[near[0]] = replace(old, shape=new.shape)
    for tone in tones:
        # A tone that has drifted leaves a trail in the long memory, which is not a group of oscillations.
        trail = [old for old in poles if _may_be_trail(old, tone, latest, weights)]
        if any(_apart(old, tone) > 0.003 for old in trail):
            poles = [old for old in poles if old not in trail] + [tone]
    return poles


def _one_pole_for_each_tone(
    poles: Sequence[Pole], weights: Array, tone_now: Callable[[Pole], float | None]
) -> tuple[Sequence[Pole], list[Pole]]:
    """The poles that remain, and those of them that are tones.

    A drifting tone gives several poles even in one window. The one nearest to its present frequency stands for it.
    """
    now = {pole: tone_now(pole) for pole in poles if abs(pole.damping) < _SUSTAINED + pole.error}
    behind = {pole: abs(present / pole.frequency - 1) for pole, present in now.items() if present}
    tones: list[Pole] = []
    for tone in sorted(behind, key=behind.__getitem__):
        if tone in poles:
            tones.append(tone)
            poles = [pole for pole in poles if pole in tones or not _is_same_tone(pole, tone, weights)]
    return poles, tones


def _is_same_tone(pole: Pole, tone: Pole, weights: Array) -> bool:
    """Two such oscillations at once would beat, which a single tone does not."""
    return _apart(pole, tone) < 0.1 and _may_be_trail(pole, tone, [tone], weights)


def _may_be_trail(old: Pole, tone: Pole, latest: Sequence[Pole], weights: Array) -> bool:
    return (
        _apart(old, tone) < 0.3
        and min(latest, key=lambda new: _apart(old, new)) is tone
        and 0.05 < _power(old, weights) / _power(tone, weights) < 1.5
        and likeness(old.shape * weights, tone.shape * weights) > 0.9
    )


def fundamentals(poles: Sequence[Pole], weights: Array, locked: Callable[[Pole, Pole, int], bool]) -> list[Pole | None]:
    """For each pole, the one of which it is a harmonic. `locked` tells whether two keep their phases in step."""
    found: dict[Pole, Pole | None] = {}
    for pole in sorted(poles, key=lambda pole: pole.frequency):
        bases = [base for base in found if found[base] is None and _is_harmonic(pole, base, weights, locked)]
        found[pole] = max(bases, key=lambda base: _power(base, weights), default=None)
    return [found[pole] for pole in poles]


def _is_harmonic(pole: Pole, base: Pole, weights: Array, locked: Callable[[Pole, Pole, int], bool]) -> bool:
    multiple = round(pole.frequency / base.frequency)
    if not 2 <= multiple <= _HIGHEST_HARMONIC or _power(base, weights) < 0.05 * _power(pole, weights):
        return False
    tolerance = 3 * math.hypot(pole.error, base.error) + 0.002
    if abs(pole.frequency / (multiple * base.frequency) - 1) > min(tolerance, 0.2 / multiple, 0.02):
        return False
    # Two resonances can lie at a whole ratio by chance. Unless both are sustained, their phases must show the link.
    return (_is_sustained(pole) and _is_sustained(base)) or locked(pole, base, multiple)


def may_be_overtone(pole: Pole, base: Pole, weights: Array) -> bool:
    """Whether a pole is faint beside another and near a multiple of it. It allows for a changing frequency."""
    multiple = round(pole.frequency / base.frequency)
    near = abs(pole.frequency / (multiple * base.frequency) - 1) < 0.02 + 2 * math.hypot(pole.error, base.error)
    return multiple >= 2 and near and _power(pole, weights) < 0.03 * _power(base, weights)


def _is_sustained(pole: Pole) -> bool:
    return abs(pole.damping) < _SUSTAINED


def _power(pole: Pole, weights: Array) -> float:
    scaled = np.abs(pole.shape) * weights
    return float(scaled @ scaled)


def _width(pole: Pole) -> float:
    """The half-width of its spectral peak as a fraction of its frequency, which the record's length also limits."""
    return abs(pole.damping) + 1 / (math.tau * pole.cycles)


def _apart(pole: Pole, other: Pole) -> float:
    return abs(math.log(pole.frequency / other.frequency))


def _overlap(pole: Pole, other: Pole) -> bool:
    errors = _SAME * math.hypot(pole.error, other.error)
    return _apart(pole, other) < max(errors, (_width(pole) + _width(other)) / 2, 0.002)


def _repeats(pole: Pole, preferred: Pole, weights: Array) -> bool:
    """Whether a pole is another octave's view of the preferred one, or of a group that only that octave resolves."""
    if likeness(pole.shape * weights, preferred.shape * weights) < 0.4:
        return False
    if abs(preferred.level - pole.level) != 1:
        return preferred.level != pole.level and _overlap(pole, preferred)
    covered = pole.frequency * 2**preferred.level < 0.95 * HIGHEST and pole.local_frequency < HIGHEST
    return _overlap(pole, preferred) or (covered and preferred.level > pole.level and _apart(pole, preferred) < 0.06)


def _averaged(pole: Pole, other: Pole) -> Pole:
    """Two octaves' estimates, weighted by their precision if they agree. They share their data, and so their error."""
    if max(_apart(pole, other), abs(pole.damping - other.damping)) > min(pole.error, other.error):
        return pole
    weight = pole.error**2 / (pole.error**2 + other.error**2)
    return replace(
        pole,
        frequency=pole.frequency + weight * (other.frequency - pole.frequency),
        damping=pole.damping + weight * (other.damping - pole.damping),
        error=pole.error + weight * (other.error - pole.error),
    )


def _preference(pole: Pole, poles: Sequence[Pole]) -> tuple[bool, float]:
    """The more precise estimate is preferred, unless a slower octave's longer reach has resolved it into several."""
    resolved = sum(other.level == pole.level + 1 and _apart(pole, other) < 0.06 + pole.damping for other in poles) > 1
    return not resolved, 1.2**pole.level / pole.error


def _is_part_of(pole: Pole, peak: Pole, weights: Array) -> bool:
    """Whether a pole only describes the skirt of a taller peak, as it does when a cycle varies in strength."""
    apart = _apart(pole, peak)
    if apart < max(_SAME * math.sqrt(2) * min(pole.error, peak.error), 0.001):
        return True
    weaker = _power(pole, weights) < _power(peak, weights)
    reach = _width(pole) + _width(peak) + pole.error if weaker else _SAME * math.hypot(pole.error, peak.error)
    return apart < reach and likeness(pole.shape * weights, peak.shape * weights) > (0.5 if weaker else 0.9)


def is_alias(pole: Pole, source: Pole, weights: Array) -> bool:
    """Whether a pole is what the filters let through of a faster oscillation, folded into a slower octave."""
    turns = source.frequency * 2**pole.level
    if source.level >= pole.level or turns < 0.5:
        return False
    stretch = source.frequency / pole.frequency
    tolerance = 3 * math.hypot(pole.error, source.error * stretch) + _width(source) * stretch
    tolerance += min(0.02 * stretch, 0.15)  # the source may have drifted within the slower octave's longer memory
    if abs(abs(turns - round(turns)) / pole.local_frequency - 1) > tolerance:
        return False
    leak = float(gain(source.frequency, pole.level) / gain(pole.frequency, pole.level))
    return _power(pole, weights) < 9 * leak**2 * _power(source, weights)


def _stands_out(pole: Pole, largest: Array, weights: Array) -> bool:
    best = int((np.abs(pole.shape) * weights).argmax())
    # Beside a strong oscillation, small faults of the fit are many, so a faint pole needs more evidence.
    return bool(abs(pole.shape[best]) > (_FAINTEST if pole.strength > 1.8 else 0.15) * largest[best])
