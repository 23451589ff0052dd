"""How much each member counts in the blend, by channel and by step ahead.

Each row is compared with every open forecast as soon as it arrives, so a member that goes wrong loses its weight within
a few rows. The weights fall as a power of a member's squared error over the best member's. A member without a usable
forecast is charged the blend's own error, as in the specialists' framework of Freund, Schapire, Singer and Warmuth
(1997).

The blend then moves away from persistence only as far as its *credit* covers. The credit is what the blend has gained
over persistence so far, plus a small share of persistence's own error. So its total error cannot be much above that of
persistence, even when a step or a spike misleads every member at once.
"""

import numpy as np

from koopstream.analysis.forecasting.pending import FLOOR, HELD, HIGHEST, KEPT, LOWEST, Pending
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array, Mask
from koopstream.learning.compiling import compiled

_TINY = 1e-290  # keeps sums that only decay out of the slow denormal range


def step_bands(horizon: int) -> Numbers:
    """The band of each step. They hold step 1, steps 2 to 4, 5 to 16 and so on, and the last is never a short one."""
    limits = [limit for limit in (1, 4, 16, 64, 256) if 2 * limit <= horizon]
    return np.searchsorted(limits, np.arange(1, horizon + 1)).astype(np.int64)


class Weighting(Stored):
    """With `planned`, the forecasts know their inputs, which may rightly take a channel far from its past."""

    STORED = ("_losses", "_credit")

    def __init__(self, members: int, horizon: int, outputs: int, planned: bool) -> None:
        self._planned, self._bands = planned, step_bands(horizon)
        count = self._bands[-1] + 1
        # Each step's weights are interpolated between those at the middles of the bands, so a forecast has no kinks.
        middles = np.bincount(self._bands, np.arange(horizon)) / np.bincount(self._bands)
        self._places = np.interp(np.arange(horizon), middles, np.arange(count))
        # Summed squared errors with a long memory and with a short one. Persistence follows the other members.
        self._losses = np.zeros((2, count, members + 1, outputs))
        self._credit = np.zeros((5, outputs))

    def advance(self, rows: Array, first: int, pending: Pending, opened: int) -> Array:
        """Take rows of the outputs, numbered from `first`, and blend the last `opened` forecasts as they pass.

        Returns the last forecast's weights as (members + 1, outputs), averaged over its steps.
        """
        shares = np.zeros(self._losses.shape[2:])
        _advance(
            *(self._losses, self._credit, self._bands, self._places, self._planned, rows, first, opened, shares),
            *(pending.slots, pending.origins, pending.ends, pending.spacings),
            *(pending.context, pending.members, pending.awake, pending.values),
        )
        return shares


@compiled
def _advance(
    losses: Array,
    credit: Array,
    bands: Numbers,
    places: Array,
    planned: bool,
    rows: Array,
    first: int,
    opened: int,
    shares: Array,
    slots: Numbers,
    origins: Numbers,
    ends: Numbers,
    spacings: Numbers,
    context: Array,
    members: Array,
    awake: Mask,
    values: Array,
) -> None:
    count, horizon, outputs = members.shape[1:]
    weights, risks = np.empty(losses.shape[1:]), np.empty((2, outputs))
    oldest, newest = 0, len(slots) - opened
    for row in range(len(rows) + 1):
        if newest < len(slots) and origins[slots[newest]] == first + row - 1:
            slot = slots[newest]
            _wake(members[slot], context[slot], planned, awake[slot])
            _weigh(losses, awake[slot], weights)
            _mix(weights, places, members[slot], context[slot], values[slot], shares)
            if not planned:
                _restrain(losses, credit, max(horizon, spacings[slot]), context[slot], values[slot], shares, risks)
            newest += 1
        while oldest < newest and ends[slots[oldest]] < first + row:
            oldest += 1
        for index in range(oldest, newest if row < len(rows) else 0):
            slot = slots[index]
            step, spacing = first + row - 1 - origins[slot], spacings[slot]
            if step == 0:
                _forget(losses, credit, origins[slot], horizon, spacing, planned)
            band = bands[step]
            for channel in range(outputs):
                truth, floor = rows[row, channel], context[slot, FLOOR, channel]
                blend, held = (values[slot, step, channel] - truth) ** 2, (context[slot, HELD, channel] - truth) ** 2
                if np.isnan(held):
                    continue
                credit[0, channel] += spacing * ((1 + 0.05) * held - blend)
                move = (values[slot, step, channel] - context[slot, HELD, channel]) / context[slot, KEPT, channel]
                credit[1, channel] += spacing * move * move
                credit[2, channel] += spacing * move * (truth - context[slot, HELD, channel])
                credit[3, channel] += spacing * (move + context[slot, HELD, channel] - truth) ** 2
                credit[4, channel] += spacing
                for member in range(count + 1):
                    loss = held if member == count else blend * 1
                    if member < count and awake[slot, member, channel]:
                        loss = (max(members[slot, member, step, channel], floor) - truth) ** 2
                    losses[0, band, member, channel] += spacing * loss
                    losses[1, band, member, channel] += spacing * loss


