"""The file format: sound files, old files, damaged files and files that lie."""

import io
import json
import os
import pickle
import zipfile

import numpy as np
import pytest
from support.oracle import relative_error, ridge
from support.paths import ROOT
from support.plants import learned, noisy, rotation

from koopstream import Model, RecursiveEDMD, Settings
from koopstream.learning import archive, npz

FIXTURES = ROOT / "tests" / "fixtures" / "format-1"
SAMPLES = noisy(rotation(0.3, 0.9), 60)


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "model.npz", learned(SAMPLES, 0.1, dictionary="rbf:3", warmup=20).record())
    return tmp_path / "model.npz"


def assert_refused(path, reason=""):
    for load in (Model.load, RecursiveEDMD.load):
        with pytest.raises(ValueError, match=rf"model\.npz.*{reason}"):
            load(path)


def test_numpy_alone_opens_a_file(path):
    with np.load(path, allow_pickle=False) as file:
        assert file["format_version"] == 1
        assert json.loads(file["settings"].item())["dictionary"] == "rbf:3"
        assert json.loads(file["facts"].item())["pairs"] == 59
        features = Model.load(path).lift(SAMPLES)
        assert relative_error(file["K"], ridge(features[:-1], features[1:])) < 1e-9
        phi = features[:-1].T @ features[:-1] + 1e-4 * np.eye(4)
        np.testing.assert_allclose(file["factor"].T @ file["factor"], phi)


@pytest.mark.parametrize("name", ["rbf", "delays-inputs", "warmup", "window"])
def test_files_of_format_1_open_whole_and_go_on_learning(name):
    """These files are never written again. Each holds the first `pairs` pairs of samples.csv."""
    samples = np.loadtxt(FIXTURES / "samples.csv", delimiter=",", skiprows=1)
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    model = Model.load(FIXTURES / f"{name}.npz")
    assert {key: model.settings.to_map()[key] for key in expected["settings"]} == {
        key: tuple(value) if isinstance(value, list) else value for key, value in expected["settings"].items()
    }
    assert [model.pairs, model.dt, list(model.channels), model.provisional] == expected["facts"]
    delays = model.settings.delays
    states = np.array([samples[start : start + delays] for start in range(len(samples) - delays + 1)])
    np.testing.assert_allclose(model.forecast(states[-1], 3).values, expected["forecast"], rtol=1e-9)

    estimator = RecursiveEDMD.load(FIXTURES / f"{name}.npz")
    estimator.update_many(states[model.pairs : -1], samples[model.pairs + delays :])
    model = estimator.model()
    assert (model.pairs, model.provisional) == (len(samples) - delays, False)
    features = model.lift(states[:-1], samples[delays:, 2] if model.settings.inputs else None)
    targets, kept = model.lift(states[1:])[:, : len(model.K)], slice(-(model.settings.window or 0), None)
    assert relative_error(model.K, ridge(features[kept], targets[kept], model.delta)) < 1e-9


def test_a_flipped_bit_is_noticed_or_harmless(path):
    content, valid = path.read_bytes(), archive.read(path)
    noticed = 0
    for place in range(0, len(content), 7):
        damaged = bytearray(content)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            record = archive.read(path)
        except ValueError as error:
            assert "model.npz" in str(error)
            noticed += 1
        else:
            np.testing.assert_equal(vars(record), vars(valid))
    assert noticed > len(content) / 7 / 2


def test_a_truncated_file_is_refused(path):
    content = path.read_bytes()
    for length in [*range(0, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:length])
        assert_refused(path)


def test_other_kinds_of_file_are_refused(path):
    with np.load(path) as file:
        members = dict(file)
    for changed in ({"K": members["K"]}, members | {"K": 2 * members["K"]}, members | {"format_version": np.inf}):
        np.savez(path, **changed)
        assert_refused(path)
    path.write_text("time,flow\n0,1\n")
    assert_refused(path, "not an .npz")
    np.savez(path, **members | {"format_version": 3})
    assert_refused(path, "format version 3.*upgrade")


class LeavesAMark:
    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_pickles_are_never_loaded(path):
    mark = path.with_name("mark")
    np.savez(path, format_version=1, K=np.array([LeavesAMark(mark)]))
    assert_refused(path)
    path.write_bytes(pickle.dumps(LeavesAMark(mark)))
    assert_refused(path)
    assert not mark.exists()


def test_a_small_file_cannot_ask_for_much_memory(path):
    np.savez_compressed(path, K=np.zeros(10**6))
    assert_refused(path, "compressed")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**8, 10**8)})
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("K.npy", header.getvalue())
    assert_refused(path, "broken")


