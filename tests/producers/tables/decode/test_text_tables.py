"""Text as people and instruments save it gives the clean file's rows, or an error with the line."""

import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import producers.tables.table
from producers.tables.options import TableOptions
from producers.tables.table import open_table

VALUES = np.round(np.column_stack([1234.5 + np.sin(np.arange(30)), -np.cos(np.arange(30))]), 4)
HEADER = "time,flow,température\n"
LINES = [f"{row / 10},{flow:.4f},{heat:.4f}\n" for row, (flow, heat) in enumerate(VALUES)]
BODY = "".join(LINES)
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def with_line(number, text):
    """The clean file with another text in this line."""
    return "".join([HEADER, *LINES[: number - 2], text + "\n", *LINES[number - 1 :]])


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "gzip": gzip.compress(CLEAN.encode()),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "thousands points": EUROPEAN.replace(";123", ";1.23"),
    "thousands spaces": EUROPEAN.replace(";123", ";1\u00a023"),
    "thousands commas": re.sub(r",1(23[\d.]+)", r',"1,\1"', CLEAN),
    "typographic minus": CLEAN.replace("-", "−"),
    "bracketed negatives": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "spaces after commas": CLEAN.replace(",", ", "),
    "bars": CLEAN.replace(",", "|"),
    "savetxt": "# made today\n# " + CLEAN.replace(",", "  "),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "blank lines": CLEAN.replace("\n", "\n\n") + "  \n,,\n",
    "comment": CLEAN.replace("1.5,", "# valve opened, at last\n1.5,"),
    "title": "Pump 7, north hall\n\n" + CLEAN,
    "padded title": "Pump 7,,\n,,\n" + CLEAN,
    "long preamble": "".join(f"setting {key},{key}\n" for key in range(60)) + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "units": HEADER + "s,l/s,°C\n" + BODY,
    "group names": ",pump,pump\n" + CLEAN,
    "ruler": HEADER + "----,----,----\n" + BODY,
    "row numbers": "," + HEADER + "".join(f"{row},{line}" for row, line in enumerate(LINES)),
    "text column": CLEAN.replace("\n", ",ok\n").replace("ok", "state", 1),
    "numbers within text": CLEAN.replace(",", "\t").replace("\n", "\tpump 7 at 3, 4, 5\n").replace("pump 7 at", "", 1),
    "semicolons within text": CLEAN.replace("\n", ',"a;1;b"\n'),
    "line break in a cell": CLEAN.replace("\n", ',"one,\ntwo"\n').replace('"one,\ntwo"', "note", 1),
    "stray quote": CLEAN.replace("\n", ",ok\n").replace("ok", "note", 1).replace("ok", '5" pipe', 1),
    "time last": re.sub(r"(?m)^([^,]+),(.*)$", r"\2,\1", CLEAN),
}


@pytest.mark.parametrize("block_bytes", [7, 1 << 20])
@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_rows(read, monkeypatch, form, block_bytes):
    monkeypatch.setattr(producers.tables.table, "BLOCK_BYTES", block_bytes)
    table = read(SAME[form])
    assert (table.channels, table.dt, table.breaks) == (("flow", "température"), 0.1, [0])
    assert np.array_equal(table.values, VALUES)
    assert np.allclose(table.times, np.arange(30) / 10)


def test_what_was_understood_and_left_out_is_said(read):
    log = read("Pump 7\n" + EUROPEAN.replace("\n", ";ok;\n").replace("ok;", "state;spare", 1)).log
    for fact in ("2 channels (flow, température)", 'time from "time"', "dt = 0.1 s", "decimal commas", "30 rows"):
        assert fact in log
    assert 'left out "state": not numeric' in log and 'left out "spare": empty' in log


