"""Text tables of a known signal, for the tests of reading."""

import numpy as np
from scipy.signal import lfilter


def plant(rows, channels=2, seed=0):
    """A noise-driven mode near 50, of twenty samples a cycle, to four decimals."""
    noise = np.random.default_rng(seed).standard_normal((rows, channels))
    return np.round(50 + 0.05 * lfilter([1], [1, -1.89, 0.987], noise, axis=0), 4)


def csv(header, *columns, separator=","):
    """A table of these columns. A matrix gives several, and NaN gives an empty cell."""
    columns = [cells for column in columns for cells in (column.T if np.ndim(column) == 2 else [column])]
    lines = (separator.join("" if cell != cell else str(cell) for cell in row) for row in zip(*columns, strict=True))
    return "".join(f"{line}\n" for line in ([header] if header else []) + list(lines))


def tenths(rows, start=0):
    """Stamps at 10 Hz."""
    return np.round(start + np.arange(rows) / 10, 1)
