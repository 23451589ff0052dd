"""How much each member counts in the blend, by channel and by step ahead.

Each row is compared with every open forecast as soon as it arrives, so a member that goes wrong loses its weight within
a few rows. A weight falls as a power of the member's squared error over the best member's. A member without a usable
forecast is charged by the blend's own error, which is the usual treatment of "sleeping experts".

The blend then moves away from persistence only as far as its *credit* covers. The credit is what the blend has gained
over persistence so far, plus a small share of persistence's own error. So its total error cannot be much above that of
persistence, even when a step or a spike misleads every member at once.
"""

import math

import numpy as np

from koopstream.analysis.forecasting.kernels import helper, kernel
from koopstream.analysis.forecasting.pending import FLOOR, HELD, HIGHEST, KEPT, LOWEST, SURVIVAL, Pending
from koopstream.analysis.forecasting.stored import Stored
from koopstream.analysis.history import Numbers
from koopstream.learning.arrays import Array, Mask

_LONG_POWER, _SHORT_POWER = 8, 2  # of the ratio of errors with the long memory, and with the short one
_FORGIVEN = 3.0  # the long memory holds no larger ratio against a member, so that one can come back quickly
_ASLEEP = 1.5  # times the blend's error, so that a member has next to no weight until it has earned some
_FADED = 0.1  # errors below this share of those that a memory holds show that a transient is over
_ALLOWANCE = 0.04  # the share of persistence's error that the blend may lose
_BESIDE_A_DEBT = 0.03  # this share of a debt may still be risked, or one unlucky jump would hold the blend for long
_UNPROVEN = 4.0  # a forecast's own move counts as this many moves that did not come true
_LEAST_RISK = 0.05
_LEAST_KEPT = 1e-4  # of a move, so that the whole move can be recovered from the forecast
_PLANNED_RANGES = 100.0  # planned inputs may take a channel this many envelopes beyond its own
_TINY = 1e-290  # keeps sums that only decay out of the slow denormal range

# The credit, and recent sums for the moves from persistence before they were restrained: their squares, their products
# with the true moves, their sizes, their squared errors weighted by those sizes, and their plain squared errors. The
# last entry is those errors since the newest origin.
_CREDIT, _SQUARES, _PRODUCTS, _SIZES, _WEIGHTED, _ERRORS, _LATEST = range(7)


def step_bands(horizon: int) -> Numbers:
    """The band of each step. They hold step 1, steps 2 to 4, 5 to 16 and so on, and the last is never a short one."""
    limits = [limit for limit in (1, 4, 16, 64, 256) if 2 * limit <= horizon]
    return np.searchsorted(limits, np.arange(1, horizon + 1)).astype(np.int64)


class Weighting(Stored):
    """With `planned`, the forecasts know their inputs, which may rightly take a channel far from its past.

    They then need no credit, and the memories are ten times as long, since inputs may rest for a long time.
    """

    STORED = ("_losses", "_account")

    def __init__(self, members: int, horizon: int, outputs: int, planned: bool) -> None:
        self._planned, self._bands = planned, step_bands(horizon)
        count = self._bands[-1] + 1
        # Each step's weights are interpolated between those at the middles of the bands, so a forecast has no kinks.
        middles = np.bincount(self._bands, np.arange(horizon)) / np.bincount(self._bands)
        self._places = np.interp(np.arange(horizon), middles, np.arange(count))
        # Summed squared errors with the long memory and with the short one. Persistence follows the other members.
        self._losses = np.zeros((2, count, members + 1, outputs))
        self._account = np.zeros((7, outputs))

    def advance(self, rows: Array, first: int, pending: Pending, opened: int) -> Array:
        """Take rows of the outputs, numbered from `first`, and blend the last `opened` forecasts as they pass.

        Returns the last forecast's weights as (members, outputs), averaged over its steps. Persistence has the rest.
        """
        _, bands, count, outputs = self._losses.shape
        shares, weights, sums = np.zeros((count - 1, outputs)), np.empty((bands, count, outputs)), np.empty((2, count))
        _advance(
            *(self._losses, self._account, self._bands, self._places, self._planned, rows, first, opened),
            *(pending.slots, pending.origins, pending.ends, pending.spacings),
            *(pending.context, pending.members, pending.awake, pending.values, shares, weights, sums),
        )
        return shares


