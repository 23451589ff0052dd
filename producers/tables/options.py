"""What a user can say about a table."""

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

    def __post_init__(self) -> None:
        if self.dt is not None and not 1e-100 < self.dt < 1e100:
            raise InputError(f"--dt must be a positive number of seconds, not {self.dt}")
        if self.rows is not None and self.rows.step not in (None, 1):
            raise InputError("--rows takes no step")
