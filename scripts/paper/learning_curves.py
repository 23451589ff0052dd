"""Forecast error against the number of pairs learned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from koopstream import Model, RecursiveEDMD
from koopstream.learning.arrays import Array

HORIZON = 50

Rows = list[dict[str, object]]


@dataclass(frozen=True)
class Curve:
    """MSE over the channels and the next `HORIZON` samples, for a growing model and for holding the last value."""

    pairs: Array
    mse: Array
    persistence: Array


def models(estimator: RecursiveEDMD, run: Array, sizes: Sequence[int]) -> Iterator[Model]:
    """The model after each of the rising `sizes` of pairs from the start of `run`."""
    for size in sizes:
        unlearned = run[estimator.pairs : size + 1]
        estimator.update_many(unlearned[:-1], unlearned[1:])
        yield estimator.model()


def learning_curve(estimator: RecursiveEDMD, run: Array, sizes: Sequence[int], origin: int | None = None) -> Curve:
    """Forecast from the newest sample that each model has learned, or else from the later sample `origin`."""
    errors = []
    for model in models(estimator, run, sizes):
        now = model.pairs if origin is None else origin
        truth = run[now + 1 : now + 1 + HORIZON]
        with np.errstate(over="ignore"):
            errors.append(
                [np.mean((each - truth) ** 2) for each in (model.forecast(run[now], HORIZON).values, run[now])]
            )
    mse, persistence = np.transpose(errors)
    return Curve(np.array(sizes), mse, persistence)
