"""How a command reports a user's mistake, and a defect of its own."""

import subprocess
import sys

import pytest
from click.testing import CliRunner

import koopstream
from pipeline.cli import main
from pipeline.offline import show


@pytest.fixture
def run_show(tmp_path):
    (tmp_path / "model.npz").write_text("not a model")
    return lambda: CliRunner().invoke(main, ["show", str(tmp_path / "model.npz")], catch_exceptions=False)


def test_a_mistake_is_one_line_that_names_the_cause(run_show):
    (line,) = run_show().stderr.splitlines()
    assert "not an .npz archive" in line and "defect" not in line


@pytest.mark.parametrize("debug", ["", "1"])
def test_a_value_error_from_a_defect_is_called_one_and_has_a_traceback_on_request(run_show, monkeypatch, debug):
    monkeypatch.setattr(show, "describe", lambda *_: int("seven"))
    monkeypatch.setenv("KOOPSTREAM_DEBUG", debug)
    result = run_show()
    assert result.exit_code == 1 and "a defect in koopstream" in result.stderr.splitlines()[-1]
    assert ("Traceback" in result.stderr) == bool(debug)


def test_the_package_runs_as_the_command_beside_a_users_own_pipeline_module(tmp_path):
    (tmp_path / "pipeline.py").write_text("raise SystemExit('the wrong module was imported')")
    result = subprocess.run([sys.executable, "-m", "koopstream", "--version"], cwd=tmp_path, capture_output=True)
    assert result.stdout.decode().strip() == f"koopstream, version {koopstream.__version__}"
