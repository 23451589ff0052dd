"""Back-fill against one sequential pass, and against a batch solve."""

import gzip
import pickle

import numpy as np
import pytest
from support.backfill_cases import assert_same_model, plant, sequential, write_csv
from support.oracle import relative_error, ridge
from support.readings import screened

from pipeline.offline.backfill.chunks import RowsChunk
from pipeline.offline.backfill.coordinator import Coordinator
from producers.tables.options import TableOptions


class Inline:
    """Workers without processes. The work is pickled when it is started, as it would be for real ones."""

    def __init__(self, count=2):
        self.count, self.started = count, 0

    def start(self, work):
        self.started += 1
        sent = pickle.dumps(work)
        return lambda: pickle.loads(pickle.dumps(pickle.loads(sent)()))


def backfilled(paths, settings, chunk_bytes, options=None, workers=None):
    coordinator = Coordinator(paths, options or TableOptions(), settings, chunk_bytes)
    coordinator.run(workers or Inline())
    return coordinator


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    """Two files with holes, gaps, a step back and episodes. Channel c is flat until long after the warm-up."""
    folder, paths = tmp_path_factory.mktemp("rough"), []
    for seed in (1, 2):
        rng, values = np.random.default_rng(seed), plant(400, seed)
        if seed == 1:
            values[:260, 2] = 5.0
        values[rng.choice(400, 8), rng.choice(3, 8)] = np.nan
        times = np.cumsum(rng.choice([1, 2, -7], 400, p=[0.96, 0.03, 0.01])) / 10
        table = np.column_stack([times, np.arange(400) // 97, values])
        paths.append(write_csv(folder / f"{seed}.csv", table, "time,episode,a,b,c"))
    return paths


@pytest.mark.parametrize("chunk_bytes", [500, 4000, 10**6])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"delays": 4, "warmup": 30},
        {"dictionary": "poly:2", "delta": "auto", "warmup": 60},
        {"dictionary": "rbf:8", "delays": 2},
        {"inputs": ("3",), "delays": 2, "warmup": 50},
        {"rank": 2, "warmup": 40},
        {"raw": True, "dictionary": "fourier:6"},
    ],
    ids=str,
)
def test_any_chunk_size_gives_the_sequential_model(rough, settings, chunk_bytes):
    assert_same_model(backfilled(rough, settings, chunk_bytes).stream, sequential(rough, settings))


@pytest.mark.parametrize("chunk_bytes", [1, 150])
def test_a_pair_and_its_delays_may_span_many_chunks(rough, chunk_bytes):
    settings, options = {"delays": 4, "warmup": 10}, TableOptions(columns=("a", "b"))
    assert_same_model(
        backfilled(rough[1:], settings, chunk_bytes, options).stream, sequential(rough[1:], settings, options)
    )


def test_what_was_skipped_is_counted_alike_for_any_chunk_size(rough):
    whole, tiny = (backfilled(rough, {"delays": 3}, size).tally for size in (10**6, 400))
    assert tiny == whole
    assert whole.rows == 800 and whole.counts()["incomplete_rows"] >= 14 and whole.counts()["gaps"] > 10


def test_delta_counts_once_and_no_pair_crosses_a_file(tmp_path):
    runs = [plant(60, seed) for seed in range(40)]
    paths = [write_csv(tmp_path / f"{seed}.csv", run) for seed, run in enumerate(runs)]
    stream = backfilled(paths, {"raw": True, "delta": 50.0}, 500).stream
    before, after = np.vstack([run[:-1] for run in runs]), np.vstack([run[1:] for run in runs])
    assert stream.pairs == 40 * 59
    assert relative_error(stream.model().K, ridge(before, after, 50.0)) < 1e-12


def test_a_flat_channel_takes_its_scale_from_its_first_move_in_whichever_chunk(tmp_path):
    values = plant(600, 3)
    values[:300, 1], values[:333, 2] = 0.0, 0.0
    paths = [write_csv(tmp_path / "late.csv", values)]
    for size in (300, 3000):
        scale = backfilled(paths, {"warmup": 20}, size, workers=Inline(4)).stream.lifting.scaling.scale
        assert scale[1:].tolist() == [abs(values[300, 1]), abs(values[333, 2])]