@pytest.mark.parametrize("warmup", [20, 200])
@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("arrays", "K", np.ones((4, 3))),
        ("arrays", "K", np.full((4, 4), np.nan)),
        ("arrays", "K", np.ones((4, 4), dtype=complex)),
        ("arrays", "factor", np.zeros((4, 4))),
        ("arrays", "scaling", np.zeros((3, 2))),
        ("arrays", "dictionary", np.ones((3, 5))),
        *[("arrays", name, None) for name in ("K", "factor", "readout", "scaling", "dictionary")],
        ("settings", "dictionary", "poly:64"),
        ("settings", "dictionary", "rbf:1000000000000"),
        ("settings", "delays", 10**12),
        ("settings", "surprise", 1),
        *[("facts", "dt", value) for value in ("fast", -1, None)],
        *[("facts", "channels", value) for value in ("ab", [1, 2], ["a"], None)],
        *[("facts", "pairs", value) for value in (-1, 1e30, None)],
        ("facts", "delta", 0),
        ("facts", "stream", [1]),
    ],
)
def test_a_file_whose_parts_disagree_is_refused_despite_its_checksum(path, part, name, value, warmup):
    record = learned(SAMPLES, dictionary="rbf:3", warmup=warmup).record()
    getattr(record, part)[name] = value
    if value is None:
        del getattr(record, part)[name]
    archive.write(path, record)
    assert_refused(path)


def test_a_windowed_model_without_its_pairs_forecasts_but_cannot_learn(path):
    model = learned(SAMPLES, window=10, raw=True).model()
    model.save(path)
    np.testing.assert_array_equal(Model.load(path).K, model.K)
    with pytest.raises(ValueError, match="without the window's pairs"):
        RecursiveEDMD.load(path)


def test_a_failed_save_keeps_the_old_file_and_leaves_nothing_behind(path, monkeypatch):
    def full(_descriptor):
        raise OSError(28, "No space left on device")

    content = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*model\.npz"):
        learned(SAMPLES).model().save(path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


def test_saving_writes_through_a_link_or_a_pipe(path):
    link, pipe, model = path.with_name("link"), path.with_name("pipe"), learned(SAMPLES[:9]).model()
    link.symlink_to(path)
    model.save(link)
    assert link.is_symlink() and Model.load(path).pairs == 8
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        model.save(pipe)
        np.testing.assert_array_equal(np.load(io.BytesIO(reader.read()))["K"], model.K)


@pytest.mark.parametrize("length", [0, 3, 200_000])
def test_packed_archives_are_what_numpy_and_zipfile_expect(length):
    arrays = {"number": np.array(7), "text": np.array("δ"), "rows": np.arange(2.0 * length).reshape(2, length).T}
    content = npz.pack(arrays)
    assert zipfile.ZipFile(io.BytesIO(content)).testzip() is None
    with np.load(io.BytesIO(content)) as found:
        assert found.files == list(arrays)
        assert all(np.array_equal(found[name], array) for name, array in arrays.items())


def test_saving_syncs_the_folder_once_the_file_has_its_name(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, path.exists())))
    path.unlink()
    learned(SAMPLES).model().save(path)
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]


def test_a_file_has_format_2_only_where_it_needs_it(path):
    for settings, version in [({}, 1), ({"feedthrough": True}, 1), ({"feedthrough": False}, 2), ({"angles": [0]}, 2)]:
        learned(SAMPLES, **settings).model().save(path)
        assert archive.read(path).version == version


def test_further_arrays_of_any_numeric_type_come_back_and_do_not_hide_the_model(path):
    record = archive.read(path)
    further = {"state.0": np.array(True), "state.1": np.array([np.nan, 1j]), "state.2": np.ones((0, 3), np.int8)}
    archive.write(path, archive.Record(record.settings, record.facts, record.arrays | further, version=2))
    found = archive.read(path)
    assert found.version == 2 and Model.load(path).pairs == 59
    for name, array in further.items():
        np.testing.assert_array_equal(found.arrays[name], array, strict=True)


def test_a_file_of_format_2_opens_whole_and_goes_on_learning():
    """This file is never written again. It holds the first 280 pairs of the samples, in an open stretch."""
    samples = np.loadtxt(FIXTURES.with_name("format-2") / "samples.csv", delimiter=",")
    estimator = RecursiveEDMD.load(FIXTURES.with_name("format-2") / "feedback.npz")
    states = np.stack([samples[:-2], samples[1:-1]], axis=1)
    estimator.update_many(states[280:], samples[282:])
    model = estimator.model()
    assert model.settings == Settings(
        "poly:2", delays=2, inputs=[1], warmup=20, feedthrough=False, keep_outliers=True, angles=[0]
    )
    targets = model.lift(np.stack([samples[1:-1], samples[2:]], axis=1))[:, : len(model.K)]
    assert relative_error(model.K, ridge(model.lift(states), targets)) < 1e-9
