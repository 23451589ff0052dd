"""Raises an alarm when an oscillation's damping is surely below the threshold, and clears it when that is over.

The evidence is an estimate and its standard error, from the newest 128, 256, 512 or 1,024 samples of the
oscillation's octave. Short windows are tested more often, so they must clear a higher bar. An alarm is cleared
only when an interval lies wholly above the threshold or the oscillation has gone, and never on the samples from before
those that raised it. That gap between the two tests is what keeps an alarm from chattering.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from koopstream.analysis.oscillations import merging
from koopstream.analysis.oscillations.bank import OctaveBank
from koopstream.analysis.oscillations.causes import Cause, first_cause, follows_the_calendar, is_growing, worsened
from koopstream.analysis.oscillations.memory import short_estimate
from koopstream.analysis.oscillations.octaves import WINDOW, band
from koopstream.analysis.oscillations.peaks import FILLED, HOP, Hint, PeakScreen
from koopstream.analysis.oscillations.subspace import Z_90, Pole

_LENGTHS = 128, 256, 512, WINDOW
# The damping must lie a standard errors below the threshold, and b + c / cycles below twice the threshold. The first
# makes it the end of the 90% interval. The second is there because a healthy plant is tested again and again.
_TO_RAISE = Z_90, 5.6, 60.0
# A peak at several times its usual power is evidence of a change in itself, so the estimate need add less.
_RISE, _TO_RAISE_AFTER_A_RISE = 9.0, (0.5, 2.0, 25.0)
_TO_CLEAR = {128: 3.5, 256: 3.0, 512: 2.6, WINDOW: 2.3}  # standard errors above the threshold, by length of window
_STRENGTH = 1.8
_SUBSIDED = 100  # a swing that was growing is over once its power is this many times below its highest
_NEAR = 0.06  # frequencies within this fraction of each other belong to one alarm
_MOST_TRACKS = 64


@dataclass(eq=False)
class Track:
    """An oscillation that has an alarm, that another's alarm speaks for, or whose alarm has just been cleared."""

    pole: Pole  # the newest estimate
    cause: Cause | None  # None if it has no alarm of its own
    column: int
    since: int  # the row where the window that decided its present state begins
    seen: int  # the row at which it was last found
    power: float  # in its periodogram bin when it was raised
    typical: float  # the running mean of that power
    highest: float
    patience: int  # samples for which it must go unseen to be gone
    active: bool = True
    alarm: str = ""  # the id of its alarm


@dataclass(frozen=True)
class Change:
    """A track's alarm is to be raised with a cause, or to be cleared because it is "damped" or "gone"."""

    rows: int
    track: Track
    pole: Pole
    what: str


