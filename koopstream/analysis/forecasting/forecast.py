"""A forecast with its intervals, as the user gets it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from koopstream.errors import InputError
from koopstream.learning.arrays import Array

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class IntervalForecast:
    """What comes after the newest sample, with a 90% interval round each value.

    The arrays have a row for each step ahead and a column for each channel that is not an input, in the user's units.

    Attributes:
        values: (horizon, outputs). A channel is NaN before its first reading, and once its sensor has long been silent.
        lower: (horizon, outputs), the lower end of each interval. It is NaN until errors at that step are known.
        upper: (horizon, outputs), the upper end.
        diverged: Whether the forecast ran away. That can happen to K alone, and never to the blend.
        times: (horizon,), the time of each step, or None where it is unknown. It is in seconds or, where the rows had
            dates, a `datetime64[us]`, which is in UTC if they had a zone.
        channels: The name of each column.

    >>> values = np.array([[1.0], [2.0]])
    >>> forecast = IntervalForecast(values, values - 0.5, values + 0.5, diverged=False)
    >>> forecast
    <IntervalForecast of 2 steps and 1 channel(s)>
    >>> forecast.upper[:, 0].tolist()
    [1.5, 2.5]
    """

    values: Array
    lower: Array
    upper: Array
    diverged: bool
    times: NDArray[Any] | None = None
    channels: tuple[str, ...] = ()

    def __repr__(self) -> str:
        steps, outputs = self.values.shape
        return f"<IntervalForecast of {steps} steps and {outputs} channel(s){', diverged' if self.diverged else ''}>"

    def to_pandas(self) -> pandas.DataFrame:
        """A table with the columns NAME, NAME_lower and NAME_upper for each channel, and a row for each step.

        Its index is `times` or, where those are unknown, the step from 1 on. Raises InputError without pandas.
        """
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas: pip install pandas") from None
        steps, outputs = self.values.shape
        names = self.channels or [f"x{index}" for index in range(outputs)]
        return pandas.DataFrame(
            np.stack([self.values, self.lower, self.upper], axis=2).reshape(steps, 3 * outputs),
            pandas.RangeIndex(1, steps + 1, name="step")
            if self.times is None
            else pandas.Index(self.times, name="time"),
            [name + ending for name in names for ending in ("", "_lower", "_upper")],
        )
