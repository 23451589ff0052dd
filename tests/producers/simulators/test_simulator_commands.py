"""`koopstream produce vdp|ring|burgers|grid`."""

import io
import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from support.oracle import relative_error, ridge

from koopstream import RBF, Subscriber
from pipeline import Learner
from pipeline.cli import main
from producers.simulators.systems import SYSTEMS
from producers.tables.options import TableOptions
from producers.tables.table import open_table

WILDCARD = "tcp://127.0.0.1:*"


@pytest.fixture
def produce(monkeypatch):
    """Runs the command in this process, without letting it take over pytest's signals or the loggers."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("pipeline.cli.log_to_standard_error", lambda: None)
    return lambda words, *more: CliRunner().invoke(main, ["produce", *words.split(), *map(str, more)])


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_written_file_reads_back_as_the_default_systems_run(produce, tmp_path, name):
    system, path = SYSTEMS[name](), tmp_path / "run.csv"
    result = produce(f"{name} --steps 300 --json --out", path)
    assert json.loads(result.stdout) == {"file": str(path), "samples_written": 301}
    with open_table(path, TableOptions()) as table:
        assert (table.channels, table.dt) == (system.channels, pytest.approx(system.dt))
        np.testing.assert_array_equal(np.vstack([block.values for block in table.read()]), system.trajectory(300))


@pytest.mark.parametrize(
    ("name", "words", "parameters"),
    [
        ("vdp", "--mu 1.5 --start -1,2", {"mu": 1.5, "start": (-1, 2)}),
        ("ring", "--oscillators 5 --damping 0", {"oscillators": 5, "damping": 0}),
        ("burgers", "--viscosity 0.1 --points 16", {"viscosity": 0.1, "points": 16}),
        (
            "grid",
            "--damping 0.2 --weakest 0 --period 2 --noise 3",
            {"damping": 0.2, "weakest": 0, "period": 2, "noise": 3},
        ),
    ],
)
def test_every_parameter_is_a_flag_and_standard_output_holds_only_the_table(produce, name, words, parameters):
    result = produce(f"{name} --steps 9 --seed 4 --dt 0.25 --out - {words}")
    table = np.loadtxt(io.StringIO(result.stdout), delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, 0], np.arange(10) / 4)
    np.testing.assert_array_equal(table[:, 1:], SYSTEMS[name](seed=4, dt=0.25, **parameters).trajectory(9))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("vdp", "give --steps or --rate"),
        ("vdp --steps 5 --delays 2", "--delays has no effect"),
        ("vdp --steps 5 --start here", "not two numbers"),
        ("vdp --steps 5 --mu -1", "mu must be at least 0"),
        ("burgers --steps 5 --viscosity 0.001", "at least 500 points"),
        ("grid --steps 5 --damping 8", "such as 0.05 for 5%"),
        ("grid --steps 5 --noise -1", "noise"),
    ],
)
def test_a_mistake_is_named_and_leaves_the_file_alone(produce, tmp_path, words, message):
    path = tmp_path / "kept.csv"
    path.write_text("kept")
    result = produce(words, "--out", path)
    assert result.exit_code and message in result.stderr
    assert path.read_text() == "kept"


def test_an_endless_paced_table_arrives_live_and_ends_on_a_whole_row_at_sigterm():
    command = [sys.executable, "-m", "pipeline", "produce", "vdp", "--out", "-", "--rate", "0.001"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            heading, first = process.stdout.readline(), process.stdout.readline()
        finally:
            process.terminate()
        assert (process.stdout.read(), process.wait()) == ("", 0)
    assert heading == "time,x1,x2\n"
    assert list(map(float, first.split(","))) == [0, *SYSTEMS["vdp"]().trajectory(0)[0]]


def published(address, stream, pairs):
    with Subscriber(address, stream=stream, timeout=120) as models:
        return next(model for model in models if model.pairs == pairs)


def test_producers_with_different_seeds_teach_one_stream_the_presets_k(produce):
    with Learner(WILDCARD) as learner:
        for seed in (0, 1):
            assert produce(f"vdp --steps 150 --seed {seed} --connect", learner.address).exit_code == 0
        model = published(learner.address, "vdp", 300)
    lift = RBF(SYSTEMS["vdp"]().settings()["centres"], 0.3)
    runs = [lift(SYSTEMS["vdp"](seed).trajectory(150)) for seed in (0, 1)]
    expected = ridge(np.vstack([run[:-1] for run in runs]), np.vstack([run[1:] for run in runs]))
    assert relative_error(model.K, expected) < 1e-9
    assert (model.channels, model.dt) == (("x1", "x2"), 0.05)


def test_model_options_are_laid_over_the_preset(produce):
    with Learner(WILDCARD) as learner:
        assert produce("vdp --steps 20 --dictionary poly:3 --connect", learner.address).exit_code == 0
        settings = published(learner.address, "vdp", 20).settings
    assert (settings.dictionary, settings.raw, settings.centres) == ("poly:3", True, None)