class DampingWatch:
    """Frequencies are in cycles a row."""

    def __init__(self, bank: OctaveBank, threshold: float) -> None:
        self._bank, self._threshold = bank, threshold
        self._screens: list[PeakScreen] = []
        self._examined: list[int] = []  # for each octave, the sample count of its last examination
        self.tracks: list[Track] = []
        self.band = 0.0, math.inf
        self.dt: float | None = None

    def step(self, effort: float, announce: Callable[[Change], None]) -> None:
        """Go through the rows that the bank has taken since the last step, in the order of time."""
        self._add_screens()
        hints = []
        for level, screen in enumerate(self._screens):
            low, high = band(level)
            if high / 2**level < self.band[0] or low / 2**level > self.band[1]:
                screen.skip()
            else:
                hints += [(hint.end << level, level, hint) for hint in screen.hints() if hint.end >= 64]
        for _, level, hint in sorted(hints):
            tracks = [track for track in self.tracks if track.active and track.pole.level == level]
            screen = self._screens[level]
            if tracks or screen.is_routine(hint.end) or screen.affords(hint.end, hint.highest, effort):
                self._consider(level, hint, tracks, effort, announce)

    def _add_screens(self) -> None:
        for memory in self._bank.memories[len(self._screens) :]:
            self._screens.append(PeakScreen(memory.octave))
            self._examined.append(0)

    def _consider(
        self, level: int, hint: Hint, tracks: list[Track], effort: float, announce: Callable[[Change], None]
    ) -> None:
        """Decide whether to examine an octave, given the tracks in it."""
        screen, waited = self._screens[level], hint.end - self._examined[level]
        around, novelty = screen.newest_peak(hint, [track.pole.local_frequency for track in tracks])
        fresh, due = novelty > 4, False
        for track in tracks:
            rows, power = hint.end << level, self._power(track, hint) + 1e-300
            if hint.end <= FILLED:
                track.power = max(track.power, power)
            if track.cause == "growing" and power < track.highest / _SUBSIDED:
                self._clear(track, track.pole, rows, rows, "gone", announce)
                continue
            # A known oscillation is examined when it sets a record or fades, and otherwise ever less often.
            change = min(track.typical / power, 12) if track.cause and waited >= 64 and power < track.typical / 3 else 0
            if track.cause != "growing" and power > max(track.highest, 4 * track.power):
                change, fresh = 12, True
            age = (rows - track.since) >> level
            pause = min(age / 3, 8 * WINDOW) if track.cause in (None, "steady") else min(age / 12, 2 * WINDOW)
            due |= waited * max(effort, 0.25) >= max(pause, 64)
            if change > novelty or around is None:
                around, novelty = track.pole.local_frequency, change
            track.highest = max(track.highest, power)
            track.typical += (power - track.typical) * HOP / WINDOW
        lengths = _LENGTHS[0 if fresh and hint.end > 128 else 1 :]
        routine = screen.is_routine(hint.end) and (effort >= 0.5 or hint.end >= 4 * WINDOW)
        if due or screen.affords(hint.end, novelty, effort):
            self._examined[level] = hint.end
            self._examine(level, hint, around, lengths, routine, announce)
        elif routine:
            self._examine(level, hint, around, (WINDOW,), routine, announce)

    def _power(self, track: Track, hint: Hint) -> float:
        return float(hint.power[self._screens[track.pole.level].bin(track.pole.local_frequency), track.column])

    def _examine(
        self,
        level: int,
        hint: Hint,
        around: float | None,
        lengths: tuple[int, ...],
        routine: bool,
        announce: Callable[[Change], None],
    ) -> None:
        """Estimate on ever longer windows, for as long as a longer one might settle something."""
        octave, rows = self._bank.memories[level].octave, hint.end << level
        self._bank.count_until(rows)
        self.tracks = [t for t in self.tracks if t.active or rows - t.since < 8 * WINDOW << t.pole.level]
        for length in lengths:
            stretch = octave.stretch(hint.end, length)
            poles = short_estimate(stretch, around)
            self._screens[level].spend()
            poles = [pole for pole in self._bank.distinct(poles) if self.band[0] <= pole.frequency <= self.band[1]]
            found: dict[Track, Pole] = {}
            undecided = routine or length == 128 or (not poles and around is not None)
            for pole in poles:
                track = self._track_of(pole)
                if pole.at_home and (track is None or not track.active):
                    self._try_to_raise(pole, track, hint, length, announce)
                    undecided |= pole.damping < self._threshold + pole.error / 2
                    track = self._track_of(pole)
                if track and track.active and track not in found:
                    found[track] = pole
            for track in [t for t in self.tracks if t.active and (t in found or t.pole.level == level)]:
                if track in found:
                    undecided |= self._follow(track, found[track], hint, length, announce)
                elif stretch.valid.mean() > 0.5:
                    undecided |= self._miss(track, hint, length, announce)
            if not undecided or length >= hint.end:
                return

    def _track_of(self, pole: Pole) -> Track | None:
        def apart(track: Track) -> float:
            return abs(math.log(pole.frequency / track.pole.frequency))

        def reach(track: Track) -> float:
            return min(3 * math.hypot(pole.error, track.pole.error), 2 * _NEAR) + max(track.pole.damping - 0.02, 0)

        near = [track for track in self.tracks if apart(track) < max(_NEAR, reach(track))]
        return min(near, key=lambda track: (not track.active, apart(track)), default=None)

    def _is_weak(self, pole: Pole, rise: float | None = None) -> bool:
        """Whether the damping is surely below the threshold. `rise` is the peak's power over its usual power."""
        risen = rise is not None and rise > _RISE
        below, healthy, short = _TO_RAISE_AFTER_A_RISE if risen else _TO_RAISE
        # A negative estimate that no growth bears out is as far from the truth as a positive one of that size.
        borne_out = risen or (pole.damping + 2 * pole.error < 0 and (rise is None or rise > 2))
        damping = pole.damping if borne_out else abs(pole.damping)
        return (
            pole.strength > _STRENGTH
            and damping + below * pole.error < self._threshold
            and damping + (healthy + short / pole.cycles) * pole.error < 2 * self._threshold
        )

    def _is_notable(self, pole: Pole, rise: float | None) -> bool:
        """Whether to announce it. A cycle of the calendar is forced, so it need only not be surely damped."""
        forced = follows_the_calendar(pole, self.dt) and pole.damping - Z_90 * pole.error < self._threshold
        return (forced and pole.strength > _STRENGTH and pole.error < self._threshold) or self._is_weak(pole, rise)

    def _try_to_raise(
        self, pole: Pole, former: Track | None, hint: Hint, length: int, announce: Callable[[Change], None]
    ) -> None:
        level, rows = pole.level, hint.end << pole.level
        begins = max(hint.end - length, 0) << level
        if not self._is_notable(pole, math.inf) or (former and begins < former.since):
            return
        screen, column = self._screens[level], self._bank.best_column(pole)
        is_peak, rise = screen.confirm(hint, length, pole.local_frequency, column)
        if not is_peak or not self._is_notable(pole, rise):
            return
        power = float(hint.power[screen.bin(pole.local_frequency), column])
        history = self._bank.memories[level].octave.stretch(hint.end, WINDOW)
        cause = first_cause(pole, history, column, length, rise, self.dt)
        if cause is None:
            return
        if former or len(self.tracks) >= _MOST_TRACKS:
            oldest = former or min(self.tracks, key=lambda track: (track.active and bool(track.cause), track.since))
            if oldest.active and oldest.cause:
                return
            self.tracks.remove(oldest)
        # What is barely visible, or has come back before, is given longer before it counts as gone.
        patience = 64 if pole.strength > 2.5 else WINDOW // 4
        if former:
            patience = min(max(2 * former.patience, WINDOW), 8 * WINDOW)
        track = Track(pole, self._own_cause(pole, cause, rows), column, begins, rows, power, power, power, patience)
        self.tracks.append(track)
        if track.cause:
            announce(Change(rows, track, pole, track.cause))
            if track.cause == "growing" and not is_growing(pole):
                track.cause = "appeared"  # a resonance also swells by chance, so its ebbing must not end the alarm

    def _own_cause(self, pole: Pole, cause: Cause, rows: int) -> Cause | None:
        """None if the pole is an alias, or a harmonic that its fundamental's alarm speaks for."""
        bank = self._bank
        known = {track.pole: track for track in self.tracks if track.active}
        for survey in (False, True):
            others = bank.poles_at(rows, range(max(pole.level - 4, 0), pole.level + 6)) if survey else list(known)
            if any(merging.is_alias(pole, other, bank.weights) for other in others):
                return None
            others = bank.distinct(others)
            if cause == "steady" and follows_the_calendar(pole, self.dt):  # the day's many lines make one announcement
                rivals = [other for other in others if follows_the_calendar(other, self.dt)]
                if any(known[other].cause for other in rivals if other in known):
                    return None
                if rivals and abs(rivals[0].frequency / pole.frequency - 1) > 2 * _NEAR and survey:
                    return None
            slower = [other for other in others if other.frequency < pole.frequency / 1.5]
            base = bank.fundamentals([pole, *slower], rows)[0]
            base = base or next((other for other in slower if merging.may_be_overtone(pole, other, bank.weights)), None)
            if base and base.frequency >= self.band[0] and base.damping < self._threshold + base.error:
                # A line that appears at a multiple of a steady cycle is news, though the cycle is not.
                track = self._track_of(base)
                if cause == "steady" or not track or track.cause != "steady" or not self._is_alone(pole, base):
                    return None
        return cause

    def _is_alone(self, pole: Pole, base: Pole) -> bool:
        """Whether a harmonic has become as strong as its fundamental."""
        weights = self._bank.weights
        return bool(np.linalg.norm(pole.shape * weights) > np.linalg.norm(base.shape * weights))

    def _follow(self, track: Track, pole: Pole, hint: Hint, length: int, announce: Callable[[Change], None]) -> bool:
        """Take a new estimate of a tracked oscillation. Returns whether a longer window might clear it."""
        rows, begins = hint.end << pole.level, max(hint.end - length, 0) << pole.level
        if begins < track.since:
            return False
        if length < 512 or self._power(track, hint) > track.typical / 10:
            track.seen = rows  # a long window also finds what has since gone
        if pole.level != track.pole.level:
            if not pole.at_home or replace(pole, level=track.pole.level).at_home:
                return False
            track.pole = pole  # it has drifted out of its octave, whose periodogram has another scale
            track.power = track.typical = track.highest = self._power(track, hint)
        if pole.damping - _TO_CLEAR[length] * pole.error > self._threshold:
            if track.cause in (None, "steady") and follows_the_calendar(track.pole, self.dt):
                return False  # it is forced, so it ends only by going away
            if track.cause == "steady" and length < WINDOW and self._power(track, hint) >= track.power / 10:
                return True  # a cycle that varies for a while is still the same cycle
            self._clear(track, pole, rows, begins, "damped", announce)
            return False
        # A rough estimate may be of a neighbour, and must not lead the track away to it.
        close = pole.error < 0.002 or abs(pole.frequency / track.pole.frequency - 1) < _NEAR / 3
        if pole.damping < self._threshold and close:
            track.pole = pole
        if self._is_weak(pole):
            rise = self._power(track, hint) / (track.power + 1e-300)
            cause = worsened(track.cause, pole, rise, self.dt)
            if cause and track.cause is None:
                cause, track.power = self._own_cause(pole, cause, rows), self._power(track, hint)
            if cause:
                if track.cause in (None, "steady"):
                    track.since = begins
                announce(Change(rows, track, pole, cause))
                track.cause = cause
        return track.cause not in (None, "steady") and pole.damping > self._threshold

    def _miss(self, track: Track, hint: Hint, length: int, announce: Callable[[Change], None]) -> bool:
        """A tracked oscillation was not found. Returns whether a longer window should look for it."""
        level = track.pole.level
        rows, power = hint.end << level, self._power(track, hint)
        unseen = (rows - track.seen) >> level
        faded = power < max(track.power, track.typical) / (30 if track.cause == "steady" else 10)
        vanished = power < track.typical / 300
        absent = faded and length >= (256 if vanished else 512)
        if unseen >= track.patience and (absent or (length == WINDOW and unseen > 3 * WINDOW)):
            self._clear(track, track.pole, rows, rows, "gone", announce)
            return False
        return faded or unseen > WINDOW

    def _clear(
        self, track: Track, pole: Pole, rows: int, since: int, why: str, announce: Callable[[Change], None]
    ) -> None:
        track.active, track.since = False, since
        if track.cause:
            self._bank.count_until(rows)
            announce(Change(rows, track, pole, why))
            for other in self.tracks:  # what this alarm spoke for must now speak for itself
                if other.active and other.cause is None:
                    other.active, other.since = False, since

    def state(self) -> dict[str, Any]:
        tracks = [vars(track) | {"pole": track.pole.state()} for track in self.tracks]
        return {"screens": [each.state() for each in self._screens], "examined": self._examined[:], "tracks": tracks}

    def restore(self, state: dict[str, Any]) -> None:
        self._screens = []
        self._add_screens()
        for screen, saved in zip(self._screens, state["screens"], strict=True):
            screen.restore(saved)
        self._examined = list(state["examined"])
        self.tracks = [Track(**saved | {"pole": Pole.restored(saved["pole"])}) for saved in state["tracks"]]
