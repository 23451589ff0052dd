"""The one form in which rows travel from any source to K and to the analysis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from koopstream.errors import InputError
from koopstream.learning.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of samples, in order. A row follows the one before it by one dt, unless it starts an episode."""

    values: Array  # (m, channels), in the user's units; NaN is a missing value
    starts: Mask  # (m,): this row does not follow the one before
    times: Array  # (m,): each row's own time in seconds, which only labels it; NaN where it is unknown

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Mask) -> "Block":
        return Block(self.values[rows], self.starts[rows], self.times[rows])

    @classmethod
    def of(cls, values: Array, starts: Mask | None = None, times: Array | None = None) -> "Block":
        """By default each row follows the one before, and has no time."""
        return cls(
            values,
            np.zeros(len(values), dtype=bool) if starts is None else starts,
            np.full(len(values), np.nan) if times is None else times,
        )

    @classmethod
    def joined(cls, blocks: Sequence["Block"]) -> "Block":
        """A copy of one or more blocks, one after the other."""
        return cls(
            np.concatenate([block.values for block in blocks]),
            np.concatenate([block.starts for block in blocks]),
            np.concatenate([block.times for block in blocks]),
        )

    def table(self) -> Array:
        """The rows as one array, for storage: each has its time, 1 if it starts an episode, and its values."""
        table = np.empty((len(self), 2 + self.values.shape[1]))
        table[:, 0], table[:, 1], table[:, 2:] = self.times, self.starts, self.values
        return table

    @classmethod
    def from_table(cls, table: Array, channels: int) -> "Block":
        """The inverse of `table`."""
        if table.shape[1:] != (2 + channels,):
            raise InputError(f"the stored rows have the shape {table.shape}, which does not suit {channels} channels")
        return cls(np.array(table[:, 2:], dtype=np.float64), table[:, 1] != 0, np.array(table[:, 0], dtype=np.float64))
