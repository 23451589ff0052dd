"""The compiled scanner changes nothing but the speed, and rounds as Python's `float` does."""

import math
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.table_files import csv

from producers.tables.decode import text
from producers.tables.decode.parsing import Parser
from producers.tables.options import TableOptions
from producers.tables.source import Selection


@pytest.fixture
def scanned(monkeypatch):
    """Any table goes through the scanner, and none may fall back on reading cell by cell."""
    monkeypatch.setattr(text, "COMPILED_FROM", 0)
    monkeypatch.delattr(Parser, "_by_cell")


def test_every_number_is_correctly_rounded(read, scanned):
    rng = np.random.default_rng(0)
    floats = (rng.standard_normal(6000) * 10.0 ** rng.integers(-320, 308, 6000)).tolist() + rng.random(6000).tolist()
    cells = [form % value for form in ("%r", "%.18e", "%.15g", "%.22f", "%.6E") for value in floats[::2]]
    ties = [(Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2 for value in floats[1::2]]
    cells += [f"{tie:.18e}" for tie in ties] + [str(2**53 + odd) for odd in range(-2, 9)] + ["0e999", "-0.0", "1e-400"]
    assert read(csv("x", cells)).values[:, 0].tobytes() == np.array([float(cell) for cell in cells]).tobytes()


def test_iso_dates_are_those_of_the_standard_library(read, scanned):
    rng = np.random.default_rng(0)
    moments = [datetime(1899, 1, 1, tzinfo=UTC) + timedelta(days=97.25 * row) for row in range(900)]
    stamps = [each.astimezone(timezone(timedelta(minutes=30 * int(rng.integers(-20, 20))))) for each in moments]
    table = read(csv("time,x", [each.isoformat() for each in stamps], rng.random(900)))
    assert np.array_equal(table.table.start + table.times, [each.timestamp() for each in moments])


NUMBERS = [
    "1.5",
    "-2e3",
    " 7 ",
    '"8"',
    "",
    "nan",
    "NA",
    "1,5",
    '"1,234"',
    "+.5",
    "5.",
    "1e",
    "−3",
    "1_0",
    '" 4"',
    "1 2",
]
STAMPS = ["2024-02-29", "2023-02-29", "2024-01-01T00:00:01.25Z", "2024-01-01 24:00", "2024-01-01 10:00:60", "1.1.2024"]
STAMPS += ["2024-01-01T10:00+01:00", '"2024-01-01 10:00"', "2024-01-01 10:00:00,5", "2024-01-01T10:00:00+01:00Z", ""]
LABELS = ["a", "nan", " b ", '"c d"', "", "é", '"e""f"', '\t"g"', "#", '"', "x\ry", "h,", "i;;"]
LINES = st.tuples(*map(st.sampled_from, (STAMPS, NUMBERS, NUMBERS, LABELS, ["\n", "\r\n", "\n\n", "\r\r\n", " \n"])))


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_any_lines_give_the_rows_that_reading_by_cell_gives(separator):
    mark = "," if separator == ";" else "."
    head = csv(
        "time a b note".replace(" ", separator),
        ["2024-01-01"] * 5,
        *[[f"1{mark}25"] * 5] * 2,
        list("vwxyz"),
        separator=separator,
    )
    parser = text.TextSource("table", lambda _: iter([(head.encode(), 1.0)]), TableOptions())._parser
    selection, taken = Selection(np.array([2, 1]), (0,), ("date",), episode=3), []

    @settings(max_examples=150)
    @given(st.lists(LINES, min_size=1, max_size=2))
    def check(lines):
        data = "".join(separator.join(cells) + end for *cells, end in lines).encode()
        fast, slow = parser._scanned(data, selection), parser._by_cell(data, 9, selection)
        taken.append(fast is not None)
        if fast is not None:
            assert not slow.faults and fast.episodes.tolist() == slow.episodes.tolist()
            assert np.array_equal(np.c_[fast.values, fast.stamps], np.c_[slow.values, slow.stamps], equal_nan=True)

    check()
    assert 5 < sum(taken) < len(taken)
