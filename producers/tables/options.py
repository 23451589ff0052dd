"""What a user can say about a table."""

import math
from contextlib import suppress
from dataclasses import dataclass

from koopstream.errors import InputError


@dataclass(frozen=True)
class TableOptions:
    """Columns are names or 0-based positions in the file. What is None is worked out from the table."""

    columns: tuple[str, ...] | None = None
    time_column: str | None = None
    episode_column: str | None = None
    dt: float | None = None
    rows: slice | None = None
    variable: str | None = None
    transpose: bool = False
    missing: tuple[str, ...] | None = None  # numbers and words that stand for no value
    encoding: str | None = None
    long: tuple[str, ...] | None = None  # the column of the sensors' names, and then those of their values
    resample: float | None = None  # seconds
    skip_bad_lines: bool = False

    def __post_init__(self) -> None:
        for flag, seconds in (("--dt", self.dt), ("--resample", self.resample)):
            if seconds is not None and not 1e-100 < seconds < 1e100:
                raise InputError(f"{flag} must be a positive number of seconds, not {seconds}")
        if self.rows is not None and self.rows.step not in (None, 1):
            raise InputError("--rows takes no step")
        if self.long is not None and (len(self.long) < 2 or not all(self.long)):
            raise InputError("--long takes the column of names and the column of values, such as --long tag,value")
        try:
            "text".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {self.encoding} is unknown: try utf-8, cp1252, gbk or shift_jis") from None

    @property
    def missing_codes(self) -> list[float]:
        """The numbers among `missing`."""
        codes = []
        for text in self.missing or ():
            with suppress(ValueError):
                codes.append(float(text.replace("−", "-")))
        return list(filter(math.isfinite, codes))

    @property
    def missing_words(self) -> frozenset[str]:
        """The others among `missing`, in lower case."""
        words = (text for text in self.missing or () if not TableOptions(missing=(text,)).missing_codes)
        return frozenset(word.casefold() for word in words if word)