def test_a_missing_header_loses_no_row(read):
    table = read(BODY)
    assert (table.channels, table.dt) == (("x1", "x2"), 0.1) and np.array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    ("head", "channels", "units"),
    [
        ("time,flow,heat\n[s],[l/s],[-]\n", ("flow", "heat"), ("l/s", "")),
        ("time,flow,heat\nsec,gal/fortnight,furlong\n", ("flow", "heat"), ("gal/fortnight", "furlong")),
        ("TIMESTAMP,flow,heat\nTS,l/s,Deg C\n,Smp,Avg\n", ("flow", "heat"), ("l/s", "Deg C")),
        ("time,flow,heat\ns,l/s\n", ("flow", "heat"), ("l/s", "")),
        ("time,flow,flow\n", ("flow", "flow#2"), None),
        (",north,south\ntime,flow,flow\n", ("north flow", "south flow"), None),
        ("time,400,410\n", ("400", "410"), None),
        ("0,1,2\n", ("1", "2"), None),
        ('time,"flow, north",\n', ("flow, north", "x2"), None),
    ],
)
def test_names_and_units_come_from_the_header(read, head, channels, units):
    table = read(head + BODY)
    assert (table.channels, table.units, len(table.values)) == (channels, units, 30)


def test_a_code_page_beyond_the_western_one_is_guessed(read):
    assert read(("время,давление,расход\n" + BODY).encode("cp1251")).channels == ("давление", "расход")


def test_r_writes_no_name_above_its_row_names(read):
    table = read('"a","b"\n' + "".join(f'"{row + 1}",{a},{b}\n' for row, (a, b) in enumerate(VALUES)))
    assert table.channels == ("a", "b") and np.array_equal(table.values, VALUES)


def test_one_column_keeps_its_decimal_commas_and_its_holes(read):
    table = read("level\n1,5\n2,25\n\n3,5\n4\n1,75\n")
    assert np.array_equal(table.values.ravel(), [1.5, 2.25, np.nan, 3.5, 4, 1.75], equal_nan=True)


@pytest.mark.parametrize("line", [2, 12])
@pytest.mark.parametrize("word", ["", "NaN", "n/a", "#DIV/0!", "-inf", "unavailable", "I/O Timeout", "Bad Input"])
def test_a_missing_value_costs_no_other_value(read, line, word):
    table = read(with_line(line, f"{(line - 2) / 10},{word},2"))
    expected = VALUES.copy()
    expected[line - 2] = np.nan, 2
    assert np.array_equal(table.values, expected, equal_nan=True) and table.counts["incomplete_rows"] == 1


@pytest.mark.parametrize("line", [2, 12])
@pytest.mark.parametrize("hole", [",1,2", "1,2"])
def test_no_pair_crosses_a_row_that_has_no_stamp_or_is_cut_short(read, line, hole):
    table = read(with_line(line, hole))
    assert np.array_equal(table.values, np.delete(VALUES, line - 2, axis=0))
    assert table.breaks == sorted({0, line - 2}) and "1 skipped for a missing value" in table.log


