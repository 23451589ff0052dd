"""The table options of the command line."""

import click

from koopstream.cli.flags import column_list, group
from producers.tables.options import TableOptions


def row_range(_context: click.Context, _parameter: click.Parameter, text: str | None) -> slice | None:
    """A:B, as in Python: either end may be left out, or count back from the last row."""
    if text is None:
        return None
    try:
        start, stop = (int(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a range of rows such as 0:3000, 500: or :-1") from None
    if start is not None and stop is not None and (start < 0) == (stop < 0) and start >= stop:
        raise click.BadParameter(f"{text} holds no rows")
    return slice(start, stop)


# table: TableOptions
table_options = group(
    "table",
    TableOptions,
    columns=click.option(
        "--columns",
        metavar="COLUMNS",
        callback=column_list,
        help="The channels, by name or 0-based position.  [default: all that are numeric]",
    ),
    time_column=click.option("--time-column", metavar="COLUMN", help="The time stamps.  [default: found]"),
    episode_column=click.option("--episode-column", metavar="COLUMN", help="No pair crosses a change in this column."),
    dt=click.option("--dt", type=float, metavar="SECONDS", help="Time between rows.  [default: from the stamps]"),
    rows=click.option("--rows", metavar="A:B", callback=row_range, help="Only these data rows, as a Python slice."),
    variable=click.option("--variable", metavar="NAME", help="The arrays of a .mat, .npz or HDF5 file, or a sheet."),
    transpose=click.option("--transpose", is_flag=True, default=None, help="The file has a channel in each row."),
    missing=click.option(
        "--missing", metavar="VALUES", callback=column_list, help="Codes and words for no value, such as -9999,Bad."
    ),
    encoding=click.option("--encoding", metavar="NAME", help="The text's encoding, such as gbk.  [default: found]"),
    long=click.option(
        "--long",
        metavar="NAME_COLUMN,VALUE_COLUMN",
        callback=column_list,
        help="Each row is one reading of the sensor that it names.  [default: found]",
    ),
    resample=click.option(
        "--resample", type=float, metavar="SECONDS", help="Put uneven or mixed rates on a grid with this step."
    ),
    skip_bad_lines=click.option(
        "--skip-bad-lines", is_flag=True, default=None, help="Count a line that cannot be read as a gap, and go on."
    ),
)
