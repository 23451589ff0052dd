"""Arrays, spreadsheets, and the measured recordings."""

import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from koopstream.errors import MissingExtra

VALUES = np.random.default_rng(0).standard_normal((50, 3))


@pytest.mark.parametrize(
    "stored", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">f4"), (VALUES * 99).astype(np.int16)], ids=range(4)
)
def test_an_npy_file_is_read_in_any_layout_and_type(read, tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    np.save(tmp_path / "t.npy", stored.T.copy())
    assert read(tmp_path / "a.npy").channels == ("x0", "x1", "x2")
    assert np.array_equal(read(tmp_path / "a.npy", rows=slice(3, -2)).values, stored[3:-2])
    assert np.array_equal(read(tmp_path / "t.npy", transpose=True).values, stored)
    assert "give --transpose" in read(tmp_path / "t.npy").log


def test_an_array_has_its_time_column_and_its_holes_found(read, tmp_path):
    stored = np.column_stack([VALUES, np.arange(50) / 20])
    stored[7, 1] = np.nan
    np.save(tmp_path / "a.npy", stored)
    table = read(tmp_path / "a.npy")
    assert (table.channels, table.dt, table.breaks) == (("x0", "x1", "x2"), 0.05, [0])
    assert np.array_equal(table.values, stored[:, :3], equal_nan=True)


def test_the_fields_of_an_array_are_its_columns(read, tmp_path):
    np.save(tmp_path / "a.npy", np.rec.fromarrays([np.arange(50) * 2, VALUES[:, 0]], names="time,flow"))
    table = read(tmp_path / "a.npy")
    assert (table.channels, table.dt) == (("flow",), 2) and np.array_equal(table.values, VALUES[:, :1])


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (VALUES + 1j, "complex values"),
        (np.zeros((4, 3, 2)), r"shape \(4, 3, 2\)"),
        (np.zeros((0, 3)), r"shape \(0, 3\)"),
        (np.array(["a", "b"]), "not numbers"),
        (np.array([{}, {}]), "cannot be read as .npy"),
    ],
)
def test_an_array_that_is_no_table_is_refused(read, tmp_path, stored, message):
    np.save(tmp_path / "a.npy", stored)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.npy")


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_variable_picks_or_joins_the_arrays(read, tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"

    def save(**arrays):
        np.savez(path, **arrays) if suffix == "npz" else savemat(path, arrays)

    save(y=VALUES, gain=3.0, note="text")
    assert np.array_equal(read(path).values, VALUES)
    save(y=VALUES, t=np.arange(50) / 4, u=VALUES[:, 0])
    with pytest.raises(ValueError, match=r"several arrays: y \(50 × 3\), t \(50\), u \(50\). Choose with --variable"):
        read(path)
    with pytest.raises(ValueError, match='no array of numbers called "z"'):
        read(path, variable="z")
    table = read(path, variable="t,u,y")
    assert (table.channels, table.dt) == (("u", "y0", "y1", "y2"), 0.25)
    assert np.array_equal(table.values[:, 1:], VALUES)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="cannot be read as"):
        read(path)


def test_an_array_inside_a_matlab_struct_is_found(read, tmp_path):
    savemat(tmp_path / "a.mat", {"run": {"signals": VALUES, "rate": 5.0}})
    assert np.array_equal(read(tmp_path / "a.mat", variable="run.signals").values, VALUES)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("by_channel", [False, True])
def test_a_wide_field_is_read_in_less_memory_than_its_size(tmp_path, by_channel):
    path = tmp_path / "field.npy"
    np.lib.format.open_memmap(path, "w+", np.float64, (500, 100_000), by_channel)  # 400 MB, sparse on disk
    program = """if True:
        import re, sys
        from koopstream.cli.process import log_to_standard_error
        from producers.tables.table import TableOptions
        from producers.tables.table import open_table
        log_to_standard_error()
        with open_table(sys.argv[1], TableOptions()) as table:
            print(sum(block.values.size for block in table.read()))
        print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
    """
    result = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True, check=True)
    values, kilobytes = map(int, result.stdout.split())
    assert values == 50_000_000 and kilobytes < 300_000 and len(result.stderr) < 1000


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Pump 7"], [], ["when", "flow", "level\n(m)", "note"]):
        book.active.append(row)
    for row, (flow, level, _) in enumerate(VALUES.round(3)):
        book.active.append([datetime(2024, 3, 1) + timedelta(minutes=row), flow + 5, level, "ok" if row % 2 else None])
    book.active["C14"] = "#DIV/0!"
    book.create_sheet("empty")
    return book, tmp_path / "pump.xlsx"


def test_a_sheet_is_read_like_text(read, workbook):
    book, path = workbook
    book.save(path)
    table = read(path)
    assert (table.channels, table.dt, table.breaks) == (("flow", "level (m)"), 60, [0])
    expected = VALUES.round(3)[:, :2] + [5, 0]
    expected[10, 1] = np.nan
    assert np.allclose(table.values, expected, rtol=0, atol=1e-14, equal_nan=True)
    book.active["B20"] = "high"
    book.save(path)
    with pytest.raises(ValueError, match='row 20, column "flow": "high" is not a number'):
        read(path)


def test_one_of_several_sheets_must_be_chosen(read, workbook):
    book, path = workbook
    book.copy_worksheet(book.active).title = "March"
    book.save(path)
    with pytest.raises(ValueError, match="several sheets: Sheet, March"):
        read(path)
    assert len(read(path, variable="March").values) == 50


def test_a_spreadsheet_names_its_extra(read, workbook, monkeypatch):
    book, path = workbook
    book.save(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtra, match="'xlsx' extra"):
        read(path)


@pytest.mark.parametrize(
    ("name", "shape", "dt", "first"),
    [
        ("pmu_voltages.csv", (5400, 35), 1 / 30, 205.2768),
        ("case3row.mat", (5400, 175), 1 / 30, 60.007),
        ("toledo_data.csv", (3600, 4), 2, 27105.537),
        ("SNLS80mV.csv", (131_072, 2), None, 0.0057756),
        ("dataBenchmark.csv", (1024, 4), 4, 3.2567),
        ("ETTh1.csv", (17_420, 7), 3600, 5.827),
        ("long_single_header_multi_ch.lvm", (16_384, 3), 0.000977, 0.05253),
        ("F0005CH1.CSV", (2500, 1), 4e-6, -10),
        ("46097h201908qc.txt", (4464, 5), 600, 231),
        ("can1998.dtf", (8760, 1), 3600, 1.2),
        ("test_kw.csv", (5472, 1), 900, 5.168),
        ("DATA_EMPS.mat", (24_841, 3), 0.001, 0.0001078221),
        ("five_storeys.npy", (30_001, 5), None, None),
        ("voice-note.wav", (67_257, 1), 1 / 48_000, None),
    ],
)
def test_the_measured_recordings_need_no_options(read, measured, name, shape, dt, first):
    table = read(measured / name)
    assert (table.values.shape, table.dt, table.breaks) == (shape, dt and pytest.approx(dt, 1e-5), [0])
    assert first is None or table.values[0, 0] == pytest.approx(first)