def test_without_stamps_bare_separators_are_missing_values_and_a_second_header_breaks_the_run(read):
    table = read("a,b\n1,5\n4,2\n3,3\n,\n2,7\na,b\n9,1\n")
    assert np.isnan(table.values).all(axis=1).tolist() == [0, 0, 0, 1, 0, 0] and table.breaks == [0, 5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(21, "1.9,12..5,0"), 'pump.csv, line 21, column "flow": "12..5" is not a number'),
        (with_line(2, "0,about 5,0"), 'line 2, column "flow": "about 5" is not a number'),
        (with_line(3, "0.1,1_000,0"), 'line 3, column "flow": "1_000" is not a number'),
        (BODY.replace("0.0,", "about 0.0,", 1), 'line 1, column 0: "about 0.0" is not a number'),
        (with_line(9, "0.7,1234,5,0.1"), "line 9: there are 4 cells, where the table has 3 columns"),
        (with_line(9, "Total,1,2"), 'line 9, column "time": "Total" is not a number'),
        (HEADER + BODY.replace(".", ","), "line 1: the header has 3 names, but the rows have 6 cells"),
        ("a\tb\n1,234\t5,678\n2,345\t1,678\n", 'line 2, column "a": "1,234" is ambiguous'),
        ("", "is empty"),
        (HEADER, "has no rows of numbers"),
        ("time,state\n0,ok\n1,ok\n", "no column of numbers to learn from; state: not numeric"),
        (bytes(range(9)) * 50, "is not a table"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged gzip"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "save it as .xlsx or CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_an_error_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(content)


def test_the_rows_before_a_fault_are_given_and_unselected_faults_do_no_harm(read, tmp_path):
    content = with_line(21, "1.9,oops,0")
    assert len(read(content, rows=slice(19)).values) == 19
    assert len(read(content, rows=slice(20, None)).values) == 10
    assert len(read(content, columns=("température",)).values) == 30
    with open_table(tmp_path / "pump.csv", TableOptions()) as table:
        blocks = table.read()
        assert len(next(blocks).values) == 19
        with pytest.raises(ValueError, match="line 21"):
            next(blocks)


@pytest.mark.parametrize("rows", [slice(5, 9), slice(None, -1), slice(-4, None), slice(25, 99)], ids=str)
def test_rows_are_a_python_slice_of_the_data_rows(read, rows):
    table = read(SAME["blank lines"], rows=rows)
    assert np.array_equal(table.values, VALUES[rows]) and table.times[0] == 0


def test_rows_beyond_the_end_are_an_error(read):
    with pytest.raises(ValueError, match="has 30 data rows, so --rows selects none"):
        read(CLEAN, rows=slice(30, None))


def test_columns_go_by_name_or_by_position_in_the_file(read):
    table = read(CLEAN, columns=("2", "FLOW"))
    assert np.array_equal(table.values, VALUES[:, ::-1])
    assert table.resolve(["1", "température"]) == ("flow", "température")
    with pytest.raises(ValueError, match='"time" is not among the channels'):
        table.resolve(["0"])
    with pytest.raises(ValueError, match='no column "flwo"; its columns are time, flow, température'):
        read(CLEAN, columns=("flwo",))


def test_a_sparse_column_is_named_and_one_that_would_cost_every_pair_is_left_out(read):
    rows = (f"{a},{b if row % 3 else ''},{b if row % 10 == 0 else ''}\n" for row, (a, b) in enumerate(VALUES))
    table = read("a,often,seldom\n" + "".join(rows))
    assert table.channels == ("a", "often")
    assert 'left out "seldom"' in table.log and re.search("33% of the rows are lost.* in often", table.log)


def test_a_transposed_table_has_its_names_in_the_first_column(read):
    cells = [line.split(";") for line in EUROPEAN.splitlines()]
    table = read("Pump 7\n" + "\n".join(map(";".join, zip(*cells, strict=True))), transpose=True)
    assert (table.channels, table.dt) == (("flow", "température"), 0.1) and np.array_equal(table.values, VALUES)


CELLS = st.sampled_from(["1.5", "-2e3", " 7 ", '"8"', "", "nan", "NA", "1,5", '"1,234"', "x", '"', "#", "\n", "\r"])


@settings(max_examples=60)
@given(st.lists(st.lists(CELLS, min_size=2, max_size=4).map(",".join), max_size=5), st.sampled_from([1, 9, 40]))
def test_the_rows_and_the_error_do_not_depend_on_the_blocks(tmp_path_factory, lines, block_bytes):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes((CLEAN + "\n".join(lines)).encode())

    def outcome(size):
        seen = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(producers.tables.table, "BLOCK_BYTES", size)
            try:
                with open_table(path, TableOptions()) as table:
                    for block in table.read():
                        seen += np.column_stack([block.values, block.starts, block.times]).tolist()
            except ValueError as error:
                seen.append(str(error))
        return repr(seen)

    assert outcome(block_bytes) == outcome(1 << 20)