@kernel
def _advance(
    losses: Array,
    account: Array,
    bands: Numbers,
    places: Array,
    planned: bool,
    rows: Array,
    first: int,
    opened: int,
    slots: Numbers,
    origins: Numbers,
    ends: Numbers,
    spacings: Numbers,
    context: Array,
    members: Array,
    awake: Mask,
    values: Array,
    shares: Array,
    weights: Array,
    sums: Array,
) -> None:
    _, count, horizon, outputs = members.shape
    oldest, newest = 0, len(slots) - opened
    for row in range(len(rows) + 1):
        if newest < len(slots) and origins[slots[newest]] == first + row - 1:
            slot = slots[newest]
            newest += 1
            exposed = min(max(horizon, spacings[slot]), first + row)
            for channel in range(outputs):
                _weigh(losses, members, context, planned, slot, channel, awake, weights, sums)
                size, steps = _mix(weights, places, members, context, slot, channel, values, shares)
                kept = 1.0 if planned else _affordable(account, channel, size, steps, exposed)
                context[slot, KEPT, channel], held = kept, context[slot, HELD, channel]
                for step in range(horizon if kept < 1 else 0):
                    values[slot, step, channel] = held + kept * (values[slot, step, channel] - held)
                for member in range(count):
                    shares[member, channel] *= kept
        while oldest < newest and ends[slots[oldest]] < first + row:
            oldest += 1
        for index in range(oldest, newest if row < len(rows) else 0):
            slot = slots[index]
            step, spacing = first + row - 1 - origins[slot], spacings[slot]
            if step == 0:
                _forget(losses, account, origins[slot], horizon, spacing, planned)
            band = bands[step]
            for channel in range(outputs):
                truth, held, value = rows[row, channel], context[slot, HELD, channel], values[slot, step, channel]
                if math.isnan(truth - held):
                    continue
                blend, persistence = (value - truth) * (value - truth), (held - truth) * (held - truth)
                move = (value - held) / context[slot, KEPT, channel]
                account[_CREDIT, channel] += spacing * ((1 + _ALLOWANCE) * persistence - blend)
                account[_SQUARES, channel] += spacing * move * move
                account[_PRODUCTS, channel] += spacing * move * (truth - held)
                missed = spacing * (held + move - truth) * (held + move - truth)
                account[_ERRORS, channel] += missed
                account[_LATEST, channel] += missed
                account[_SIZES, channel] += spacing * abs(move)
                account[_WEIGHTED, channel] += missed * abs(move)
                for member in range(count + 1):
                    loss = persistence if member == count else _ASLEEP * blend
                    if member < count and awake[slot, member, channel]:
                        error = max(members[slot, member, step, channel], context[slot, FLOOR, channel]) - truth
                        loss = error * error
                    losses[0, band, member, channel] += spacing * loss
                    losses[1, band, member, channel] += spacing * loss


@helper
def _forget(losses: Array, account: Array, age: int, horizon: int, spacing: int, planned: bool) -> None:
    """Age the sums by `spacing` rows. Young members improve quickly, so at first the memories are short."""
    patience, youth = 10.0 if planned else 1.0, 10 + age / 3
    long = patience * max(max(10.0 * horizon, 100.0), 30.0 * spacing)
    short = patience * max(max(0.5 * horizon, 10.0), 3.0 * spacing)
    long_kept, short_kept = math.exp(-spacing / min(long, youth)), math.exp(-spacing / min(short, youth))
    credit_kept, debt_kept = math.exp(-spacing / min(10 * long, 10 + age)), math.exp(-spacing / (10 * long))
    for channel in range(account.shape[1]):
        # After a jump or a transient, its errors would drown the later ones, so a memory that holds far larger errors
        # than the next shorter one forgets four times as fast. Persistence's errors are the last of the losses.
        fading = account[_LATEST, channel] < _FADED * (1 - short_kept) * account[_ERRORS, channel]
        kept = short_kept**4 if fading else short_kept
        fading = (1 - short_kept) * losses[1, -1, -1, channel] < _FADED * (1 - long_kept) * losses[0, -1, -1, channel]
        slowly_kept = long_kept**4 if fading else long_kept
        for band in range(losses.shape[1]):
            for member in range(losses.shape[2]):
                losses[0, band, member, channel] = slowly_kept * losses[0, band, member, channel] + _TINY
                losses[1, band, member, channel] = kept * losses[1, band, member, channel] + _TINY
        account[_CREDIT, channel] *= credit_kept if account[_CREDIT, channel] > 0 else debt_kept
        for index in range(_CREDIT + 1, _LATEST):
            account[index, channel] = kept * account[index, channel] + _TINY
        account[_CREDIT, channel] += _TINY
        account[_LATEST, channel] = 0.0


