"""Changing a stream's settings, and keeping what it has learned wherever the mathematics allows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array
from koopstream.learning.blocks import bounded
from koopstream.learning.dictionaries import Polynomial
from koopstream.learning.factor import QRFactor
from koopstream.learning.layout import Layout
from koopstream.learning.lifting import Lifting
from koopstream.learning.model import Model
from koopstream.learning.settings import Settings
from koopstream.learning.stream import Stream

_Columns = NDArray[np.intp]


def with_settings(stream: Stream, settings: Settings) -> Stream:
    """A stream with these settings and all that `stream` has learned. `stream` itself is not changed.

    If the pairs cannot be kept, the `InputError` says how many would be lost, and why. The caller checks first that a
    model of the new size is acceptable.
    """
    old, new = stream.layout, Layout(settings, stream.layout.channels)
    if not stream.pairs:
        return Stream(new, stream.dt)
    record = stream.record()
    if settings.delays > old.settings.delays:
        raise _loss(stream, "more delays need earlier samples, which were not kept")
    if stream.lifting is None:
        changed = Stream(new, stream.dt)
        if changed.learn(record.arrays["warmup"][:, -new.span[0] :]):
            raise _loss(stream, "some of them overflow in the new dictionary")
        return changed
    if settings.window and not old.settings.window:
        raise _loss(stream, "a window needs the pairs themselves, which were not kept (forgetting does not)")
    if settings.delta == "auto" != old.settings.delta:
        raise _loss(stream, "delta is chosen on the pairs of the warm-up, which is over (a number can be given)")

    model = stream.model()
    lifting, features, targets = _within(stream, model.lifting, new)
    delta = model.delta if settings.delta == "auto" else settings.delta
    factor, weights = _solution(model, features, targets, delta, settings)
    changed_record = Model(lifting, factor, weights, model.pairs, delta, model.dt).record()
    if settings.window:
        columns = np.concatenate([features, np.where(targets < 0, -1, old.features + targets)])
        kept = record.arrays["window"][-settings.window :, columns] * (columns >= 0)
        # A longer window fills as pairs arrive. Until then rows of zeros, which weigh nothing, stand in for the rest.
        changed_record.arrays["window"] = np.pad(kept, ((min(model.pairs, settings.window) - len(kept), 0), (0, 0)))
    return Stream.from_record(changed_record)


def _loss(stream: Stream, reason: str) -> InputError:
    return InputError(f"this would lose the {stream.pairs:,} pairs learned so far: {reason}")


def _within(stream: Stream, lifting: Lifting, new: Layout) -> tuple[Lifting, _Columns, _Columns]:
    """The new lifting, and where each of its features and targets is among the old. −1 marks a feature that is zero."""
    old = lifting.layout
    differing = [name for name, value in _choices(new).items() if value != _choices(old)[name]]
    if not differing:
        return replace(lifting, layout=new), np.arange(old.features), np.arange(old.targets)
    loss = _loss(stream, f"a change of {' and '.join(differing)} needs features that were never computed from them")
    polynomial = isinstance(old.dictionary, Polynomial) and isinstance(new.dictionary, Polynomial)
    scaling, rank = lifting.scaling, new.settings.rank
    if not polynomial or "raw" in differing:
        raise loss
    if rank or old.settings.rank:
        if scaling.basis is None or not rank or rank > old.coordinates or "inputs" in differing:
            raise loss
        scaling = replace(scaling, basis=scaling.basis[:, :rank])
    smaller = Lifting(new, scaling, new.dictionary)
    # Monomials that agree at a random point are the same monomial.
    probe = scaling.centre + scaling.scale * np.random.default_rng(0).uniform(0.5, 1.5, (1, *old.span))
    found = [
        _positions(wanted[0], present[0])
        for wanted, present in zip(smaller.rows(probe[:, -new.span[0] :]), lifting.rows(probe), strict=True)
    ]
    if found[0] is None or found[1] is None:
        raise loss
    return smaller, found[0], found[1]


def _choices(layout: Layout) -> dict[str, object]:
    """The settings that decide the features."""
    names = ("dictionary", "delays", "rank", "raw", "centres")
    resolved = {"inputs": layout.inputs, "feedthrough": layout.settings.feedthrough or not layout.inputs}
    return {name: getattr(layout.settings, name) for name in names} | resolved


def _positions(wanted: Array, present: Array) -> _Columns | None:
    """Where each of `wanted` is in `present`, with −1 for a zero. None if one is not there."""
    nearest = np.array([np.abs(present - value).argmin() for value in wanted])
    if not ((wanted == 0) | np.isclose(present[nearest], wanted, rtol=1e-10, atol=0)).all():
        return None
    return np.where(wanted == 0, -1, nearest)


def _solution(model: Model, features: _Columns, targets: _Columns, delta: float, new: Settings) -> tuple[Array, Array]:
    """R and W of the regression on these of the model's features, for these of its targets, with this δ."""
    factor, weights = model.factor, model.weights[targets] * (targets >= 0)[:, None]
    # Under forgetting the old δ fades by itself, as the new one is refilled.
    same_delta = delta == model.delta or max(model.settings.forgetting, new.forgetting) < 1
    same_features = np.array_equal(features, np.arange(len(factor)))
    if same_features and same_delta:
        return factor, weights
    problem = QRFactor.of(factor, weights)
    if not same_features:  # the rows of R and Z stand for all pairs, so any of R's columns give that smaller problem
        zeros = QRFactor(np.diag(np.sqrt(model.delta) * (features < 0)), np.zeros((len(features), len(targets))))
        problem = zeros.plus_by_reflections(factor[:, features] * (features >= 0), problem.projected)
    if not same_delta:
        problem = problem.with_delta(model.delta, delta)
    return problem.factor, bounded(problem.weights())
