"""Parquet, HDF5, WAV, and MATLAB's runs and objects."""

import struct
import sys
import wave
from datetime import UTC, datetime

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat
from support.table_files import plant

from koopstream.errors import MissingExtra

VALUES = plant(60)
A, B = VALUES.T
RUNS = [slice(0, 25), slice(25, 60)]


def test_parquet_keeps_its_types_its_zone_and_its_holes(read, tmp_path):
    stamps = pa.array(1_700_000_000_000 + 250 * np.arange(60), pa.timestamp("ms", "+02:00"))
    columns = {"a": [None, *A[1:]], "when": stamps, "on": A > 50, "note": ["x"] * 60, "n": list(map(str, B))}
    pq.write_table(pa.table(columns), tmp_path / "a.data", row_group_size=25)
    table = read(tmp_path / "a.data")
    assert (table.channels, table.dt, table.breaks) == (("a", "on", "n"), 0.25, [0])
    assert (table.table.start, table.table.utc_offset) == (1.7e9, 7200)
    assert np.array_equal(table.values, np.column_stack([[np.nan, *A[1:]], A > 50, B]), equal_nan=True)


def test_parquet_may_be_in_long_format_with_dates_as_text(read, tmp_path):
    days = np.repeat(np.datetime64("2024-01-01") + np.arange(60), 2).astype(str)
    tags = pa.array(["a", "b"] * 60).dictionary_encode()
    pq.write_table(pa.table({"date": days, "tag": tags, "value": VALUES.ravel()}), tmp_path / "a.parquet")
    table = read(tmp_path / "a.parquet")
    assert table.table.start == datetime(2024, 1, 1, tzinfo=UTC).timestamp() and np.array_equal(table.values, VALUES)


def test_hdf5_vectors_are_channels_with_their_units_and_rate(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["plant/a"], file["plant/b"], file["gains"], file["note"] = A, B, [1.0, 2.0], "text"
        file["plant/a"].attrs["units"], file["plant"].attrs["sample_rate"] = "kV", 50
    table = read(tmp_path / "a.h5")
    assert (table.channels, table.units, table.dt) == (("a", "b"), ("kV", ""), 0.02)
    assert np.array_equal(table.values, VALUES)


def test_hdf5_may_hold_its_dates_as_text(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["when"], file["a"] = [f"1970-01-02T00:{minute:02}" for minute in range(60)], A
    table = read(tmp_path / "a.h5")
    assert (table.channels, table.dt, table.table.start) == (("a",), 60, 86400)


def test_hdf5_groups_that_are_alike_must_be_chosen(read, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["one/rows"] = np.rec.fromarrays([np.arange(60) / 4, A], names="time,a")
        file["two/rows"] = VALUES.T
    with pytest.raises(ValueError, match=r"several arrays: one/rows \(60\), two/rows \(2 × 60\)"):
        read(tmp_path / "a.h5")
    assert read(tmp_path / "a.h5", variable="/one").dt == 0.25
    assert np.array_equal(read(tmp_path / "a.h5", variable="two/rows", transpose=True).values, VALUES)


def matlab_73(path, fill):
    """MATLAB's layout: its header in a user block, axes in reverse, and a class on each dataset."""

    def put(group, name, array, kind="double"):
        group[name] = np.atleast_2d(np.asarray(array).T)
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name].ref

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, put)
        put(file, "title", np.arange(65, 125, dtype=np.uint16), "char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def test_matlab_73_has_its_axes_in_reverse(read, tmp_path):
    table = read(matlab_73(tmp_path / "a.mat", lambda file, put: (put(file, "y", VALUES), put(file, "Ts", 0.5))))
    assert table.dt == 0.5 and np.array_equal(table.values, VALUES)


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize("kind", ["cell", "struct"])
def test_an_array_of_runs_gives_episodes(read, tmp_path, kind, version):
    def fill(file, put):
        store = file.create_group("#refs#")
        for name, values in {"runs": VALUES}.items() if kind == "cell" else {"runs/a": A, "runs/b": B}.items():
            references = [[put(store, f"{name[-1]}{run.start}", values[run])] for run in RUNS]
            file.create_dataset(name, data=references, dtype=h5py.ref_dtype)

    runs = np.empty(2, object if kind == "cell" else [("a", object), ("b", object)])
    for at, run in enumerate(RUNS):
        runs[at] = VALUES[run] if kind == "cell" else (A[run], B[run])
    savemat(tmp_path / "a.mat", {"runs": runs}) if version == "5" else matlab_73(tmp_path / "a.mat", fill)
    table = read(tmp_path / "a.mat")
    assert table.breaks == [0, 25] and np.array_equal(table.values, VALUES)
    assert table.channels == (("x0", "x1") if kind == "cell" else ("a", "b"))


def test_vectors_of_one_length_are_channels(read, tmp_path):
    savemat(tmp_path / "a.mat", {"a": A[:, None], "t": np.arange(60) / 8, "b": B, "gain": 3.0, "poles": [1.0, 2.0]})
    table = read(tmp_path / "a.mat")
    assert (table.channels, table.dt) == (("a", "b"), 0.125) and np.array_equal(table.values, VALUES)


def matlab_object(name, kind):
    """The bytes of a variable such as a string, which MATLAB stores as an opaque reference."""

    def element(code, payload):
        return struct.pack("<II", code, len(payload)) + payload + bytes(-len(payload) % 8)

    def flags(array_class):
        return element(6, struct.pack("<II", array_class, 0))

    reference = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    inner = element(14, flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + reference)
    return element(14, flags(17) + element(1, name) + element(1, b"MCOS") + element(1, kind) + inner)


def test_a_matlab_object_beside_the_matrix_does_no_harm(read, tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"y": VALUES})
    plain = path.read_bytes()
    path.write_bytes(plain[:128] + matlab_object(b"note", b"string") + plain[128:] + matlab_object(b"T", b"table"))
    assert np.array_equal(read(path).values, VALUES)
    path.write_bytes(plain[:128] + matlab_object(b"T", b"table"))
    with pytest.raises(ValueError, match="writetable"):
        read(path)


@pytest.mark.parametrize("width", [2, 3, 4])
def test_a_wav_file_gives_its_rate_and_a_full_scale_of_one(read, tmp_path, width):
    samples = np.round(1000 * (VALUES - 50)).astype(int)
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, width, 8000, 0, "NONE", ""))
        file.writeframes(b"".join(int(each).to_bytes(width, "little", signed=True) for each in samples.ravel()))
    table = read(tmp_path / "a.wav", rows=slice(5, None))
    assert table.dt == 1 / 8000 and np.array_equal(table.values, samples[5:] / 2 ** (8 * width - 1))


@pytest.mark.parametrize(
    ("start", "form"), [(b"PAR1", "Parquet"), (b"\x89HDF\r\n\x1a\n", "HDF5"), (b"RIFF\0\0\0\0WAVE", "WAV")]
)
def test_a_damaged_file_is_an_error_that_names_its_format(read, start, form):
    with pytest.raises(ValueError, match=f"cannot be read as {form}"):
        read(start + bytes(99))


@pytest.mark.parametrize(
    ("start", "module", "extra"), [(b"PAR1", "pyarrow.parquet", "parquet"), (b"\x89HDF\r\n\x1a\n", "h5py", "hdf5")]
)
def test_a_heavy_format_names_its_extra(read, monkeypatch, start, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtra, match=f"'{extra}' extra"):
        read(start + bytes(99))