def test_pairs_that_overflow_are_refused_as_in_one_pass(tmp_path):
    values = plant(300, 4)
    values[:200, 2] = 0.0
    values[100, 0], values[200, 0], values[250, 1] = 1e200, 1e60, 1e70
    paths, settings = (
        [write_csv(tmp_path / "spikes.csv", values)],
        {"dictionary": "poly:2", "warmup": 20, "keep_outliers": True},
    )
    coordinator = backfilled(paths, settings, 900)
    assert coordinator.refused == 6
    assert_same_model(coordinator.stream, sequential(paths, settings))


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """Codes, glitches and drop-outs, a code that lasts for chunks, a dead spell, and a channel that wakes late."""
    random, values = np.random.default_rng(0), 50 + plant(30_000, 0)
    values[:9000, 2] = 5.0
    for fault in (-9999.0, 0.0, 7312.5, np.nan):
        for row in random.integers(0, 30_000, 80):
            values[row : row + random.choice([1, 1, 2, 9]), random.integers(2)] = fault
    values[12_000:17_000, 0], values[20_000:25_000, 1], values[[0, -1], 0] = 999.0, np.nan, 9.9e37
    path = tmp_path_factory.mktemp("faulty") / "faulty.npy"
    np.save(path, values)
    return path


@pytest.mark.parametrize("chunk_bytes", [9000, 30_000, 41_000, 10**7])
def test_bad_readings_get_the_verdicts_of_one_pass(faulty, chunk_bytes):
    coordinator, settings = backfilled([faulty] * 2, {"delays": 3}, chunk_bytes), {"delays": 3}
    assert_same_model(coordinator.stream, sequential([faulty] * 2, settings))
    counts = screened(np.load(faulty))[1].counts
    assert coordinator.counts.outliers == 2 * counts.outliers > 10_000
    assert [each.row for each in coordinator.counts.examples] == [each.row for each in counts.examples]


def test_nearly_all_rows_of_a_faulty_file_stay_with_the_worker_that_read_them(faulty):
    relayed = []

    class Watching(Inline):
        def start(self, work):
            chunk = work.func.__self__
            relayed.append(len(chunk.rows) if isinstance(chunk, RowsChunk) else 0)
            return super().start(work)

    backfilled([faulty], {}, 48_000, workers=Watching())
    assert sum(relayed) < 10_000  # the first piece, and those within the run of 999


@pytest.mark.parametrize("named", [(), ("x1",)])
def test_an_angle_keeps_its_turns_across_chunks(tmp_path, named):
    values = plant(20_000, 0)
    values[:, 1] = (values[:, 1] + 0.1 * np.arange(20_000) + 20) % 360
    np.save(tmp_path / "angle.npy", values)
    coordinator = backfilled([tmp_path / "angle.npy"], {"angles": named}, 30_000)
    assert coordinator.counts.angles == {1: 360}
    assert_same_model(coordinator.stream, sequential([tmp_path / "angle.npy"], {"angles": named}))


def test_formats_and_column_orders_can_be_mixed(tmp_path):
    runs = [plant(300, seed) for seed in range(5)]
    paths = [
        write_csv(tmp_path / "first.csv", runs[0], "x0,x1,x2"),
        write_csv(tmp_path / "reversed.csv", runs[1][:, ::-1], "x2,x1,x0"),
        *(tmp_path / name for name in ("c.npy", "d.npz", "e.csv.gz")),
    ]
    np.save(paths[2], np.asfortranarray(runs[2]))
    np.savez(paths[3], runs[3])
    paths[4].write_bytes(gzip.compress(write_csv(tmp_path / "e.csv", runs[4], "").read_bytes()))
    before, after = np.vstack([run[:-1] for run in runs]), np.vstack([run[1:] for run in runs])
    for size in (1000, 10**6):
        assert relative_error(backfilled(paths, {"raw": True}, size).stream.model().K, ridge(before, after)) < 1e-12


def test_rows_are_selected_in_each_file(rough):
    options = TableOptions(rows=slice(33, -50))
    assert_same_model(backfilled(rough, {"delays": 2}, 900, options).stream, sequential(rough, {"delays": 2}, options))


def test_an_archive_shorter_than_the_warm_up_needs_no_worker(rough):
    workers = Inline()
    stream = backfilled(rough, {"warmup": 5000}, 500, workers=workers).stream
    assert workers.started == 0 and stream.model().provisional
    assert_same_model(stream, sequential(rough, {"warmup": 5000}))


def test_results_wait_in_bounded_numbers(rough):
    class Counting(Inline):
        waiting = most = 0

        def start(self, work):
            wait = super().start(work)
            self.waiting += 1
            self.most = max(self.most, self.waiting)

            def counted():
                self.waiting -= 1
                return wait()

            return counted

    workers = Counting()
    backfilled(rough, {"warmup": 10}, 300, workers=workers)
    assert workers.started > 100 and workers.most <= 8


def test_duplicate_columns_in_volts_give_the_same_fitted_values(measured):
    paths, settings = [measured / "pmu_voltages.csv"], {"delays": 2}
    assert_same_model(backfilled(paths, settings, 100_000).stream, sequential(paths, settings), conditioned=False)
