"""The last stage: codes that stand for no value become NaN, and what is missing is counted.

Readings that are merely far out are judged later, by `koopstream.ingest`, in the same way for every kind of source.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from koopstream.learning.arrays import Array
from producers.tables.tally import Tally

_NINES = np.array([float(f"{'9' * whole}.{'9' * decimals}") for whole in range(2, 8) for decimals in range(4)])
_OFTEN = 0.1  # a code in this share of a column's first rows would pass for a second level of the signal


@dataclass(frozen=True)
class Codes:
    """The numbers that stand for no value: `named` in every column, and `found` (NaN for none) in one column each."""

    named: Array
    found: Array

    @classmethod
    def given(cls, codes: Sequence[float], columns: int) -> "Codes":
        with np.errstate(over="ignore"):
            stored = np.array(codes, dtype=np.float32)  # as a file of single precision would hold them
        return cls(np.union1d(codes, stored), np.full(columns, np.nan))

    @classmethod
    def evident(cls, head: Array) -> "Codes":
        """Codes of nothing but nines, such as -999 or 99.9, that stand far from all else in a column's first rows.

        One of them must be beyond doubt: frequent, and either negative, of three digits, or many times the readings.
        """
        found, certain = np.full(head.shape[1], np.nan), False
        for extreme in (np.fmax.reduce(head, axis=0), np.fmin.reduce(head, axis=0)):
            nines = np.isclose(np.abs(extreme)[:, None], _NINES, rtol=1e-7, atol=0).any(axis=1)
            for at in np.flatnonzero(nines):
                code, column = extreme[at], head[:, at]
                others = np.unique(column[np.isfinite(column) & (column != code)])
                # A column of very few levels, such as 0 and 99, is a switch.
                if len(others) and (len(others) < 5 or np.abs(others - code).min() < 1.5 * np.ptp(others)):
                    continue
                found[at] = code
                striking = code < 0 or code >= 999 or (len(others) > 0 and code > 5 * np.abs(others).max())
                certain |= striking and np.sum(column == code) >= max(3, _OFTEN * len(head))
        return cls(np.empty(0), found if certain else np.full(len(found), np.nan))

    def of(self, columns: NDArray[np.intp]) -> "Codes":
        """The codes of these columns, in this order."""
        return Codes(self.named, self.found[columns])

    def cleaned(self, values: Array, tally: Tally | None = None) -> Array:
        """The values (m, columns) with NaN for each code and each infinity."""
        void = np.isinf(values)
        if len(self.named) or not np.isnan(self.found).all():
            coded = np.isin(values, self.named) | (values == self.found)
            void |= coded
            if tally is not None:
                tally.events["coded_values"] += int(coded.sum())
        return np.where(void, np.nan, values) if void.any() else values


def count_missing(values: Array, tally: Tally) -> None:
    """Count rows (m, channels) that are handed on."""
    tally.given += len(values)
    absent = np.isnan(values)
    if absent.any():
        missing = absent.sum(axis=0)
        tally.missing.update({int(at): int(missing[at]) for at in np.flatnonzero(missing)})
        tally.events["incomplete_rows"] += int(absent.any(axis=1).sum())
