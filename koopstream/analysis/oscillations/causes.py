"""What kind of event a lightly damped oscillation is."""

import math
from typing import Literal

import numpy as np

from koopstream.analysis.oscillations.octaves import Stretch
from koopstream.analysis.oscillations.spectra import envelope
from koopstream.analysis.oscillations.subspace import Pole
from koopstream.learning.arrays import Array

Cause = Literal["steady", "weak", "appeared", "growing"]

_SUSTAINED = 0.004  # a damping ratio below this is taken for that of a forced cycle
_RISE = 9.0  # in power, so three times the amplitude
_ESCALATION = 25.0  # in power: more than a resonance swells by chance, so a warning seldom turns critical in vain
_PATIENCE = 20  # cycles: what was always there is not urgent, so it can wait for a good estimate
_DAY, _LUNAR_DAY = 86_400.0, 89_428.0
_CALENDAR = (*(day / part for day in (_DAY, _LUNAR_DAY) for part in (1, 2, 3, 4)), 3.5 * _DAY, 7 * _DAY, 365.25 * _DAY)


def is_growing(pole: Pole) -> bool:
    """Whether the damping is surely negative, and the amplitude has doubled within the window."""
    return pole.damping + 3 * pole.error < 0 and -pole.damping * math.tau * pole.cycles > math.log(2)


def first_cause(
    pole: Pole, history: Stretch, column: int, length: int, rise: float | None, dt: float | None
) -> Cause | None:
    """The cause of a new alarm, or None if it is too early to say, or if the oscillation is already over.

    `rise` is its power now over its usual power, and is None while `history` still reaches back to the first row.
    """
    averaged = min(round(4 / pole.local_frequency), len(history) // 2)
    power = np.abs(envelope(history.values[:, column], pole.local_frequency, averaged)) ** 2
    part = max(len(power[-length:]) // 4, 1)
    ringing = pole.error < pole.damping / 10  # an exact decay is still there to be measured, however far it has gone
    if power[-part:].mean() < power[-length:].mean() / 20 and not ringing:
        return None
    calendar = follows_the_calendar(pole, dt)
    if is_growing(pole) and not calendar:
        return "growing"
    if rise is None:
        first = int(history.valid.argmax())
        opening = power[first : first + min(part, 48)]
        appeared = not len(opening) or power[-length:].mean() > _RISE * opening.mean()
    else:
        appeared = rise > 2 or length < len(history)  # only a faint cycle can have gone unseen for so long
        appeared = appeared and not (calendar and rise < _RISE**2)
    if appeared and pole.damping < 0 and not calendar:
        # The estimate is still rough, so the envelope tells a swing that keeps rising from one that was switched on.
        return "growing" if _keeps_rising(power[-4 * averaged :], averaged) else "appeared"
    if pole.damping + 2 * pole.error < -_SUSTAINED and not calendar:
        return None
    if not appeared and pole.cycles < _PATIENCE and (calendar or pole.error > _SUSTAINED / 4):
        return None
    if _is_sustained(pole) or calendar:
        return "appeared" if appeared else "steady"
    from_nothing = appeared and (rise is None or rise > _RISE**1.5)
    return "appeared" if from_nothing and pole.damping < 2 * _SUSTAINED else "weak"


def _keeps_rising(power: Array, averaged: int) -> bool:
    """Whether a power rises by degrees rather than in a step. Each value is a mean over `averaged` samples."""
    if len(power) <= averaged:
        return False
    before, after, final = power[:-averaged], power[averaged:], power[-1]
    stepped = ((before < final / 25) & (after > final / 1.5)).any() and final < 1.5 * power[-1 - averaged // 4]
    return not stepped and bool(power[-averaged:].mean() > 1.3 * before.mean())


def worsened(cause: Cause | None, pole: Pole, rise: float, dt: float | None) -> Cause | None:
    """The more severe cause that a new estimate shows, if any. `rise` is the power over that when it was raised."""
    if cause == "growing" or (cause in (None, "steady") and follows_the_calendar(pole, dt)):
        return None
    if is_growing(pole) and rise > (4 if cause in (None, "steady") else _ESCALATION):
        return "growing"
    if cause in (None, "steady") and rise > _RISE:
        return "appeared"
    return None


def _is_sustained(pole: Pole) -> bool:
    """Whether it neither decays nor wanders as a resonance driven by noise does.

    Such a resonance has a standard error of √(ζ / ωT), so the error reveals ζ even where the estimate is low by luck.
    """
    wander = pole.error**2 * math.tau * pole.cycles
    return wander < _SUSTAINED and pole.damping < min(_SUSTAINED, 3 * pole.error + _SUSTAINED / 4)


def follows_the_calendar(pole: Pole, dt: float | None) -> bool:
    """Daily, tidal and weekly cycles vary so much in strength that they look damped, yet they are forced."""
    return dt is not None and any(abs(pole.frequency / dt * period - 1) < 0.06 for period in _CALENDAR)