@helper
def _weigh(
    losses: Array,
    members: Array,
    context: Array,
    planned: bool,
    slot: int,
    channel: int,
    awake: Mask,
    weights: Array,
    sums: Array,
) -> None:
    """Fill in one channel's weights by band. Only a forecast that stays within the channel's envelope is awake."""
    _, count, horizon, _ = members.shape
    lowest, highest = context[slot, LOWEST, channel], context[slot, HIGHEST, channel]
    slack = _PLANNED_RANGES * (highest - lowest) if planned else 0.0
    sums[0, count] = sums[1, count] = _TINY
    for member in range(count):
        step = 0
        while step < horizon and lowest - slack <= members[slot, member, step, channel] <= highest + slack:
            step += 1
        awake[slot, member, channel] = step == horizon
        sums[0, member] = sums[1, member] = _TINY if step == horizon else math.inf
    for band in range(len(weights)):
        # A band also goes by the errors of the nearer ones, as those are known sooner.
        best_long = best_short = math.inf
        for member in range(count + 1):
            sums[0, member] += losses[0, band, member, channel]
            sums[1, member] += losses[1, band, member, channel]
            best_long, best_short = min(best_long, sums[0, member]), min(best_short, sums[1, member])
        total = 0.0
        for member in range(count + 1):
            long, short = max(best_long / sums[0, member], 1 / _FORGIVEN), best_short / sums[1, member]
            weights[band, member, channel] = long**_LONG_POWER * short**_SHORT_POWER
            total += weights[band, member, channel]
        for member in range(count):
            weights[band, member, channel] /= total


@helper
def _mix(
    weights: Array, places: Array, members: Array, context: Array, slot: int, channel: int, values: Array, shares: Array
) -> tuple[float, float]:
    """Fill in one channel's weighted mean, and the members' shares of it.

    Returns the sum of its squared moves and the number of its steps, each step weighted by its chance of being scored.
    """
    _, count, horizon, _ = members.shape
    held, floor = context[slot, HELD, channel], context[slot, FLOOR, channel]
    size, steps, chance = 0.0, 0.0, 1.0
    for member in range(count):
        shares[member, channel] = 0.0
    for step in range(horizon):
        near = int(places[step])
        part, move = places[step] - near, 0.0
        far = near + (part > 0)
        for member in range(count):
            weight = (1 - part) * weights[near, member, channel] + part * weights[far, member, channel]
            if weight:
                move += weight * (max(members[slot, member, step, channel], floor) - held)
                shares[member, channel] += weight * (1 / horizon)
        values[slot, step, channel] = floor if held + move < floor else held + move
        size, steps = size + chance * move * move, steps + chance
        chance = chance * context[slot, SURVIVAL, channel] + 1e-30
    return size, steps


@helper
def _affordable(account: Array, channel: int, size: float, steps: float, rows: int) -> float:
    """The largest share of a move, whose squares add up to `size`, that the credit covers.

    A share s that goes wrong costs s² times the size, which is discounted as far as recent moves came true. Luck adds a
    term in s, from the product with the error that nobody could foresee. The forecasts from about `rows` origins go
    wrong together, before all of them are found out.
    """
    credit, stake = account[_CREDIT, channel], rows * size / 2
    if credit > 0:
        came_true = account[_PRODUCTS, channel] / (account[_SQUARES, channel] + _UNPROVEN * size + _TINY)
        stake *= min(1.0, max(_LEAST_RISK, 1 - came_true))
    else:
        credit = _TINY - _BESIDE_A_DEBT * credit
    luck = rows * math.sqrt(size) * math.sqrt(steps * account[_WEIGHTED, channel] / (account[_SIZES, channel] + _TINY))
    if not stake + luck > credit:
        return 1.0
    return max(_LEAST_KEPT, 2 * credit / (luck + math.hypot(luck, 2 * math.sqrt(stake) * math.sqrt(credit))))