@compiled
def _forget(losses: Array, credit: Array, age: int, horizon: int, spacing: int, planned: bool) -> None:
    """Age the sums by `spacing` rows. Young members improve quickly, so at first the memory is short."""
    long = max(10 * horizon, 10 * 10 + 0, 30 * spacing) * (10 if planned else 1)
    memories = min(long, 10 + age / 3), max(0.5 * horizon, 20 * 0.5, 3 * spacing) * (10 if planned else 1)
    for index in range(2):
        sums, kept = losses[index].reshape(-1), np.exp(-spacing / min(memories[index], 10 + age / 3))
        for at in range(len(sums)):
            sums[at] = kept * sums[at] + _TINY
    kept = np.exp(-spacing / (long * 100 / 10))
    k2 = np.exp(-spacing / max(1 * horizon, 20 * 1, 3 * spacing))
    for channel in range(credit.shape[1]):
        credit[0, channel] = kept * credit[0, channel] + _TINY
        for i in range(1, 5):
            credit[i, channel] = k2 * credit[i, channel] + _TINY


@compiled
def _wake(members: Array, context: Array, planned: bool, awake: Mask) -> None:
    """Mark the forecasts that exist and stay within the channel's envelope."""
    count, horizon, outputs = members.shape
    for member in range(count):
        for channel in range(outputs):
            lowest, highest = context[LOWEST, channel], context[HIGHEST, channel]
            slack = 100 * (highest - lowest) if planned else 0.0
            inside = True
            for step in range(horizon):
                inside &= lowest - slack <= members[member, step, channel] <= highest + slack
            awake[member, channel] = inside


@compiled
def _weigh(losses: Array, awake: Mask, weights: Array) -> None:
    bands, count, outputs = weights.shape
    sums = np.empty((2, count))
    for channel in range(outputs):
        sums[:] = 0.0
        for band in range(bands):
            # A band also goes by the errors of the nearer ones, as those are known sooner.
            best_long = best_short = np.inf
            for member in range(count):
                sums[0, member] = 1 * sums[0, member] + losses[0, band, member, channel] + _TINY
                sums[1, member] = 1 * sums[1, member] + losses[1, band, member, channel] + _TINY
                if member == count - 1 or awake[member, channel]:
                    best_long, best_short = min(best_long, sums[0, member]), min(best_short, sums[1, member])
            total = 0.0
            for member in range(count):
                weight = 0.0
                if member == count - 1 or awake[member, channel]:
                    weight = max(best_long / sums[0, member], 1 / 3) ** 8 * (best_short / sums[1, member]) ** 1
                weights[band, member, channel] = weight
                total += weight
            for member in range(count):
                weights[band, member, channel] /= total


@compiled
def _mix(weights: Array, places: Array, members: Array, context: Array, values: Array, shares: Array) -> None:
    count, horizon, outputs = members.shape
    shares[:] = 0.0
    for step in range(horizon):
        near = int(places[step])
        far, part = min(near + 1, len(weights) - 1), places[step] - near
        for channel in range(outputs):
            held, floor, move = context[HELD, channel], context[FLOOR, channel], 0.0
            for member in range(count):
                weight = (1 - part) * weights[near, member, channel] + part * weights[far, member, channel]
                if weight:
                    move += weight * (max(members[member, step, channel], floor) - held)
                    shares[member, channel] += weight / horizon
            values[step, channel] = floor if held + move < floor else held + move


@compiled
def _restrain(
    losses: Array, credit: Array, exposure: int, context: Array, values: Array, shares: Array, risks: Array
) -> None:
    """Shrink a forecast towards persistence until the credit would cover `exposure` such forecasts going wrong."""
    horizon, outputs = values.shape
    count = len(shares) - 1
    for channel in range(outputs):
        held, size = context[HELD, channel], 0.0
        for step in range(horizon):
            size += (values[step, channel] - held) ** 2
        slope = credit[2, channel] / (credit[1, channel] + 4 * size + _TINY)
        risk = min(1.0, max(0.05, 1 * (1 - slope)))
        stake = exposure * size * risk * 1
        context[KEPT, channel] = 1.0
        luck = 0 * exposure * np.sqrt(size) * np.sqrt(horizon * credit[3, channel] / (credit[4, channel] + _TINY))
        if stake + luck > credit[0, channel] and size > 0:
            c = max(credit[0, channel], _TINY)
            kept = context[KEPT, channel] = max(1e-4, 2 * c / (luck + np.sqrt(luck * luck + 4 * stake * c)))
            for step in range(horizon):
                values[step, channel] = held + kept * (values[step, channel] - held)
            for member in range(count):
                shares[member, channel] *= kept
